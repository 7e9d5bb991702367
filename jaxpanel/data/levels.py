"""Categories within a subset of the rows."""

import re
from collections.abc import Collection
from itertools import compress

import numpy as np

from jaxpanel.data.formulas.formula import Design, Variable
from jaxpanel.data.reading import Cells, Reading

_DUMMY = re.compile(r"([^:]*)\[T\.[^\]]*\]")


def without_absent_levels(
    design: Design, reading: Reading, keep: Collection[str] = ()
) -> tuple[Design, Reading]:
    """Remove the dummies of levels that occur only outside the subset, with their interactions.

    If the base is such a level, the first that occurs becomes the base. The regressors in `keep`
    stay in any case.
    """
    groups: dict[str, list[str]] = {}
    for name in design.names[1:]:
        if found := _DUMMY.fullmatch(name):
            groups.setdefault(found[1], []).append(name)
    if not groups:
        return design, reading
    keys = [Variable(name, design.datings[name]) for name in design.names]
    place = {key.name: reading.keys.index(key) for key in keys}

    def occurring(cells: Cells) -> list[np.ndarray]:
        """For each category: whether its base occurs, and then each other level."""
        own = (cells.values[:, :, [place[name] for name in names]] for names in groups.values())
        return [np.append((d == 0).all(axis=2).any(), (abs(d) > 0).any(axis=(0, 1))) for d in own]

    gone: list[str] = []
    for names, occurs in zip(groups.values(), reading.blocks.total(occurring), strict=True):
        occurs[occurs.argmax()] = False
        gone += compress(names, ~occurs[1:])
    names = [n for n in design.names if n in keep or not any(f":{d}:" in f":{n}:" for d in gone)]
    removed = [key for key in keys if key.name not in names]
    kept = [key not in removed for key in reading.keys]
    blocks = reading.blocks.map(lambda cells: cells._replace(values=cells.values[:, :, kept]))
    return (
        design._replace(names=tuple(names), datings={n: design.datings[n] for n in names}),
        reading._replace(keys=tuple(compress(reading.keys, kept)), blocks=blocks),
    )

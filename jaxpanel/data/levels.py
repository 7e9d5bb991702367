"""Categories within the rows that a model uses."""

import re
from collections.abc import Callable, Collection
from itertools import compress

import numpy as np

from jaxpanel.data.formulas.formula import Design, Variable
from jaxpanel.data.reading import Cells, Reading

_DUMMY = re.compile(r"(?:^|(?<=:))([^:]*)\[T\.[^\]]*\](?=$|:)")


def in_subset(cells: Cells) -> np.ndarray:
    """The cells that a model explains."""
    return cells.has_row if cells.chosen is None else cells.chosen


def with_earlier(cells: Cells) -> np.ndarray:
    """Those, and the cells just before them, which a difference reads."""
    rows = in_subset(cells).copy()
    rows[:, :-1] |= in_subset(cells)[:, 1:]
    return rows


def _categories(design: Design) -> list[dict[str, str]]:
    """For each category: its dummies, each with the simplest regressor that shows where it is."""
    terms: dict[str, dict[str, dict[str, str]]] = {}
    for name in design.names[1:]:
        found = list(_DUMMY.finditer(name))
        if len(found) == 1:
            dummy, factor = found[0].group(0, 1)
            terms.setdefault(factor, {}).setdefault(name.replace(dummy, ""), {})[dummy] = name
    return [own[min(own, key=len)] for own in terms.values()]


def without_absent_levels(
    design: Design,
    reading: Reading,
    keep: Collection[str] = (),
    used: Callable[[Cells], np.ndarray] = in_subset,
) -> tuple[Design, Reading]:
    """Remove the dummies of levels that no `used` cell has, with their interactions.

    If the base is such a level, the first that occurs becomes the base. The regressors in `keep`
    stay in any case.
    """
    groups = _categories(design)
    if not groups:
        return design, reading
    keys = {name: Variable(name, design.datings[name]) for name in design.names}
    places = [[reading.keys.index(keys[name]) for name in group.values()] for group in groups]

    def occurring(cells: Cells) -> list[np.ndarray]:
        """For each category: whether its base occurs, and then each other level."""
        rows = used(cells)
        own = (cells.values[:, :, columns][rows] for columns in places)
        return [np.append((d == 0).all(axis=1).any(), (abs(d) > 0).any(axis=0)) for d in own]

    gone: list[str] = []
    for group, occurs in zip(groups, reading.blocks.total(occurring), strict=True):
        occurs[occurs.argmax()] = False
        gone += compress(group, ~occurs[1:])
    if not gone:
        return design, reading
    names = [n for n in design.names if n in keep or not any(f":{d}:" in f":{n}:" for d in gone)]
    removed = [key for key in keys.values() if key.name not in names]
    kept = [key not in removed for key in reading.keys]
    blocks = reading.blocks.map(lambda cells: cells._replace(values=cells.values[:, :, kept]))
    return (
        design._replace(names=tuple(names), datings={n: design.datings[n] for n in names}),
        reading._replace(keys=tuple(compress(reading.keys, kept)), blocks=blocks),
    )

"""The long-run effects of a dynamic regression."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.errors import ModelError, listing

# For each regressor: the order, if it is a lag of the outcome; None, if it is another function of
# the outcome; and else a key that it shares with its own lags. If a change is explained by
# the earlier level, as in y - L(y) ~ L(y), the lags are those of the level. Each change in it then
# has the pair of its two lags, the left side under the key LEFT.
Dynamics = dict[str, str | int | list[int] | None]
LEFT = "~"
_LAG = re.compile(r"^L(\d+)\.")


def dynamics_from_labels(names: Iterable[str], outcome: str) -> Dynamics:
    """For a saved fit that names only its outcome."""
    word = re.compile(rf"(?<!\w){re.escape(outcome)}(?!\w)", re.IGNORECASE)
    dynamics: Dynamics = {}
    for name in names:
        if (stem := _LAG.sub("", name)) == outcome and (lag := _LAG.match(name)):
            dynamics[name] = int(lag[1])
        else:
            dynamics[name] = None if word.search(stem) else stem
    return dynamics


def long_run_effects(params: pd.Series, dynamics: Dynamics) -> Callable[[Any], Any]:
    """The function that gives the effects from the coefficients."""
    roles = {name: dynamics.get(name, name) for name in params.index}
    if others := [name for name, role in roles.items() if role is None]:
        raise ModelError(
            f"{listing(others)} depends on the outcome, but is not a lag of it, so there is no one "
            "long-run effect. Write your own with derive()."
        )
    own = {name: role for name, role in roles.items() if isinstance(role, int)}
    changes = {name: role for name, role in roles.items() if isinstance(role, list)}
    groups: dict[Any, list[str]] = {}
    for name in (name for name in roles if name not in own and name not in changes):
        groups.setdefault(roles[name], []).append(name)
    if not groups:
        raise ModelError(
            "There are no long-run effects: the only regressors are the outcome's lags."
        )
    left = dynamics.get(LEFT)
    # The model's coefficients on each lag of the level, once all stand on the left.
    entries = [(0, 1.0), *((lag, -params[name]) for name, lag in own.items())]
    entries += [(left[1], -1.0)] if isinstance(left, list) else []
    for name, (new, old) in changes.items():
        entries += [(new, -params[name]), (old, params[name])]
    polynomial = np.bincount(*zip(*entries, strict=True))
    if (root := np.abs(np.roots(polynomial)).max(initial=0.0)) >= 1:
        raise ModelError(f"There is no long run: the estimated dynamics have a root of {root:.3f}.")
    labels = [min((_LAG.sub("", name) for name in names), key=len) for names in groups.values()]
    lags = dict(
        zip(labels if len(set(labels)) == len(labels) else groups, groups.values(), strict=True)
    )

    def effects(p: Any) -> dict[str, Any]:
        # In the long run a change is zero, on the left as on the right.
        adjustment = (0 if left else 1) - sum(p[name] for name in own)
        return {stem: sum(p[name] for name in names) / adjustment for stem, names in lags.items()}

    return effects

"""The long-run effects of a dynamic regression."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.errors import ModelError, listing

# For each regressor: the order, if it is a lag of the outcome; None, if it is another function of
# the outcome; and else a key that it shares with its own lags.
Dynamics = dict[str, str | int | None]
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
    groups: dict[Any, list[str]] = {}
    for name in (name for name in roles if name not in own):
        groups.setdefault(roles[name], []).append(name)
    if not groups:
        raise ModelError(
            "There are no long-run effects: the only regressors are the outcome's lags."
        )
    polynomial = np.zeros(1 + max(own.values(), default=0))
    polynomial[[0, *own.values()]] = [1, *-params[list(own)]]
    if (root := np.abs(np.roots(polynomial)).max(initial=0.0)) >= 1:
        raise ModelError(f"There is no long run: the estimated dynamics have a root of {root:.3f}.")
    labels = [min((_LAG.sub("", name) for name in names), key=len) for names in groups.values()]
    lags = dict(
        zip(labels if len(set(labels)) == len(labels) else groups, groups.values(), strict=True)
    )

    def effects(p: Any) -> dict[str, Any]:
        adjustment = 1 - sum(p[name] for name in own)
        return {stem: sum(p[name] for name in names) / adjustment for stem, names in lags.items()}

    return effects

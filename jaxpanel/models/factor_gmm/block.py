"""A block of units, as the model holds it."""

from typing import NamedTuple

import numpy as np


class Block(NamedTuple):
    """Some units' variables as they were read; and in the periods in use, the following.

    Attributes
    ----------
    values, used
        The outcome and the regressors, (units, periods, 1 + regressors), zero where not used.
    terms
        Each unit's terms of the raw proxies, (units, periods, R).
    parts
        With time effects, the variables and the weights whose products those terms are. The weights
        are (units, 1, R).
    """

    read: np.ndarray
    values: np.ndarray
    used: np.ndarray
    terms: np.ndarray
    parts: tuple[np.ndarray, ...] = ()

"""A block of units, as the model holds it."""

from typing import NamedTuple

import numpy as np


class Block(NamedTuple):
    """Some units' variables as they were read; and in the periods in use, the following.

    Attributes
    ----------
    values, used
        The outcome and the regressors, (units, periods, 1 + regressors), zero where not used.
    variables, weights
        The factors of the raw proxies' `terms`, (units, periods, R) and (units, 1, R). Without time
        effects, the variables have been multiplied already, and the weights are one.
    """

    read: np.ndarray
    values: np.ndarray
    used: np.ndarray
    variables: np.ndarray
    weights: np.ndarray

    @property
    def terms(self) -> np.ndarray:
        """Each unit's terms of the raw proxies, (units, periods, R)."""
        return self.variables * self.weights

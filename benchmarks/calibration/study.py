"""What the calibration measures of one estimator on one design."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jaxpanel as jp
from benchmarks.calibration.scenarios import SCENARIOS, Draws

FIT = "overidentification"


@dataclass(frozen=True)
class Study:
    """`tests` has the names of the tests whose null is true, each as a regular expression.

    `classical` has those that also need independent units, and `gaussian` normal ones besides.
    In a study of `power`, the null of `tests` is false.
    """

    design: Callable[[Draws], Any]
    estimator: Callable[..., jp.Fit]
    truth: Mapping[str, float]
    tests: tuple[str, ...] = ()
    classical: tuple[str, ...] = ()
    gaussian: tuple[str, ...] = ()
    units: int = 1000
    replications: int = 400
    scenarios: tuple[str, ...] = tuple(SCENARIOS)
    power: bool = False


def power_of(
    design: Callable[[Draws], Any],
    estimator: Callable[..., jp.Fit],
    tests: tuple[str, ...] = (FIT,),
    units: int = 1000,
    scenarios: tuple[str, ...] = ("Normal", "Heavy tails", "50 clusters"),
) -> Study:
    """How often the tests reject on a design where the estimator's model is false."""
    return Study(
        design, estimator, {}, tests, units=units, replications=50, scenarios=scenarios, power=True
    )

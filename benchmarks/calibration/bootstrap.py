"""The studies of `Fit.bootstrap`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jaxpanel as jp
from benchmarks.calibration.covariance import EARNINGS, earnings, fit_covariance
from benchmarks.calibration.linear import (
    SLOPES,
    arellano_bond,
    dynamic,
    many_instruments,
    moving_average,
)
from benchmarks.calibration.study import FIT, Study, power_of


def _resampled(estimator: Callable[..., jp.Fit], data: Any, **options: Any) -> jp.Fit:
    return estimator(data, **options).bootstrap(99, progress=False)


STUDIES = {
    "bootstrap, arellano_bond": Study(
        dynamic,
        partial(_resampled, arellano_bond),
        SLOPES,
        (FIT,),
        units=500,
        replications=200,
    ),
    "bootstrap, fit_covariance": Study(
        earnings,
        partial(_resampled, fit_covariance),
        EARNINGS,
        (FIT,),
        units=500,
        replications=200,
    ),
    "bootstrap, arellano_bond, MA(1) errors": power_of(
        moving_average, partial(_resampled, many_instruments), units=500, scenarios=("Normal",)
    ),
}

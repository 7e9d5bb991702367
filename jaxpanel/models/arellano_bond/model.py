"""The public estimator."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxpanel.core.objectives.linear_gmm import LinearGmm
from jaxpanel.data.formulas.formula import Values, evaluate_formula
from jaxpanel.data.grid import Grid
from jaxpanel.data.panel import Panel
from jaxpanel.data.reading import read_variables
from jaxpanel.models.arellano_bond.equations import System, build, read_standard
from jaxpanel.models.arellano_bond.moments import Layout, PanelMoments
from jaxpanel.models.arellano_bond.specification_tests import specification_tests
from jaxpanel.models.arellano_bond.stacking import Form
from jaxpanel.models.arellano_bond.transforms import error_covariance
from jaxpanel.models.arellano_bond.validity import instrument_warnings
from jaxpanel.models.steps.estimation import Description
from jaxpanel.models.steps.linear import solving
from jaxpanel.models.steps.linear.instruments import Lags, describe_lags, read_lags
from jaxpanel.models.steps.running import load_sample, public_estimator
from jaxpanel.results.fit import Fit, fit_of
from jaxpanel.runtime.devices import DeviceChoice

REMEDY = "Use collapse=True, or limit the lags."


def _uncentring(data: System) -> np.ndarray | None:
    """The affine map that restores the intercept of the uncentred variables."""
    if "Intercept" not in data.names:
        return None
    matrix = np.eye(len(data.names), 1 + len(data.names), 1)
    matrix[data.names.index("Intercept")] += np.append(data.means[0], -data.means[1:])
    return matrix


@public_estimator
def arellano_bond(
    formula: str,
    panel: Panel,
    *,
    gmm: Mapping[str, Lags],
    iv: Sequence[str] | Mapping[str, str] = (),
    system: bool = False,
    steps: int | str = 2,
    collapse: bool = False,
    transform: str = "difference",
    time_effects: bool | str = False,
    cov_type: str = "robust",
    cluster: Hashable = None,
    device: DeviceChoice = None,
) -> Fit:
    """Fit a dynamic panel model by difference or system GMM, with xtabond2's conventions.

    Parameters
    ----------
    formula
        Such as ``"n ~ L(n) + w + k"``. A system has an intercept unless the formula has ``- 1``.
    gmm
        ``{term: (first lag, last lag)}``, with None for no limit: ``gmm(term, lag(first last))``.
        Use (2, None) for the outcome or an endogenous regressor, and (1, None) for a predetermined
        one. Terms need not be regressors.
    iv
        Terms that are one instrument each, such as the strictly exogenous regressors. A dict
        assigns each to the "transformed" equations, those in "level", or "both".
    system
        Whether to add the equations in levels (Blundell and Bond, 1998).
    steps
        1, 2 or "iterated".
    collapse
        Whether each lag is one instrument, and not one for each period.
    transform
        "difference", or "orthogonal" for forward orthogonal deviations, which lose less to gaps.
    time_effects
        True adds period dummies as regressors and as standard instruments. In a system, "level"
        makes them instruments for the equations in levels alone.
    cov_type
        "robust", with Windmeijer's correction after the first step, or "unadjusted" for the
        uncorrected variance of efficient GMM.
    cluster
        A column that is constant within units. The weight and the tests follow it too.
    device
        "cpu", "gpu", "gpu:1", "all", or JAX devices. By default, JAX's default device.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> panel = jp.simulate.AutoregressiveDesign(n_units=1000, n_periods=6)(seed=0)
    >>> fit = jp.arellano_bond("y ~ L(y) + x", panel, gmm={"y": (2, None)}, iv=["x"])
    >>> list(fit.params.index), fit.n_moments
    (['L1.y', 'x'], 11)
    """
    settings, form = (
        solving.read_settings(steps, cov_type),
        Form(system, transform, collapse, time_effects),
    )

    def read(grid: Grid) -> tuple[tuple[Any, ...], Values]:
        design, values = evaluate_formula(formula, grid, not system or bool(time_effects))
        (standard, in_iv), (lagged, in_gmm) = read_standard(iv, grid, system), read_lags(gmm, grid)
        return (design, lagged, standard, grid.panel.time), values | in_iv | in_gmm

    (design, lagged, standard, time), reading = read_variables(panel, read, cluster)
    data = build(design, lagged, standard, reading, time, form)
    instruments, periods = data.instruments, len(data.instruments.periods)
    solving.check_size(instruments, len(data.names), REMEDY)

    estimator = LinearGmm(PanelMoments(periods, 2.0 if transform == "difference" else 1.0), steps)
    covariance = error_covariance(transform, periods, system)
    problem, settled, redundant = solving.prepare(
        estimator,
        load_sample(data.units, data.usage),
        instruments,
        lambda: Layout(instruments.entries(), covariance),
    )

    details = {
        "Formula": formula,
        "Transformation": transform,
        "Instruments": solving.describe_count(problem, redundant),
        "GMM lags": describe_lags(gmm) + ", collapsed" * collapse,
        "Standard": ", ".join(
            [each.variable.name for each in standard] + ["time effects"] * bool(time_effects)
        )
        or "none",
    }
    shown = [at for at, name in enumerate(data.names) if name in (*design.names, "Intercept")]
    description = Description(
        f"{'System' if system else 'Difference'} GMM ({solving.STEP_NAMES[steps]})",
        data.names,
        data.usage,
        details,
        primary=tuple(shown),
        dynamics=design.dynamics,
        own_tests=partial(specification_tests, estimator, instruments.moments, periods),
        moments=instruments.units,
        alerts=[
            *instrument_warnings(design, lagged, standard, form),
            *data.alerts,
            *solving.count_warnings(problem, REMEDY),
        ],
    )
    return fit_of(
        solving.finish(problem._replace(affine=_uncentring(data)), settled, description, settings)
    )

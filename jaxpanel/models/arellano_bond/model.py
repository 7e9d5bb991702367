"""The public estimator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np

from jaxpanel.core.objectives.linear_gmm import LinearGmm
from jaxpanel.data.formulas.formula import Values, evaluate_formula
from jaxpanel.data.grid import Grid
from jaxpanel.data.panel import Panel
from jaxpanel.data.reading import read_variables
from jaxpanel.fitting.estimator import estimator
from jaxpanel.fitting.model import Model
from jaxpanel.fitting.prediction.coefficients import Equation
from jaxpanel.fitting.running import load_sample
from jaxpanel.fitting.searching import Settings
from jaxpanel.models.arellano_bond import searched
from jaxpanel.models.arellano_bond.equations import System, Terms, build, with_levels_of_subset
from jaxpanel.models.arellano_bond.moments import Layout, PanelMoments
from jaxpanel.models.arellano_bond.serial import serial_tests
from jaxpanel.models.arellano_bond.specification import (
    Form,
    GmmTerms,
    IvTerms,
    describe_sequential,
    describe_standard,
    reach_of,
    read_sequential,
    read_standard,
)
from jaxpanel.models.arellano_bond.specification_tests import (
    hansen_tests,
    sargan_test,
    selection_criteria,
)
from jaxpanel.models.arellano_bond.transforms import error_covariance
from jaxpanel.models.arellano_bond.underidentification import Relevance
from jaxpanel.models.arellano_bond.validity import check_instruments
from jaxpanel.models.linear import solving
from jaxpanel.models.linear.instruments import Moment, moment_units
from jaxpanel.models.linear.regressors import coefficients
from jaxpanel.options import Options, check_choice, check_count
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.record import Record
from jaxpanel.results.solved import Solved
from jaxpanel.runtime.devices import keeping_devices

REMEDY = "Use collapse=True, or limit the lags."
FIRST_STEPS = ("full", "blocks", "2sls", "xtdpdgmm")
COV_TYPES = ("robust", "doubly-corrected", "unadjusted")


def _linear_problem(
    data: System, form: Form, first_step: str, steps: int | str, exact: bool
) -> solving.Prepared:
    instruments, periods = data.instruments, len(data.instruments.periods)
    solving.check_size(instruments, len(data.names), REMEDY)
    moments = PanelMoments(periods, 2.0 if form.transform == "difference" else 1.0)
    covariance = error_covariance(form.transform, periods, form.system, first_step)
    return solving.prepare(
        LinearGmm(moments, steps, exact),
        load_sample(data.units, data.usage),
        instruments,
        lambda: Layout(instruments.entries(), covariance),
    )


def _tests(
    moments: list[Moment], periods: int, orders: int, first_step: str, solved: Solved
) -> dict[str, TestResult]:
    others = hansen_tests(solved, moments, periods)
    tests = {"overidentification": others.pop("overidentification")}
    if solved.problem.criterion.quadratic:
        obstacle = 'it needs the weight of first_step="full"' if first_step == "2sls" else None
        tests["sargan"] = sargan_test(solved.problem, tests["overidentification"].df or 0, obstacle)
    return tests | (serial_tests(solved, periods, orders) if orders else {}) | others


def _finished(cov_type: str, record: Record) -> Record:
    """With Andrews and Lu's criteria, and the name of any double correction."""
    tables = dict(record.tables)
    if record.converged:
        tables["andrews_lu"] = keeping_devices(partial(selection_criteria, record.solution))
    return replace(record, cov_type=cov_type, tables=tables)


@estimator("subset", "starts", "seed", cov_types=COV_TYPES)
def arellano_bond(
    formula: str,
    panel: Panel,
    *,
    gmm: GmmTerms,
    iv: IvTerms = (),
    system: bool = False,
    steps: int | str = 2,
    collapse: bool | Sequence[str] = False,
    transform: str = "difference",
    time_effects: bool | str = False,
    nonlinear: str | None = None,
    first_step: str = "full",
    zero_missing: bool | Sequence[str] = False,
    ar_tests: int = 2,
    small: bool = False,
    **options: Unpack[Options],
) -> Model:
    """Fit a dynamic panel model by difference or system GMM, with xtabond2's conventions.

    Parameters
    ----------
    formula
        Such as ``"n ~ L(n) + w + k"``. A system has an intercept unless the formula has ``- 1``.
    panel
        A `Panel`, or files from `scan_parquet`.
    gmm
        ``{term: (first lag, last lag)}``, with None for no limit: ``gmm(term, lag(first last))``.
        Use (2, None) for the outcome or an endogenous regressor, and (1, None) for a predetermined
        one. Terms need not be regressors. A third entry, "transformed" or "level", keeps the
        instruments to those equations; with "level" the lags are those of the term's change. A term
        may have a list of such tuples.
    iv
        Terms that are one instrument each, such as the strictly exogenous regressors. A dict
        assigns each to the "transformed" equations, those in "level", or "both"; or puts it
        "untransformed" into the transformed equations, as xtabond2's ``passthru`` does.
    system
        Whether to add the equations in levels (Blundell and Bond, 1998).
    steps
        1 keeps the weight matrix of `first_step`, and 2 estimates the efficient one from its
        residuals. "iterated" repeats that until it settles. "cue" is the continuously updated
        estimator, whose weight moves with the parameters.
    collapse
        True makes each lag one instrument, where there would be one for each period, and so keeps
        their number down. A list does that for some terms of `gmm`.
    transform
        "difference", or "orthogonal" for forward orthogonal deviations, which lose less to gaps.
    time_effects
        True adds period dummies as regressors and as standard instruments. In a system, "level"
        makes them instruments for the equations in levels alone.
    nonlinear
        Ahn and Schmidt's (1995) moments, for errors that are serially "uncorrelated", or also
        "homoskedastic" over time.
    first_step
        The errors' covariance that the first weight matrix assumes. "full" is that of white noise,
        as in xtabond2. "blocks" leaves out the part between transformed equations and levels, as
        xtdpdsys does. "2sls" is the identity. With `nonlinear`, "xtdpdgmm" gives that program's
        weight, which depends on the data's units.
    zero_missing
        The terms of `iv`, or True for all, that are zero where they are missing: xtabond2's ``mz``.
    ar_tests
        The highest order of autocorrelation to test.
    cov_type
        "robust", with Windmeijer's correction after the first step; "doubly-corrected", which also
        holds if some moments are wrong; or "unadjusted", the uncorrected variance of efficient GMM.
    small
        Whether to apply Stata's small-sample factor, and Student's t.
    subset
        A condition such as ``"sample == 1"`` that picks the equations. Lags and instruments still
        read all rows.
    cluster
        A column that is constant within units, such as the industry. The standard errors, the
        weight matrix and the tests then allow for dependence within a cluster.
    starts, seed
        The number of starting values, and the seed that draws them. Only "cue" and `nonlinear` need
        a search. By default, starts are added until they agree on the lowest optimum.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> panel = jp.simulate.AutoregressiveDesign(n_units=1000, n_periods=6)(seed=0)
    >>> fit = jp.arellano_bond("y ~ L(y) + x", panel, gmm={"y": (2, None)}, iv=["x"])
    >>> list(fit.params.index), fit.n_moments
    (['L1.y', 'x'], 11)
    """
    form = Form(system, transform, time_effects, nonlinear)
    check_choice("steps", steps, list(searched.METHOD_OF))
    check_choice("first_step", first_step, FIRST_STEPS[: 3 + bool(nonlinear)])
    check_choice("small", small, (False, True))
    orders = check_count("ar_tests", ar_tests, 0)
    closed_form = steps != "cue" and nonlinear is None

    def read(grid: Grid) -> tuple[Terms, Values]:
        design, values = evaluate_formula(formula, grid, not system or bool(time_effects))
        standard, in_iv = read_standard(iv, zero_missing, grid, form)
        sequential, in_gmm = read_sequential(gmm, collapse, grid, form)
        every = isinstance(collapse, bool | np.bool_) and bool(collapse)
        return Terms(design, sequential, standard, grid.panel.time, every), values | in_iv | in_gmm

    terms, reading = read_variables(panel, read, options, keep_outside=True, reach=reach_of(gmm))
    if options["subset"] is not None:
        terms, reading = with_levels_of_subset(terms, reading, form)
    check_instruments(terms, form)
    data = build(terms, reading, form)
    exact = options["cov_type"] == "doubly-corrected"
    linear = _linear_problem(data, form, first_step, steps if closed_form else 1, exact)
    relevance = Relevance(linear.problem, data)

    periods, moments = data.instruments.periods, data.instruments.moments
    details = {
        "Formula": formula,
        "Transformation": transform,
        "Instruments": linear.describe_count(),
        "GMM lags": describe_sequential(gmm, collapse),
        "Standard": describe_standard(terms.standard, form),
    }
    problem, found, failure = linear.problem, None, linear.failure
    if not closed_form:
        columns = searched.columns(data.paired, periods, terms.collapse) if nonlinear else {}
        counted = data.in_levels if first_step == "xtdpdgmm" else None
        settings = Settings.of(options)
        outcome, more = searched.estimate(problem, columns, steps, counted, settings, REMEDY)
        problem, found, failure = outcome.problem, outcome.found, outcome.failure
        moments = moments + more
        if nonlinear:
            details["Nonlinear"] = f"{len(more)} moments, {nonlinear} errors"
    if first_step != "full":
        details["First weight"] = first_step
    if small:
        details["Small sample"] = "corrected"

    return Model(
        f"{'System' if system else 'Difference'} GMM ({searched.METHOD_OF[steps]})",
        problem,
        coefficients(data.names, terms.design.names, data.means),
        details=details,
        tests=lambda _: relevance.tests(),
        small=small,
        usage=data.usage,
        starts=found,
        failure=failure,
        alerts=[*data.alerts, *solving.count_warnings(linear.problem, REMEDY)],
        # The nonlinear moments may identify what the instruments do not.
        checks=None if nonlinear else relevance.warnings,
        own_tests=partial(_tests, moments, len(periods), orders, first_step),
        moments=partial(moment_units, moments),
        dynamics=terms.design.dynamics,
        equation=Equation(differenced=transform == "difference" and not system),
        finish=partial(_finished, options["cov_type"]),
    )

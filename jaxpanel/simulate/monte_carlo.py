"""Repeat an estimator on simulated data."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import compress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.core.api.estimation import Estimate
from jaxpanel.core.labels import label
from jaxpanel.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    JaxpanelError,
    ModelError,
    Use,
    listing,
    silenced,
    warn,
)
from jaxpanel.options import check_choice, check_count, check_level
from jaxpanel.output import FilePath
from jaxpanel.results.checkpoint import Compute, Results, run_batches
from jaxpanel.results.fit import Fit, record_of
from jaxpanel.results.record import Record
from jaxpanel.runtime.batching import cores, in_threads
from jaxpanel.runtime.blas import single_threaded_blas
from jaxpanel.runtime.effort import repeating
from jaxpanel.runtime.trees import PyTree, stack
from jaxpanel.simulate.study import MonteCarlo
from jaxpanel.simulate.vectorised import Replicator

REPLICATIONS_PER_CORE = 8


def replication_seed(seed: int, replication: int) -> int:
    """The seed that the design gets. It fits 32 bits, as older generators need."""
    base = int(np.random.SeedSequence(seed).generate_state(1)[0])
    return (base + replication) % 2**32


def _attempt(estimator: Callable[[Any], Fit], data: Any) -> Record | str:
    """The fit, or why there is none. Errors that are not jaxpanel's are bugs, and pass through."""
    try:
        with silenced():
            fit = estimator(data)
    except JaxpanelError as error:
        return f"{type(error).__name__}: {error}"
    if not isinstance(fit, Fit):
        hint = " For an estimator built on core, give vectorise=True." * isinstance(fit, Estimate)
        raise ModelError(f"The estimator must return a Fit, not {type(fit).__name__}.{hint}")
    return record_of(fit) if fit.converged else "not converged"


def _row(fit: Record | str, names: list[str], tests: list[str], level: float) -> Results:
    critical = np.nan
    if isinstance(fit, str):
        table, pvalues, flags = (
            np.full((4, len(names)), np.nan),
            [np.nan] * len(tests),
            [False, False],
        )
    else:
        rest = fit.nuisance
        critical = fit.estimates.reference.critical(level)
        margin = critical * rest.std_error
        rest = rest.assign(lower=rest.estimate - margin, upper=rest.estimate + margin)
        limits = fit.limits(level)
        every = pd.concat([fit.tidy(limits, "wald")[rest.columns], rest])
        arbitrary = list(compress(fit.estimates.names, fit.estimates.unidentified))
        table = every.drop(arbitrary).reindex(names).to_numpy(float).T
        found = fit.tests
        pvalues = [found[name].pvalue if name in found else np.nan for name in tests]
        flags = [bool(fit.on_bound), bool(fit.notes) or np.isinf(limits).any(axis=None)]
    return dict(zip(["values", "std_errors", "lower", "upper"], table, strict=True)) | {
        "pvalues": np.array(pvalues, float),
        "critical": np.array(critical),
        "status": np.array(fit if isinstance(fit, str) else ""),
        "on_bound": np.array(flags[0]),
        "warned": np.array(flags[1]),
    }


class _Plan(NamedTuple):
    """The parameters and tests of a study, and how to run so many replications at a time."""

    names: list[str]
    tests: list[str]
    compute: Compute
    batch: int


def _read_truth(truth: PyTree) -> pd.Series:
    """The true values by label."""
    if isinstance(truth, Mapping | pd.Series) and all(
        isinstance(value, Real | None) for _, value in truth.items()
    ):
        return pd.Series(truth, dtype=float)
    labelled = label(truth, "theta")
    return pd.Series(labelled.values, labelled.names)


def _with_truth(labels: Sequence[str], known: pd.Series) -> list[str]:
    if not (names := [name for name in labels if name in known.index]):
        raise ModelError(f"truth names none of the fit's parameters, which are {listing(labels)}.")
    return names


def _loop(
    design: Callable[[int], Any],
    estimator: Callable[[Any], Fit],
    replications: int,
    seed: int,
    known: pd.Series,
    level: float,
) -> _Plan:
    """One fit for each replication, on all cores."""
    # The first fit that succeeds names the parameters and the tests, and compiles for the rest.
    for pilot in range(min(replications, 20)):
        if isinstance(first := _attempt(estimator, design(replication_seed(seed, pilot))), Record):
            break
    else:
        raise ModelError(f"The first {pilot + 1} replications all failed. The last: {first}")
    names = _with_truth([*first.params.index, *first.nuisance.index], known)
    tests = list(first.tests)

    def replicate(data: Any) -> Results:
        with repeating():
            record = _row(_attempt(estimator, data), names, tests, level)
        if not first.estimates.reference.clustered:
            del record["critical"]  # It is the normal's in every replication.
        return record

    def compute(numbers: Sequence[int]) -> Results:
        # Designs run in order, so that one which seeds a global generator is reproducible too.
        return stack(in_threads(replicate, [design(replication_seed(seed, n)) for n in numbers]))

    return _Plan(names, tests, compute, REPLICATIONS_PER_CORE * cores())


@single_threaded_blas()
def monte_carlo(
    design: Callable[[Any], Any],
    estimator: Callable[[Any], Any],
    *,
    replications: int = 1000,
    seed: int = 0,
    truth: PyTree = None,
    level: float = 0.95,
    checkpoint: FilePath | None = None,
    progress: bool = True,
    vectorise: bool = False,
) -> MonteCarlo:
    """Measure an estimator's bias, spread, coverage and rejection rates.

    Parameters
    ----------
    design
        Maps a whole-number seed to data: one of `jaxpanel.simulate`, or your own function.
    estimator
        Maps the data to a `Fit`. It is called from several threads at once.
    replications, seed
        The number of samples, and the seed from which each one's own is derived.
    truth
        The true values, by label or as a pytree like `start`; by default ``design.truth``. Those
        that the fit lacks are skipped.
    level
        The intervals' level. Tests reject at one minus it.
    checkpoint
        A file that keeps finished replications, so that the same call resumes after a kill.
    progress
        Whether a run that lasts shows a progress bar on standard error.
    vectorise
        Whether to compile the whole study and run it under `vmap`. The design then maps a key for
        ``jax.random`` to arrays, and the estimator returns the result of `jaxpanel.core.estimate`.

    Examples
    --------
    >>> import numpy as np, jaxpanel as jp
    >>> def design(seed):
    ...     return np.random.default_rng(seed).normal(3.0, 1.0, size=400)
    >>> def mean(data):
    ...     return jp.fit_moments(lambda p, y: y - p["mean"], data, {"mean": 0.0}, starts=1)
    >>> study = jp.monte_carlo(design, mean, replications=50, truth={"mean": 3.0}, progress=False)
    >>> study.table.loc["mean", "mean_std_error"].round(2).item()
    0.05
    """
    replications, seed = check_count("replications", replications, 2), check_count("seed", seed, 0)
    check_level(level)
    truth = getattr(design, "truth", None) if truth is None else truth
    if truth is None:
        raise ModelError('The design has no truth. Give the true values, as truth={"x": 1.0}.')
    check_choice("vectorise", vectorise, (False, True))
    known = _read_truth(truth)

    if vectorise:
        replicator = Replicator(design, estimator, seed, replications)
        names = _with_truth(replicator.labels, known)
        plan = _Plan(names, [], partial(replicator, names, level), replicator.batch)
    else:
        plan = _loop(design, estimator, replications, seed, known, level)
    names, tests = plan.names, plan.tests
    identity = {
        "task": "vectorised " * vectorise + "monte carlo",
        "seed": seed,
        "level": level,
        "list of parameters": names,
        "list of tests": tests,
    }
    results = run_batches(plan.compute, replications, plan.batch, identity, checkpoint, progress)
    study = MonteCarlo(replications, level, known[names], tuple(tests), results)
    if failed := sum(study.failures.values()):
        warn(
            ConvergenceWarning(
                f"{failed} of {replications} replications failed, and are left out: "
                f"{listing(study.failures, 2)}",
                use=Use.KEPT_REPLICATIONS,
            )
        )
    if (lacking := study.estimates.isna().sum()).any():
        counts = listing(f"{name} in {count}" for name, count in lacking.items() if count)
        text = f"Some replications do not identify, or lack, a parameter: {counts}."
        warn(
            IdentificationWarning(
                f"{text} Its statistics leave them out.", use=Use.KEPT_REPLICATIONS
            )
        )
    return study

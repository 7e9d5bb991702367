"""Each estimator's own options. A function here translates those whose syntax is not Python's."""

from collections.abc import Callable
from typing import Annotated, Any

from typer import Option

from jaxpanel.cli import syntax
from jaxpanel.errors import ModelError

Changes = dict[str, Any]
Names = list[str] | None

Mismeasured = Annotated[list[str], Option(help="A regressor with measurement error. Repeatable.")]
Gmm = Annotated[
    list[str],
    Option(metavar="TERM=FIRST:LAST", help="Lags as instruments, as n=2:4 or w=1:. Repeatable."),
]
Steps = Annotated[str, Option(help="1, 2 or iterated.")]
Admissible = Annotated[bool, Option(help="Keep variances and MA parts in their meaningful range.")]
TimeEffects = Annotated[bool, Option(help="Add an effect for each period.")]
EqualVariances = Annotated[bool, Option(help="One error variance for all periods.")]
Small = Annotated[bool, Option(help="Stata's small-sample factor, and Student's t.")]
Weight = Annotated[str | None, Option(help="standardised, paper or efficient.")]
Bandwidth = Annotated[float | None, Option(help="The highest frequency; by default from the data.")]


def measurement_error(
    mismeasured: Mismeasured,
    error_arma: Annotated[
        list[str],
        Option(metavar="AR,MA", help="The error's orders, or bic. Repeat for candidates."),
    ] = ["1,0"],
    noise_arma: Annotated[
        list[str], Option(metavar="AR,MA", help="The same for the noise; q=1,1 for one regressor.")
    ] = ["1,1"],
    method: Annotated[str, Option(help="cumd or ml.")] = "cumd",
    downweight: Annotated[
        float, Option(help="The share of normal data to treat as outliers.")
    ] = 0.0,
    breaks: Annotated[
        Names,
        Option(
            help="New regimes' first periods, as 2008,2012; none; or bic. Repeat for candidates."
        ),
    ] = None,
    admissible: Admissible = True,
) -> Changes:
    """Non-classical measurement error in a panel.

    Example: jaxpanel measurement-error firms.csv "ik ~ q + cf" -u firm -t year --mismeasured q
    """
    return {
        "error_arma": syntax.orders("--error-arma", error_arma),
        "noise_arma": syntax.orders("--noise-arma", noise_arma),
        "breaks": syntax.breaks(breaks or []),
    }


def least_squares(
    effects: Annotated[str, Option(help="unit, or none for a pooled fit.")] = "unit",
    time_effects: TimeEffects = False,
    small: Small = True,
) -> Changes:
    """Within and pooled least squares.

    Example: jaxpanel least-squares firms.csv "ik ~ q + cf" -u firm -t year --time-effects
    """
    return {}


def arellano_bond(
    gmm: Annotated[
        Names,
        Option(
            metavar="TERM=FIRST:LAST",
            help="Lags as instruments, as n=2:4, w=1: or w=1:2:transformed. Repeatable.",
        ),
    ] = None,
    iv: Annotated[
        Names, Option(help="A standard instrument, as k, k=level or k=untransformed. Repeatable.")
    ] = None,
    system: Annotated[bool, Option(help="Add the equations in levels.")] = False,
    steps: Annotated[str, Option(help="1, 2, iterated or cue.")] = "2",
    collapse: Annotated[bool, Option(help="One instrument for each lag.")] = False,
    collapse_term: Annotated[Names, Option(help="The same for one --gmm term. Repeatable.")] = None,
    transform: Annotated[str, Option(help="difference or orthogonal.")] = "difference",
    time_effects: TimeEffects = False,
    time_effects_level: Annotated[
        bool, Option("--time-effects-level", help="Period effects that instrument only the levels.")
    ] = False,
    nonlinear: Annotated[
        str | None, Option(help="Ahn and Schmidt's moments: uncorrelated or homoskedastic.")
    ] = None,
    first_step: Annotated[str, Option(help="full, blocks, 2sls or xtdpdgmm.")] = "full",
    zero_missing: Annotated[
        Names, Option(help="An --iv term that is zero where it is missing. Repeatable.")
    ] = None,
    ar_tests: Annotated[int, Option(help="The highest order of autocorrelation to test.")] = 2,
    small: Small = False,
) -> Changes:
    """Difference and system GMM, as in xtabond2.

    Example: jaxpanel arellano-bond firms.dta "n ~ L(n) + k" -u id -t year --gmm n=2: --iv k
    """
    if not (gmm or iv):
        raise ModelError("Give the instruments, with --gmm and --iv.")
    return {
        "gmm": syntax.sided_lags(gmm or []),
        "iv": syntax.instruments(iv or []),
        "steps": syntax.number_or_word(steps),
        "collapse": collapse or collapse_term or False,
        "time_effects": "level" if time_effects_level else time_effects,
        "zero_missing": zero_missing or False,
    }


def factor_gmm(
    gmm: Gmm,
    proxies: Annotated[
        Names, Option(help="A proxy variable, or a pair as v=1. Repeatable.")
    ] = None,
    weights: Annotated[list[str], Option(help="A weight, such as initial(y). Repeatable.")] = ["1"],
    observed_factors: Annotated[
        Names, Option(help="A column that varies only by period, or 1.")
    ] = None,
    time_effects: TimeEffects = True,
    select: Annotated[str, Option(help="regularize, bic or all.")] = "regularize",
    n_factors: Annotated[str | None, Option(help="A number, or er, gr or hybrid.")] = None,
    max_factors: Annotated[int | None, Option(help="The largest subset for bic.")] = None,
    steps: Steps = "2",
    first_step: Annotated[str, Option(help="2sls or identity.")] = "2sls",
) -> Changes:
    """GMM with proxies for common factors.

    Example: jaxpanel factor-gmm d.csv "y ~ L(y) + x" -u id -t t --gmm y=1: --gmm x=0: --proxies v
    """
    return {
        "gmm": syntax.lags(gmm),
        "proxies": syntax.proxies(proxies or []),
        "observed_factors": observed_factors or (),
        "n_factors": syntax.number_or_word(n_factors),
        "steps": syntax.number_or_word(steps),
    }


def dynamic_panel(
    effects: Annotated[str, Option(help="fixed or random.")] = "fixed",
    initial: Annotated[str, Option(help="free or stationary.")] = "free",
    method: Annotated[str, Option(help="qml, gmm, sgmm, root, scoring, md or lsdv.")] = "qml",
    time_effects: TimeEffects = False,
    equal_variances: EqualVariances = False,
    align: Annotated[str, Option(help="auto, calendar or unit.")] = "auto",
    projection: Annotated[
        str, Option(help="Aligned by unit: 'by length', or shortest as in xtdpdqml.")
    ] = "by length",
    admissible: Admissible = True,
    weight: Annotated[str, Option(help="For GMM: normal or sample.")] = "normal",
) -> Changes:
    """Dynamic panels by quasi-likelihood and efficient GMM.

    Example: jaxpanel dynamic-panel firms.csv "n ~ L(n) + k" -u id -t year --effects random
    """
    return {}


def predetermined_panel(
    predetermined: Annotated[
        Names, Option(help="A regressor that may respond to earlier errors. Repeatable.")
    ] = None,
    exogenous: Annotated[
        Names, Option(help="A lag or function of such a regressor that does not, as in dpm.")
    ] = None,
    equal_variances: EqualVariances = False,
) -> Changes:
    """Dynamic panels with predetermined regressors, by likelihood.

    Example: jaxpanel predetermined-panel d.csv "y ~ L(y) + x" -u id -t year --predetermined x
    """
    return {"predetermined": predetermined or (), "exogenous": exogenous or ()}


def dynamic_levels(
    effect_covariance: Annotated[
        Names,
        Option(metavar="TERM=VALUES", help="Assumed covariances with the effect, as educ=0,0.1."),
    ] = None,
) -> Changes:
    """A dynamic model with time-invariant regressors.

    Example: jaxpanel dynamic-levels w.csv "lwage ~ educ" -u id -t year --effect-covariance educ=0
    """
    return {"effect_covariance": syntax.covariances(effect_covariance or [])}


def errors_in_variables(
    mismeasured: Mismeasured,
    method: Annotated[str, Option(help="logcf or cumulant.")] = "logcf",
    order: Annotated[int | None, Option(help="The highest derivative or cumulant.")] = None,
    weight: Weight = None,
    bandwidth: Bandwidth = None,
    correlated_errors: Annotated[
        Names, Option(help="A regressor whose error may depend on the others named. Repeatable.")
    ] = None,
    pooling: Annotated[str, Option(help="For a panel: average, stacked or distance.")] = "average",
    within: Annotated[bool, Option(help="Subtract each unit's means.")] = False,
) -> Changes:
    """Classical measurement error without instruments.

    Without --unit and --time, each row is independent.

    Example: jaxpanel errors-in-variables firms.csv "ik ~ q + cf" --mismeasured q
    """
    return {"correlated_errors": correlated_errors or False}


def dependent_factors(
    loadings: Annotated[
        list[str],
        Option(
            metavar="OUTCOME=ROW", help="A number is fixed, ? is free, a word names a parameter."
        ),
    ],
    order: Annotated[int, Option(help="2, or 3 for symmetric factors.")] = 2,
    weight: Weight = None,
    bandwidth: Bandwidth = None,
    distance: Annotated[
        str, Option(help="Weights of the null vectors: equal or efficient.")
    ] = "equal",
) -> Changes:
    """Loadings on dependent, non-normal factors.

    Each row of the file is a unit.

    Example: jaxpanel dependent-factors scores.csv --loadings y1=1 --loadings "y2=?"
    """
    import pandas as pd

    table = pd.DataFrame.from_dict(syntax.loadings(loadings), orient="index", dtype=object)
    return {"loadings": table.rename(columns=lambda at: f"f{at + 1}")}


# Each command, with the shared options that it takes beyond those of all. To read them from the
# estimator would import JAX, so a test compares the two.
ALL: dict[Callable[..., Changes], tuple[str, ...]] = {
    least_squares: ("subset",),
    measurement_error: ("subset", "starts", "max_steps"),
    arellano_bond: ("subset", "starts"),
    factor_gmm: ("subset",),
    dynamic_panel: ("subset", "starts", "max_steps"),
    predetermined_panel: ("subset", "starts", "max_steps"),
    dynamic_levels: ("subset", "starts", "max_steps"),
    errors_in_variables: ("subset", "starts", "max_steps"),
    dependent_factors: ("starts", "max_steps"),
}

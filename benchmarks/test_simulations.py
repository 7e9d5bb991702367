"""Simulations that are too long for the README's tests. `.ci/run` runs them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from tests.helpers import assert_coverage, quietly
from tests.models.test_dependent_factors import PATTERN
from tests.models.test_dynamic_panel import GRID, METHODS, assert_truth_or_refusal
from tests.models.test_factor_gmm import BOTH, estimate, holed

pytestmark = pytest.mark.slow


def test_measurement_error_intervals_cover_and_the_tests_have_their_size():
    design = jp.simulate.MeasurementErrorDesign(n_units=8000, n_periods=5, kappa=0.0)
    with quietly():
        fits = [
            jp.measurement_error("y ~ x + w", design(s), mismeasured="x", starts=3)
            for s in range(200)
        ]
    assert_coverage([f.params for f in fits], [f.std_errors for f in fits], [1.0, 0.5])
    rejects = {name: np.mean([f.tests[name].pvalue < 0.05 for f in fits]) for name in fits[0].tests}
    assert rejects["classical"] < 0.1
    assert rejects["overidentification"] < 0.1
    assert rejects["overidentification_normal"] > 0.3


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
@pytest.mark.parametrize("downweight", [0.0, 0.15])
def test_first_stage_errors_agree_with_the_bootstrap(downweight):
    panel = jp.simulate.MeasurementErrorDesign(
        n_units=8000, n_periods=5, missing=0.2, distribution="normal"
    )(seed=0)
    fit = jp.measurement_error("y ~ x + w", panel, mismeasured="x", downweight=downweight, starts=4)
    resampled = fit.bootstrap(500, progress=False)
    ratios = [
        *(resampled.std_errors / fit.std_errors),
        *(resampled.nuisance / fit.nuisance).std_error,
    ]
    # The standard deviation of 500 draws has a simulation error of 3%.
    assert_allclose(ratios, 1, atol=0.2)
    assert np.mean(ratios) == pytest.approx(1, abs=0.07)
    assert np.abs((fit.params - [1, 0.5]) / fit.std_errors).max() < 3
    assert resampled.tests["classical"].stat != fit.tests["classical"].stat


@pytest.mark.parametrize(
    ("factors", "prepare", "options"),
    [
        (1, holed, {"proxies": ["v1"], "select": "all"}),
        (2, lambda panel, seed: panel, BOTH | {"n_factors": 2}),
    ],
    ids=["unbalanced", "regularized"],
)
def test_factor_gmm_intervals_cover_and_the_j_test_has_its_size(factors, prepare, options):
    design = jp.simulate.FactorDesign(n_units=2000, n_factors=factors, feedback=0.3)
    study = jp.monte_carlo(
        lambda seed: prepare(design(seed), seed),
        lambda panel: estimate(panel, **options),
        truth=design.truth,
        replications=300,
        progress=False,
    )
    assert_allclose(study.table.coverage, 0.95, atol=0.044)
    assert study.tests.rejection["overidentification"] == pytest.approx(0.05, abs=0.044)


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
@pytest.mark.parametrize("effects", ["fixed", "random"])
def test_the_efficient_methods_agree_with_qml_in_a_large_normal_sample(effects):
    frame = jp.simulate.DynamicDesign(n_units=200_000, n_periods=3, regressor="random")(
        seed=0
    ).frame
    panel = jp.Panel(frame.assign(z=np.sin(frame.unit)), "unit", "period")
    qml, *others = (
        jp.dynamic_panel("y ~ L(y) + z + x", panel, effects=effects, method=m, equal_variances=True)
        for m in METHODS[:5]
    )
    for fit in others:
        assert (np.abs(fit.params - qml.params) < 0.1 * qml.std_errors).all(), fit.model
        assert_allclose(fit.std_errors, qml.std_errors, rtol=0.02)


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
@pytest.mark.parametrize(("effects", "initial", "slope", "method"), GRID)
def test_population_moments_in_every_cell(effects, initial, slope, method):
    assert_truth_or_refusal(effects, initial, slope, method)


def test_dependent_factors_intervals_cover():
    # With 2,000 units the heavy tails still cost two points of coverage: see the replication.
    design = jp.simulate.DependentFactorsDesign(n_units=8000)
    with quietly():
        fits = [jp.dependent_factors(design(seed), PATTERN, starts=2) for seed in range(200)]
    assert_coverage([f.params for f in fits], [f.std_errors for f in fits], design.truth.to_numpy())

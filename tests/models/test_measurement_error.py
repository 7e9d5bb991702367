from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.models.measurement_error.structure import arma_filter, invertible_ma
from tests.helpers import panel_to_rows, quietly, rows_to_panel, with_covariance

Design = jp.simulate.MeasurementErrorDesign


def everything(fit):
    return fit.params.to_dict() | fit.nuisance.estimate.to_dict()


def true_values(design, fit):
    return design.truth[list(everything(fit))].to_dict()


def symmetric(lower):
    size = int(np.sqrt(2 * len(lower)))
    matrix = jnp.zeros((size, size)).at[np.tril_indices(size)].set(lower)
    return matrix + jnp.tril(matrix, -1).T


def paper_covariance(p):
    """Equations 13 to 18, with every last-period parameter."""
    size = len(p["x_eta"])
    eye, shift, ones = jnp.eye(size), jnp.eye(size, k=-1), jnp.ones(size)
    psi_y = jnp.linalg.inv(eye - p["rho_y"] * shift)
    psi_x = jnp.linalg.solve(eye - p["rho_x"] * shift, eye + p["lambda_x"] * shift)
    b, g, wx = p["beta"], p["gamma"], p["wx"]
    xx, ww, xe = symmetric(p["xx"]), symmetric(p["ww"]), jnp.diag(p["xe"])
    x_eta, w_eta = jnp.outer(p["x_eta"], ones), jnp.outer(p["w_eta"], ones)
    h_yy = p["eta"] + psi_y * p["v"] @ psi_y.T + b * (x_eta + x_eta.T) + b**2 * xx
    h_yy += g * (w_eta + w_eta.T) + b * g * (wx + wx.T) + g**2 * ww
    h_xy = x_eta + b * psi_x @ xe + b * xx + g * wx.T
    h_xx = xx + xe @ psi_x.T + psi_x @ xe + psi_x * p["e"] @ psi_x.T
    h_wy = w_eta + b * wx + g * ww
    return jnp.block([[h_yy, h_xy.T, h_wy.T], [h_xy, h_xx, wx.T], [h_wy, wx, ww]])


def reparametrised(p):
    """Equations 24 to 29: three free last-period moments replace four parameters."""
    size = len(p["x_eta"])
    dotted = p | {key: jnp.append(p[key], 0.0) for key in ("v", "e", "xe", "xx")}
    last = jnp.zeros((3, 3)).at[:2, :2].set(symmetric(p["last"]))
    return paper_covariance(dotted) + jnp.kron(last, jnp.zeros((size, size)).at[-1, -1].set(1))


def rough_guess(covariance):
    size = len(covariance) // 3
    x, w, lower, ones = (
        slice(size, 2 * size),
        slice(2 * size, None),
        np.tril_indices(size),
        np.ones(size),
    )
    guess = {"beta": 0.8, "gamma": 0.6, "rho_y": 0.6, "rho_x": 0.3, "lambda_x": 0.1, "eta": 1.0}
    guess |= {"v": ones, "e": ones, "xe": ones / 10, "x_eta": ones / 5, "w_eta": ones / 5}
    return guess | {
        "xx": covariance[x, x][lower],
        "wx": covariance[w, x],
        "ww": covariance[w, w][lower],
    }


def without_last(guess):
    shortened = {key: guess[key][:-1] for key in ("v", "e", "xe", "xx")}
    return guess | shortened | {"last": np.array([1.0, 1.0, 1.2]) * guess["xx"][-1]}


@pytest.mark.parametrize("size", [4, 6])
def test_proposition_1_the_last_period_lacks_one_rank(size):
    result = jp.identification(
        paper_covariance, rough_guess(Design(n_periods=size).covariance.values)
    )
    last, corner = size - 1, size * (size + 1) // 2 - 1
    assert result.n_params == 3 + 3 + 6 * size + 2 * size**2
    assert result.rank == result.n_params - 1
    # Equation 22 is unchanged by this move, with beta = 0.8.
    expected = {f"v[{last}]": -0.64, f"e[{last}]": 1, f"xe[{last}]": -1, f"xx[{corner}]": 1}
    assert result.combinations == (pytest.approx({k: v / -0.64 for k, v in expected.items()}),)


@pytest.mark.parametrize("size", [4, 6])
def test_theorem_1_the_reparametrised_model_has_full_rank(size):
    guess = without_last(rough_guess(Design(n_periods=size).covariance.values))
    result = jp.identification(reparametrised, guess)
    assert result.identified
    assert result.rank == 2 + 3 + 6 * size + 2 * size**2


@pytest.mark.parametrize("method", ["cumd", "ml"])
@pytest.mark.slow
def test_the_concentrated_criterion_equals_the_full_one(method):
    panel = Design(n_periods=5)(seed=3)
    guess = without_last(rough_guess(np.cov(panel_to_rows(panel, "yxw").T)))
    for cov_type in ("robust", "expected", "unadjusted"):
        options = {"method": method, "cov_type": cov_type}
        with quietly():
            full = jp.fit_covariance(reparametrised, panel, guess, starts=1, **options)
            fast = jp.measurement_error(
                "y ~ x + w", panel, mismeasured="x", admissible=False, **options
            )
        assert fast.criterion == pytest.approx(full.criterion, rel=1e-11)
        assert_allclose(fast.params, full.params[["beta", "gamma"]], rtol=1e-5)
        assert_allclose(fast.std_errors, full.std_errors[["beta", "gamma"]], rtol=1e-4)
        assert_allclose(
            fast.nuisance.loc["x.signal_noise_covariance[2]"],
            [full.params["xe[1]"], full.std_errors["xe[1]"]],
            rtol=1e-4,
        )
        for name in ("overidentification", "overidentification_normal"):
            assert fast.tests[name].df == full.tests[name].df == 35
            assert fast.tests[name].stat == pytest.approx(full.tests[name].stat, rel=1e-5)
        # Without robust standard errors, neither test of fit is the robust one.
        shown = str(replace(full, interval="wald").summary())
        assert ("Trust overidentification" in shown) == (cov_type != "unadjusted")


def population_panel(design, names, scales=1.0):
    rows = with_covariance(design.covariance.to_numpy(), 1000)
    return rows_to_panel(rows * np.repeat(np.ones(len(names)) * scales, design.n_periods), names)


@pytest.mark.parametrize("method", ["cumd", "ml"])
@pytest.mark.parametrize("kappa", [0.0, 0.9])
def test_population_covariances_return_every_true_parameter(method, kappa):
    design = Design(n_periods=5, kappa=kappa)
    with quietly():
        fit = jp.measurement_error(
            "y ~ x + w", population_panel(design, "yxw"), mismeasured="x", method=method
        )
    assert fit.criterion < 1e-13
    assert everything(fit) == pytest.approx(true_values(design, fit), abs=1e-7)
    assert (fit.tests["classical"].stat < 1e-8) == (kappa == 0)


@pytest.mark.parametrize(("kappa", "covariance"), [(0.3, 0.0), (0.0, 0.2)])
@pytest.mark.slow
def test_population_covariances_return_the_truth_with_two_mismeasured(kappa, covariance):
    design = Design(design=2, n_periods=6, kappa=kappa, noise_covariance=covariance)
    with quietly():
        fit = jp.measurement_error(
            "y ~ x1 + w + x2",
            population_panel(design, ["y", "x1", "x2", "w"]),
            mismeasured=["x2", "x1"],
            noise_arma={"x1": (1, 1), "x2": (0, 2)},
        )
    assert list(fit.params.index) == ["x1", "w", "x2"]
    assert everything(fit) == pytest.approx(true_values(design, fit), abs=1e-6)
    assert fit.tests["classical"].df == 10
    assert fit.tests["uncorrelated_effects.x2"].df == 6


def test_a_model_needs_no_exact_regressor():
    design = Design(n_periods=5)
    frame = population_panel(design, "yxw").frame
    with quietly():
        fit = jp.measurement_error(
            "I(y - w / 2) ~ x", jp.Panel(frame, "unit", "period"), mismeasured="x"
        )
    assert fit.params["x"] == pytest.approx(1, abs=1e-6)


@pytest.mark.slow
def test_white_noise_leaves_the_variances_unidentified_and_says_so():
    guess = rough_guess(Design(n_periods=4).covariance.values) | {
        "rho_y": 0,
        "rho_x": 0,
        "lambda_x": 0,
    }
    panel = rows_to_panel(with_covariance(np.asarray(paper_covariance(guess)), 1000), "yxw")
    with quietly():
        fit = jp.measurement_error(
            "y ~ x + w", panel, mismeasured="x", error_arma=(0, 0), noise_arma=(0, 0)
        )
    assert fit.identification.rank == fit.identification.n_params - 3
    assert any("Not identified: error_variance[1]" in note for note in fit.notes)
    assert_allclose(fit.params, [0.8, 0.6], rtol=1e-6)
    assert fit.std_errors.notna().all()
    assert fit.tests["classical"].reason.startswith("not identified")
    assert fit.tests["overidentification"].df == 42 - 22 + 3


def test_the_admissible_set_is_the_default_and_both_faults_are_reported():
    guess = rough_guess(Design(n_periods=5).covariance.values)
    guess["v"] = np.array([-0.1, 1, 1, 1, 1])
    panel = rows_to_panel(with_covariance(np.asarray(paper_covariance(guess)), 1000), "yxw")
    with quietly():
        bounded = jp.measurement_error("y ~ x + w", panel, mismeasured="x")
        free = jp.measurement_error("y ~ x + w", panel, mismeasured="x", admissible=False)
    assert bounded.converged
    assert bounded.on_bound == ("error_variance[1]",)
    assert_allclose(bounded.nuisance.loc["error_variance[1]"], [0, np.nan])
    assert free.nuisance.estimate["error_variance[1]"] == pytest.approx(-0.1)
    assert any("Negative variances: error_variance[1]" in note for note in free.notes)


def test_a_run_out_of_steps_gives_no_standard_errors():
    with pytest.warns(jp.ConvergenceWarning, match="had not converged when it stopped"):
        fit = jp.measurement_error(
            "y ~ x + w", Design(n_periods=5)(0), mismeasured="x", max_steps=2
        )
    assert not fit.converged
    assert fit.runs == {"out of steps": 32}
    assert fit.std_errors.isna().all()
    assert all(test.reason for test in fit.tests.values())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mismeasured": "X"}, "Did you mean 'x'"),
        ({"mismeasured": []}, "at least one"),
        ({"error_arma": 1}, "pair"),
        ({"noise_arma": (1, -1)}, "at least 0"),
        ({"noise_arma": {"w": (1, 1)}}, "one entry for each"),
        ({"noise_arma": (3, 2)}, "order condition"),
        ({"method": "gmm"}, "one of 'cumd', 'ml'"),
        ({"starts": 0}, "at least 1"),
    ],
)
def test_a_bad_option_names_the_cause(options, message):
    with pytest.raises(jp.ModelError, match=message):
        jp.measurement_error("y ~ x + w", Design(n_periods=5)(0), **{"mismeasured": "x"} | options)


@given(st.lists(st.floats(-0.99, 0.99), min_size=1, max_size=4))
def test_reflection_coefficients_give_invertible_polynomials(reflections):
    roots = np.roots([1, *np.asarray(invertible_ma(jnp.array(reflections)))])
    assert (np.abs(roots) < 1).all()


def test_the_arma_filter_equals_scipys():
    from scipy.signal import lfilter

    expected = lfilter([1, 0.3, -0.2, 0.1], [1, -0.5, 0.4], np.eye(7), axis=0)
    assert_allclose(arma_filter(jnp.array([0.5, -0.4]), jnp.array([0.3, -0.2, 0.1]), 7), expected)

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from tests.helpers import assert_round_trip

# w hardly varies, so the instruments cannot tell its products apart.
pytestmark = pytest.mark.filterwarnings("ignore:The instruments are not shown")

FRAME = jp.simulate.AutoregressiveDesign(n_units=1000, n_periods=6)(0).frame
FRAME = FRAME.assign(w=1 + np.sin(FRAME.index) / 10, sales=np.exp(FRAME.y))


def estimate(formula, panel=None):
    panel = panel or jp.Panel(FRAME, "unit", "period")
    return jp.arellano_bond(formula, panel, gmm={"y": (2, None), "x": (0, 1)}, iv=["w"])


def test_a_lag_counts_wherever_it_is_written_and_in_any_case(tmp_path):
    FRAME.to_parquet(tmp_path / "data.parquet")
    panel = jp.read_panel(tmp_path / "data.parquet", "unit", "period")
    fit = estimate("log(Sales) ~ log(L(sales)) + x:w + x:L(W)", panel)
    lag, *slopes = fit.params
    for each in (fit, assert_round_trip(fit, tmp_path)):
        assert each.long_run().params.to_dict() == {"x:w": pytest.approx(sum(slopes) / (1 - lag))}


@pytest.mark.parametrize("term", ["L(y):x", "I(L(y) ** 2)"])
def test_other_functions_of_the_outcome_have_no_long_run(term):
    with pytest.raises(jp.ModelError, match="depends on the outcome, but is not a lag"):
        estimate(f"y ~ L(y) + x + {term}").long_run()


def test_a_saved_fit_that_names_only_its_outcome_has_its_long_run(tmp_path):
    fit = jp.load(Path(__file__).with_name("saved") / "arellano-bond-1.json")
    lag, *slopes = fit.params
    for each in (fit, assert_round_trip(fit, tmp_path)):
        assert_allclose(each.long_run().params, [sum(slopes) / (1 - lag)])

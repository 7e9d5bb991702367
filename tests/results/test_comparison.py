import csv
import io
from dataclasses import replace
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from tests.estimators import arellano_bond, example, system_gmm
from tests.helpers import quietly

NAME = "=A1&<b>_%|"


@pytest.fixture(scope="module")
def fits():
    panel = jp.Panel(example().rename(columns={"w": NAME}), "unit", "period")
    with quietly():
        return {
            "@diff": arellano_bond(panel, ["x", NAME]),
            "system": system_gmm(panel, ["x", NAME]),
        }


def test_the_table_has_each_fits_numbers_in_its_column(fits):
    lines = [line.split() for line in jp.compare(fits, digits=4, stars=True).as_text().splitlines()]
    at = next(n for n, line in enumerate(lines) if line[0] == "x")
    assert lines[at][1:] == [f"{fit.params['x']:#.4g}***" for fit in fits.values()]
    assert lines[at + 1] == [f"({fit.std_errors['x']:#.4g})" for fit in fits.values()]
    assert ["ar2", "(p)", *(f"{fit.tests['ar2'].pvalue:.3f}" for fit in fits.values())] in lines
    lower, upper = fits["system"].conf_int().loc["x"]
    assert f"[{lower:#.3g}, {upper:#.3g}]" in jp.compare(fits, intervals=True).as_text()


def test_names_stay_text_in_every_format(fits):
    table = jp.compare(fits)
    assert "=A1&amp;&lt;b&gt;_%|" in table.as_html()
    assert r"=A1&amp;&lt;b&gt;\_%\|" in table.as_markdown()
    assert r"=A1\&\textless{}b\textgreater{}\_\%\textbar{}" in table.as_latex()
    header, *rows = csv.reader(io.StringIO(table.as_csv()))
    assert header == ["term", "statistic", "'@diff", "system"]
    cells = {tuple(row[:2]): row[2:] for row in rows}
    assert list(map(float, cells[f"'{NAME}", "estimate"])) == [
        f.params[NAME] for f in fits.values()
    ]
    assert cells["Intercept", "estimate"][0] == ""


def test_warnings_and_failure_to_converge_reach_the_table(fits, tmp_path):
    table = jp.compare([replace(fits["system"], converged=False, notes=("Take care.",))])
    for ending in ("txt", "md", "tex", "html", "csv"):
        table.save(tmp_path / f"table.{ending}")
        text = (tmp_path / f"table.{ending}").read_text("utf-8")
        assert "NO" in text
        assert "(1): Take care." in text


def test_wrong_requests_are_refused(fits, tmp_path):
    with pytest.raises(jp.ModelError, match="No fit has the test 'ar3'"):
        jp.compare(fits, tests=["ar3"])
    with pytest.raises(jp.ModelError, match="same name"):
        jp.compare(fits, labels={"x": "L1.y"})
    with pytest.raises(jp.ModelError, match="ending"):
        jp.compare(fits).save(tmp_path / "table.doc")


def test_maketables_reads_a_fit(fits):
    import maketables

    table = maketables.ETable(list(fits.values()), coef_fmt="b:.4f (se:.4f)").df
    fit = fits["system"]
    assert table.loc[("coef", "x")].iloc[1] == f"{fit.params['x']:.4f} ({fit.std_errors['x']:.4f})"
    assert table.loc[("stats", "Units")].iloc[1].startswith("1,000")


def test_results_of_other_packages_keep_their_own_inference(fits):
    import linearmodels
    import statsmodels.formula.api as smf

    frame = example(50).assign(lag=lambda f: f.groupby("unit").y.shift()).dropna()
    rows = frame.set_index(["unit", "period"])
    within = linearmodels.PanelOLS.from_formula("y ~ lag + x + EntityEffects", rows).fit()
    gmm = linearmodels.IVGMM.from_formula("y ~ 1 + [x ~ w + lag]", frame).fit()
    ols = smf.ols("y ~ lag + x", frame).fit(cov_type="HC1")
    every = {"FE": within, "IV": gmm, "OLS": ols, "GMM": fits["system"]}
    table = jp.compare(every, labels={"lag": "L1.y"})
    for name, errors in {"FE": within.std_errors, "OLS": ols.bse}.items():
        own = every[name]
        expected = [
            own.params["lag"],
            errors["lag"],
            own.pvalues["lag"],
            *own.conf_int().loc["lag"],
        ]
        assert table.tidy().drop(columns="tstat").loc[name, "L1.y"].tolist() == expected
    cells = {row[0]: row[2:] for row in csv.reader(io.StringIO(table.as_csv()))}
    assert (cells["Observations"], cells["Outcome"]) == (["200"] * 3 + ["4000"], ["y"] * 4)
    assert cells["Standard errors"] == ["unadjusted", "robust", "HC1", "robust"]
    assert cells["overidentification (p)"][1] == f"{gmm.j_stat.pval:.3f}"
    for wrong, message in [(ols.model, "fitted result"), (ols.params, "is a Series")]:
        with pytest.raises(jp.ModelError, match=message):
            jp.compare([wrong])


def test_nuisance_parameters_and_statistics_follow_the_coefficients(fits):
    fit = jp.load(Path(__file__).with_name("saved") / "measurement-error-1.json")
    options = {"nuisance": ["x.noise_variance", "error_ar1"], "statistics": True, "intervals": True}
    table = jp.compare({"CUMD": fit, "GMM": fits["system"]}, **options)
    shown = [*(f"x.noise_variance[{t}]" for t in range(1, 5)), "error_ar1"]
    found, expected = table.tidy().loc["CUMD"], fit.nuisance.loc[shown]
    assert_allclose(found.loc[["x", "w"]], fit.tidy())
    assert_allclose(found.upper[2:], expected.estimate + 1.959964 * expected.std_error)
    text, test = table.as_text(), fit.tests["overidentification"]
    assert text.index("Intercept") < text.index(shown[0]) < text.index("error_ar1")
    assert f"{test.stat:.2f} [35] ({test.pvalue:.3f})" in text
    assert "criterion; nuisance: wald" in text
    assert len(jp.compare([fit], nuisance=True).tidy()) == 2 + len(fit.nuisance)
    with pytest.raises(jp.ModelError, match=r"parameter 'noise'\. They have error_ar1"):
        jp.compare([fit], nuisance="noise")

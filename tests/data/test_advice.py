"""Follow each refusal's advice, as it stands in the message, and get the fit."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpanel as jp
from jaxpanel.cli import main
from jaxpanel.cli.wording import with_flags
from jaxpanel.data.formulas.formula import evaluate_formula
from jaxpanel.data.formulas.subset import evaluate_subset
from jaxpanel.data.grid import Grid

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

CALL = {
    **{"unit": "id", "time": "year", "formula": "y ~ L(y) + x"},
    **{"gmm": {"y": (2, None)}, "iv": ["x"], "collapse": True},
}
READING = ("unit", "time", "step", "date_format")


def table():
    """Forty firms in six years."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(10, 1, (2, 40, 6))
    for t in range(1, 6):
        y[:, t] += 0.4 * y[:, t - 1] + x[:, t]
    ids, years = np.repeat([f"firm{i:02}" for i in range(40)], 6), np.tile(range(2001, 2007), 40)
    return pd.DataFrame({"id": ids, "year": years, "y": y.ravel(), "x": x.ravel()})


def number(frame):
    return frame["id"].str[4:].astype(int)


def year_ends(frame):
    """A quarter of the firms each close their books in March, June, September and December."""
    months = frame.assign(month=3 + 3 * (number(frame) % 4), day=1)[["year", "month", "day"]]
    return pd.to_datetime(months) + pd.offsets.MonthEnd()


def dated(form):
    def change(frame):
        dates = year_ends(frame)
        return frame.assign(year=dates if form is None else dates.dt.strftime(form).astype(int))

    return change


def padded(frame, every=2):
    frame = frame.assign(year=2001 + every * (frame["year"] - 2001)).set_index(["id", "year"])
    full = pd.MultiIndex.from_product([frame.index.levels[0], range(2000, 2002 + 5 * every)])
    return frame.reindex(full.rename(["id", "year"])).reset_index().assign(region="north")


def padded_quarters(frame):
    frame = padded(frame, 4)
    return frame.assign(year=[f"{1500 + t // 4}Q{t % 4 + 1}" for t in frame["year"]])


def moved_year_end(frame):
    """The first firm goes from March to December, with a short fiscal year between them."""
    dates = year_ends(frame)
    dates[3:6] = pd.to_datetime(["2003-12-31", "2004-12-31", "2005-12-31"])
    return frame.assign(fyear=frame["year"], year=dates.dt.strftime("%Y%m%d").astype(int))


def renamed(**names):
    return lambda frame: frame.rename(columns=names)


def same(frame):
    return frame


def fit(frame, call, path=None):
    reading = {name: call[name] for name in READING if name in call}
    options = {name: value for name, value in call.items() if name not in READING}
    panel = jp.Panel(frame, **reading) if path is None else jp.read_panel(path, **reading)
    return jp.arellano_bond(panel=panel, **options)


def written(message):
    return re.search(r"""Write (["'])(.*?)\1\.""", message)[2]


def followed(message):
    """The options that a message gives after its first sentence."""
    advice = message.split(". ", 1)[1]
    if "Write " in advice:
        return {"formula": written(advice)}
    pairs = re.findall(r'(\w+)=("[^"]*"|\d+)', advice)
    return {name: json.loads(value) for name, value in pairs}


def followed_flags(message):
    advice = message.split(". ", 1)[1]
    if "Write " in advice:
        return {"formula": written(advice)}
    assert not re.search(r"\w=", advice)
    pairs = re.findall(r"--([\w-]+) ('[^']*'|[\w%]+)", advice)
    return {name.replace("-", "_"): shlex.split(value)[0] for name, value in pairs}


@pytest.fixture(scope="module")
def expected():
    return fit(table(), CALL)


def assert_same_fit(found, expected):
    assert found.nobs == expected.nobs
    assert_allclose(found.tidy().to_numpy(), expected.tidy().to_numpy(), rtol=1e-7)


# The change to the table, that to the call, and what the message must name as the cause.
REFUSALS = {
    "yyyymmdd": (dated("%Y%m%d"), {}, "read as dates"),
    "yyyymm": (dated("%Y%m"), {}, "read as dates"),
    "yyyymm by ones": (dated("%Y%m"), {"step": 1}, "read as dates"),
    "moved year end": (moved_year_end, {"step": "year"}, "firm00 has 20030331 and 20031231"),
    "two-yearly": (padded, {}, r"2 periods apart \(2001, 2003"),
    "five-yearly": (lambda frame: padded(frame, 5), {}, "5 periods apart"),
    "padded quarters": (padded_quarters, {}, "4 periods apart"),
    "a word for numbers": (same, {"step": "year"}, "plain numbers"),
    "swapped": (same, {"unit": "year", "time": "id"}, "swapped"),
    "Stata": (same, {"formula": "y L.y x"}, "notation"),
    "R": (same, {"formula": "y ~ lag(y, 1) + x"}, "notation"),
    "spaces": (
        renamed(x="net sales"),
        {"formula": "y~L(y)+net sales", "iv": ["net sales"]},
        "read",
    ),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_following_the_advice_gives_the_fit(case, expected):
    change, options, cause = REFUSALS[case]
    frame, call = change(table()), CALL | options
    with pytest.raises(jp.JaxpanelError, match=cause) as refusal:
        fit(frame, call)
    assert_same_fit(fit(frame, call | followed(str(refusal.value))), expected)


FILES = REFUSALS | {
    "FY2001": (lambda frame: frame.assign(year="FY" + frame["year"].astype(str)), {}, "holds"),
}


@pytest.mark.parametrize("case", FILES)
def test_following_the_advice_on_the_command_line_gives_the_fit(case, expected, tmp_path, capsys):
    change, options, cause = FILES[case]
    change(table()).to_csv(tmp_path / "data.csv", index=False)

    def run(call):
        flags = [f"--{name.replace('_', '-')}={call[name]}" for name in READING if name in call]
        model = [call["formula"], "--gmm=y=2:", "--iv", *call["iv"], "--collapse", "--json"]
        return main(["arellano-bond", str(tmp_path / "data.csv"), *model, *flags])

    assert run(CALL | options) == 2
    assert re.search(cause, message := capsys.readouterr().err.splitlines()[-1])
    assert run(CALL | options | followed_flags(message)) == 0
    rows = json.loads(capsys.readouterr().out)["params"].values()
    assert_allclose([list(row.values()) for row in rows], expected.tidy(), rtol=1e-7)


@pytest.mark.parametrize("read", [jp.read_panel, jp.scan_parquet])
def test_a_typed_file_may_have_dates_as_digits(read, expected, tmp_path):
    dated("%Y%m%d")(table()).astype({"year": float}).to_parquet(path := tmp_path / "data.parquet")
    model = {name: value for name, value in CALL.items() if name not in READING}
    found = jp.arellano_bond(panel=read(path, "id", "year", step="year"), **model)
    assert_same_fit(found, expected)


@pytest.mark.parametrize(
    ("estimator", "formula", "options"),
    [
        (jp.arellano_bond, "y ~ x", {"iv": ["x"], "gmm": {}}),
        (jp.arellano_bond, "y ~ L(y)", {"gmm": {"y": (2, 3)}, "system": True}),
        (jp.least_squares, "y ~ L(y) + x", {"subset": "year > 2002"}),
        (jp.dynamic_panel, "y ~ L(y) + x", {}),
        (jp.dynamic_panel, "y ~ L(y) + x", {"align": "unit"}),
        (jp.predetermined_panel, "y ~ L(y) + x", {}),
        (jp.factor_gmm, "y ~ L(y) + x", {"gmm": {"y": (1, 2)}, "proxies": ["x"]}),
        (jp.measurement_error, "y ~ x", {"mismeasured": "x"}),
        (jp.errors_in_variables, "y ~ x + L(y)", {"mismeasured": "x"}),
        (jp.dynamic_levels, "y ~ 1", {}),
    ],
)
def test_every_estimator_names_the_empty_years(estimator, formula, options):
    with pytest.raises(jp.DataError, match=r"2 periods apart.*Give step=2\.$") as refusal:
        estimator(formula, jp.Panel(padded(table()), "id", "year"), **options)
    assert str(refusal.value).count("step=2") == 1


@pytest.mark.parametrize("read", [jp.read_panel, jp.scan_parquet])
def test_year_ends_that_differ_between_firms_are_years(read, expected, tmp_path):
    dated(None)(table()).sort_values("year").to_parquet(path := tmp_path / "data.parquet")
    model = {name: value for name, value in CALL.items() if name not in READING}
    assert_same_fit(jp.arellano_bond(panel=read(path, "id", "year"), **model), expected)


def test_year_ends_that_do_not_all_fit_years_are_warned_of():
    frame = moved_year_end(table())
    frame["year"] = pd.to_datetime(frame["year"].astype(str))
    with pytest.warns(jp.DataWarning, match=r'Hardly a row has a lag.*step="year"'):
        jp.Panel(frame, "id", "year")


def test_a_longer_step_says_which_values_it_leaves_out_and_never_guesses():
    frame = padded(table()).assign(rain=lambda frame: np.arange(len(frame)))
    with pytest.warns(jp.DataWarning, match="240 rows lie between.*values of rain"):
        assert list(jp.Panel(frame, "id", "year", step=2).periods) == [*range(2001, 2012, 2)]
    with pytest.raises(jp.DataError, match=r"whole steps of 2.*those of 2002"):
        jp.Panel(table(), "id", "year", step=2)


def test_a_subset_is_not_mistaken_for_empty_years():
    with pytest.raises(jp.DataError, match="never bridged"):
        jp.measurement_error(
            "y ~ x", jp.Panel(table(), "id", "year"), mismeasured="x", subset="year % 2 == 0"
        )


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda frame: frame.assign(id=number(frame)), {"unit": "year", "time": "id"}, "swapped"),
        (lambda frame: moved_year_end(frame).drop(3), {"step": "year"}, "within id firm00, as"),
    ],
)
def test_following_a_warning_ends_it(change, options, cause, recwarn):
    frame, keys = change(table()), {"unit": "id", "time": "year"} | options
    with pytest.warns(jp.DataWarning, match=cause) as caught:
        jp.Panel(frame, **keys)
    panel = jp.Panel(frame, **keys | followed(str(caught[0].message)))
    assert (len(panel.units), len(panel.periods), len(recwarn)) == (40, 6, 0)


def test_units_that_only_resemble_years_give_no_warning(recwarn):
    frame = table().assign(
        cohort=lambda own: 1950 + number(own), age=lambda own: own["year"] - 1980
    )
    jp.Panel(frame[frame["cohort"] < 1953], "cohort", "age")
    jp.Panel(frame.assign(s=frame["age"]), "cohort", "s")
    assert not recwarn


@pytest.mark.parametrize("name", ["gdp.pc", "NY.GDP.PCAP.KD", "SP.POP.1564.TO", "yield", "`a b`"])
def test_odd_names_work_in_every_place(name, expected):
    frame = table().assign(x=lambda own: np.exp(own["x"]))
    frame = frame.rename(columns={"y": name.strip("`"), "x": "x.raw"})
    call = {"formula": f"{name} ~ L({name}) + log(x.raw)", "gmm": {name: (2, None)}}
    call |= {"iv": ["log(x.raw)"], "subset": f"abs({name}) > 0"}
    found = fit(frame, CALL | call)
    assert list(found.params.index) == [f"L1.{name.strip('`')}", "log(x.raw)"]
    assert_same_fit(found, expected)
    assert_allclose(found.residuals(), expected.residuals(), atol=1e-7)
    # This refusal comes after the option has been read.
    with pytest.raises(jp.ModelError, match="is built from the mismeasured"):
        jp.errors_in_variables(f"x.raw ~ {name} + I({name}**2)", frame, mismeasured=name)


def test_a_level_of_the_index_is_a_column():
    frame = table().assign(group=lambda own: number(own) // 2, w=lambda own: 1 + number(own) % 3)
    call = CALL | {"cluster": "group", "unit_weights": "w"}
    assert_same_fit(fit(frame.set_index(["id", "year", "group", "w", "x"]), call), fit(frame, call))


def shifted(name, lag):
    return table().groupby("id")[name].shift(lag)


X, Y = table()["x"], table()["y"]


@pytest.mark.parametrize(
    ("foreign", "columns"),
    [
        ("y ~ L2.y", [Y, shifted("y", 2)]),
        ("y L(1/2).y l(0/1).(x)", [Y, shifted("y", 1), shifted("y", 2), X, shifted("x", 1)]),
        ("D.y ~ LD.x", [Y - shifted("y", 1), shifted("x", 1) - shifted("x", 2)]),
        ("y ~ D2.x", [Y, X - 2 * shifted("x", 1) + shifted("x", 2)]),
        ("y ~ S2.x", [Y, X - shifted("x", 2)]),
        ("y ~ F.x + L.y", [shifted("y", 1), X, shifted("y", 2)]),
        ("y ~ c.x#c.year", [Y, X * table()["year"]]),
        ("y c.x##c.x", [Y, X, X**2]),
        ("y ~ lag(log(x), 0:1)", [Y, np.log(X), np.log(shifted("x", 1))]),
        ("ln(y) ~ diff(x)", [np.log(Y), X - shifted("x", 1)]),
        ("y x i.year", [Y, X]),
        ("y ~ factor(year) + x", [Y, X]),
    ],
)
def test_the_advised_formula_means_what_stata_or_r_would(foreign, columns):
    grid = Grid(jp.Panel(table(), "id", "year"))
    with pytest.raises(jp.JaxpanelError) as refusal:
        evaluate_formula(foreign, grid)
    values = evaluate_formula(written(str(refusal.value)), grid)[1].values()
    assert_allclose([each.ravel() for each in values], columns, atol=1e-12)


@pytest.mark.parametrize(
    ("estimator", "options", "advice"),
    [
        (jp.least_squares, {}, "give time_effects=True"),
        (jp.predetermined_panel, {}, "own intercept already"),
        (jp.errors_in_variables, {"mismeasured": "x"}, r"stacked.*C\(year\)"),
    ],
)
def test_the_advice_on_period_dummies_suits_the_estimator(estimator, options, advice):
    with pytest.raises(jp.JaxpanelError, match=advice):
        estimator("y ~ x + i.year", jp.Panel(table(), "id", "year"), **options)


@pytest.mark.parametrize(
    "formula", ["y ~ L(y, 1) + (x + w)", "y ~ L.w", "y ~ L(x.w.v)", "y ~ x.w.v"]
)
def test_advice_on_notation_does_not_hide_an_unknown_column(formula):
    with pytest.raises(jp.DataError, match="There is no column"):
        evaluate_formula(
            formula, Grid(jp.Panel(table().rename(columns={"x": "x.w"}).assign(x=1), "id", "year"))
        )


@pytest.mark.parametrize(
    ("foreign", "rows"),
    [
        ("if year = 2003", table()["year"] == 2003),
        ("L.x > 10", shifted("x", 1) > 10),
        ("!missing(x) & inrange(year, 2002, 2004)", table()["year"].between(2002, 2004)),
        ("x < . & year %in% c(2001, 2006)", table()["year"].isin([2001, 2006])),
    ],
)
def test_the_advised_subset_means_what_stata_or_r_would(foreign, rows):
    grid = Grid(jp.Panel(table(), "id", "year"))
    with pytest.raises(jp.JaxpanelError) as refusal:
        evaluate_subset(foreign, grid)
    assert_array_equal(evaluate_subset(written(str(refusal.value)), grid).ravel(), rows)


def test_the_advised_log_is_missing_where_it_was_undefined():
    grid = Grid(jp.Panel(table(), "id", "year"))
    with pytest.raises(jp.DataError) as refusal:
        evaluate_formula("y ~ log(x - 10)", grid)
    term = re.search("write (.*) for", str(refusal.value))[1]
    _, values = evaluate_formula(f"y ~ {term}", grid)[1].values()
    assert_allclose(values.ravel(), np.log((X - 10).where(X > 10)))


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        ('Give step="business day", or step=1.', "Give --step 'business day', or --step 1."),
        ("Use collapse=True or admissible=False.", "Use --collapse or --no-admissible."),
        ("Give mismeasured=['q', 'L1.q'].", "Give --mismeasured q --mismeasured L1.q."),
        ("Raise max_steps, or use arellano_bond.", "Raise --max-steps, or use arellano-bond."),
        ("The unit's 'step=1' and f(step=1) stay.", "The unit's 'step=1' and f(step=1) stay."),
    ],
)
def test_the_command_line_names_its_own_flags(python, flags):
    options = ["step", "collapse", "admissible", "mismeasured", "max_steps"]
    assert with_flags(python, options, ["arellano_bond"]) == flags


@pytest.mark.parametrize(("end", "advice"), [(2003, "Lower the orders"), (2002, "No ARMA orders")])
def test_lower_orders_are_advised_only_if_some_are_low_enough(end, advice):
    panel = jp.Panel(table().query(f"year <= {end}"), "id", "year")
    with pytest.raises(jp.ModelError, match=advice):
        jp.measurement_error("y ~ x", panel, mismeasured="x")

"""What summaries, tables, plots and warnings tell their reader."""

import ast
import pickle
import re
from dataclasses import replace
from pathlib import Path

import pytest

import jaxpanel as jp
from jaxpanel.errors import Use
from jaxpanel.results.fit import fit_of, record_of
from tests.helpers import unwrapped

SAVED, SOURCE = Path(__file__).with_name("saved"), Path(jp.__file__).parent
NORMAL = "overidentification_normal"


def nulls_shown(summary):
    """The last column of the table of tests, by test, with its wrapped lines joined."""
    table = re.search(r"^Test .*?(?=\n\n)", str(summary), re.M | re.S)
    if table is None:
        return {}
    header, *lines = table[0].splitlines()
    start, nulls = header.index("Null hypothesis"), {}
    for line in lines:
        if not line.startswith(" "):
            words = nulls[line.split()[0]] = []
        words += line[start:].split()
    return {name: " ".join(words) for name, words in nulls.items()}


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.json")), ids=lambda path: path.name)
def test_a_summary_gives_every_null_within_100_columns_and_without_shorthand(path):
    fit = jp.load(path)
    summary = fit.summary(nuisance=True)
    assert nulls_shown(summary) == {name: test.null for name, test in fit.tests.items()}
    assert max(map(len, str(summary).splitlines())) <= 100
    assert not re.search("three moments|out of steps|Intervals +(criterion|wald)", str(summary))


def test_a_test_on_its_own_gives_its_null():
    test = jp.load(SAVED / "measurement-error-1.json").wald("x = 1")
    assert str(test) == f"Null: x = 1. chi2(1) = {test.stat:.2f}, p = {test.pvalue:.4f}"


def test_a_test_that_is_not_robust_comes_with_the_one_to_trust_in_every_format():
    fit = jp.load(SAVED / "arellano-bond-1.json")
    table = jp.compare([fit], tests=["overidentification", "sargan"])
    texts = [fit.summary().as_text(), fit.summary().as_html()]
    texts += [table.as_text(), table.as_latex(), table.as_markdown(), table.as_csv()]
    assert all(re.search("Trust overidentification .* over sargan", unwrapped(t)) for t in texts)
    assert "sargan" not in jp.compare([fit]).as_text()
    assert "The test sargan can reject" in jp.compare([fit], tests="sargan").as_text()


def test_a_test_that_is_unavailable_gives_its_reason_and_is_not_the_one_to_trust():
    record = record_of(jp.load(SAVED / "measurement-error-1.json"))
    lost = replace(record.tests["overidentification"], reason="too few clusters")
    tests = record.tests | {"overidentification": lost}
    fit = fit_of(replace(record, testing=record.testing._replace(own=tests.copy)))
    assert "Unavailable (overidentification): too few clusters." in str(fit.summary())
    assert "Trust" not in str(fit.summary())
    table = jp.compare({"A": fit_of(record), "B": fit}, tests=["overidentification", NORMAL])
    assert f"* A: Trust overidentification over {NORMAL}" in table.as_text()
    assert f"* B: The test {NORMAL} can reject" in table.as_text()


@pytest.mark.parametrize(
    ("details", "caveat"),
    [
        ({}, None),
        ({"First stage": "ER, downweight 0.15"}, "downweighted (downweight=0.15)"),
        ({"First stage": "EM, 9.0% of values missing in 3 patterns"}, "EM estimates"),
        ({"Missing": "fiml, 9.0% of values in 3 patterns"}, "EM estimates"),
        ({"Missing": "pairwise, 9.0% of values in 3 patterns"}, "units that have both"),
    ],
)
def test_the_plot_of_a_saved_fit_says_what_its_sample_covariance_is(details, caveat):
    record = record_of(jp.load(SAVED / "measurement-error-1.json"))
    fit = fit_of(replace(record, account=record.account._replace(details=details)))
    title = fit.plot("covariances").get_suptitle()
    assert caveat in title if caveat else "\n" not in title


def warnings_without_use(source):
    """The lines that make a warning without `use=`, or that hand its class to `map`."""

    def is_class(node):
        return re.fullmatch(r"(jp\.)?\w+Warning", ast.unparse(node))

    calls = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call))
    return sorted(
        call.lineno
        for call in calls
        if (is_class(call.func) and all(keyword.arg != "use" for keyword in call.keywords))
        or (ast.unparse(call.func) == "map" and is_class(call.args[0]))
    )


def test_every_warning_in_the_package_says_whether_the_estimates_can_be_used():
    assert warnings_without_use("warn(DataWarning(text))\nmap(BoundWarning, texts)") == [1, 2]
    paths = SOURCE.rglob("*.py")
    sources = {path: text for path in paths if "Warning" in (text := path.read_text("utf-8"))}
    lacking = [f"{p}:{line}" for p, text in sources.items() for line in warnings_without_use(text)]
    assert not lacking, "Give each of these a use=, from errors.Use."


def test_a_warning_ends_with_its_use_and_needs_none():
    warning = jp.DataWarning("Too few.", use=Use.NOTHING)
    assert str(pickle.loads(pickle.dumps(warning))) == "Too few. Do not use the estimates."
    assert (str(jp.DataWarning("Mine")), jp.DataWarning("Mine").args) == ("Mine", ("Mine",))

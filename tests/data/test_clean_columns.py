"""Arrow reads the clean columns of a CSV file. Nothing may depend on which reader took a column."""

import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.io import cells, clean
from jaxpanel.io.cells import Options
from jaxpanel.io.formats import read_table

KINDS = [
    lambda rng: repr(rng.normal()),
    lambda rng: f"{rng.normal() * 10.0 ** rng.integers(-320, 300):.20E}",
    lambda rng: str(rng.integers(-5, 100)),
    lambda rng: f"{rng.integers(100)}.0",
    lambda rng: f"{rng.uniform(1, 999):.3f}",
    lambda rng: f"{rng.integers(1, 13)}.{rng.integers(2001, 2004)}",
    lambda rng: f"{rng.integers(200):03}",
    lambda rng: str(rng.integers(2**53 - 3, 2**53 + 3) * rng.choice([1, 1, 1, -1])),
    lambda rng: f"{rng.normal():.2f}".replace(".", ","),
]
STRAYS = [
    *("", "", "NA", "NaN", "nan", "Null", ".", "-", "-99", "-99.0", " 7", "7 ", "+7", "-0", "-0.0"),
    *("inf", "1e999", "1e-999", "nan(1)", "0x1F", "1_0", "1e", "5.", ".5", "5%", "1.234", "true"),
]
OPTIONS = [
    *[{}] * 4,
    {"decimal": "."},
    {"decimal": ","},
    {"thousands": "."},
    {"missing": ["-99", "NA", " 7", "2"]},
]


def random_file(rng):
    """Columns of one kind each, some with a stray cell. The first two are the ids and the times."""
    rows, columns = rng.integers(1, 7), []
    for kind in rng.choice(KINDS, 5, p=np.array([3, 1, 3, 1, 2, 1, 1, 1, 1]) / 14):
        columns.append([kind(rng) for _ in range(rows)])
        if rng.random() < 0.4:
            columns[-1][rng.integers(rows)] = rng.choice(STRAYS)
    table = pd.DataFrame(dict(zip(["id", "t", "a", "b", "c"], columns, strict=True)))
    return table.to_csv(index=False, sep=str(rng.choice([",", ";"])))


def outcome(path, options):
    """The error, or every bit of the table; and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            frame = read_table(path, "id", "t", Options(**options))
            result = [
                (name, column.dtype, repr(column.to_dict())) for name, column in frame.items()
            ]
        except jp.DataError as error:
            result = str(error)
    return result, [str(each.message) for each in caught]


def test_both_readers_give_the_same_tables_warnings_and_errors(tmp_path, monkeypatch):
    rng, path, taken = np.random.default_rng(0), tmp_path / "data.csv", []
    monkeypatch.setattr(clean, "FIRST_CELLS", 2)

    def counted(*arguments):
        taken.extend(found := clean.read_clean(*arguments))
        return found

    for _ in range(30):
        path.write_text(content := random_file(rng))
        options = OPTIONS[rng.integers(len(OPTIONS))]
        monkeypatch.setattr(cells, "read_clean", counted)
        quick = outcome(path, options)
        monkeypatch.setattr(cells, "read_clean", lambda *_: {})
        assert quick == outcome(path, options), content
    assert len(taken) > 30


@pytest.mark.parametrize(("other", "expected"), [("0.5", 1.234), ("5", None)])
def test_a_clean_column_shows_what_the_point_means_in_another(tmp_path, other, expected):
    (path := tmp_path / "data.csv").write_text(f"id;t;a;b\n1;1;1.234;{other}\n")
    if expected is None:
        with pytest.warns(jp.DataWarning, match="may have a decimal mark or group thousands"):
            assert jp.read_panel(path, "id", "t").frame["a"].tolist() == ["1.234"]
    else:
        with pytest.warns(jp.DataWarning, match="only because of 'b'"):
            assert jp.read_panel(path, "id", "t").frame["a"].tolist() == [expected]


def test_numbers_almost_halfway_between_two_floats_round_as_in_python():
    floats = np.random.default_rng(0).normal(size=200)
    halves = [(Decimal(x) + Decimal(np.nextafter(x, np.inf))) / 2 for x in floats]
    text = pd.Series(list(map(str, halves)), dtype="string[pyarrow]")
    numbers = clean.read_clean({"x": text}, {"x": None})["x"].numbers
    assert numbers.tolist() == list(map(float, text))

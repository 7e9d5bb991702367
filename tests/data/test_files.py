import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.data.grid import Grid
from jaxpanel.io.cells import Options
from jaxpanel.io.formats import read_table
from tests.helpers import evaluated

FRAME = pd.DataFrame(
    {
        "firm": ["007", "007", "7", "7", "NA", "NA"],
        "year": [2001, 2002] * 3,
        "sales": [1234.5, np.nan, -12.75, 1500000.5, 3.5, 0.125],
        "staff": [1200, 1350, 15, 2, 30000, 4],
        "town": ["Zürich", "Zürich", "Côte, Nord", "Côte, Nord", "Genève", "Genève"],
    }
)
CSV = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", unit="firm", time="year", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return jp.read_panel(tmp_path / name, unit, time, **options)

    return read


def assert_clean(panel):
    frame = (
        panel.frame.rename(columns=str.lower).astype({"year": int}).sort_values(["firm", "year"])
    )
    assert (
        frame[["firm", "year", "town"]].values.tolist()
        == FRAME[["firm", "year", "town"]].values.tolist()
    )
    np.testing.assert_array_equal(frame[["sales", "staff"]].to_numpy(), FRAME[["sales", "staff"]])
    assert [frame[name].dtype.kind in "if" for name in ("sales", "staff")] == [True, True]


def grouped(point, group):
    swap = str.maketrans(".,", point + group)
    numbers = FRAME[["sales", "staff"]].map(lambda v: f"{v:,}".translate(swap), na_action="ignore")
    return FRAME.assign(sales=numbers.sales, staff=[f"{v:,}".translate(swap) for v in FRAME.staff])


def written(method, frame=FRAME, **options):
    getattr(frame, method)(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def zipped(*names):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, CSV)
    return buffer.getvalue()


VARIANTS = {
    "clean": CSV,
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows": CSV.replace("\n", "\r\n"),
    "old mac": CSV.replace("\n", "\r"),
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "spaces": FRAME.to_csv(index=False, sep=" ", na_rep="NA"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "declared": "sep=|\n" + FRAME.to_csv(index=False, sep="|"),
    "english groups": grouped(".", ",").to_csv(index=False),
    "german groups": grouped(",", ".").to_csv(index=False, sep=";"),
    "french groups": grouped(",", "\u202f").to_csv(index=False, sep="\t"),
    "swiss groups": grouped(".", "'").to_csv(index=False, sep=";"),
    "accounting": CSV.replace("-12.75", "(12.75)")
    .replace("0.125", "12.5%")
    .replace("3.5,", "$3.5,"),
    "title": f"Firms by year, 2001 to 2002\n,,,,\n\n{CSV}",
    "empty rows": f"{HEADER}\n\n,,,,\n{BODY}\n \n,,,,\n",
    "header": f" Firm ,YEAR,\u00a0Sales,STAFF , town\n{BODY}",
    "trailing separators": CSV.replace("\n", ",\n"),
    "row names": FRAME.to_csv(),
    **{mark: FRAME.to_csv(index=False, na_rep=mark) for mark in (".", "NA", "#N/A", ".a")},
    **{module.__name__: module.compress(CSV.encode()) for module in (gzip, bz2, lzma)},
    "zstd": pa.compress(CSV.encode(), "zstd", asbytes=True),
    "zip": zipped("data.csv"),
    "parquet": written("to_parquet"),
    "parquet with an index": written("to_parquet", FRAME.set_index(["firm", "year"])),
    "stata": written("to_stata", version=118, write_index=False),
    "excel": written("to_excel", index=False, startrow=2, startcol=1, na_rep="#N/A"),
    "excel with numbers as text": written("to_excel", grouped(",", "."), index=False),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, variant):
    assert_clean(read(VARIANTS[variant]))


def test_a_code_page_is_assumed_aloud_or_given(read):
    with pytest.warns(jp.DataWarning, match="'Zürich'.*encoding="):
        assert_clean(read(CSV.encode("cp1252")))
    assert_clean(read(CSV.encode("mac_roman"), encoding="mac_roman"))
    with pytest.warns(jp.DataWarning, match="from line 6"):
        assert read(CSV.encode().replace(b"Gen", b"G\xffn", 1)).frame.town.iloc[0] == "Zürich"


def test_stata_keeps_labelled_values_as_numbers_and_years_as_years(read):
    frame = FRAME.assign(year=pd.to_datetime(FRAME.year.astype(str)))
    options = {"convert_dates": {"year": "ty"}, "value_labels": {"staff": {2: "two"}}}
    assert_clean(read(written("to_stata", frame, **options), "old.dta"))


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5))
def test_every_float_survives_exactly(tmp_path_factory, values):
    path = tmp_path_factory.mktemp("floats") / "data.csv"
    pd.DataFrame({"id": range(len(values)), "t": 1, "x": values}).to_csv(path, index=False)
    assert jp.read_panel(path, "id", "t").frame.x.tolist() == values


@pytest.mark.parametrize(
    "form",
    ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y", "%Y/%m/%d", "%m/%d/%Y %H:%M"],
)
def test_other_date_spellings(read, form):
    dates = pd.to_datetime(["2001-03-31", "2001-06-30"])
    panel = read(FRAME.assign(year=list(dates.strftime(form)) * 3).to_csv(index=False))
    assert panel.periods.tolist() == dates.tolist()


@pytest.mark.parametrize(
    ("rows", "message", "option", "column", "expected"),
    [
        ("a;1;1.234\na;2;15", "'1.234' in row 2.*decimal=", {"decimal": ","}, "x", [1234, 15]),
        ("a;1;1,234\na;2;15", "'1,234' in row 2.*decimal=", {"thousands": "."}, "x", [1.234, 15]),
        (
            "a;01/02/2001;1\na;01/03/2001;1",
            "date_format=",
            {"date_format": "%d/%m/%Y"},
            "year",
            ["2001-02-01", "2001-03-01"],
        ),
        (
            "a;36981;1\na;37072;1\na;37164;1",
            "date_format=",
            {"date_format": "excel"},
            "year",
            ["2001-03-31", "2001-06-30", "2001-09-30"],
        ),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_option_that_settles_it(
    read, rows, message, option, column, expected
):
    with pytest.raises(jp.DataError, match=message):
        read(f"firm;year;x\n{rows}")
    values = read(f"firm;year;x\n{rows}", **option).frame[column]
    assert (values.astype(str) if column == "year" else values).tolist() == expected


def test_codes_stay_text_and_missing_marks_can_be_chosen(read):
    text = "firm,year,sic,country,x\n10,1,0100,NA,-99\n9,1,100,US,2\n"
    panel = read(text)
    assert (panel.frame.sic.tolist(), panel.frame.country.tolist()) == (
        ["0100", "100"],
        ["NA", "US"],
    )
    assert panel.units.tolist() == ["9", "10"]
    assert read(text, missing=["-99"]).frame.x.isna().tolist() == [True, False]


def test_formulas_may_use_any_case_and_stray_text_is_named_with_its_line(read):
    design = evaluated("sales ~ log(Staff)", Grid(read(VARIANTS["header"])))
    assert design.names == ("sales", "log(Staff)")
    assert_allclose(design.values.reshape(6, 2), np.c_[FRAME.sales, np.log(FRAME.staff)])
    with pytest.raises(jp.DataError, match=r"'3,5\?' in row 6"):
        evaluated("sales ~ staff", Grid(read(VARIANTS["decimal commas"].replace("3,5", "3,5?"))))


@pytest.mark.parametrize("name", ["{}{}", "{}_{}", "{1} {0}"])
@pytest.mark.parametrize("wide", [True, ["sales", "staff"]])
def test_a_wide_file_is_stacked(read, name, wide):
    frame = FRAME.pivot(index=["firm", "town"], columns="year")
    frame.columns = [name.format(*column) for column in frame.columns]
    assert_clean(read(frame.to_csv(), wide=wide))


def test_columns_named_by_period_alone_need_a_variable(read):
    text = "firm,2001,2002\na,1,2\n"
    assert read(text, wide="gdp").frame.gdp.tolist() == [1, 2]
    with pytest.raises(jp.DataError, match="wide="):
        read(text, wide=True)


def test_a_workbook_with_two_such_sheets_needs_a_choice(read):
    with pd.ExcelWriter(buffer := io.BytesIO()) as book:
        pd.DataFrame({"notes": ["text"]}).to_excel(book, sheet_name="notes")
        FRAME[:2].to_excel(book, sheet_name="old")
        FRAME.to_excel(book, sheet_name="new")
    with pytest.raises(jp.DataError, match=r"old, new .*sheet="):
        read(buffer.getvalue())
    assert_clean(read(buffer.getvalue(), sheet="new"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        (CSV.replace("year", "yeer"), "no column 'year'. Did you mean 'yeer'"),
        (CSV[: CSV.rindex("0.125")], "Line 7 has 3 fields"),
        (CSV.replace("1234.5", "1,234.5"), "Line 2 has 6 fields"),
        (CSV.replace(",4,Gen", ',4,"Gen'), "line 7 is never closed"),
        (CSV.replace("staff", "year"), "More than one column is named 'year'"),
        (CSV + "Total,,1,1,\n", "no 'year'"),
        (gzip.compress(CSV.encode())[:-20], "damaged"),
        (written("to_parquet")[:-20], "damaged"),
        (zipped("a.csv", "b.csv"), "a.csv, b.csv.*member="),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_broken_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        read(content)


def test_text_and_small_integers_work_in_formulas(read):
    design = evaluated("staff ~ town + L(town)", Grid(read(CSV)))
    assert design.values[:, 1, design.names.index("town[T.Zürich]")].tolist() == [1, 0, 0]
    frame = FRAME.assign(age=np.int8([50, 60] * 3))
    panel = read(written("to_stata", frame, version=118))
    assert evaluated("staff ~ I(age**2) + C(age)", Grid(panel)).values[0, 1, 1] == 3600


def test_one_stray_cell_never_rescales_a_column_in_silence(read):
    with pytest.warns(jp.DataWarning, match="decimal="):
        doubtful = read('firm,year,y,note\na,1,1.234,"3,4"\n')
    with pytest.raises(jp.DataError, match="decimal="):
        Grid(doubtful).column("y")
    with pytest.warns(jp.DataWarning, match="only because of 'nace'"):
        read("firm;year;y;nace\na;1;1.234;10.11\n")
    mixed = read("firm;year;y\na;1;1.234\na;2;0.5\na;3;2,5\na;4;3,5\n")
    with pytest.raises(jp.DataError, match="'2,5'"):
        Grid(mixed).column("y")


@pytest.mark.parametrize("method", ["to_csv", "to_parquet", "to_stata", "to_excel"])
def test_a_numeric_mark_of_missing_works_in_every_format(read, method):
    content = written(method, FRAME.fillna(-99), **({"version": 118} if "stata" in method else {}))
    assert_clean(read(content, missing=-99))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [("(5%) 7%", [-0.05, 0.07]), ("€\u00a0-5 1", [-5, 1]), ("01.1 1.1", ["01.1", "1.1"])],
)
def test_signs_and_codes(read, cells, expected):
    assert (
        read("firm,year,x\na,1,{}\na,2,{}".format(*cells.split(" "))).frame.x.tolist() == expected
    )


def test_a_missing_mark_among_numeric_ids_is_no_unit(read):
    with pytest.raises(jp.DataError, match="have no 'firm'"):
        read("firm,year,x\n1,1,1\nNA,1,1\n")


@pytest.mark.parametrize(
    ("header", "options", "periods"),
    [
        ("y99,y00", {"wide": True, "date_format": "%y", "step": "year"}, ["1999", "2000"]),
        ("y_2001_q4,y_2002_q1", {"wide": True}, ["2001Q4", "2002Q1"]),
        ("co22001,co22002", {"wide": True}, ["2001", "2002"]),
        ("1960 [YR1960],1961 [YR1961]", {"wide": "gdp"}, ["1960", "1961"]),
    ],
)
def test_more_wide_headers(read, header, options, periods):
    assert list(map(str, read(f"firm,{header}\na,1,2", **options).periods)) == periods


def test_a_cross_section_with_decimal_commas_and_a_title(tmp_path):
    (tmp_path / "data.csv").write_text("Table 1;2020;\ny;x;z\n1,5;2,5;1\n4,1;5,1;2\n")
    table = read_table(tmp_path / "data.csv", None, None, Options())
    assert table.to_dict("list") == {"y": [1.5, 4.1], "x": [2.5, 5.1], "z": [1, 2]}


def test_a_calendar_step_suits_statas_dates_and_no_plain_numbers(read):
    weeks = pd.to_datetime(["2001-12-10", "2001-12-17", "2001-12-24", "2002-01-01", "2002-01-08"])
    weekly = pd.DataFrame({"firm": "a", "year": weeks})
    content = written("to_stata", weekly, convert_dates={"year": "tw"})
    assert read(content, "weeks.dta", step="week").balanced
    yearly = written("to_stata", FRAME.assign(year=pd.to_datetime(FRAME.year.astype(str))))
    assert len(read(yearly, "years.dta", step="year").periods) == 2
    numbers = written("to_parquet", FRAME.assign(year=np.int32(FRAME.year * 10_000 + 1231)))
    assert list(read(numbers, step="year").periods.year) == sorted(set(FRAME.year))
    with pytest.raises(jp.DataError, match="does not suit"):
        read(written("to_parquet", FRAME), step="year")


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_numeric_mark_blanks_values_of_any_precision_and_spares_ids(read, form):
    frame = pd.DataFrame({"firm": [98, 99, 100], "year": 99, "x": np.float32([99, -9.99, 1])})
    with pytest.warns(jp.DataWarning, match="99, which is read as an id"):
        panel = read(getattr(frame, f"to_{form}")(index=False), missing=[99, -9.99])
    assert len(panel.units) == 3
    assert panel.frame.x.isna().tolist() == [True, True, False]


def test_a_wide_file_keeps_its_empty_units(read):
    panel = read("firm,x2001,x2002,x2003\na,1,,3\nb,,,\n", wide=True)
    assert (list(panel.units), list(panel.periods)) == (["a", "b"], [2001, 2003])

"""Scanned text files hold the values that the reader in memory gives, wherever pieces end."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxpanel as jp
from jaxpanel.cli.reading import read_file
from jaxpanel.fitting.prediction.source import Source
from jaxpanel.io import pieces, regroup
from jaxpanel.io.batches import read_batches
from jaxpanel.io.cells import Options
from jaxpanel.io.formats import read_table
from jaxpanel.io.on_disk import scan_of
from jaxpanel.io.stream import _schema
from tests.test_large_data import read

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
ROWS = 6


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 41)


def table(separator=",", **columns):
    """Each column repeats its first value, and ends with the others."""
    columns = {
        "id": [str(row // 2 + 8) for row in range(ROWS)],
        "t": ["2001", "2002"] * (ROWS // 2),
    } | {name: [v[0]] * (ROWS - len(v)) + v for name, v in columns.items()}
    return "".join(
        separator.join(row) + "\n" for row in [columns, *zip(*columns.values(), strict=True)]
    )


def write(folder, content, name="data.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def assert_same_table(path, **options):
    scan = scan_of(jp.scan_parquet(path, "id", "t", **options))
    found = pa.concat_tables(read_batches(scan, _schema(scan, scan.columns))).to_pandas()
    found.index = scan.lines(np.arange(len(found)))
    expected = read_table(path, "id", "t", Options(**options))
    assert len(scan.files) > 1
    assert [kind.kind for kind in found.dtypes] == [kind.kind for kind in expected.dtypes]
    found, expected = (f.astype(object).where(f.notna(), None) for f in (found, expected))
    pd.testing.assert_frame_equal(found, expected, check_exact=True, check_column_type=False)


LATE = {
    "fraction": table(a=["1", "0.5"], b=["", "2"]),
    "comma": table(";", a=["1.234", "1,5"], b=["1.500"]),
    "point": table(";", a=["1,234", "0.5"]),
    "majority": table(";", a=["7", "0.5", "1,5"], b=["1.500"], c=["0.5"]),
    "codes": table(a=["7", "007"]),
    "flags": table(a=["1.5", "2.5 p", ": c"], b=["3 e"]),
    "labels": table(a=["1", "1 b"]),
    "short flag": table(";", a=["1.500", "7 p"], b=["0,5"]),
    "stray": table(a=["1.50", "oops"]),
    "NA": table(a=["NA", "US"], id=["NA", "A1"]),
    "day first": table(t=["01/02/2001", "13/02/2001"]),
    "months": table(t=["7.2001", "11.2001"]),
    "break": table(a=['5" disk', '"one ""1""\n\ntwo"']),
    "layout": "sep=;\nA title\n\n" + table(";").replace("\n", ";\n") + "\nid;t;\n# note\n9;3;",
}


@pytest.mark.parametrize("name", LATE)
def test_the_last_line_settles_the_piece_before(name, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", LATE[name].rindex("\n", 0, -1) + 1)
    assert_same_table(write(tmp_path, LATE[name]))


def test_a_footer_may_span_pieces(tmp_path):
    footer = ",,\n\nSource: made up\nLast updated:,01/02/2020,\n" * 3
    assert_same_table(write(tmp_path, table(a=["1.250000"]) + footer))


def test_a_stray_quote_does_not_hide_an_open_one(tmp_path, monkeypatch):
    head = 'id,t,a\n1,1,5" disk\n1,2,"open\n'
    monkeypatch.setattr(pieces, "PIECE_BYTES", len(head))
    assert_same_table(write(tmp_path, head + '2,1,shut"\n3,1,a\n'))


def test_options_are_those_in_memory(tmp_path):
    text = table("|", t=["01/02/2001"], a=["1.234", "?", "99"], id=["Łódź"])
    options = {"decimal": ",", "date_format": "%d/%m/%Y", "missing": ["99", "?"]}
    assert_same_table(write(tmp_path, text.encode("cp1250")), encoding="cp1250", **options)


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("data.csv", content)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("encoding", "end", "pack"),
    [
        ("utf-8-sig", "\r\n", gzip.compress),
        ("utf-16", "\r\n", bz2.compress),
        ("cp1252", "\r", lzma.compress),
        ("utf-8", "\n", lambda content: pa.compress(content, "zstd", asbytes=True)),
        ("utf-16-be", "\n", zipped),
    ],
)
def test_encodings_line_ends_and_compression(encoding, end, pack, tmp_path):
    text = table(id=["x", "Zürich €"]).replace("\n", end)
    assert_same_table(write(tmp_path, pack(text.encode(encoding))))


def test_one_file_for_each_year_is_one_table(tmp_path):
    years = {2001: ["10;1.500;1", "9;2.250;2"], 2002: ["9;0,5;3", "10;4;4"]}
    (folder := tmp_path / "years").mkdir()
    for year, rows in years.items():
        write(folder, "\n".join(["ID;y;x", *rows]), f"year={year}.csv")
    whole = [f"{year};{row}" for year, rows in years.items() for row in rows]
    panel = jp.read_panel(write(tmp_path, "\n".join(["year;ID;y;x", *whole])), "id", "year")
    np.testing.assert_equal(
        read(jp.scan_parquet(folder, "id", "year", block_rows=2), "y ~ x"), read(panel, "y ~ x")
    )
    with pytest.raises(jp.DataError, match="date_format is for a time column inside"):
        jp.scan_parquet(folder, "id", "year", date_format="%Y")
    write(folder, "id,y,x\n9,1.250,1\n", "year=2003.csv")
    with pytest.raises(jp.DataError, match=r"separated by ';'.*decimal="):
        jp.scan_parquet(folder, "id", "year")


def test_regrouped_ids_sort_as_text_unless_all_are_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 1000)
    path = write(tmp_path, table(y=["1"], id=["9", "10", "A"] * 2, t=[*"111222"]))
    assert read(jp.scan_parquet(path, "id", "t", block_rows=2), "y ~ 1")[3] == ["10", "9", "A"]


def test_a_bad_value_stops_only_a_model_that_uses_it(tmp_path):
    path = write(tmp_path, "Title\n\n" + table(y=["3", "4"], x=["1", "2"], w=[*"12345", "oops"]))
    data = jp.scan_parquet(path, "id", "t")
    np.testing.assert_equal(read(data, "y ~ x"), read(jp.read_panel(path, "id", "t"), "y ~ x"))
    with pytest.raises(jp.DataError, match=r"'oops' in row 9\b"):
        read(data, "y ~ w")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table(";", a=["1", "1.234"]), "'1.234' in row 7.*decimal="),
        (table(t=["01/02/2001", "01/03/2001"]), "date_format="),
        (table() + "1,2,3\n", r"data\.csv: Line 8 has 3 fields"),
        (table() + '1,"3\n4,5\n', "quote in line 8"),
        (table() + "1,\0\n", "Line 8 has a zero byte"),
        (gzip.compress(table().encode())[:-9], "damaged"),
        ("id,t,y\n", "no rows"),
        ("<stata_dta>", "Stata.*read_panel"),
        (b"\xd0\xcf\x11\xe0", "workbook.*read_panel"),
    ],
    ids=range(9),
)
def test_a_refusal_leaves_no_files(content, message, tmp_path):
    path = write(tmp_path, content)
    with pytest.raises(jp.JaxpanelError, match=message):
        jp.scan_parquet(path, "id", "t", scratch=tmp_path)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="There, an open file keeps its name")
def test_no_temporary_file_has_a_name_that_could_outlast_the_process(tmp_path, monkeypatch):
    monkeypatch.setattr(regroup, "SORT_VALUES", 8)
    path = write(tmp_path, table(y=[*"123456"], id=[*"cab"] * 2, t=[*"111222"]))
    data = jp.scan_parquet(path, "id", "t", block_rows=2, scratch=tmp_path)
    rows = []
    for grid in Source(data, "y").grids():
        assert list(tmp_path.iterdir()) == [path]
        rows += grid.column("y").tolist()
    assert rows == [[2, 5], [3, 6], [1, 4]]


def test_the_command_line_passes_on_the_options_that_apply(tmp_path):
    path = write(tmp_path, table(";", y=["1.234"]))
    values = read(read_file(path, ["id"], "t", decimal=",", scan=True), "y ~ 1")[2]
    assert values.max() == 1234
    with pytest.raises(jp.DataError, match="--sheet"):
        read_file(path, ["id"], "t", sheet="one", scan=True)
    pd.DataFrame({"id": [1], "t": 1}).to_parquet(other := tmp_path / "data.parquet")
    with pytest.raises(jp.DataError, match="decimal is an option for text"):
        read_file(other, ["id"], "t", decimal=",", scan=True)
    with pytest.raises(jp.FileError, match="Scan one kind"):
        jp.scan_parquet([path, other])

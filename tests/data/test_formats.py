"""Formats with typed columns, and archives. R wrote the files in formats/, by make.R there."""

import gzip
import io
import pickle
import re
import struct
import sys
import tarfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpanel as jp
from jaxpanel.cli import main
from jaxpanel.data.grid import Grid
from jaxpanel.io import pieces
from jaxpanel.io.cells import Options
from jaxpanel.io.formats import read_table
from tests.helpers import evaluated

FILES = Path(__file__).parent / "formats"
FRAME = pd.DataFrame(
    {"id": [*"aaabbb"], "year": [2001, 2002, 2004] * 2, "y": [1.5, np.nan, 3.5, 4.5, 5.5, 6.5]}
)
CSV = FRAME.to_csv(index=False).encode()
LATER = FRAME.assign(y=FRAME.y + 10)
NAN = np.nan


@pytest.fixture
def saved(tmp_path):
    """Without an ending, so that only the content tells the format."""

    def saved(content, name="data"):
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return saved


@pytest.fixture
def read(saved):
    return lambda content, **options: jp.read_panel(saved(content), "id", "year", **options)


@pytest.fixture
def stat(tmp_path):
    def stat(form, frame=FRAME, **options):
        getattr(pyreadstat, f"write_{form}")(frame, tmp_path / "written", **options)
        return (tmp_path / "written").read_bytes()

    return stat


def from_r(name):
    return (FILES / name).read_bytes()


def feather(table=FRAME, **options):
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        pyarrow.feather.write_feather(table, buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def arrow_stream(frame=FRAME):
    table, options = pa.table(frame), pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_stream(buffer := io.BytesIO(), table.schema, options=options) as writer:
        writer.write_table(table)
    return buffer.getvalue()


def parquet(table):
    pq.write_table(pa.table(table), buffer := io.BytesIO())
    return buffer.getvalue()


def stata(frame=FRAME, **options):
    frame.to_stata(buffer := io.BytesIO(), write_index=False, **options)
    return buffer.getvalue()


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(files, mode="w:gz"):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode=mode) as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(f"./{name}")
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


PACKERS = {
    "zip": zipped,
    "tar": lambda files: tarred(files, "w"),
    "tar.gz": tarred,
    "tar.zst": lambda files: pa.compress(tarred(files, "w"), "zstd", asbytes=True),
    "zip in a zip": lambda files: zipped({"inner.zip": zipped(files)}),
}


def assert_same(panel, frame=FRAME):
    """The same values in the same cells, with 2003 as a gap."""
    assert list(map(str, panel.periods)) == ["2001", "2002", "2003", "2004"]
    assert list(panel.units) == ["a", "b"]
    assert_array_equal(Grid(panel).column("y"), np.insert(frame.y.values.reshape(2, 3), 2, NAN, 1))


def advised_member(error):
    return re.search(r'such as "(.*)"', str(error.value))[1]


def column(formula, panel):
    """The last term, in the cells that have a row."""
    grid = Grid(panel)
    return evaluated(formula, grid).values[..., -1][grid.has_row]


@pytest.mark.parametrize(
    "write",
    [
        lambda stat: feather(version=1),
        lambda stat: feather(compression="uncompressed"),
        lambda stat: feather(compression="lz4", chunksize=2),
        lambda stat: feather(FRAME.astype({"id": "category", "year": "category"})),
        lambda stat: feather(FRAME.set_index(["id", "year"]), compression="zstd"),
        lambda stat: arrow_stream(),
        lambda stat: stata(version=114),
        lambda stat: stat("sav"),
        lambda stat: stat("sav", compress=True),
        lambda stat: stat("por"),
        lambda stat: stat("xport", file_format_version=5),
        lambda stat: gzip.compress(stat("xport")),
    ],
    ids=range(12),
)
def test_each_format_is_told_by_its_content(read, stat, write):
    assert_same(read(write(stat)))


@pytest.mark.parametrize(
    "name",
    [
        *("ascii.rds", "version2.rds", "tibble.rds", "data_table.rds", "panel.sas7bdat"),
        *("pdata.rds", "pdata_index.rds", "factor_year.rds", "labelled_year.rds"),
    ],
)
def test_the_tables_that_r_writes_keep_their_years_and_gaps(read, name):
    assert_same(read(from_r(name)))


def test_a_factor_of_years_gives_dummies_and_still_computes(read):
    panel = read(from_r("pdata.rds"))
    assert evaluated("y ~ year", Grid(panel)).names[1:] == ("year[T.2002]", "year[T.2004]")
    assert_array_equal(column("y ~ I(year - 2000)", panel), [1, 2, 4] * 2)
    assert_array_equal(column("y ~ I(year > 2003)", panel), [0, 0, 1] * 2)


def test_every_type_of_r_keeps_its_values_and_its_missing_ones(read):
    with pytest.warns(jp.DataWarning, match="Left out .*: 'nested', 'square'. This does"):
        frame = read(from_r("types.rds")).frame
    numbers = {
        "whole": [1, NAN, 3, 4, 5, 6],
        "truth": [1, NAN, 0, 1, 1, 0],
        "spss": [1, NAN, NAN, NAN, 96, 2],
        "tagged": [1, NAN, 3, 4, 5, 6],
        "down": [6, 5, 4, 3, 2, 1],
        "sorted": [1, 2, 3, 4, 5, 6],
        "scaled": [0, 0.5, 1, 1.5, 2, 2.5],
    }
    assert_array_equal(frame[list(numbers)] * 1.0, pd.DataFrame(numbers))
    assert frame.text.dropna().to_dict() == {1: "NA", 3: "Zürich", 4: "Genève", 6: "x"}
    assert frame.loc[2, ["size", "day", "instant", "big", "digits"]].isna().all()
    assert list(frame["size"].cat.categories) == ["small", "large"]
    assert frame.loc[1, ["size", "day", "instant", "big", "digits"]].tolist() == [
        *("small", pd.Timestamp("1969-12-30"), pd.Timestamp("2001-01-01", tz="Asia/Tokyo")),
        *(2**53 + 1, "1"),
    ]


def test_a_workspace_gives_its_one_panel_and_evaluates_nothing(read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_same(read(from_r("one.RData")))
    with pytest.raises(jp.DataError, match="no data frame"):
        read(from_r("function.rds"))
    assert not Path("evaluated").exists()
    with pytest.raises(jp.DataError, match="holds regions, firms"):
        read_table(FILES / "one.RData", None, None, Options())


def test_a_workspace_may_hold_thousands_of_objects(read):
    """Each is a tagged link, its symbol of five letters, and a vector of one number."""
    more = (struct.pack(">4i5s2id", 1026, 1, 9, 5, b"v%04d" % n, 14, 1, n) for n in range(3000))
    workspace = gzip.decompress(from_r("one.RData"))
    assert_same(read(workspace[:-4] + b"".join(more) + workspace[-4:]))


def test_several_tables_in_a_file_need_a_choice(read, stat):
    first, second = stat("xport", table_name="FIRMS"), stat("xport", LATER, table_name="LATER")
    for content, later in [
        (from_r("two.rda"), "waves/later"),
        (zipped({"two.rda": from_r("two.rda"), "README": b""}), "two.rda/waves/later"),
        (first + second[240:], "LATER"),
    ]:
        with pytest.raises(jp.DataError, match=r"(?i)holds firms, .*later") as error:
            read(content)
        assert_same(read(content, member=advised_member(error)))
        assert_same(read(content, member=later), LATER)
        with pytest.raises(jp.DataError, match="Did you mean"):
            read(content, member=later + "s")


def test_spss_blanks_declared_and_labelled_values(read, stat):
    frame = FRAME.assign(x=[1, -9, 97, 98.5, 99, 96], s=[*"pqrpqr"], w=[1, 2, -8, 4, 5, 6])
    frame = frame.assign(year=[1, 2, 3] * 2)
    content = stat(
        "sav",
        frame,
        missing_ranges={"x": [{"lo": 97, "hi": 99}, -9], "s": ["q"]},
        variable_value_labels={
            "year": {1: "2001", 2: "2002", 3: "2004"},
            "w": {-8: "Refused"},
            "s": {"p": "first"},
        },
    )
    assert_same(panel := read(content))
    assert_array_equal(panel.frame.x, [1, NAN, NAN, NAN, NAN, 96])
    assert panel.frame.s.isna().tolist() == [False, True, False] * 2
    assert_array_equal(panel.frame.w, [1, 2, NAN, 4, 5, 6])


def test_the_special_missing_values_of_sas_are_missing(read, stat):
    # A transport file spells the missing value . as that byte before zeros, and .A likewise.
    plain = stat("xport")
    assert plain.count(b"." + bytes(7)) == 1
    for letter in (b"A", b"Z", b"_"):
        assert_same(read(plain.replace(b"." + bytes(7), letter + bytes(7))))


@pytest.mark.parametrize(
    ("form", "shown", "first", "day"),
    [
        ("sav", "EDATE10", 13_197_686_400, 86_400),
        ("sav", "QYR8", 13_197_686_400, 86_400),
        ("xport", "YYMMDDN8", 14_976, 1),
        ("xport", "DATETIME20", 14_976 * 86_400, 86_400),
    ],
)
def test_dates_of_spss_and_sas_and_an_impossible_one_beside_them(
    read, stat, form, shown, first, day
):
    frame = FRAME.assign(year=[first + day * n for n in (0, 365, 1095)] * 2, far=1e30)
    panel = read(stat(form, frame, variable_format={"year": shown, "far": shown}), step="year")
    assert_same(panel)
    assert panel.frame.year[1] == pd.Timestamp("2001-01-01")


@pytest.mark.parametrize("form", ["tc", "td", "tw", "tm", "tq", "th"])
def test_statas_dates_are_those_of_pandas_and_a_formula_takes_their_parts(read, form):
    dates = pd.to_datetime(
        ["1959-12-31", "1960-01-01", None, "1901-08-17", "2004-02-29", "2020-12-30"]
    )
    content = stata(FRAME.assign(born=dates), convert_dates={"born": form})
    panel, expected = read(content), pd.read_stata(io.BytesIO(content)).born
    assert panel.frame.born.tolist() == expected.tolist()
    for formula in ("y ~ born", "y ~ I(born.dt.year) + I(born)"):
        with pytest.raises(jp.DataError, match=r"such as I\(born.dt.year\)"):
            column(formula, panel)
    assert_array_equal(column("y ~ I(year - born.dt.year)", panel), FRAME.year - expected.dt.year)


def test_a_stata_year_is_a_number_and_an_impossible_date_stops_nothing(read):
    frame = FRAME.assign(born=[1970, 1970, NAN, 0, 1980, 1980], far=1e30)
    content = stata(frame, version=114).replace(b"%10.0g", b"%ty\0\0\0")
    assert_array_equal(column("y ~ I(year - born)", read(content)), frame.year - frame.born)
    assert_same(read(content.replace(b"%ty\0\0\0", b"%10.0g", 2).replace(b"%ty", b"%td")))


@pytest.mark.parametrize("form", [114, 117, 118, "sav", "xport"])
def test_encoding_applies_to_names_text_and_labels(read, stat, form):
    frame, labels = FRAME.assign(town="QQQQ", QQQQs=[1, 2, 3, 4, 5, -9]), {"QQQQs": {-9: "QQQQ"}}
    if form == "xport":
        content = stat(form, frame)
    elif form == "sav":
        content = stat(form, frame, variable_value_labels=labels)
    else:
        content = stata(frame, version=form, value_labels=labels)
    content = content.replace(b"QQQQ", "Łódź".encode("cp1250"))
    panel = read(content, encoding="cp1250")
    assert panel.frame.town[1] == "Łódź"
    if form != "xport":
        with pytest.raises(jp.DataError, match=r"'Łódźs' holds.*-9 is labelled 'Łódź'"):
            column("y ~ Łódźs", panel)
    if form not in (114, 117):
        with pytest.warns(jp.DataWarning, match="not utf-8.*encoding="):
            assert_same(read(content, missing=-9))
    with pytest.raises(jp.DataError, match="no encoding 'polish'"):
        read(content, encoding="polish")


@pytest.mark.parametrize("write", [feather, parquet])
def test_a_bad_column_of_arrow_stops_nothing(read, saved, write):
    never = pa.array([2**31 - 1] * 6, pa.int32()).view(pa.date32())
    table = pa.table(FRAME).append_column("far", never).append_column("list", [[[1, 2]] * 6])
    table = table.append_column("note", pa.array([b"\xff"] * 6).view(pa.string()))
    with pytest.warns(jp.DataWarning, match="Left out .*'note'"):
        assert_same(read(write(table), missing=-9))
    assert main(["describe", str(saved(write(table.append_column("raw", [[b"\xff"] * 6]))))]) == 0


class Trap:
    """Creates a file if it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.filterwarnings("ignore:pickle-based deserialization")
def test_nothing_in_a_file_is_unpickled_or_evaluated(read, saved, tmp_path):
    sprung = tmp_path / "sprung"
    trap = pickle.dumps(Trap(sprung))
    for content in (trap, gzip.compress(trap), zipped({"data.csv": trap})):
        with pytest.raises(jp.FileError, match="Python pickle"):
            read(content)
    with pytest.raises(jp.FileError, match="Python pickle"):
        jp.read_panel(saved(pickle.dumps(Trap(sprung), 0), "old.pkl"), "id", "year")
    extension = {
        "ARROW:extension:name": "arrow.py_extension_type",
        "ARROW:extension:metadata": trap,
    }
    table = pa.table(FRAME)
    notes = table.schema.metadata[b"pandas"].decode()
    code = notes.replace('"float64"', f"\"open('{sprung.as_posix()}', 'w')\"")
    for write in (feather, parquet):
        field = pa.field("z", pa.int64(), metadata=extension)
        assert_same(read(write(table.append_column(field, [range(6)]))))
        assert_same(read(write(table.replace_schema_metadata({"pandas": code}))))
    assert not sprung.exists()
    pickle.loads(trap)
    assert sprung.exists()


def test_without_the_extra_the_error_names_the_format_and_the_command(read, stat, monkeypatch):
    cases = {
        "an SPSS file.*pip install pyreadstat": stat("sav"),
        "a SAS file.*pip install pyreadstat": from_r("panel.sas7bdat"),
        "an R file.*pip install rdata": from_r("tibble.rds"),
    }
    for package in ("pyreadstat", "rdata"):
        monkeypatch.setitem(sys.modules, package, None)
    for message, content in cases.items():
        with pytest.raises(jp.FileError, match=message):
            read(content)


def test_a_cut_file_is_called_damaged_and_an_idle_option_is_refused(read, stat):
    plain_r = gzip.decompress(from_r("pdata.rds"))
    others = (feather(), from_r("panel.sas7bdat"), plain_r, tarred({"a": CSV}))
    for content in (stat("sav"), stat("xport"), *others):
        with pytest.raises(jp.FileError, match="damaged"):
            read(content[:-30])
    with pytest.raises(jp.DataError, match="takes no encoding="):
        read(feather(), encoding="cp1250")
    for content in (CSV, feather(), plain_r):
        with pytest.raises(jp.DataError, match="no member 'a'"):
            read(content, member="a")


@pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)
def test_an_archive_gives_the_data_beside_what_describes_them(read, pack):
    beside = {
        "ReadMe.txt": b"The columns are id, year and y.",
        "Metadata_Country.csv": b"id,latest year\na,2004\n",
        "regions.csv": b"id,region\na,north\n",
        "code/clean.do": b"xtset id year",
        "__MACOSX/data/._panel.csv": b"\0",
    }
    for content in (CSV, gzip.compress(CSV), feather(), from_r("tibble.rds")):
        assert_same(read(pack(beside | {"data/panel": content})))


@pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)
def test_an_archive_with_two_tables_needs_a_choice(read, saved, pack):
    content = pack({"old/a.csv": CSV, "new/b.dta": stata(LATER), "readme.md": b""})
    with pytest.raises(jp.DataError, match=r"holds old/a.csv, new/b.dta, and") as error:
        read(content)
    member = advised_member(error)
    assert_same(read(content, member=member))
    assert_same(read(content, member=member.replace("old/a.csv", "b.dta")), LATER)
    with pytest.raises(jp.DataError, match=r"Did you mean 'old/a\.csv'"):
        read(content, member=member + "x")
    with pytest.raises(jp.DataError, match="member="):
        jp.scan_parquet(saved(content), "id", "year")
    scanned = jp.scan_parquet(saved(content), "id", "year", member=member)
    assert repr(scanned) == "ParquetData(1 files, 3 columns)"


def test_an_archive_without_data_says_so(read):
    with pytest.raises(jp.DataError, match="holds no file"):
        read(zipped({}))
    files = {"readme.txt": b"", "metadata.csv": CSV}
    with pytest.raises(jp.DataError, match=r"readme\.txt, metadata\.csv.*member="):
        read(zipped(files))
    assert_same(read(zipped(files), member="metadata.csv"))


def test_formats_that_cannot_be_scanned_are_named(saved, stat):
    for name, content in {
        "Feather": feather(),
        "SPSS": stat("sav"),
        "SAS": from_r("panel.sas7bdat"),
        "an R file": from_r("tibble.rds"),
        "compressed Parquet": zipped({"a.parquet": parquet(FRAME)}),
    }.items():
        with pytest.raises(jp.FileError, match=f"{name}.*cannot be scanned.*read_panel"):
            jp.scan_parquet(saved(content), "id", "year")


def test_a_small_file_that_unpacks_beyond_the_memory_is_refused(read, saved, stat, monkeypatch):
    monkeypatch.setenv("JAXPANEL_MEMORY", "2MB")
    rows = 40_000
    zeros = pd.DataFrame({"id": np.zeros(rows), "year": 0.0})
    text = b"id,year\n" + b"0,0\n" * 4 * rows
    spss = stat("sav", zeros, compress=True)
    uncounted = spss.replace(rows.to_bytes(4, "little"), b"\xff" * 4)
    for content in [
        *(pack({"a.csv": text}) for pack in PACKERS.values()),
        gzip.compress(text),
        gzip.compress(text[: 4 * rows]),
        zipped({"[Content_Types].xml": b"", "xl/sheet1.xml": text}),
        feather(zeros, compression="zstd"),
        feather(FRAME.assign(note=" " * 100_000), compression="zstd"),
        feather(FRAME.assign(note=pd.Categorical([" " * 600_000] * 6)), compression="zstd"),
        arrow_stream(zeros),
        parquet(zeros),
        spss,
        uncounted,
        from_r("endless.rds"),
    ]:
        with pytest.raises(jp.DataError, match=r"would need about .* is 1\.0 MB"):
            read(content)
    assert_same(read(zipped({"a.csv": CSV, "codebook.txt": text})))
    monkeypatch.setattr(pieces, "_LONGEST_LINE", 1000)
    with pytest.raises(jp.DataError, match="line is longer"):
        jp.scan_parquet(saved(gzip.compress(b"0" * 2000)))


def test_the_command_line_takes_a_member(saved, capsys):
    path = saved(zipped({"a.csv": CSV, "b.feather": feather(FRAME[:3])}))
    command = ["describe", str(path), "-u", "id", "-t", "year"]
    assert main(command) == 2
    assert "--member" in capsys.readouterr().err
    assert main([*command, "--member", "b.feather"]) == 0
    assert "3 rows" in capsys.readouterr().out


@pytest.mark.parametrize(
    "name", ["panel.feather", "panel.rds", "panel.sas7bdat", "panel_user_missing.sav"]
)
def test_files_of_other_programs_hold_the_values_of_their_csv(shared, name):
    expected = pd.read_csv(shared("cases/reference.csv"))
    frame = jp.read_panel(shared(f"cases/{name}"), "id", "year").frame
    assert frame.id.tolist() == expected.id.tolist()
    assert_allclose(frame[["year", "y", "x"]], expected[["year", "y", "x"]])

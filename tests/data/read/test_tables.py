import gzip

import numpy as np
import pandas as pd
import pytest

import spatialbayes as sb
from spatialbayes.data.read import tables

CLEAN = "x,y,área,soil\n1,1,0.5,clay\n2,1,1.25,sand\n1,2,,clay\n2,2,-3.5,peat\n"


def read(tmp_path, raw, name="cells.csv"):
    (tmp_path / name).write_bytes(raw)
    return sb.data.grid(tmp_path / name)


def assert_clean(grid):
    np.testing.assert_array_equal(grid["área"], [[0.5, 1.25], [np.nan, -3.5]])
    assert grid["soil"].values.tolist() == [["clay", "sand"], ["clay", "peat"]]


@pytest.mark.parametrize(
    "raw",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode(),
        ("Survey of 2020\n\n" + CLEAN.replace("\n", "\n\n") + ",,,\n").encode(),
        CLEAN.replace("x,y,", " X , Y , ").encode(),
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
)
def test_files_as_people_save_them(tmp_path, raw):
    assert_clean(read(tmp_path, raw))


def test_windows_1252_is_read_with_a_warning(tmp_path):
    with pytest.warns(sb.DataWarning, match="Windows-1252"):
        assert_clean(read(tmp_path, CLEAN.encode("cp1252")))


def test_excel(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN, encoding="utf-8")
    pd.read_csv(tmp_path / "a.csv").to_excel(tmp_path / "a.xlsx", index=False)
    assert_clean(sb.data.grid(tmp_path / "a.xlsx"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;y;n\n1;1;1.234\n2;1;5\n", "could be a decimal or have a thousands"),
        ("x,y,n\n1,1,2\n1,1,3\n", "repeat a cell"),
        ("x,y,n\n1,1,2\n2,1,3\n2.7,1,3\n", "not evenly spaced"),
        ("x,y,n\n1,1,2\n2,1,3\n3,1,3,4\n", "lines 4"),
        ("x,y,n\n", "no records"),
    ],
)
def test_ambiguous_or_broken_tables_name_the_cause(tmp_path, text, message):
    with pytest.raises(sb.DataError, match=message):
        read(tmp_path, text.encode())


@pytest.mark.parametrize(
    ("text", "reading"),
    [
        ("id;z\na;1.234\nb;2.345\nc;3,1\n", "having a thousands separator"),
        ("id\tz\na\t1.234\nb\t987\nc\t12.500\n", "a decimal"),
    ],
)
def test_a_reading_that_could_be_a_thousand_times_off_warns(tmp_path, text, reading):
    (tmp_path / "table.csv").write_text(text)
    with pytest.warns(sb.DataWarning, match=f"'1.234' was read as {reading}"):
        tables.read_table(tmp_path / "table.csv")

"""Files as people and spreadsheets save them, through every reader of tables."""

import gzip
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from support import frame, layer

import spatialbayes as sb

CLEAN = (
    "x,y,code,área,soil\n1,1,01,0.5,red clay\n2,1,02,1250.25,sablé\n"
    "1,2,03,,red clay\n2,2,04,-3.5,peat\n"
)
SOIL = ["red clay", "sablé", "red clay", "peat"]
SQUARES = {f"0{k + 1}": (k, 0, k + 1, 1) for k in range(4)}
CHAIN = sp.csr_array(np.eye(4, k=1) + np.eye(4, k=-1))
READERS = {
    "points": sb.data.points,
    "grid": sb.data.grid,
    "areas": lambda path: sb.data.areas(path, id="code", graph=CHAIN),
    "join": lambda path: sb.data.join(
        sb.data.areas(frame(SQUARES)[["geometry"]].set_axis(list(SQUARES))), path, "code"
    ),
    "pattern": lambda path: sb.data.pattern(path, (0, 3, 0, 3), mark="soil"),
}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FILES = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "decimal commas": SEMICOLONS.encode(),
    "title and blanks": ("Survey of 2020\n\n" + CLEAN.replace("\n", "\r\n\r\n")).encode(),
    "headers": CLEAN.replace("x,y,code", " X , Y , CODE ").encode(),
    "decomposed": unicodedata.normalize("NFD", CLEAN).encode(),
    "invisible": CLEAN.replace(" ", "\xa0", 1).replace("peat", "peat\0").encode(),
    "typeset": CLEAN.replace("-", "\u2212").replace("0.5", "\uff10\uff0e\uff15").encode(),
    "thousands commas": CLEAN.replace("1250.25", '"1,250.25"').encode(),
    "thousands points": SEMICOLONS.replace("1250", "1.250").encode(),
    "thousands spaces": SEMICOLONS.replace("1250", "1\u202f250").encode(),
}
every_reader = pytest.mark.parametrize("reader", READERS)


@pytest.fixture
def saved(tmp_path):
    def save(raw, name="table.csv"):
        (tmp_path / name).write_bytes(raw.encode() if isinstance(raw, str) else raw)
        return tmp_path / name

    return save


def assert_clean(reader, path):
    data = READERS[reader](path)
    assert data["soil"].values.ravel().tolist() == SOIL
    if reader == "pattern":
        assert data["point_x"].values.tolist() == [1, 2, 1, 2]
    else:
        np.testing.assert_array_equal(data["área"].values.ravel(), [0.5, 1250.25, np.nan, -3.5])


@every_reader
def test_each_form_of_a_file_gives_the_clean_values(reader, saved):
    for name, raw in FILES.items():
        assert_clean(reader, saved(raw, f"{name}.csv"))
    with pytest.warns(sb.DataWarning, match="Windows-1252"):
        assert_clean(reader, saved(CLEAN.encode("cp1252")))


@every_reader
def test_a_workbook_with_notes_before_the_table(reader, saved, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Notes": ["From the 2020 survey"]}).to_excel(book, index=False)
        table = pd.read_csv(saved(CLEAN), dtype={"code": str})
        table.to_excel(book, sheet_name="plots", index=False)
    with pytest.warns(sb.DataWarning, match="'plots'"):
        assert_clean(reader, tmp_path / "a.xlsx")


@every_reader
def test_broken_files_name_the_cause(reader, saved, tmp_path):
    with zipfile.ZipFile(tmp_path / "b.xlsx", "w") as book:
        book.writestr("notes.txt", "no workbook")
    for path, message in [
        (saved(CLEAN.replace("sablé", '"sablé'), "a.csv"), "line 3 opens a quotation"),
        (saved(CLEAN.encode().replace(b"peat", b"p\xe9at"), "b.csv"), "encodings.*line 5"),
        (saved(CLEAN.replace("y,", "y2,").replace("code", "cod"), "c.csv"), "Did you mean"),
        (saved(FILES["gzip"][:12] + bytes(40), "a.gz"), "cannot be read"),
        (saved(b"", "a.xlsx"), "cannot be read"),
        (tmp_path / "b.xlsx", "not an Excel workbook"),
    ]:
        with pytest.raises(sb.DataError, match=message):
            READERS[reader](path)


@pytest.mark.parametrize("value", ["(3.5)", "3.5-", "#DIV/0!", "about 3.5", "35%"])
def test_numbers_that_stay_text_are_pointed_out(saved, value):
    with pytest.warns(sb.DataWarning, match="'área' was kept as text"):
        assert sb.data.points(saved(CLEAN.replace("-3.5", value)))["área"][3] == value


def test_ids_with_a_letter_are_no_cause_for_a_warning(saved):
    data = sb.data.points(saved("x,y,id\n1,1,19\n2,1,2A\n3,1,21\n"))
    assert data["id"].values.tolist() == ["19", "2A", "21"]


def test_a_workbooks_numbers_are_exact_but_its_text_may_be_ambiguous(tmp_path):
    table = pd.DataFrame({"x": [1.5, 2], "y": [1, 2], "n": [1.125, 12]})
    table.to_excel(tmp_path / "a.xlsx", index=False)
    assert sb.data.points(tmp_path / "a.xlsx")["n"].values.tolist() == [1.125, 12]
    table.assign(n=["1.125", "12"]).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.raises(sb.DataError, match="thousands"):
        sb.data.points(tmp_path / "a.xlsx")


def test_serial_dates_are_pointed_out(saved):
    with pytest.warns(sb.DataWarning, match="serial dates"):
        sb.data.points(saved("x,y,date\n1,1,43845\n2,1,43864\n"), time="date")


def test_a_name_is_found_however_its_accents_are_composed(saved, tmp_path):
    saved(CLEAN, "données.csv")
    assert_clean("points", tmp_path / unicodedata.normalize("NFD", "données.csv"))


@pytest.mark.parametrize("reader", ["points", "grid", "pattern"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_coordinates_that_are_not_finite(reader, value):
    table = pd.DataFrame({"x": [1, 2, value], "y": [1, 2, 3], "soil": "clay"})
    with pytest.raises(sb.DataError, match="coordinate"):
        READERS[reader](table)


def test_a_raster_that_was_cut_short(saved, tmp_path, rng):
    layer(rng.random((60, 60)), step=30).rio.to_raster(tmp_path / "a.tif")
    with pytest.raises(sb.DataError, match="cut short"):
        sb.data.raster(saved((tmp_path / "a.tif").read_bytes()[:9000], "b.tif"))

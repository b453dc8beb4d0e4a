"""Tables from CSV and Excel files, as spreadsheets and people really write them."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import zipfile
import zlib
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from spatialbayes.data import columns
from spatialbayes.data.read import cell_types, records
from spatialbayes.errors import DataError, warn

type Source = str | PathLike[str]

MOST_BYTES = 200_000_000  # unpacked; every cell is a Python object until its column has a type

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".gz", ".xlsx", ".xlsm")
_BINARY = (b"PK\x03\x04", b"SQLite format 3", b"\xd0\xcf\x11\xe0")  # zip, GeoPackage, old Excel
_FENCED = re.compile(r"\A```\w*\r?\n(.*\n)```\s*\Z", re.DOTALL)
_END = "\ue000"  # a private-use character, which marks the end of a file
_ROW_NAMES = "\ue001"  # another, which heads the column of row names


def existing(source: Source) -> Path:
    """The path, if there is something at it."""
    if not isinstance(source, str | PathLike):
        raise DataError(f"Expected a path or data in memory, not a {type(source).__name__}.")
    with suppress(OSError, ValueError, RuntimeError):  # an impossible name, or an unknown ~user
        given = str(Path(source)) if Path(source).exists() else str(Path(source).expanduser())
        # macOS spells the accents in names with other code points than Windows and Linux.
        for name in (given, *(unicodedata.normalize(form, given) for form in ("NFC", "NFD"))):
            if Path(name).exists():
                return Path(name)
    raise DataError(f"There is no file {str(source)!r}. Check the path.")


def is_table(source: object) -> bool:
    return isinstance(source, str | PathLike) and Path(source).suffix.lower() in _SUFFIXES


def decode(raw: bytes, name: str) -> str:
    """Text from UTF-8, UTF-16 or, failing those, Windows-1252."""
    try:
        if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            return raw.decode("utf-32")
        if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return raw.decode("utf-16")
        if b"\0" in raw[:2]:
            return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
        try:
            return raw.decode("utf-8-sig")
        except UnicodeDecodeError as error:
            if not raw.decode("utf-8", "ignore").isascii():  # Windows-1252 would garble that part
                line = raw.count(b"\n", 0, error.start) + 1
                raise DataError(
                    f"{name} mixes encodings or has an unknown one: line {line} is not UTF-8, "
                    "but other text is. Check that line, and save the file as UTF-8."
                ) from error
            text = raw.decode("cp1252")
    except UnicodeDecodeError as error:
        raise DataError(f"{name} is not text in a known encoding. Save it as UTF-8.") from error
    warn(
        f"{name} is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8."
    )
    return text


def unfenced(text: str) -> str:
    """Without the Markdown fence that comes along when text is copied from a page."""
    return _FENCED.sub(r"\1", text)


def read_table(
    source: Source | pd.DataFrame,
    key: str | None = None,
    missing: Sequence[str] | None = None,
    *,
    truths: bool = True,
    exact: bool = False,
) -> pd.DataFrame:
    """A frame with trimmed names, numbers as numbers, and codes such as '007' as text.

    The column ``key``, if there is one, holds ids and is read as typed; unless ``exact``, its name
    may differ in case. ``missing`` names the words for a missing value. With ``truths``, yes and no
    become truth values.
    """
    words = _words(missing)
    if isinstance(source, pd.DataFrame):
        table = source.rename(columns=lambda name: str(name).strip())
        records.refuse_repeats(list(table.columns), "The table")
        for name in table if words else ():
            if (gaps := pd.Index(columns.labels(table[name])).isin(words or ())).any():
                table[name] = _without(table[name], gaps)
    else:
        table = _from_file(existing(source), key, words, exact)
    return cell_types.with_truths(table, _key(key, table, exact)) if truths else table


def _words(missing: Any) -> list[str] | None:
    if missing is None:
        return None
    words = [missing] if isinstance(missing, str) else missing
    if not isinstance(words, list | tuple | set):
        raise DataError(f"missing must be a list of words, such as ['NA'], not {missing!r}.")
    return list(columns.labels(words))


def _without(column: pd.Series, gaps: Any) -> pd.Series:
    """Numbers that only those words had kept as text become numbers, as they do in a file."""
    column = column.mask(gaps)
    if pd.api.types.infer_dtype(column) == "string" and not column.str.match(r"0\d").any():
        with suppress(ValueError):
            return pd.to_numeric(column)
    return column


def _key(key: str | None, table: pd.DataFrame, exact: bool) -> str | None:
    found = columns.match(key, table.columns) if isinstance(key, str) else None
    return None if exact and found != key else found


def _from_file(path: Path, key: str | None, missing: list[str] | None, exact: bool) -> pd.DataFrame:
    limit = csv.field_size_limit(MOST_BYTES)  # a polygon as WKT outgrows the default
    try:
        excel = path.suffix.lower() in (".xlsx", ".xlsm")
        rows, delimiter = (_sheet(path), None) if excel else _text(path)
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, csv.Error) as error:
        raise DataError(f"{path.name} cannot be read ({error}). Export it again.") from error
    finally:
        csv.field_size_limit(limit)
    header, body = records.split(rows, path.name, key)
    table = pd.DataFrame(body, columns=header, dtype=object).drop(columns="", errors="ignore")
    if _ROW_NAMES in table:
        table.index = pd.Index(cell_types.as_ids(table.pop(_ROW_NAMES))).rename(None)
    return cell_types.typed(table, delimiter, path.name, _key(key, table, exact), missing)


def _require_small(size: int, name: str) -> None:
    if size > MOST_BYTES:
        raise DataError(
            f"{name} unpacks to over {MOST_BYTES // 10**6} MB, the limit for tables. Read the "
            "columns you need with pandas and pass the DataFrame, or store a grid as a GeoTIFF."
        )


def _sheet(path: Path) -> list[list[str]]:
    with zipfile.ZipFile(path) as book:
        _require_small(sum(part.file_size for part in book.infolist()), path.name)
    try:
        sheets = pd.read_excel(
            path, None, header=None, dtype=object, keep_default_na=False, engine="openpyxl"
        )
    except (KeyError, ValueError, TypeError, SyntaxError) as error:  # the last is broken XML
        raise DataError(
            f"{path.name} is not an Excel workbook ({error}). Save it again."
        ) from error
    filled = [name for name, sheet in sheets.items() if not sheet.empty]
    if not filled:
        return []
    chosen = next((name for name in filled if min(sheets[name].shape) > 1), filled[0])
    if len(filled) > 1:
        warn(f"{path.name} has several sheets; the first with a table, {chosen!r}, was read.")
    return [list(map(_written, row)) for row in sheets[chosen].to_numpy()]


def _written(cell: Any) -> str:
    """A cell as text. A true number gains a zero where it would look like thousands."""
    text = "" if pd.isna(cell) else str(cell)
    return text + "0" if isinstance(cell, float) and cell_types.looks_like_thousands(text) else text


def _text(path: Path) -> tuple[list[list[str]], str]:
    _require_small(path.stat().st_size, path.name)
    raw = path.read_bytes()
    if raw[:2] == b"\x1f\x8b":
        raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MOST_BYTES + 1)
        _require_small(len(raw), path.name)
    if raw.startswith(_BINARY):
        raise DataError(
            f"{path.name} is not a table in text. Save it as CSV or with the ending .xlsx, or open "
            "it with pandas or geopandas and pass the frame."
        )
    text = unfenced(decode(raw, path.name))
    text = re.sub(r"\Asep=.\r?\n", "", text.rstrip("\x1a"))

    def parse(part: str, delimiter: str) -> list[list[str]]:
        lines = io.StringIO(part, newline=None)
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))

    def agreement(delimiter: str) -> int:
        widths = Counter(len(row) for row in parse(text[:50_000], delimiter) if len(row) > 1)
        return max(widths.values(), default=0)

    # On a tie the comma loses, since it may be a decimal mark.
    delimiter = max("\t;|,", key=agreement)
    spaced = agreement(delimiter) < 2 < agreement(" ") and " " in text.strip().partition("\n")[0]
    if spaced or re.match(r'"[^"\r\n]*" "', text):  # the second is how R starts a header
        delimiter, text = " ", re.sub(r"(?m)(?<! ) +(?=\r|$)", "", text)
    *rows, last = parse(f"{text}\n{_END}", delimiter)
    if last != [_END]:  # the open value has swallowed every later row
        raise DataError(f"{path.name}: line {len(rows) + 1} opens a quotation mark. Close it.")
    if _has_row_names(rows, text, delimiter):
        rows[0].insert(0, _ROW_NAMES)
    return rows, delimiter


def _has_row_names(rows: list[list[str]], text: str, delimiter: str) -> bool:
    """R's write.table starts each record with a name, for which the header has no field."""
    body = [row for row in rows[1:] if row]
    if not body or len(rows[0]) < 2 or any(len(row) != len(rows[0]) + 1 for row in body):
        return False
    names = [row[0] for row in body]
    if len(set(names)) < len(names) or not any(row[-1] for row in body):
        return False
    if not any(map(cell_types.is_number, body[0][1:])):  # a title above the header
        return False
    # Unquoted, the spare field could as well come from a decimal comma or a space in a name.
    counted = delimiter != "," and names == [str(k + 1) for k in range(len(names))]
    return counted or bool(re.match(r'"[^\r\n]*[\r\n]+"', text))

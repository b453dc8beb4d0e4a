"""Tables from CSV and Excel files, as spreadsheets and people really write them."""

import codecs
import csv
import gzip
import io
import re
import zipfile
from collections import Counter
from os import PathLike
from pathlib import Path

import pandas as pd

from spatialbayes.errors import DataError, examples, warn

type Source = str | PathLike[str]

_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".xlsx", ".xlsm")
_MISSING = {"", "na", "n/a", "nan", "null", "#n/a", "<na>"}
_EXPONENT = r"([eE][-+]?\d+)?"
_POINT = re.compile(rf"[-+]?((\d+\.?\d*|\.\d+){_EXPONENT}|inf|Inf)")
_COMMA = re.compile(rf"[-+]?(\d+,?\d*|,\d+){_EXPONENT}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.]\d{3})")
_CODE = re.compile(r"0\d+|\d{16,}")  # would lose digits as a number


def existing(source: Source) -> Path:
    """The path, if there is something at it."""
    if not isinstance(source, str | PathLike):
        raise DataError(f"Expected a path or data in memory, not a {type(source).__name__}.")
    path = Path(source).expanduser()
    if not path.exists():
        raise DataError(f"There is no file {str(source)!r}. Check the path.")
    return path


def is_table(source: object) -> bool:
    return isinstance(source, str | PathLike) and Path(source).suffix.lower() in _SUFFIXES


def decode(raw: bytes, name: str) -> str:
    """Text from UTF-8, UTF-16 or, failing those, Windows-1252."""
    try:
        if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return raw.decode("utf-16")
        if b"\0" in raw[:2]:
            return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
        try:
            return raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = raw.decode("cp1252")
    except UnicodeDecodeError as error:
        raise DataError(f"{name} is not text in a known encoding. Save it as UTF-8.") from error
    warn(
        f"{name} is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8."
    )
    return text


def read_table(source: Source | pd.DataFrame) -> pd.DataFrame:
    """A frame with trimmed names, numbers as numbers, and codes such as '007' as text."""
    if isinstance(source, pd.DataFrame):
        table = source.rename(columns=lambda name: str(name).strip())
        _refuse_repeats(list(table.columns), "The table")
        return table
    path = existing(source)
    try:
        excel = path.suffix.lower() in (".xlsx", ".xlsm")
        rows, delimiter = (_sheet(path), ",") if excel else _text(path)
    except (OSError, EOFError, zipfile.BadZipFile, csv.Error) as error:
        raise DataError(f"{path.name} cannot be read ({error}). Export it again.") from error
    header, body = _split(rows, path.name)
    table = pd.DataFrame(body, columns=header, dtype=object)
    return _typed(table.drop(columns="", errors="ignore"), delimiter, path.name)


def _sheet(path: Path) -> list[list[str]]:
    sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=str, keep_default_na=False)
    filled = {name: sheet for name, sheet in sheets.items() if not sheet.empty}
    if len(filled) > 1:
        warn(f"{path.name} has several sheets; the first, {next(iter(filled))!r}, was read.")
    return [list(row) for sheet in list(filled.values())[:1] for row in sheet.fillna("").to_numpy()]


def _text(path: Path) -> tuple[list[list[str]], str]:
    raw = path.read_bytes()
    text = decode(gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw, path.name)
    text = re.sub(r"\Asep=.\r?\n", "", text.rstrip("\x1a"))

    def parse(part: str, delimiter: str) -> list[list[str]]:
        lines = io.StringIO(part, newline=None)
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))

    def agreement(delimiter: str) -> int:
        widths = Counter(len(row) for row in parse(text[:50_000], delimiter) if len(row) > 1)
        return max(widths.values(), default=0)

    # On a tie the comma loses, since it may be a decimal mark.
    delimiter = max("\t;|,", key=agreement)
    return parse(text, delimiter), delimiter


def _split(rows: list[list[str]], name: str) -> tuple[list[str], list[list[str]]]:
    """The header and the records, without titles, comments and blank rows."""
    trimmed = [(line, [cell.strip() for cell in row]) for line, row in enumerate(rows, 1)]
    filled = [(line, row) for line, row in trimmed if any(row)]
    counts = [sum(map(bool, row)) for _, row in filled]
    if len(filled) < 2:
        raise DataError(f"{name} has no records. It needs a header and at least one row.")
    usual = Counter(counts[::-1]).most_common(1)[0][0]
    start = next(i for i, count in enumerate(counts) if count >= max(usual - 1, min(usual, 2)))
    if counts[start] < usual and filled[start][1][0] and usual in counts[start + 1 :]:
        start = counts.index(usual)  # only a row index, at the left, may go without a name
    header = filled[start][1]
    _refuse_repeats([cell for cell in header if cell], name)
    width = max(i for i, cell in enumerate(header) if cell) + 1
    body = [(line, row) for line, row in filled[start + 1 :] if row != header]
    ragged = [line for line, row in body if len(row) < width or any(row[width:])]
    if ragged:
        raise DataError(
            f"{name}: lines {examples(ragged)} do not have the header's {width} fields. "
            "Remove notes, and quote values that contain the separator."
        )
    return header[:width], [row[:width] for _, row in body]


def _refuse_repeats(names: list[str], source: str) -> None:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise DataError(
            f"{source} has more than one column named {examples(repeated)}. Rename them."
        )


def _typed(table: pd.DataFrame, delimiter: str, name: str) -> pd.DataFrame:
    cells = {
        column: {cell for cell in table[column] if cell.casefold() not in _MISSING}
        for column in table
    }
    marks = {
        column: mark
        for column, values in cells.items()
        for mark, pattern in ((",", _COMMA), (".", _POINT))
        if all(map(pattern.fullmatch, values)) and not any(map(_CODE.fullmatch, values))
    }
    # A mark is surely decimal once any number has other than three digits after it.
    sure = {
        mark
        for column, mark in marks.items()
        if any(mark in cell and not _GROUPED.fullmatch(cell) for cell in cells[column])
    }
    decimal = sure or ({"."} if delimiter != ";" else set())
    for column, values in cells.items():
        present = table[column].where(table[column].isin(values))
        if column not in marks:
            table[column] = present
            continue
        mark = marks[column]
        marked = sorted(cell for cell in values if mark in cell)
        if marked and mark not in decimal:
            raise DataError(
                f"{name}: in column {column!r}, {marked[0]!r} could be a decimal or have a "
                "thousands separator. Save the file with decimal points and no such separators."
            )
        numbers = present.map(lambda cell: float(cell.replace(",", ".")), na_action="ignore")
        whole = not present.hasnans and all(cell.lstrip("+-").isdigit() for cell in values)
        table[column] = numbers.astype(int if whole else float)
    return table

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
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from spatialbayes.errors import DataError, examples, warn

type Source = str | PathLike[str]

MOST_BYTES = 200_000_000  # unpacked; every cell is a Python object until its column has a type

_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".xlsx", ".xlsm")
_MISSING = {"", "na", "n/a", "nan", "null", "#n/a", "<na>"}
_NUMBERS = {  # by decimal mark
    mark: re.compile(
        rf"[-+]?((\d+([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?|(?i:inf|infinity)"
        rf"|[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}((?P=gap)\d{{3}})*([{mark}]\d*)?)"
    )
    for mark, other in (".,", ",.")
}
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[,.]\d{3}")
_CODE = re.compile(r"0\d+|\d{16,}")  # would lose digits as a number
_DECORATED = re.compile(r"[-+(<>$€£ ]*\d[\d., ]*[-)%$€£ ]*|#[A-Z/0]+[!?]|[-.?]")
_UNDERSTOOD = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\N{RIGHT SINGLE QUOTATION MARK}", "--'")
_INVISIBLE = str.maketrans("\xa0\u202f", "  ", "\0\u200b\ufeff")
_END = "\ue000"  # a private-use character, which marks the end of a file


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


def read_table(source: Source | pd.DataFrame) -> pd.DataFrame:
    """A frame with trimmed names, numbers as numbers, and codes such as '007' as text."""
    if isinstance(source, pd.DataFrame):
        table = source.rename(columns=lambda name: str(name).strip())
        _refuse_repeats(list(table.columns), "The table")
        return table
    path = existing(source)
    try:
        excel = path.suffix.lower() in (".xlsx", ".xlsm")
        rows, delimiter = (_sheet(path), None) if excel else _text(path)
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, csv.Error) as error:
        raise DataError(f"{path.name} cannot be read ({error}). Export it again.") from error
    header, body = _split(rows, path.name)
    table = pd.DataFrame(body, columns=header, dtype=object)
    return _typed(table.drop(columns="", errors="ignore"), delimiter, path.name)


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
    return text + "0" if isinstance(cell, float) and _AMBIGUOUS.fullmatch(text) else text


def _text(path: Path) -> tuple[list[list[str]], str]:
    _require_small(path.stat().st_size, path.name)
    raw = path.read_bytes()
    if raw[:2] == b"\x1f\x8b":
        raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MOST_BYTES + 1)
        _require_small(len(raw), path.name)
    text = decode(raw, path.name)
    text = re.sub(r"\Asep=.\r?\n", "", text.rstrip("\x1a"))

    def parse(part: str, delimiter: str) -> list[list[str]]:
        lines = io.StringIO(part, newline=None)
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))

    def agreement(delimiter: str) -> int:
        widths = Counter(len(row) for row in parse(text[:50_000], delimiter) if len(row) > 1)
        return max(widths.values(), default=0)

    # On a tie the comma loses, since it may be a decimal mark.
    delimiter = max("\t;|,", key=agreement)
    *rows, last = parse(f"{text}\n{_END}", delimiter)
    if last != [_END]:  # the open value has swallowed every later row
        raise DataError(f"{path.name}: line {len(rows) + 1} opens a quotation mark. Close it.")
    return rows, delimiter


def _tidy(cell: str) -> str:
    """Without the differences that nobody can see."""
    if cell.isascii():
        return cell.strip(" \0").strip()
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip()


def _split(rows: list[list[str]], name: str) -> tuple[list[str], list[list[str]]]:
    """The header and the records, without titles, comments and blank rows."""
    trimmed = [(line, [_tidy(cell) for cell in row]) for line, row in enumerate(rows, 1)]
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
    if ragged := [line for line, row in body if len(row) < width or any(row[width:])]:
        raise DataError(
            f"{name}: lines {examples(ragged)} do not have the header's {width} fields. "
            "Remove notes, and quote values that contain the separator."
        )
    return header[:width], [row[:width] for _, row in body]


def _refuse_repeats(names: list[str], source: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(
            f"{source} has more than one column named {examples(repeated)}. Rename them."
        )


def _figures(cell: str) -> str:
    """With ASCII for full-width digits and typographic signs."""
    if cell.isascii():
        return cell
    narrow = (chr(ord(c) - 0xFEE0) if "\uff01" <= c <= "\uff5e" else c for c in cell)
    return "".join(narrow).translate(_UNDERSTOOD)


def _typed(table: pd.DataFrame, delimiter: str | None, name: str) -> pd.DataFrame:
    """``delimiter`` is None for a workbook."""
    cells = {
        column: {c: _figures(c) for c in table[column].unique() if c.casefold() not in _MISSING}
        for column in table
    }
    marks = {  # under which every value of a column is a number
        column: [m for m, number in _NUMBERS.items() if all(map(number.fullmatch, values.values()))]
        for column, values in cells.items()
        if not any(map(_CODE.fullmatch, values.values()))
    }
    sure = {own[0] for own in marks.values() if len(own) == 1}
    # Text in a workbook may have been pasted from anywhere, so other columns prove nothing.
    usual = set() if delimiter is None else sure or ({"."} if delimiter != ";" else set())
    for column, values in cells.items():
        if not (possible := marks.get(column)):
            _warn_if_kept_as_text(values, column, name)
            table[column] = table[column].where(table[column].isin(values))
            continue
        mark = possible[0]
        if len(possible) > 1 and (marked := sorted(filter(_AMBIGUOUS.fullmatch, values.values()))):
            if usual != {cell[-4] for cell in marked} or len(usual) > 1:
                raise DataError(
                    f"{name}: in column {column!r}, {marked[0]!r} could be a decimal or have a "
                    "thousands separator. Save the file with decimal points and no such separators."
                )
            mark = marked[0][-4]
        _warn_if_ambiguous(list(values.values()), mark, delimiter, f"{name}: in column {column!r}")
        plain = str.maketrans(mark, ".", ".,' ".replace(mark, ""))
        texts = {cell: figures.translate(plain) for cell, figures in values.items()}
        numbers = table[column].map({cell: float(text) for cell, text in texts.items()})
        whole = not numbers.hasnans and all(t.lstrip("+-").isdigit() for t in texts.values())
        table[column] = numbers.astype(int if whole and numbers.abs().max() < 2**53 else float)
    return table


def _warn_if_ambiguous(cells: list[str], mark: str, delimiter: str | None, where: str) -> None:
    """Of a reading of cells such as 1.234 that would be a thousand times off if it were wrong."""
    doubtful = sorted(filter(_AMBIGUOUS.fullmatch, cells))
    telling = [cell for cell in cells if re.search("[.,]", cell) and not _AMBIGUOUS.fullmatch(cell)]
    if not doubtful:
        return
    if (sign := doubtful[0][-4]) != mark:  # perhaps on the word of one mistyped decimal
        thin = len(telling) < len(doubtful) and not any(sign in cell for cell in telling)
    else:  # thousands would stand beside short whole numbers in just this way
        longest_whole = max((len(cell) for cell in cells if cell.isdigit()), default=0)
        thin = not telling and (delimiter, mark) != (",", ".") and longest_whole == 3
    if thin:
        reading = "a decimal" if sign == mark else "having a thousands separator"
        warn(
            f"{where}, {doubtful[0]!r} was read as {reading}. If that is wrong, save the file with "
            "decimal points throughout and no thousands separators."
        )


def _warn_if_kept_as_text(cells: dict[str, str], column: str, name: str) -> None:
    """Of measurements that stay text. Ids such as 1, 2 and 2A are no cause for doubt."""
    numbers = {c for c, text in cells.items() if any(n.fullmatch(text) for n in _NUMBERS.values())}
    odd = [cell for cell in cells if cell not in numbers]
    decorated = all(_DECORATED.fullmatch(cells[cell]) for cell in odd) and (
        numbers or any(re.search(r"\d.*[%$€£]|[$€£].*\d", cell) for cell in odd)
    )
    decimals = len(numbers) > len(odd) and any("." in cell or "," in cell for cell in numbers)
    if odd and (decorated or decimals):
        warn(
            f"{name}: column {column!r} was kept as text, because it holds {examples(odd, 3)}. "
            "To use it as numbers, write them plainly and leave missing ones empty."
        )

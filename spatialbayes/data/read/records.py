"""Finding a table's header and records among titles, units, totals and notes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

from spatialbayes.data import columns
from spatialbayes.data.read.cell_types import is_blank, is_number
from spatialbayes.errors import DataError, examples, warn

type Line = tuple[int, list[str]]  # a row's number in the file, and its cells

_INVISIBLE = str.maketrans("\xa0\u202f", "  ", "\0\u200b\ufeff")
_NOTE = re.compile(
    r"(?i)((data )?sources?|(foot)?notes?|n\.?b\.?|quelle|fuente|fonte) ?\d* ?:|[#*†‡]+ |©|-{3,}$"
)
_TOTAL = re.compile(r"(?i)((grand|sub|overall)[ -]?)?(totals?|sum|summe|gesamt|totale|totaal):?")
_UNIT = re.compile(
    r"[(\[].{2,}[)\]]|[(\[][a-z%-][)\]]|[^\d\s]+ ?/ ?\S+|[%‰]|°.*|"
    r"(?i:[kcmµμ]?[mgl][23²³]?|ft|ha|pp[mbt]|deg(rees?)?([ _]?\w+)?|met(er|re)s?|feet|units?|"
    r"counts?|persons|people|percent|years?|days?|hours?|usd|eur)"
)


def _tidy(cell: str) -> str:
    """Without the differences that nobody can see."""
    if cell.isascii():
        return cell.strip(" \0").strip()
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip()


def split(rows: list[list[str]], name: str, key: str | None) -> tuple[list[str], list[list[str]]]:
    """The header and the records. The column ``key`` holds ids, which may look like anything."""
    trimmed = [(line, [_tidy(cell) for cell in row]) for line, row in enumerate(rows, 1)]
    filled = [(line, row) for line, row in trimmed if any(row)]
    counts = [sum(map(bool, row)) for _, row in filled]
    if len(filled) < 2:
        raise DataError(f"{name} has no records. It needs a header and at least one row.")
    wide = [count for count in counts if count > 1]  # notes may outnumber the records
    usual = Counter((wide if len(wide) > 1 else counts)[::-1]).most_common(1)[0][0]
    start = next(i for i, count in enumerate(counts) if count >= max(usual - 1, min(usual, 2)))
    if counts[start] < usual and filled[start][1][0] and usual in counts[start + 1 :]:
        start = counts.index(usual)  # only a row index, at the left, may go without a name
    header = filled[start][1]
    refuse_repeats([cell for cell in header if cell], name)
    width = max(i for i, cell in enumerate(header) if cell) + 1
    body = [(line, row) for line, row in filled[start + 1 :] if row != header]
    found = columns.match(key, header) if isinstance(key, str) else None
    ids = header.index(found) if found else None
    end = _start_of_notes(body, width, ids)
    body, notes = body[:end], body[end:]
    if ragged := [line for line, row in body if len(row) < width or any(row[width:])]:
        raise DataError(
            f"{name}: lines {examples(ragged)} do not have the header's {width} fields. "
            "Remove notes, and quote values that contain the separator."
        )
    body = [(line, row[:width]) for line, row in body]
    totals = _totals(body, ids)
    gone = {line for line, _ in totals}
    body = [own for own in body if own[0] not in gone]
    units = body[:1] if _starts_with_units(body, ids) else []
    if skipped := [
        f"{what} ({examples((' '.join(filter(None, row))[:80] for _, row in lines), 3)}, from "
        f"line {lines[0][0]})"
        for what, lines in (("units", units), ("totals", totals), ("notes", notes))
        if lines
    ]:
        warn(
            f"{name}: skipped {' and '.join(skipped)}. If those are records, read the file with "
            "pandas and pass the DataFrame."
        )
    return header[:width], [row for _, row in body[len(units) :]]


def refuse_repeats(names: list[str], source: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(
            f"{source} has more than one column named {examples(repeated)}. Rename them."
        )


def _numeric(cells: Iterable[str]) -> bool:
    """Whether every cell is a number or missing."""
    return all(is_blank(cell) or is_number(cell) for cell in cells)


def _start_of_notes(body: list[Line], width: int, ids: int | None) -> int:
    """A record that is cut short, or has only its name, is no note."""
    start = len(body)
    while start > 1:
        row = body[start - 1][1]
        prose = len(row) != width and not any(map(is_number, row))
        if not (_NOTE.match(row[0]) or prose or not (any(row[1:]) or is_number(row[0]))):
            break
        start -= 1
    if start == len(body) or width == 1:
        return len(body)
    nameless = _numeric(row[0] for _, row in body[:start])
    longest = max(len(row[0].split()) for _, row in body[:start])
    for at in range(start, len(body)):
        line, row = body[at]
        words, apart = len(row[0].split()), line > body[at - 1][0] + 1
        if _NOTE.match(row[0]):
            sure = (nameless and ids != 0) or len(row) != width or not all(row)
        elif nameless and (ids != 0 or words > 1):
            sure = bool(re.search(r"[^\W\d]{3}", row[0])) and not is_blank(row[0])
        else:
            sure = words > longest + (0 if apart else 2) and (apart or len(row) < width)
        if sure:
            return at
    return len(body)


def _totals(body: list[Line], ids: int | None) -> list[Line]:
    """'Total' as one category among others, such as men and women, is data."""
    if len(body) < 3:
        return []
    for column, cell in enumerate(body[-1][1]):  # subtotals, flagged in a column of their own
        if _TOTAL.fullmatch(cell) and column != ids:
            flagged = [own for own in body if own[1][column]]
            if len(flagged) < len(body) and all(
                _TOTAL.fullmatch(row[column]) and not all(row) for _, row in flagged
            ):
                return flagged
    for own, rest in ((body[-1], body[:-1]), (body[0], body[1:])):
        if _is_total(own[1], [row for _, row in rest], ids):
            return [own]
    return []


def _is_total(row: list[str], rest: list[list[str]], ids: int | None) -> bool:
    label = next((k for k, cell in enumerate(row) if _TOTAL.fullmatch(cell)), None)
    if label is None and (row[ids or 0] or len(rest) < 3):
        return False
    above = list(zip(*rest, strict=True))
    sums = [_adds_up(cell, above[k]) for k, cell in enumerate(row) if cell and k != label]
    if label is None:
        return all(above[ids or 0]) and all(sums)
    if row[label] in above[label]:
        return False
    if label == ids:
        return any(sums)
    # A record with a missing value may end in a category called 'total', but seldom starts so.
    gaps = not any(row[:label]) and any(all(above[k]) for k, cell in enumerate(row) if not cell)
    return any(sums) or gaps or _numeric(above[label])


def _adds_up(total: str, cells: Iterable[str]) -> bool:
    for plain in (str.maketrans("", "", ", "), str.maketrans(",", ".", ". ")):
        try:
            whole = float(total.translate(plain))
            parts = [float(cell.translate(plain)) for cell in cells if not is_blank(cell)]
        except ValueError:
            continue
        if sum(map(bool, parts)) > 1 and abs(sum(parts) - whole) < 1e-4 * abs(whole):
            return True
    return False


def _starts_with_units(body: list[Line], ids: int | None) -> bool:
    """A word such as 'Suppressed' above numbers is no unit."""
    if len(body) < 2 or any(map(is_number, first := body[0][1])):
        return False
    return any(
        (_UNIT.fullmatch(cell) or (cell == "-" and set(first) <= {"", "-"}))
        and k != ids
        and not is_blank(cell)
        and any(is_number(row[k]) for _, row in body[1:])
        and _numeric(row[k] for _, row in body[1:])
        for k, cell in enumerate(first)
    )

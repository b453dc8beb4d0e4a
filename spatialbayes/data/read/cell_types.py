"""Giving each column of a table its type: numbers, truth values, ids or text."""

import re
from collections.abc import Collection, Iterable

import pandas as pd

from spatialbayes.data import columns
from spatialbayes.errors import DataError, examples, warn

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
_BOUND = re.compile(r"[<>≤≥]=? ?[-+]?[\d.,]+")


def is_number(cell: str) -> bool:
    return any(number.fullmatch(_figures(cell)) for number in _NUMBERS.values())


def is_blank(cell: str) -> bool:
    return cell.casefold() in _MISSING


def looks_like_thousands(cell: str) -> bool:
    return bool(_AMBIGUOUS.fullmatch(cell))


def _figures(cell: str) -> str:
    """With ASCII for full-width digits and typographic signs."""
    if cell.isascii():
        return cell
    narrow = (chr(ord(c) - 0xFEE0) if "\uff01" <= c <= "\uff5e" else c for c in cell)
    return "".join(narrow).translate(_UNDERSTOOD)


def typed(
    table: pd.DataFrame,
    delimiter: str | None,
    name: str,
    key: str | None,
    missing: Collection[str] | None,
) -> pd.DataFrame:
    """``delimiter`` is None for a workbook, and the column ``key`` holds ids."""
    cells = {
        column: {
            c: _figures(c)
            for c in table[column].unique()
            if not is_blank(c) and c not in (missing or ())
        }
        for column in table
        if column != key
    }
    if key is not None:
        table[key] = as_ids(table[key].mask(table[key].isin(missing or ()), ""))
    marks = {  # under which every value of a column is a number
        column: [m for m, number in _NUMBERS.items() if all(map(number.fullmatch, values.values()))]
        for column, values in cells.items()
        if not any(map(_CODE.fullmatch, values.values()))
        and (values or missing is None or set(table[column]) <= {"", *missing})
    }
    sure = {own[0] for own in marks.values() if len(own) == 1}
    # Text in a workbook may have been pasted from anywhere, so other columns prove nothing.
    usual = set() if delimiter is None else sure or ({"."} if delimiter != ";" else set())
    thousands = _thousands_mark(cells, marks, delimiter)
    for column, values in cells.items():
        if not (possible := marks.get(column)):
            _warn_if_kept_as_text(values, column, name)
            if len(values) <= min(50, len(table) - 1):  # categories, not free text
                columns.warn_if_respelt(values, column)
            words = _real_words(table[column], values, missing, f"{name}: in column {column!r}")
            table[column] = table[column].where(table[column].isin([*values, *words]))
            continue
        mark = possible[0]
        if len(possible) > 1 and (marked := sorted(filter(_AMBIGUOUS.fullmatch, values.values()))):
            signs = {cell[-4] for cell in marked}
            if signs not in (usual, {thousands}) or len(usual) > 1 or len(signs) > 1:
                raise DataError(
                    f"{name}: in column {column!r}, {marked[0]!r} could be a decimal or have a "
                    "thousands separator. Save the file with decimal points and no such separators."
                )
            mark = marked[0][-4] if signs == usual else ".,".replace(marked[0][-4], "")
        _warn_if_ambiguous(list(values.values()), mark, delimiter, f"{name}: in column {column!r}")
        plain = str.maketrans(mark, ".", ".,' ".replace(mark, ""))
        texts = {cell: figures.translate(plain) for cell, figures in values.items()}
        numbers = table[column].map({cell: float(text) for cell, text in texts.items()})
        whole = not numbers.hasnans and all(t.lstrip("+-").isdigit() for t in texts.values())
        table[column] = numbers.astype(int if whole and numbers.abs().max() < 2**53 else float)
    return table


def _thousands_mark(
    cells: dict[str, dict[str, str]], marks: dict[str, list[str]], delimiter: str | None
) -> str | None:
    """The point or comma that the table's unambiguous columns show to separate thousands."""
    sure = {column: own[0] for column, own in marks.items() if len(own) == 1}
    if len(decimal := set(sure.values())) != 1:
        return None
    other = ".,".replace(decimal.pop(), "")
    seen = any(other in cell for column in sure for cell in cells[column].values())
    return other if seen or other == delimiter else None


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
    censored = all(_BOUND.fullmatch(cells[cell]) for cell in odd)  # which models read as such
    if (decorated or decimals) and not censored:
        warn(
            f"{name}: column {column!r} was kept as text, because it holds {examples(odd, 3)}. "
            "To use it as numbers, write them plainly and name missing ones with missing=."
        )


def as_ids(column: pd.Series) -> pd.Series:
    """As typed. They become numbers only if each would be written back the same."""
    cells = column.unique()
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", cell) for cell in cells):
        return column.astype(int)
    if all(re.fullmatch(r"-?[0-9]{1,15}(\.[0-9]+)?", cell) for cell in cells):
        same = columns.labels(map(float, cells)) == cells
        return column.map(float) if same.all() else column
    return column


def as_floats(ids: pd.Series) -> pd.Series:
    """Ids that may have gaps become floats, if the others would all be written back the same."""
    cells = [cell for cell in ids.unique() if not is_blank(cell)]
    if not cells or not all(re.fullmatch(r"-?[0-9]{1,15}(\.[0-9]+)?", cell) for cell in cells):
        return ids
    numbers = list(map(float, cells))
    same = cells in (list(columns.labels(numbers)), list(map(str, numbers)))
    return ids.map(dict(zip(cells, numbers, strict=True))).astype(float) if same else ids


def _real_words(
    column: pd.Series, others: Collection[str], missing: Collection[str] | None, where: str
) -> list[str]:
    """Words such as NA that are categories in this column of text, not missing values."""
    words = [cell for cell in column.unique() if cell and is_blank(cell)]
    if not words or any(map(is_number, others)) or columns.truths(others):
        return []
    if missing is not None:
        return [word for word in words if word not in missing]
    words = [word for word in words if _resembles(word, others)]
    if words:
        warn(
            f"{where}, {words[0]!r} was read as a category, since it looks like "
            f"{examples(others, 2)}. Pass missing=[{words[0]!r}] if it marks missing values, or "
            "missing=[] to confirm."
        )
    return words


def _resembles(word: str, others: Iterable[str]) -> bool:
    """NA beside EU and AS, or Na beside Ca and Mg, but not NA beside clay, or beside M and F."""
    if word == "NA":
        codes = list(others)
        return any(len(c) == 2 for c in codes) and all(len(c) < 6 and c.isupper() for c in codes)
    return word in ("Na", "Nan") and all(other[0].isupper() for other in others)


def with_truths(table: pd.DataFrame, key: str | None) -> pd.DataFrame:
    """Columns of TRUE and FALSE, or of yes and no, as truth values."""
    for name in table:
        column = table[name]
        if name == key or pd.api.types.infer_dtype(column) != "string":
            continue
        if meanings := columns.truths(column.dropna().unique()):
            values = column.astype(object).map(meanings)
            table[name] = values.astype(float if values.hasnans else bool)
            words = {int(meaning): word for word, meaning in meanings.items()}
            table.attrs[columns.WORDS] = table.attrs.get(columns.WORDS, {}) | {name: words}
    return table

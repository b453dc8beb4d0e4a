"""Reading the bounds of censored values: from cells such as ``<5``, from words, or from columns."""

import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialbayes.data import columns, validation
from spatialbayes.data.rows import Rows
from spatialbayes.errors import DataError, examples, warn
from spatialbayes.numerics import Array

_NUMBER = r"[-+]?(?:inf|(?:\d[\d.,]*|[.,]\d+)(?:e[-+]?\d+)?)"
_CODE = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_LIMIT = re.compile(rf"(<=|>=|<|>|≤|≥)\s*({_NUMBER})")
_RANGE = re.compile(rf"({_NUMBER})\s*(?:-|to|\.\.)\s*({_NUMBER})")
_DASHES = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--")


def plain(option: Any) -> Any:
    """The option as data that can be saved, with the key "" for empty cells."""
    pair = isinstance(option, list | tuple) and [type(name) for name in option] == [str, str]
    if option is None or pair:
        return option
    if not isinstance(option, Mapping):
        raise DataError(
            "censored must give words' bounds, as in {'Suppressed': (0, 9)}, or name two columns "
            f"of bounds, as in ('low', 'high'), not {option!r}."
        )
    found = {}
    for word, ends in option.items():
        two = isinstance(ends, list | tuple) and len(ends) == 2
        if not two or not all(isinstance(end, Real | None) for end in ends):
            raise DataError(f"The bounds of {word!r} must be two numbers, as in (0, 9): {ends!r}.")
        key = "" if word is None else columns.labels([word])[0]
        found[key] = [None if end is None or np.isinf(end) else float(end) for end in ends]
    return found


def with_response(data: xr.Dataset, formula: str, option: Any) -> xr.Dataset:
    """Two columns of bounds need no third that holds the response, and a code may be -999."""
    left = str(formula).partition("~")[0].strip()
    name = re.sub(r"^(?:log|sqrt)\s*\((.*)\)$", r"\1", left).strip("` ")
    if isinstance(option, dict) and (own := columns.match(name, data.variables)):
        values = columns.mask_declared(data[own])
        coded = values.dtype.kind in "if" and float(values.min()) in _codes(option).values()
        if coded and columns.undeclared(values.values, own):  # as a number it passes for nodata
            texts = np.where(values.isnull(), "", values.values.astype(str)).astype(object)
            return data.assign({own: values.copy(data=texts)})
    if not isinstance(option, list) or not name or columns.match(name, data.variables):
        return data
    low, high = (columns.variable(data, own) for own in option)
    return data.assign({name: low.where(low == high)})


def bounds(rows: Rows, name: str, option: Any, counts: bool) -> Array:
    """(2, rows), ends included: equal for an exact value, and NaN for a missing one."""
    if isinstance(option, list):
        found = np.array([validation.numbers(_finite(rows, n), n, rows.names) for n in option])
        own = rows.column(name)
        if own.dtype.kind == "f":  # rows without bounds keep the response's value
            found = np.where(np.isnan(found).all(axis=0), own, found)
        elif (lost := np.isnan(found).all(axis=0) & ~columns.is_missing(own)).any():
            warn(
                f"{name!r} holds text, so only {examples(option)} are read, and {lost.sum()} "
                f"values without bounds count as missing: {rows.names(np.flatnonzero(lost))}. Put "
                "each exact value in both columns."
            )
        found = np.where(np.isnan(found) & ~np.isnan(found[::-1]), [[-np.inf], [np.inf]], found)
    else:
        found = _from_cells(rows, name, option or {}, counts)
    fault, remedy = "bounded below by more than above", "Put the lower bound first."
    validation.refuse(found[0] > found[1], name, fault, remedy, rows.names)
    return found


def as_text(found: Array) -> Array:
    """Cells that `bounds` reads back exactly."""
    cells = ["" if np.isnan(a) else f"{a!r} to {b!r}" for a, b in found.T.tolist()]
    return np.array(cells, object)


def _finite(rows: Rows, name: str) -> Array:
    values = rows.column(name)
    return np.where(np.isinf(values), np.nan, values) if values.dtype.kind == "f" else values


def _from_cells(rows: Rows, name: str, words: dict[str, Any], counts: bool) -> Array:
    cells = rows.column(name)
    empty, known = columns.is_missing(cells), {}
    for word, (low, high) in words.items():
        known[word.casefold()] = -np.inf if low is None else low, np.inf if high is None else high
    if cells.dtype.kind == "f":
        found = np.array([validation.numbers(cells, name, rows.names)] * 2)
    else:
        codes, distinct = pd.factorize(cells)
        texts = [text.translate(_DASHES).strip().casefold() for text in distinct]
        plain_texts = _with_points(texts, name, counts)
        ends = [known.get(t) or _parsed(p, counts) for t, p in zip(texts, plain_texts, strict=True)]
        if odd := [str(cell) for cell, own in zip(distinct, ends, strict=True) if own is None]:
            raise DataError(
                f"{name!r} holds text, such as {examples(odd, 3)}. Code it as numbers, or if a "
                f"word hides a value, give its bounds: censored={{{odd[0]!r}: (0, 9)}}."
            )
        found = np.array([*ends, (np.nan, np.nan)], float)[codes].T
    exact = np.where(found[0] == found[1], found[0], np.nan)
    for word, code in _codes(known).items():  # by value, since -1 may be written -1.00
        single = code if code.is_integer() else float(np.float32(code))
        found[:, np.isin(exact, [code, single])] = np.array(known[word])[:, None]
    found[:, empty] = np.array(known.get("", (np.nan, np.nan)))[:, None]
    if words and "" not in words and empty.any() and not (found[0] < found[1]).any():
        warn(
            f"No cell of {name!r} is censored as {examples(words)}, but {empty.sum()} are empty "
            "and count as missing. If those are the hidden values, give their bounds under the "
            'key None, or in a recipe "".'
        )
    return found


def _codes(words: Iterable[str]) -> dict[str, float]:
    """The words that are numbers."""
    return {word: float(word) for word in words if re.fullmatch(_CODE, word)}


def _with_points(texts: list[str], name: str, counts: bool) -> list[str]:
    """Without thousands separators, and with decimal points."""
    commas = [text for text in texts if re.search(r"\d,\d", text)]
    if _marks_decimals(",", commas):
        # A workbook's numbers have points, even where its limits were typed with commas.
        points = _marks_decimals(".", texts)
        doubtful = [text for text in texts if re.search(r"\d\.\d", text) and "," not in text]
        if doubtful and not points and not any(re.fullmatch(_NUMBER, text) for text in commas):
            warn(
                f"In {name!r}, {doubtful[0]!r} was read as having a thousands separator, because "
                f"of {commas[0]!r}. If that is wrong, write decimal points throughout."
            )
        return [re.sub(r"[\d.,]+", lambda n: _with_point(n[0], points), text) for text in texts]
    if commas and not counts and not any(re.search(r"\d\.\d", text) for text in texts):
        raise DataError(
            f"In {name!r}, {commas[0]!r} could be a decimal or have a thousands separator. Write "
            "the values with decimal points and no such separators."
        )
    dotted = [text for text in texts if re.search(r"\d\.\d", text)]
    whole = [text for text in texts if text.isdecimal() and (counts or len(text) == 3)]
    if dotted and whole and not commas and not _marks_decimals(".", texts):
        reading = "having a thousands separator" if counts else "a decimal"
        warn(
            f"In {name!r}, {dotted[0]!r} was read as {reading}. If that is wrong, write the "
            "values with no thousands separators, and counts with no decimals."
        )
        return [re.sub(r"(?<=\d)\.(?=\d)", "", text) for text in texts] if counts else texts
    return [text.replace(",", "") for text in texts]


def _marks_decimals(mark: str, texts: list[str]) -> bool:
    """Whether it stands somewhere that a thousands separator could not."""
    pattern = rf"(?<![\d.,])0?[{mark}]\d|\d{{4}}[{mark}]\d|\d[{mark}](?!\d{{3}}(?!\d))\d"
    return any(re.search(pattern, text) for text in texts)


def _with_point(number: str, points: bool) -> str:
    """Of a number among decimal commas, and perhaps decimal ``points`` too."""
    if points and number.rfind(".") > number.rfind(","):
        return number.replace(",", "")
    return number.replace(".", "").replace(",", ".")


def _parsed(text: str, counts: bool) -> tuple[float, float] | None:
    """Of counts, "<5" is at most 4."""
    text = re.sub(rf"^({_NUMBER})\s*\+$", r">=\1", text)
    try:
        if re.fullmatch(_NUMBER, text) and np.isfinite(float(text)):
            return float(text), float(text)
        if found := _RANGE.fullmatch(text):
            return float(found[1]), float(found[2])
        if found := _LIMIT.fullmatch(text):
            sign, value = found[1], float(found[2])
            if sign in ("<", "<=", "≤"):
                return -np.inf, np.ceil(value) - 1 if counts and sign == "<" else value
            above = np.floor(value) + 1 if counts else np.nextafter(value, np.inf)
            return above if sign == ">" else value, np.inf
    except ValueError:  # as in 1.2.3
        pass
    return None

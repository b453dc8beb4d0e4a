"""Dates from text, in the orders and spellings that people use."""

import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from spatialbayes.errors import DataError, examples, warn
from spatialbayes.numerics import Array

_NUMERIC = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})((?:[ T,].*)?)")
_SEASON = re.compile(r"(\d{4})[-/. ](\d{2})")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NAMED = re.compile(rf"(?i)(?=.*{_MONTH}).*(?<!\d)\d{{4}}(?!\d).*")
_NAMED_SHORT = re.compile(rf"(?i)(\d{{1,2}}[- ]{_MONTH}[- ])(\d{{2}})((?: .*)?)")


def parse(values: Array, name: str, day_first: bool | None) -> Array:
    """Instants in UTC; a time without a zone stays as written."""
    codes, texts = pd.factorize(values)
    dates = pd.to_datetime(pd.Series(texts), format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans:
        clear = _spelt_out(list(texts), list(dates.notna()), name, day_first)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # what pandas doubts is NaT, and refused below
            dates = pd.to_datetime(pd.Series(clear), format="mixed", errors="coerce", utc=True)
    if dates.hasnans:
        raise DataError(
            f"{name!r} holds {examples(texts[dates.isna()], 3)}, which cannot be read as dates. "
            "Write them as 2006-07-31, or convert them with pd.to_datetime."
        )
    warn_if_seasons(texts, name)
    return np.asarray(dates.dt.tz_localize(None))[codes]


def warn_if_seasons(texts: Iterable[Any], name: str) -> None:
    """2001-02 is a valid month, but several that each name the next year are hardly months."""
    found = [_SEASON.fullmatch(text) for text in sorted({str(text).strip() for text in texts})]
    seasons = [own[0] for own in found if own and (int(own[1]) + 1) % 100 == int(own[2])]
    if len(seasons) > max(1, len(found) / 2):
        warn(
            f"In {name!r}, {examples(seasons, 3)} look like seasons that span two years, but were "
            "read as months. Give each season's first year as a number, or add a day to months."
        )


def _spelt_out(texts: list[str], iso: list[bool], name: str, day_first: bool | None) -> list[str]:
    """Each date in a form that has one reading, or else empty."""
    numeric = {text: found for text in texts if (found := _NUMERIC.fullmatch(text))}
    if numeric and day_first is None:
        day_first = _day_comes_first(list(numeric.values()), name)
    clear, short = [], []
    for text, readable in zip(texts, iso, strict=True):
        if found := numeric.get(text):
            day, month = (found[1], found[3]) if day_first else (found[3], found[1])
            short += [text] * (len(found[4]) == 2)
            date = f"{_year(found[4])}-{month:0>2}-{day:0>2}{found[5].lstrip(',')}"
            clear.append(date if int(month) <= 12 else "")
        elif found := _NAMED_SHORT.fullmatch(text):
            short.append(text)
            clear.append(f"{found[1]}{_year(found[2])}{found[3]}")
        else:
            clear.append(text if readable or _NAMED.fullmatch(text) else "")
    if short:
        warn(
            f"In {name!r}, the last two digits of dates such as {short[0]!r} were read as a year "
            "from 1969 to 2068. Write years in full to settle it."
        )
    return clear


def _year(digits: str) -> str:
    return digits if len(digits) == 4 else ("19" if int(digits) > 68 else "20") + digits


def _day_comes_first(dates: list[re.Match[str]], name: str) -> bool:
    first, second = ([date[0] for date in dates if int(date[k]) > 12] for k in (1, 3))
    if first and second:
        raise DataError(
            f"{name!r} holds both {first[0]!r} and {second[0]!r}, so day and month come in no one "
            "order. Write dates as 2006-07-31."
        )
    if first or second:
        return bool(first)
    raise DataError(
        f"{name!r} holds dates such as {dates[0][0]!r}, in which day and month are ambiguous. "
        "Pass day_first=True or day_first=False, or write dates as 2006-07-31."
    )

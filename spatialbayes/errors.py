"""The library's exceptions and warnings, and the phrases their messages share."""

import difflib
import math
import warnings
from collections.abc import Iterable
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import Any


class DataError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """The input was usable, but something in it was converted, repaired or left out."""


class FitWarning(UserWarning):
    """The sampler or an approximation failed a check, so results may be wrong."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    warnings.warn(message, category, skip_file_prefixes=(str(Path(__file__).parent),))


def examples(values: Iterable[Any], most: int = 5) -> str:
    """List the first few offenders."""
    first = list(islice(values, most + 1))
    shown = [repr(str(value)) if isinstance(value, str) else str(value) for value in first[:most]]
    return ", ".join(shown) + (" and more" if len(first) > most else "")


def suggest(name: object, known: Iterable[Any]) -> str:
    """Point to the nearest known name and list the others."""
    names = [str(item) for item in known]
    close = [item for item in names if item.casefold() == str(name).casefold()]
    close = close or difflib.get_close_matches(str(name), names, n=1, cutoff=0.5)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return f"{hint}Choose from: {examples(names, 30) or 'nothing'}."


def choose[T](option: str, value: T, allowed: Iterable[Any]) -> T:
    """Return ``value`` if it is one of the option's allowed values."""
    choices = list(allowed)
    if value not in choices:
        raise DataError(f"Unknown {option} {value!r}. {suggest(value, choices)}")
    return value


def whole_number(option: str, value: Any, least: int = 1) -> int:
    """Return ``value`` as an int if it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise DataError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive(option: str, value: Any) -> float:
    """Return ``value`` as a float if it is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise DataError(f"{option} must be a positive number, not {value!r}.")
    return float(value)

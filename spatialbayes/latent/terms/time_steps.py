"""The evenly spaced times of a field."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialbayes.data.geometry.cells import Axis
from spatialbayes.data.rows import Rows
from spatialbayes.errors import DataError, examples, warn
from spatialbayes.numerics import Array

FURTHEST = 200  # steps
_UNITS: dict[str, Callable[[int], pd.DateOffset]] = {
    "month end": lambda n: pd.DateOffset(months=n, day=31),
    "month": lambda n: pd.DateOffset(months=n),
    "day": lambda n: pd.DateOffset(days=n),
}


@dataclass(frozen=True)
class Times:
    """Dates are numbered from the ``first``, in the ``unit`` that spaces them evenly."""

    name: str
    axis: Axis
    first: pd.Timestamp | None = None
    unit: str = ""

    @classmethod
    def of(cls, rows: Rows, name: str) -> "Times":
        values = rows.times(name)
        if values.dtype.kind == "O":
            raise DataError(f"{name!r} holds text. Number the times, for example by year.")
        if len(distinct := np.unique(values)) < 2:
            raise DataError(f"{name!r} has a single time. Leave out time=.")
        if values.dtype.kind != "M":
            return cls(name, _axis(distinct, name))
        dates = pd.DatetimeIndex(distinct)
        for unit in _UNITS:
            if not np.isnan(numbers := _counted(dates, dates[0], unit)).any():
                with suppress(DataError):
                    return cls(name, _axis(numbers, name), dates[0], unit)
                break
        raise DataError(
            f"The dates in {name!r} ({examples(dates.astype(str))}) are not evenly spaced. Give "
            f"time= the period of each, as in data.assign(year=data[{name!r}].dt.year)."
        )

    @property
    def span(self) -> int:
        return self.axis.span

    @property
    def interval(self) -> str:
        unit = self.unit.removesuffix(" end") + "s" * bool(self.unit and self.axis.step > 1)
        return f"{self.axis.step:g} {unit}".strip()

    def at(self, steps: Array) -> Array:
        numbers = self.axis.start + self.axis.step * steps
        if self.first is None:
            return np.asarray(numbers)
        return pd.DatetimeIndex([self.first + _UNITS[self.unit](int(n)) for n in numbers]).values

    def steps(self, rows: Rows) -> Array:
        """Each row's whole number of steps from the first fitted time, which may be negative."""
        values, dated = rows.times(self.name), self.first is not None
        if values.dtype.kind != ("M" if dated else "f"):
            kind = "dates (np.datetime64)" if dated else "numbers"
            raise DataError(f"{self.name!r} must hold {kind}, as in the fit. Convert it.")
        distinct, which = np.unique(values, return_inverse=True)
        numbers, start = distinct, f"{self.axis.start:g}"
        if self.first is not None:
            dates, start = pd.DatetimeIndex(distinct), str(self.first).removesuffix(" 00:00:00")
            numbers, distinct = _counted(dates, self.first, self.unit), np.array(dates.astype(str))
        steps = (numbers - self.axis.start) / self.axis.step
        whole = np.round(steps)
        near = (whole >= -FURTHEST) & (whole <= self.span + FURTHEST)
        if (odd := ~near | (np.abs(steps - whole) > 0.02)).any():
            raise DataError(
                f"The fit's {self.name!r} runs from {start} in steps of {self.interval}, and can "
                f"be predicted at whole steps up to {FURTHEST} beyond its ends: not at "
                f"{examples(distinct[odd].tolist())}. Check that column."
            )
        return np.asarray(whole.astype(int)[which])


def _counted(dates: pd.DatetimeIndex, first: pd.Timestamp, unit: str) -> Array:
    """Whole units since the first date, or NaN."""
    months = 12 * (dates.year - first.year) + dates.month - first.month
    numbers = np.array((dates - first).days if unit == "day" else months, float)
    exact = [first + _UNITS[unit](int(n)) == date for n, date in zip(numbers, dates, strict=True)]
    return np.where(exact, numbers, np.nan)


def _axis(distinct: Array, name: str) -> Axis:
    try:
        if np.any(distinct % 1):
            return Axis.of(distinct, name)
        offsets = (distinct - distinct[0]).astype(int)
        steps = Axis(distinct[0], float(np.gcd.reduce(offsets)), offsets // np.gcd.reduce(offsets))
    except DataError as error:
        raise DataError(
            f"The times in {name!r} ({examples(distinct.tolist())}) are not whole steps apart, "
            "as an AR(1) needs. Number them 1, 2, 3 and so on; gaps are allowed."
        ) from error
    if steps.span > 5 * len(distinct):
        raise DataError(
            f"The {len(distinct)} times in {name!r} span {steps.span} steps, nearly all empty. "
            "Count them in even steps, such as months since the start rather than 202101."
        )
    if np.diff(steps.position).max() > 20:
        warn(f"{name!r} skips {np.diff(steps.position).max()} steps. Check that it counts evenly.")
    return steps


def stream(effect: str, step: int) -> np.random.Generator:
    """The random numbers of an effect at a time without data, which every prediction shares."""
    return np.random.default_rng([zlib.crc32(effect.encode()), step + FURTHEST])

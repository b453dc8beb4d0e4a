"""The formula term ``offset()``: a known part of the linear predictor."""

from collections.abc import Mapping

import numpy as np

from spatialbayes.data import validation
from spatialbayes.data.rows import Rows
from spatialbayes.errors import DataError
from spatialbayes.formula import syntax
from spatialbayes.formula.syntax import Formula
from spatialbayes.numerics import Array


def as_exposure(formula: Formula) -> str | None:
    """The column, if the whole offset is the logarithm of one."""
    names = formula.offset_columns
    return names[0] if names and formula.offsets == [f"log({formula.alias(names[0])})"] else None


def label(formula: Formula) -> str:
    return formula.restore(" + ".join(formula.offsets))


def total(formula: Formula, rows: Rows) -> Array:
    """The sum of the formula's offsets, at rows that have all their columns."""
    table = {name: rows.column(name) for name in formula.offset_columns if len(rows)}
    return of_table(formula, table, len(rows), rows.names)


def of_table(
    formula: Formula, table: Mapping[str, Array], count: int, namer: validation.Namer
) -> Array:
    if not count:
        return np.zeros(0)
    name = f"offset({label(formula)})"
    table = {n: validation.numbers(table[n], n, namer) for n in formula.offset_columns}
    values = np.zeros(count)
    try:
        with np.errstate(all="ignore"):
            for expression in formula.offsets:
                values += syntax.evaluate(expression, formula.aliased(table))
    except (ArithmeticError, NameError, TypeError, ValueError) as error:
        raise DataError(f"{name} fails on these data: {error}") from error
    remedy = "Correct the values, or set them to NaN to leave those rows out."
    validation.refuse(~np.isfinite(values), name, "infinite or undefined", remedy, namer)
    return values

"""What a model hands over to be predicted: posterior draws for a few units at a time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from spatialbayes.data.cells import Cells
from spatialbayes.data.lattice import Lattice
from spatialbayes.data.rows import Rows
from spatialbayes.errors import warn
from spatialbayes.numerics import Array
from spatialbayes.parts.families import Family

type Draws = Mapping[str, Array]  # by variable, with the draws along the first axis

_CHUNK = 2_000_000  # draws times units held at once


@dataclass(frozen=True)
class Block:
    """Arrays of shape (draws, units): the linear predictor, and a new observation's moments."""

    link: Array
    mean: Array
    variance: Array
    draw: Callable[[int, np.random.Generator], Array]  # one unit's new observation, by draw


@dataclass(frozen=True)
class Surface:
    rows: Rows
    label: str
    block: Callable[[slice], Block]
    # Chosen draws of all units at once, where they are dependent even given the parameters.
    joint: Callable[[Array, np.random.Generator], Array] | None = None


@dataclass(frozen=True)
class Curve:
    """A fitted function as (draws, x), with ``points`` that estimate it without its form."""

    x_label: str
    y_label: str
    x: Array
    values: Array
    points: tuple[Array, Array]
    logarithmic: bool


def chunks(surface: Surface, draws: Draws) -> list[slice]:
    width = max(1, _CHUNK // len(next(iter(draws.values()))))
    return [slice(start, start + width) for start in range(0, len(surface.rows), width)]


def response_surface(
    rows: Rows,
    label: str,
    link: Callable[[slice], Array],
    family: Family,
    size: Array,
    draws: Draws,
) -> Surface:
    shape = family.shape(draws)

    def block(units: slice) -> Block:
        predictor, own = link(units), size[units]
        mean, variance = family.moments(predictor, own, shape[..., None])
        return Block(
            predictor,
            mean,
            variance,
            lambda i, rng: family.draw(rng, predictor[:, i], own[i], shape),
        )

    return Surface(rows, label, block)


def latent_surface(rows: Rows, label: str, fields: Sequence[Array], node: Array) -> Surface:
    """The sum of some fields, which has no observation noise."""

    def block(units: slice) -> Block:
        values = np.sum([take(field, node[units]) for field in fields], axis=0)
        return Block(values, values, np.zeros(values.shape), lambda i, _: values[:, i])

    return Surface(rows, label, block)


def take(field: Array, node: Array) -> Array:
    """Draws of a field at some nodes, in double precision."""
    return np.asarray(field.reshape(len(field), -1)[:, node], dtype=float)


def thinned(draws: Draws, most: int) -> Draws:
    """At most this many of the draws, evenly spaced."""
    count = len(next(iter(draws.values())))
    keep = np.linspace(0, count - 1, min(most, count)).astype(int)
    return {name: values[keep] for name, values in draws.items()}


def within(rows: Rows, node: Array, fitted: xr.Dataset) -> tuple[Rows, Array]:
    """The rows that lie on a node of the fit, with a warning if new data reach beyond them."""
    if rows.data is not fitted and (outside := node < 0).any():
        warn(
            f"{outside.sum()} of {len(rows)} {rows.noun} lie outside what was fitted and are "
            f"predicted as NaN, such as {rows.names(np.flatnonzero(outside))}. To predict them, "
            "include them in the fit with a missing response."
        )
    return rows.keep(node >= 0), node[node >= 0]


def on_pixels(rows: Rows, fitted: Lattice) -> tuple[Rows, Array]:
    """Like ``within``, but the fitted grid's own cells outside the areas are no surprise."""
    if Cells.of(fitted.data).holds(rows.data):
        rows = rows.keep(
            (rows.nodes(fitted) >= 0)
            | (Cells.of(fitted.data).find(rows.data).ravel()[rows.index] < 0)
        )
    return within(rows, rows.nodes(fitted), fitted.data)

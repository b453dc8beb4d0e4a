"""What a model hands over to be predicted: posterior draws for a few units at a time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import xarray as xr
from scipy import special, stats

from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.geometry.lattice import Lattice
from spatialbayes.data.rows import Rows
from spatialbayes.errors import warn
from spatialbayes.numerics import Array

type Units = slice | Array
type Draws = Mapping[str, Array]  # by variable, with the draws along the first axis

SCALES = ("observation", "expected", "link")
_CHUNK = 2_000_000  # draws times units held at once


@dataclass(frozen=True)
class Intervals:
    """By draw: the log probability of (2, units) bounds, and one unit's value within its own."""

    log_probability: Callable[[Array, Array], Array]
    draw_inside: Callable[[int, Array, np.random.Generator], Array]


@dataclass(frozen=True)
class Block:
    """Arrays of shape (draws, units): the linear predictor, and a new observation's moments."""

    link: Array
    mean: Array
    variance: Array
    draw: Callable[[int, np.random.Generator], Array]  # one unit's new observation, by draw
    expected: Array | None = None  # where `mean` has a latent field integrated out
    density: Callable[[Array], Array] | None = None  # where an observation is not normal
    from_normals: Callable[[slice, Array], Array] | None = None  # where it is a function of one
    intervals: Intervals | None = None  # where values may be censored

    def log_density(self, y: Array) -> Array:
        """Of a new observation, by draw."""
        if self.density is not None:
            return self.density(y)
        return np.asarray(stats.norm.logpdf(y, self.mean, np.sqrt(self.variance)))

    def at_normals(self, part: slice, normals: Array) -> Array:
        """New observations of some units, from one standard normal deviate for each draw."""
        if self.from_normals is not None:
            return self.from_normals(part, normals)
        return np.asarray(self.mean[:, part] + np.sqrt(self.variance[:, part]) * normals[:, None])

    @classmethod
    def certain(cls, values: Array) -> "Block":
        """Of something that has no observation noise."""
        return cls(values, values, np.zeros(values.shape), lambda i, _: values[:, i])

    def on(self, scale: str) -> Array:
        if scale == "expected" and self.expected is not None:
            return self.expected
        return self.link if scale == "link" else self.mean


type Joint = Callable[[Array, np.random.Generator], Array]


@dataclass(frozen=True)
class Parts:
    """The amounts that make up some cells, each spread evenly over a cell's part in a polygon."""

    data: xr.Dataset  # the grid, whose CRS the shapes have
    cell: Array  # each part's flat position in it
    polygon: Array  # each part's position in `shapes`
    shapes: Array
    joint: Mapping[str, Joint]  # by scale, "observation" or "expected": chosen draws of all parts


@dataclass(frozen=True)
class Surface:
    rows: Rows
    label: str
    block: Callable[[Units], Block]
    # By scale: chosen draws of all units at once, where they are dependent even given a draw.
    joint: Mapping[str, Joint] = field(default_factory=dict)
    parts: Callable[[], Parts] | None = None  # where borders within a cell matter to totals


@dataclass(frozen=True)
class Curve:
    """A fitted function as (draws, x), perhaps with ``points`` that estimate it without its form.

    Where x is text, it names categories.
    """

    x_label: str
    y_label: str
    x: Array
    values: Array
    points: tuple[Array, Array] | None = None
    points_label: str = ""
    logarithmic: bool = False


@cache
def common_normals(count: int, stream: int = 0) -> Array:
    """One per draw, the same for every unit, and spread evenly to keep Monte Carlo error small."""
    values = special.ndtri((np.arange(count) + 0.5) / count)
    return np.random.default_rng([stream, 3]).permutation(values / (values.std() or 1.0))


def draw_count(draws: Draws) -> int:
    return len(next(iter(draws.values())))


def chunks(surface: Surface, draws: Draws) -> list[slice]:
    width = max(1, _CHUNK // draw_count(draws))
    return [slice(start, start + width) for start in range(0, len(surface.rows), width)]


def kept_draws(values: Callable[[Units], Array], size: int, keep: Array) -> Array:
    """Some draws of all units, without holding every draw of them at once."""
    return np.hstack([values(slice(start, start + 500))[keep] for start in range(0, size, 500)])


def latent_surface(rows: Rows, label: str, values: Array, node: Array) -> Surface:
    """The draws of a field, which has no observation noise."""
    return Surface(rows, label, lambda units: Block.certain(take(values, node[units])))


def take(values: Array, node: Array) -> Array:
    """Draws of a field at some nodes, in double precision."""
    return np.asarray(values.reshape(len(values), -1)[:, node], dtype=float)


def thinned(draws: Draws, most: int) -> Draws:
    """At most this many of the draws, evenly spaced."""
    count = draw_count(draws)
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
    if (grid := Cells.of(fitted.data)).holds(rows.data):
        beyond = grid.find(rows.data).ravel()[rows.index] < 0
        rows = rows.keep((rows.nodes(fitted) >= 0) | beyond)
    return within(rows, rows.nodes(fitted), fitted.data)

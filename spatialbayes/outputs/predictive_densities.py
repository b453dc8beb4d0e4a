"""What a model hands over to be scored: each observation's density given all the others."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from spatialbayes.data.rows import Rows
from spatialbayes.formula.response_transforms import Transform
from spatialbayes.numerics import Array
from spatialbayes.outputs.surfaces import Block, Surface

CHUNK = 200_000  # draws times units, which stay in the processor's cache


@dataclass(frozen=True)
class Scored:
    """The observed rows of a response, and the target that predicts them."""

    target: str
    column: str
    rows: Rows
    transform: Transform | None = None  # under which the response is normal
    prefix: str = ""  # of the names of its `noise_sd` and `trend`, among several responses
    values: Array | None = None  # in place of the column's, with a stand-in for a censored one
    bounds: Array | None = None  # (2, rows), or NaN for an exact value

    @property
    def y(self) -> Array:
        return self.rows.column(self.column) if self.values is None else self.values

    @property
    def ends(self) -> Array:
        """Of every value, exact or not."""
        return np.where(self.censored, np.nan if self.bounds is None else self.bounds, [self.y] * 2)

    @property
    def censored(self) -> Array:
        return np.zeros(len(self.rows), bool) if self.bounds is None else ~np.isnan(self.bounds[0])

    def keep(self, which: Array) -> "Scored":
        bounds = None if self.bounds is None else self.bounds[:, which]
        return replace(self, rows=self.rows.keep(which), values=self.y[which], bounds=bounds)

    def log_density(self, block: Block) -> Array:
        """By draw, given the prediction of all these rows."""
        found = block.log_density(self.y)
        if (censored := self.censored).any():
            assert block.intervals is not None
            ends = self.ends[:, censored]
            found[:, censored] = block.intervals.log_probability(np.flatnonzero(censored), ends)
        return found

    def modelled(self, values: Array) -> Array:
        """Values of the response, on the scale of the model."""
        return self.transform.forward(values) if self.transform else values

    def blocks(self, surface: Surface) -> Callable[[Array], Block]:
        """The surface of the fitted data, indexed by these rows."""
        position = np.searchsorted(surface.rows.index, self.rows.index)
        assert np.array_equal(surface.rows.index[position], self.rows.index)
        return lambda units: surface.block(position[units])


@dataclass(frozen=True)
class Conditional:
    """Some observations, counted through all responses. Arrays are (draws, units)."""

    units: Array
    log_density: Array
    replicate: Callable[[np.random.Generator], Array]  # a draw from that density
    error: float = 0.0  # of any quadrature in it

    def of(self, which: Array, shift: int) -> "Conditional":
        """Some of its units, renumbered."""
        if which.all():
            return replace(self, units=self.units + shift)
        units, density = self.units[which] + shift, self.log_density[:, which]
        return Conditional(units, density, lambda rng: self.replicate(rng)[:, which], self.error)

    @classmethod
    def normal(cls, units: Array, y: Array, mean: Array, variance: Array) -> "Conditional":
        sd = np.sqrt(variance)
        return cls(units, stats.norm.logpdf(y, mean, sd), lambda rng: rng.normal(mean, sd))


@dataclass(frozen=True)
class Composite:
    """A maximised log pseudolikelihood by tile. Scores are comparable if ``basis`` is the same."""

    terms: Array
    penalty: float
    basis: Array
    estimates: dict[str, float]


def batches(count: int, draws: int) -> list[Array]:
    return np.array_split(np.arange(count), min(count, -(-count * draws // CHUNK))) if count else []

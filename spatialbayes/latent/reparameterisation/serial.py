"""Coordinates for innovations of which each observation sees only a few.

A survey's data are patchy in space, which no scaling of Fourier modes can follow. Here each
observation shrinks its own direction, and those directions follow the hyperparameters.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp

from spatialbayes.backend import ops
from spatialbayes.backend.distributions import StandardNormal
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared, table
from spatialbayes.latent.pilot import Pilot
from spatialbayes.latent.regression import Regression
from spatialbayes.latent.reparameterisation.fields import Reparameterisation
from spatialbayes.latent.reparameterisation.information import precision_gain
from spatialbayes.latent.reparameterisation.roots import Root, split
from spatialbayes.latent.reparameterisation.time_totals import rotated, rotations
from spatialbayes.latent.terms.lattice_field import LatticeField
from spatialbayes.numerics import Array, serial_root
from spatialbayes.numerics.gmrf.matern_lattice import MaternLattice
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.gmrf.time_series import OverTime
from spatialbayes.parameters.priors import UNIT

_LEAST_ROWS, _MOST_WORK = 1000, 4e9  # the latter is rows times innovations
_ROWS_PER_FREEDOM = 20  # with more, the data are even enough for Fourier modes
_MOST_DOUBT = 0.25  # the posterior sd of a log scale
_PRECISE = 8.0  # the data's precision over the prior's, from which every entry allowed is worth it
_THRESHOLD = 1e-3  # an entry's least square, times the rows per degree of freedom
_PER_INNOVATION, _PER_ROW = 50, 120  # entries that would make a gradient about eight times as dear

_backward = ops.Kernel(serial_root.apply_transposed, (1, 1))
_apply = ops.Kernel(
    serial_root.apply,
    (1, 1, 1, 1),
    lambda x, out, by: _backward(by[0], by[1], out[0], out[2], out[3], *x[1:]),
    public=2,
)
_solve = ops.Kernel(serial_root.solve, (1,))


@dataclass(frozen=True)
class SerialRoot:
    """``values`` has a row for the pilot, and one for the change in each nudged pilot."""

    values: Array
    pattern: serial_root.Pattern

    @classmethod
    def of(cls, regression: Regression) -> "SerialRoot | None":
        """None where it would not pay."""
        pilot, (count, size) = regression.pilot, regression.pilot.loading.shape
        lattice = any(isinstance(term, LatticeField) for term in regression.terms)
        if not lattice or len(regression.members) > 1 or any(e.follows for e in regression.effects):
            return None
        if regression.family.heavy_tails:  # then a row's weight follows its residual
            return None
        if count < _LEAST_ROWS or count * size > _MOST_WORK or not _well_known(regression):
            return None
        covariance: Any = pilot.covariance
        probes = np.random.default_rng(0).standard_normal((4, count))
        freedom = np.sum(probes * covariance.seen(covariance.innovations(probes))) / len(probes)
        if count > _ROWS_PER_FREEDOM * freedom:
            return None
        order, most = _order(regression), _PER_INNOVATION * size + _PER_ROW * count
        rows, least = partial(_rows, regression, order), _THRESHOLD * freedom / count
        if (found := serial_root.build(rows(pilot), (count, size), least, most)) is None:
            return None
        values, pattern = found
        # Weak data mix well without this root, so for them it must be cheap.
        if len(values) > most * (np.sum(values**2) / freedom - 1.0) / _PRECISE:
            return None
        changes = [serial_root.refill(rows(own), pattern) - values for own in pilot.nudged]
        return cls(np.array([values, *changes]), pattern._replace(indptr=np.unique(pattern.indptr)))


def _well_known(regression: Regression) -> bool:
    """Whether the scales stay near enough to the pilot's for the root to follow them linearly."""
    information = regression.pilot.information
    assert information is not None
    names = regression.hyperparameter_names
    scales = [p.limits != UNIT for p in regression.hyperparameters for _ in range(p.start.size)]
    slopes, values = np.diag(np.array(scales, float)), regression.pilot.values
    for own in _autoregressions(regression):
        # Either part may be in doubt, since the root follows the `_features` of their sum.
        (lasting, changing, rho), at = (values[name] for name in own), [*map(names.index, own)]
        share = changing**2 / (lasting**2 + changing**2)
        slopes[np.ix_(at[:2], at)] = [[1.0 - share, share, 0.0], [0.0, 1.0, -rho / 2]]
    return bool(np.all(np.diag(slopes @ np.linalg.solve(information, slopes.T)) < _MOST_DOUBT**2))


def _autoregressions(regression: Regression) -> list[list[Any]]:
    """For each AR(1), the names of the lasting sd, the changing sd and the correlation."""
    return [
        [*(effect.sd for effect in term.effects), term.changing.correlation]
        for term in regression.terms
        if isinstance(term, LatticeField) and term.time and term.time[1] == "ar1"
    ]


def _order(regression: Regression) -> Array:
    """Time by time, which keeps one layer in the cache.

    In each the most telling rows go first, so that little is left for the others to shrink.
    """
    fields = [term for term in regression.terms if isinstance(term, LatticeField)]
    return np.lexsort((-regression.pilot.weight, fields[0].layers(regression.observed)))


def _rows(regression: Regression, order: Array, pilot: Pilot) -> Iterator[Array]:
    """From local innovations to the predictors in units of the data's sds, by batches of rows."""
    fields, values = list[Any](effect.field for effect in regression.effects), pilot.values
    loading = sp.csr_array(sp.diags_array(np.sqrt(pilot.weight)) @ pilot.loading)[order]
    ends = pairwise(np.cumsum([0, *regression.effect_sizes]))
    parts = [loading[:, slice(*own)] * f.sd(values) for f, own in zip(fields, ends, strict=True)]
    turns, maps = rotations(regression, values, serial=True), [_local(f, values) for f in fields]
    for start in range(0, len(order), serial_root.LANES):
        batch = [part[start : start + serial_root.LANES] for part in parts]
        found = [local(own).ravel() for local, own in zip(maps, batch, strict=True)]
        # A rotation treats all nodes alike, so the lanes can pass for more nodes.
        yield np.concatenate(rotated(turns, found)).reshape(loading.shape[1], -1)


def _local(field: Any, values: Values) -> Callable[[sp.csr_array], Array]:
    """From loadings to (innovations, rows). A lattice's are local at nodes, not in modes."""

    def in_space(own: Any, loading: sp.csr_array) -> Array:
        found = own.colour(values, loading.toarray(), True)
        found = own.from_modes(found) if isinstance(own, MaternLattice) else found
        return np.asarray(found.T, np.float32, order="C")

    if not isinstance(field, OverTime):
        return partial(in_space, field)
    in_time = field.root(values).astype(np.float32)
    in_time[np.abs(in_time) < 1e-6] = 0.0  # tiny products are slow

    def over_time(loading: sp.csr_array) -> Array:
        entries, shape = loading.tocoo(), (loading.shape[0], field.space.size)
        layer = np.zeros(shape[0], int)
        layer[entries.row] = entries.col // shape[1]  # each row lies in one
        folded = sp.csr_array((entries.data, (entries.row, entries.col % shape[1])), shape)
        return np.asarray(in_time[layer].T.copy()[:, None] * in_space(field.space, folded))

    return over_time


class SerialCoordinates:
    """Like `Shrinkage`. The scales are well known, so the mean needs none."""

    def __init__(self, sampled: Reparameterisation, root: SerialRoot) -> None:
        self.sampled, self.root = sampled, root
        self.turns = rotations(sampled.regression, sampled.values, pt, serial=True)

    def means(self) -> list[Array]:
        return [own.latent for own in self.sampled.pilot.nudged]

    def add(self, name: str, mean: Tensor, roots: Sequence[Root]) -> Tensor:
        sizes = self.sampled.regression.effect_sizes
        return _Innovations(self.root, roots, sizes).add(name, [mean, self._vectors()], None)

    def _vectors(self) -> Tensor:
        """At the sampler's hyperparameters, as a linear function of their `_features`."""
        regression, pilot, values = self.sampled.regression, self.sampled.pilot, self.sampled.values
        then = np.array(_features(regression, pilot.values, np.zeros(len(pilot.nudged))))
        units = zip(pilot.nudged, np.eye(len(then)), strict=True)
        ahead = np.array([_features(regression, own.values, unit) for own, unit in units]) - then
        now = pt.stack(_features(regression, values, self.sampled.progress)) - shared(then)
        weights = pt.concatenate([np.ones(1), ops.combine(now, shared(np.linalg.pinv(ahead)))])
        if regression.family.noise is None:
            weights = weights * precision_gain(regression, 0, values) ** 0.5
        return ops.combine(weights, table(self.root.values))


def _features(regression: Regression, values: Values, progress: Any) -> list[Any]:
    """One for each hyperparameter, chosen so that those which matter are well known."""
    found = {effect.sd: values[effect.sd] for effect in regression.effects if effect.sd}
    if noise := regression.family.noise:
        found[noise] = 1.0 / values[noise]
    for lasting, changing, rho in _autoregressions(regression):
        # The data fix the sum's sd and its semivariograms in time, and hardly its parts.
        whole = values[lasting] ** 2 + values[changing] ** 2
        near, far = (values[changing] ** 2 * (1.0 - values[rho] ** lag) for lag in (1, 3))
        found |= {lasting: whole**0.5, changing: near**0.5, rho: far**0.5}
    names = regression.hyperparameter_names
    return [found.get(name, own) for name, own in zip(names, progress, strict=True)]


class _Innovations(StandardNormal):
    """Its inputs are the mean and the root's vectors."""

    def __init__(self, root: SerialRoot, roots: Sequence[Root], sizes: Array) -> None:
        super().__init__(int(sizes.sum()))
        self.pattern, self.roots, self.sizes = [*map(table, root.pattern)], roots, sizes

    def _swapped(self, w: Tensor) -> Tensor:
        pairs = zip(self.roots, split(w, self.sizes), strict=True)
        return pt.concatenate([root.local(own) for root, own in pairs])

    def from_coordinates(self, z: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        away, volume = _apply(z, inputs[1], *self.pattern)[:2]
        return inputs[0] + self._swapped(away), volume[0]

    def to_coordinates(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return _solve(self._swapped(value - inputs[0]), inputs[1], *self.pattern)

"""Gaussian random effects as PyMC variables, sampled in coordinates that a pilot chose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp

from spatialbayes.backend import ops
from spatialbayes.backend.distributions import GuidedDistribution
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.numerics import Array, graphs
from spatialbayes.numerics.gmrf.coordinates import Coordinates, choose, contrast
from spatialbayes.numerics.gmrf.precision import Gmrf, Values


@dataclass(frozen=True)
class Effect:
    """A labelled Gaussian field. Each row takes one ``node`` of it, times a ``loading``.

    Both have a second axis if a row takes several. ``follows`` names earlier effects, and the
    slopes on their innovations; ``field`` is then the distribution of what is left.
    """

    name: str
    coords: dict[str, Any]  # by dimension, in order
    field: Gmrf
    node: Array
    loading: Array | None = None  # 1, if None
    sd: str = ""  # the name of its scale, if it can be correlated with others
    follows: tuple[tuple[str, str], ...] = ()
    parts: tuple[str, ...] = ()  # the names of BYM2's two, if it is their total and they are kept

    def loadings(self, rows: Array) -> sp.csr_array:
        """The matrix from the field to these rows."""
        return graphs.loadings(self.node[rows], self.on(rows), self.field.size)

    def at(self, values: Tensor, rows: Array) -> Tensor:
        """The same as a map of tensors."""
        own = ops.gather(values, self.node[rows].ravel(), self.field.size)
        if self.node.ndim > 1:
            return ops.row_sums(own, shared(self.on(rows)))
        return own if self.loading is None else own * shared(self.on(rows))

    def on(self, rows: Array | slice) -> Array:
        return np.ones(self.node[rows].shape) if self.loading is None else self.loading[rows]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.coords.values())

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        """Its innovation."""
        return self.field.draw(self.field.weights(values), rng, 1).reshape(self.shape)

    def centre(self, values: Values, innovations: Mapping[str, Any]) -> Any:
        return sum(values[slope] * innovations[name] for name, slope in self.follows)

    def add_near_prior(self, values: Values, typical: Values, information: Any = 0.0) -> Tensor:
        """`add` without a pilot, for ``typical`` parameters and the data's precision by node."""
        weights, size = np.array(self.field.weights(typical), float), self.field.size
        chosen = choose(self.field, weights, information + np.zeros(size), np.zeros((size, 1)))
        return self.add(chosen, values, np.zeros(0), None, 1.0)

    def add(
        self,
        coordinates: Coordinates,
        values: Values,
        change: Tensor,
        force: Tensor,
        trust: Tensor,
        centre: Tensor = None,
    ) -> Tensor:
        """Add the effect to the model in context, and return it flat.

        The next three only steer the coordinates: the coefficients' ``change`` from the pilot's,
        the ``force`` by node of other terms (or None), and the data's precision relative to the
        pilot's, ``trust``. One that follows others needs its ``centre``.
        """
        model = pm.modelcontext(None)
        model.add_coords({dim: at for dim, at in self.coords.items() if dim not in model.coords})
        weights = pt.stack(self.field.weights(values, pt))
        inputs = [weights, self.field.log_determinant(values, pt), change, trust]
        inputs += [own for own in (force, centre) if own is not None]
        return _Field(self, coordinates).add(self.name, inputs, tuple(self.coords)).ravel()


class _Field(GuidedDistribution):
    label = "GMRF"

    def __init__(self, effect: Effect, coordinates: Coordinates) -> None:
        self.field, self.shape, self.rank = effect.field, effect.shape, effect.field.rank
        self.follows = bool(effect.follows)
        stacked = sp.vstack(effect.field.pieces, format="csr")
        single = stacked.data.astype(np.float32)  # memory traffic is what slows a large field
        self.pieces = [
            shared(stacked.indptr.astype(np.uint32)),
            shared(stacked.indices.astype(np.uint32)),
            shared(single if np.array_equal(single, stacked.data) else stacked.data),
        ]
        varying = ("indices", "data")  # their size depends on the pilot
        arrays = coordinates.map._asdict()
        self.map = [shared(array, pooled=label not in varying) for label, array in arrays.items()]
        self.weights = shared(coordinates.weights)
        self.tables = shared(coordinates.shares), shared(coordinates.shift.astype(np.float32))
        self.log_volume = shared(coordinates.log_volume)

    def log_density(self, value: Tensor, *inputs: Tensor) -> Tensor:
        weights, log_determinant = inputs[:2]
        form = (
            weights * ops.quadratic_forms(self._innovation(value, inputs), *self.pieces)[0]
        ).sum()
        return 0.5 * (log_determinant - form - self.rank * np.log(2 * np.pi))

    def draw(self, rng: np.random.Generator, *inputs: Array) -> Array:
        return self.field.draw(inputs[0], rng, 1)[:, 0] + (inputs[-1] if self.follows else 0.0)

    def _innovation(self, value: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        return value.ravel() - inputs[-1] if self.follows else value.ravel()

    def _place(self, z: Tensor, *inputs: Tensor) -> list[Tensor]:
        weights, _, change, trust, *force = inputs
        ratios = weights / (self.weights * trust)
        loadings = pt.concatenate([np.ones(1), change, contrast(ratios)])
        push = ops.colour_transposed(force[0], *self.map) if force else np.zeros(0)
        return list(ops.shift_scale(z / pt.sqrt(trust), ratios, loadings, push, *self.tables))

    def from_coordinates(self, z: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        u, log_jacobian, _, _ = self._place(z, *inputs)
        value = ops.colour(u, *self.map)
        value = value + inputs[-1] if self.follows else value
        volume = self.log_volume + log_jacobian[0] - 0.5 * self.rank * pt.log(inputs[3])
        return value.reshape(self.shape) if len(self.shape) > 1 else value, volume

    def to_coordinates(self, value: Tensor, *inputs: Tensor) -> Tensor:
        centre, _, _, root = self._place(pt.zeros(self.rank), *inputs)
        return (
            (ops.whiten(self._innovation(value, inputs), *self.map) - centre)
            / root
            * pt.sqrt(inputs[3])
        )

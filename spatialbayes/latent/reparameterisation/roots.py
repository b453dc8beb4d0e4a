"""The maps between a field and its independent innovations, as tensors, at an sd of 1."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from spatialbayes.backend import ops
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared, table
from spatialbayes.latent.terms.base import Term
from spatialbayes.latent.terms.gaussian_process import STEP, GaussianProcess
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf import matern_lattice, spectral, time_series
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.gp.latent_process import Process


def _recursion(forward: Any, transposed: Any) -> ops.Kernel:
    backward = ops.Kernel(transposed, (1, 1, 1))
    return ops.Kernel(forward, (1,), lambda x, out, by: backward(by[0], out[0], *x))


series = _recursion(time_series.series, time_series.series_transposed)
_innovations = _recursion(time_series.innovations, time_series.innovations_transposed)
_hartley: ops.Kernel = ops.Kernel(
    matern_lattice.hartley, (1,), lambda x, _, by: [_hartley(by[0], *x[1:])]
)

_layers_times: ops.Kernel = ops.Kernel(
    spectral.layers_times, (1,), lambda x, _, by: [_layers_times(by[0], x[2], x[1])]
)


def split(whole: Tensor, sizes: Array) -> Sequence[Tensor]:
    """All effects' innovations, by effect."""
    return pt.split(whole, sizes) if len(sizes) > 1 else [whole]


class Root:
    """Of independent effects. `colour` and `whiten` hold the field in a fixed orthogonal basis."""

    def __init__(self, size: int) -> None:
        self.spreads = shared(np.ones(size))  # the sd that each innovation adds

    def colour(self, w: Tensor) -> Tensor:
        return w

    def whiten(self, x: Tensor) -> Tensor:
        return x

    def to_basis(self, x: Array) -> Array:
        return x

    def from_basis(self, x: Tensor) -> Tensor:
        return x

    def local(self, w: Tensor) -> Tensor:
        """Innovations in the basis where each lies at a place, or back again."""
        return w


def root_of(field: Any, term: Term | None, values: Values) -> Root:
    if isinstance(field, time_series.OverTime):
        return _OverTime(field, values)
    if isinstance(field, spectral.Spectral):
        return _Spectral(field, values)
    if isinstance(field, Process) and isinstance(term, GaussianProcess):
        return _Process(term, values)
    return Root(field.size)


class _Process(Root):
    def __init__(self, term: GaussianProcess, values: Values) -> None:
        origin, factors = term.table
        at = pt.stack([pt.log(values[term.length] / origin) / STEP, 0.0])
        self.inputs = ops.interpolate(at, table(factors)), *map(shared, term.process.pattern)
        self.spreads = pt.exp(self.inputs[0][len(term.process.pattern.indices) :])

    def colour(self, w: Tensor) -> Tensor:
        return ops.from_innovations(w, *self.inputs)

    def whiten(self, x: Tensor) -> Tensor:
        return ops.innovations(x, *self.inputs)


class _Spectral(Root):
    def __init__(self, field: Any, values: Values) -> None:
        self.field, self.amplitudes = field, pt.as_tensor(field.amplitudes(values, pt))
        self.spreads, self.waves = self.amplitudes, list[Tensor]()
        if isinstance(field, matern_lattice.MaternLattice):
            self.waves = [field.bases[0], *map(shared, field.bases[1:])]

    def colour(self, w: Tensor) -> Tensor:
        return ops.scale_layers(w, self.amplitudes)

    def whiten(self, x: Tensor) -> Tensor:
        return ops.scale_layers(x, 1.0 / self.amplitudes)

    def to_basis(self, x: Array) -> Array:
        return np.asarray(self.field.to_modes(x.reshape(-1, self.field.size)).reshape(x.shape))

    def from_basis(self, x: Tensor) -> Tensor:
        if isinstance(self.field, spectral.GraphSpectrum):
            return _layers_times(x, table(self.field.basis.T), table(self.field.basis))
        return _hartley(x, *self.waves)

    def local(self, w: Tensor) -> Tensor:
        return self.from_basis(w) if self.waves else w


class _OverTime(_Spectral):
    def __init__(self, field: time_series.OverTime, values: Values) -> None:
        super().__init__(field.space, values)
        self.recursion = None if field.kind == "independent" else field.recursion(values, pt)
        steps = shared(np.ones(field.size))
        if self.recursion:
            steps = series(steps, np.zeros(len(field.steps)), self.recursion[1])
        self.spreads = ops.scale_layers(steps, self.amplitudes)

    def colour(self, w: Tensor) -> Tensor:
        return super().colour(series(w, *self.recursion) if self.recursion else w)

    def whiten(self, x: Tensor) -> Tensor:
        x = super().whiten(x)
        return _innovations(x, *self.recursion) if self.recursion else x

"""A PyMC model as one compiled function of the sampler's position.

``nutpie.compile_pymc_model`` builds two functions and optimises both again on every call, which
takes far longer than sampling a small model. One function loads straight from PyTensor's cache.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph import graph_replace, rewrite_graph

from spatialbayes.errors import DataError, examples
from spatialbayes.numerics import Array
from spatialbayes.parts.laws import GuidedLaw
from spatialbayes.parts.priors import Parameter


@dataclass(frozen=True)
class Compiled:
    """``function(position, *data)`` gives the log density, its gradient, then each variable."""

    function: Any
    data: list[Array]
    names: list[str]
    centre: Array
    spread: Array

    def __call__(self, position: Array) -> Any:
        return self.function(position, *self.data)

    def start(self, seed: int) -> Array:
        return self.centre + self.spread * np.random.default_rng(seed).uniform(
            -1, 1, len(self.centre)
        )


def compile_model(model: pm.Model) -> Compiled:
    if discrete := [value.name for value in model.discrete_value_vars]:
        raise DataError(f"NUTS cannot sample the integers {examples(discrete)}. Use pm.sample.")
    starts = _starts(model)
    position = pt.vector("position", shape=(sum(centre.size for centre, _ in starts.values()),))
    pieces, used = {}, 0
    for value, (centre, _) in starts.items():
        piece = position[used : used + centre.size] if centre.ndim else position[used]
        piece = piece.reshape(centre.shape) if centre.ndim > 1 else piece
        pieces[value], used = value.type.filter_variable(piece), used + centre.size
    # PyMC copies a transform for each use. Two passes merge them, so the gradient has one path.
    density = model.logp()
    for _ in range(2):
        density = rewrite_graph(density, include=("merge", "canonicalize", "stabilize"))
    gradient = pt.concatenate([part.ravel() for part in pt.grad(density, list(starts))])
    variables = [*model.free_RVs, *model.deterministics]
    outputs = [density, gradient, *model.replace_rvs_by_values(variables)]
    with model:
        compiled = compile_graph([position], graph_replace(outputs, pieces), mode="NUMBA")
    function = compiled.vm.jit_fn
    function.targetoptions["nogil"] = True  # chains are threads
    centre, spread = (
        np.concatenate([np.ravel(start[k]) for start in starts.values()]) for k in (0, 1)
    )
    data = [variable.get_value(borrow=True) for variable in compiled.get_shared()]
    result = Compiled(function, data, [variable.name for variable in variables], centre, spread)
    # Freeing one large block makes glibc keep a gradient's scratch arrays between calls. Handing
    # them back to the system each time can cost more than the arithmetic.
    np.empty(30_000_000, np.uint8)
    result(centre)  # numba compiles on first use
    return result


def _starts(model: pm.Model) -> dict[Any, tuple[Array, Array]]:
    """By unbounded variable, the centre and half-width of the box in which chains start."""
    parameters = {p.sampled: p for p in model._specification.parameters if isinstance(p, Parameter)}
    starts, default = {}, None
    for variable in model.free_RVs:
        value, spread = model.rvs_to_values[variable], 1.0
        if isinstance(law := getattr(variable.owner.op, "law", None), GuidedLaw):
            centre = np.zeros(law.rank)
        elif variable.name in parameters:
            parameter = parameters[variable.name]
            start = model._starts[parameter.name]
            centre, spread = np.asarray(parameter.unbounded(start.value)), start.spread
        else:  # the user added it
            default = default or model.initial_point(0)
            centre = default[value.name]
        starts[value] = (centre, np.broadcast_to(spread, centre.shape))
    return starts

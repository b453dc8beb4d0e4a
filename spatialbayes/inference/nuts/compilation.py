"""A PyMC model as one compiled function of the sampler's position.

``nutpie.compile_pymc_model`` builds two functions and optimises both again on every call, which
takes far longer than sampling a small model. One function loads straight from PyTensor's cache.
"""

import threading
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph import graph_replace, rewrite_graph

from spatialbayes.backend.distributions import GuidedDistribution
from spatialbayes.errors import DataError, examples
from spatialbayes.inference.nuts import graph_templates
from spatialbayes.numerics import Array
from spatialbayes.parameters.priors import Parameter

_FLAGS = threading.RLock()  # PyTensor's belong to the whole process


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
        jitter = np.random.default_rng(seed).uniform(-1, 1, len(self.centre))
        return self.centre + self.spread * jitter


def compile_model(model: pm.Model) -> Compiled:
    return compile_models([model])[0]


def compile_models(models: Sequence[pm.Model]) -> list[Compiled]:
    """Models of the same form share one function. `numerics.jit` says why fast-math is off."""
    starts = [_starts(model) for model in models]
    graphs, families = list(map(_graph, models, starts)), defaultdict(list)
    for k, graph in enumerate(graphs):
        families[graph_templates.form(graph) if len(models) > 1 else None].append(k)
    compiled = {}
    for members in families.values():
        first, own = members[0], [graphs[k] for k in members]
        graph, data = graph_templates.merged(own) if len(own) > 1 else (own[0], {})
        with models[first], _FLAGS, pytensor.config.change_flags(numba__fastmath=False):
            function, inputs = _function(graph, len(starts[first]))
        for version, k in enumerate(members):
            centre, spread = (
                np.concatenate([np.ravel(start[part]) for start in starts[k].values()])
                for part in (0, 1)
            )
            values = [data[v][version] if data else v.get_value(borrow=True) for v in inputs]
            names = [variable.name for variable in (*models[k].free_RVs, *models[k].deterministics)]
            compiled[k] = Compiled(function, values, names, centre, spread)
    # Freeing one large block makes glibc keep a gradient's scratch arrays between calls. Handing
    # them back to the system each time can cost more than the arithmetic.
    np.empty(30_000_000, np.uint8)
    with _FLAGS, pytensor.config.change_flags(numba__fastmath=False):
        for one in compiled.values():
            one(one.centre)  # numba compiles on first use
    return [compiled[k] for k in range(len(models))]


def _graph(model: pm.Model, starts: dict[Any, tuple[Array, Array]]) -> graph_templates.Graph:
    """The position, the unbounded variables, their pieces of it, the density, the variables."""
    position = pt.vector("position", shape=(sum(centre.size for centre, _ in starts.values()),))
    pieces, used = [], 0
    for centre, _ in starts.values():
        piece = position[used : used + centre.size] if centre.ndim else position[used]
        pieces.append(piece.reshape(centre.shape) if centre.ndim > 1 else piece)
        used += centre.size
    variables = model.replace_rvs_by_values([*model.free_RVs, *model.deterministics])
    return [position, *starts, *pieces, model.logp(), *variables]


def _function(graph: graph_templates.Graph, count: int) -> tuple[Any, list[Any]]:
    """The numba function, and the shared variables whose values it takes after the position."""
    position, values, pieces = graph[0], graph[1 : 1 + count], graph[1 + count : 1 + 2 * count]
    density, *variables = graph[1 + 2 * count :]
    # PyMC copies a transform for each use. Two passes merge them, so the gradient has one path.
    for _ in range(2):
        density = rewrite_graph(density, include=("merge", "canonicalize", "stabilize"))
    gradient = pt.concatenate([part.ravel() for part in pt.grad(density, values)])
    placed = {v: v.type.filter_variable(piece) for v, piece in zip(values, pieces, strict=True)}
    outputs = graph_replace([density, gradient, *variables], placed)
    compiled = compile_graph([position], outputs, mode="NUMBA")
    function = compiled.vm.jit_fn
    function.targetoptions["nogil"] = True  # chains are threads
    return function, compiled.get_shared()


def _starts(model: pm.Model) -> dict[Any, tuple[Array, Array]]:
    """By unbounded variable, the centre and half-width of the box in which chains start."""
    if discrete := [value.name for value in model.discrete_value_vars]:
        raise DataError(f"NUTS cannot sample the integers {examples(discrete)}. Use pm.sample.")
    parameters = {p.sampled: p for p in model._specification.parameters if isinstance(p, Parameter)}
    starts, default = {}, None
    for variable in model.free_RVs:
        value, spread = model.rvs_to_values[variable], 1.0
        if isinstance(own := getattr(variable.owner.op, "distribution", None), GuidedDistribution):
            centre = np.zeros(own.rank)
        elif variable.name in parameters:
            parameter = parameters[variable.name]
            start = model._starts[parameter.name]
            centre, spread = np.asarray(parameter.unbounded(start.value)), start.spread
        else:  # the user added it
            default = default or model.initial_point(0)
            centre = default[value.name]
        starts[value] = (centre, np.broadcast_to(spread, centre.shape))
    return starts

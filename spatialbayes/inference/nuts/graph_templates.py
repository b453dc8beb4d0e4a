"""One PyTensor graph that stands for several of the same form.

The folds of a cross-validation differ only in sizes, offsets and other constants. With those as
data, one compilation serves them all.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarType

from spatialbayes.numerics import Array

type Graph = list[Any]  # its outputs


def form(graph: Graph) -> Hashable:
    """Equal for graphs that `merged` can unite."""
    numbers: dict[Any, int] = {}

    def key(variable: Any) -> Any:
        kind = type(variable.type), getattr(variable.type, "ndim", None)
        if isinstance(variable, Constant):
            return *kind, np.asarray(variable.data).dtype.kind
        return *kind, variable.type.dtype, numbers.setdefault(variable, len(numbers))

    nodes = [(node.op, *map(key, [*node.inputs, *node.outputs])) for node in toposort(graph)]
    return *nodes, *map(key, graph)


def merged(graphs: Sequence[Graph]) -> tuple[Graph, dict[Any, list[Array]]]:
    """The graph, and for each of its shared variables the values that make it each given one."""
    merger = _Merger(len(graphs))
    for nodes in zip(*map(toposort, graphs), strict=True):
        inputs = map(merger.variable, zip(*(node.inputs for node in nodes), strict=True))
        # Made anew, so that no static shape of the first graph survives.
        outputs = nodes[0].op.make_node(*inputs).outputs
        merger.known.update(zip(nodes[0].outputs, outputs, strict=True))
    return [merger.variable(outputs) for outputs in zip(*graphs, strict=True)], merger.data


class _Merger:
    def __init__(self, count: int) -> None:
        self.known: dict[Any, Any] = {}
        self.data: dict[Any, list[Array]] = {}
        self._scalars: dict[Hashable, Any] = {}
        self._pools = {kind: self._shared([np.zeros(0, kind)] * count) for kind in "qd"}

    def variable(self, versions: Sequence[Any]) -> Any:
        first = versions[0]
        if isinstance(first, Constant):
            values = [np.asarray(version.data) for version in versions]
            if all(np.array_equal(value, values[0]) for value in values):
                return first
            lifted = self._constant(values)
            return pt.scalar_from_tensor(lifted) if isinstance(first.type, ScalarType) else lifted
        if first not in self.known:
            if isinstance(first, SharedVariable):
                self.known[first] = first
                self.data[first] = [version.get_value(borrow=True) for version in versions]
            else:
                shape = _common([version.type.shape for version in versions])
                self.known[first] = pt.TensorType(first.dtype, shape)(first.name)
        return self.known[first]

    def _constant(self, values: list[Array]) -> Any:
        first = values[0]
        if not first.ndim:
            return self._scalar(values)
        alike = {value.shape for value in values} <= {(len(first),)}
        if first.dtype.kind == "i" and alike and len(first) < 5:
            # A shape, whose entries of 1 must stay known for broadcasting.
            entries = np.transpose(values)
            return pt.stack([self._scalar(list(e)) if np.ptp(e) else e[0] for e in entries])
        kind = np.result_type(*values)
        return self._shared([np.array(value, kind, order="C") for value in values])

    def _scalar(self, values: list[Array]) -> Any:
        kind = "q" if values[0].dtype.kind in "iu" else "d"
        if (key := (kind, *(value.item() for value in values))) not in self._scalars:
            held = self.data[pool := self._pools[kind]]
            self._scalars[key] = pool[len(held[0])]
            for k, value in enumerate(values):
                held[k] = np.append(held[k], value).astype(kind)
        return self._scalars[key]

    def _shared(self, values: list[Array]) -> Any:
        shape = tuple(1 if size == 1 else None for size in _common([v.shape for v in values]))
        variable = pytensor.shared(values[0], shape=shape)
        self.data[variable] = values
        return variable


def _common(shapes: list[tuple[int | None, ...]]) -> tuple[int | None, ...]:
    return tuple(sizes[0] if len(set(sizes)) == 1 else None for sizes in zip(*shapes, strict=True))

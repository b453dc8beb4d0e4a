"""From a PyTensor graph to a `Program`.

The graph is evaluated once in Python on the way. That gives every shape, folds whatever the data
alone decide, and leaves values that the machine code is checked against.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.graph.utils import MethodNotDefined
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.subtensor import unflatten_index_variables

from spatialbayes.backend.native.elementwise import Unsupported
from spatialbayes.backend.native.program import Program, Value, View, rearranged, shape_of, uniform
from spatialbayes.backend.ops import Kernel
from spatialbayes.numerics import Array

# These only move entries.
_MOVES = {
    *("DimShuffle", "Reshape", "Alloc", "Join", "Split", "ExtractDiag", "JoinDims", "SplitDims"),
    *("Subtensor", "AdvancedSubtensor"),
}
_UPDATES = {"IncSubtensor", "AdvancedIncSubtensor"}
_SAME = {"SpecifyShape", "ViewOp", "DeepCopyOp", "TensorFromScalar", "ScalarFromTensor"}
_SAME |= {"ZeroGrad", "DisconnectedGrad"}
_POWERS = {2.0: "Sqr", 0.5: "Sqrt", -1.0: "Reciprocal"}


class Lowered(NamedTuple):
    value: Value
    number: Any  # at the point of evaluation


def _perform(node: Any, inputs: Sequence[Any]) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    try:
        node.op.perform(node, inputs, storage)
    except (NotImplementedError, MethodNotDefined) as error:
        raise Unsupported(str(node.op)) from error
    return [slot[0] for slot in storage]


def _operation(node: Any) -> str:
    return type(getattr(node.op, "scalar_op", node.op)).__name__


class Lowering:
    def __init__(self) -> None:
        self.program, self._seen = Program(), dict[Any, list[Lowered]]()

    def graph(self, outputs: Sequence[Any], inputs: Mapping[Any, Lowered]) -> list[Lowered]:
        known = dict(inputs)

        def find(variable: Any) -> Lowered:
            if variable not in known:
                if not isinstance(variable, Constant | SharedVariable):
                    raise Unsupported(str(variable))
                shared = isinstance(variable, SharedVariable)
                data = variable.get_value(borrow=True) if shared else variable.data
                known[variable] = Lowered(data, data)
            return known[variable]

        for node in toposort(outputs, blockers=inputs):
            known.update(
                zip(node.outputs, self._node(node, [*map(find, node.inputs)]), strict=True)
            )
        return [*map(find, outputs)]

    def _node(self, node: Any, inputs: list[Lowered]) -> list[Lowered]:
        op, values, numbers = node.op, [x.value for x in inputs], [x.number for x in inputs]
        if isinstance(op, OpFromGraph):
            return self.graph(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
        if isinstance(op, CheckAndRaise) and type(op).__name__ == "CheckParameterValue":
            found = inputs[0]  # as in PyMC's own compiler, an invalid parameter has no density
            for valid in inputs[1:]:
                number = np.where(valid.number, found.number, -np.inf)
                found = Lowered(
                    self._map("Switch", [valid.value, found.value, np.array(-np.inf)], number),
                    number,
                )
            return [found]
        if not any(isinstance(value, View) for value in values) or _operation(node) in (
            "Shape",
            "Shape_i",
        ):
            return [Lowered(number, number) for number in self._evaluate(node, numbers)]
        # Constants are told apart by identity, unless they are small.
        key = (
            op,
            *(
                v.key
                if isinstance(v, View)
                else id(v)
                if np.size(v) > 16
                else (np.shape(v), repr(np.ravel(v).tolist()))
                for v in values
            ),
        )
        if key not in self._seen:
            self.program.held += [value for value in values if not isinstance(value, View)]
            self._seen[key] = self._lower(node, values, numbers)
        return self._seen[key]

    def _evaluate(self, node: Any, numbers: list[Any]) -> list[Any]:
        if type(node.op).__name__ == "Elemwise" and _operation(node) in ("Add", "Mul"):
            function = (
                np.add if _operation(node) == "Add" else np.multiply
            )  # of any number of terms
            return [np.asarray(reduce(function, [np.asarray(n, node.out.dtype) for n in numbers]))]
        if type(node.op).__name__ == "Elemwise" and _operation(node) == "Second":
            return [np.broadcast_arrays(*numbers)[1]]
        return _perform(node, numbers)

    def _lower(self, node: Any, values: list[Value], numbers: list[Any]) -> list[Lowered]:
        if isinstance(node.op, Kernel):
            given = [
                np.require(np.atleast_1d(number), requirements=["C", "W"]) for number in numbers
            ]
            results = _perform(node, given)
            found = self.program.kernel(node.op.function, values, given, results)
        else:
            results = self._evaluate(node, numbers)
            found = self._tensor(node, values, numbers, results[0])
        return [*map(Lowered, found, results)]

    def _tensor(
        self, node: Any, values: list[Value], numbers: list[Any], result: Array
    ) -> list[Value]:
        kind, name, first = type(node.op).__name__, _operation(node), values[0]
        indices = values[2:] if kind in _UPDATES else values[1:] * (kind in _MOVES - {"Join"})
        if any(isinstance(value, View) for value in indices):
            raise Unsupported("an index that depends on a parameter")
        if kind in ("Elemwise", "Sum", *_UPDATES) and not np.size(result):
            return [result]
        if kind in _SAME:
            return [first]
        if kind == "Elemwise":
            if name == "Cast":
                to, of = (np.dtype(variable.dtype) for variable in (node.out, node.inputs[0]))
                name = "Identity" if np.can_cast(of, to) else f"Cast to {to}"
            name = "OR" if name == "Add" and result.dtype == bool else name
            whole = result.dtype.kind in "iu" and name in ("AND", "OR", "Invert")
            return [self._map(f"bitwise {name}" if whole else name, values, result)]
        if kind == "MakeVector":
            parts = [(np.array([k]), value) for k, value in enumerate(values)]
            return [self.program.assemble(result.shape, parts)]
        if kind in _MOVES or (kind in _UPDATES and node.op.set_instead_of_inc):
            return self._move(node, values, numbers)
        if kind in _UPDATES and not getattr(node.op, "ignore_duplicates", False):
            where = unflatten_index_variables(numbers[2:], node.op.idx_list)
            to = np.asarray(np.arange(result.size).reshape(result.shape)[where])
            added = rearranged(values[1], lambda array: np.broadcast_to(array, to.shape))
            repeated = kind != "IncSubtensor"
            spread = self.program.assemble(result.shape, [(to.ravel(), added)], add=repeated)
            return [self._map("Add", [first, spread], result)]
        if kind in ("Sum", "All", "Any") and isinstance(first, View):
            total = self._sum(first, node.op.axis, np.shape(result))
            least = np.array(first.index.size // np.size(result) if kind == "All" else 1)
            return [total if kind == "Sum" else self._map("GE", [total, least], result)]
        if kind == "CumOp" and node.op.mode == "add" and result.ndim == 1 and len(result) < 200:
            to, source = np.tril_indices(len(result))
            return [
                self.program.assemble(
                    result.shape, [(to, rearranged(first, lambda a: a[source]))], True
                )
            ]
        if kind == "Dot" and np.size(numbers[0]) * np.shape(numbers[1])[-1] < 1_000_000:
            sides = [
                rearranged(first, lambda a: a[:, :, None]),
                rearranged(values[1], lambda a: a[None]),
            ]
            products = self._map("Mul", sides, numbers[0][:, :, None] * numbers[1])
            return [self._sum(products, (1,), result.shape)]
        raise Unsupported(str(node.op))

    def _map(self, name: str, values: list[Value], result: Array) -> Value:
        def equals(value: Value, number: float) -> bool:
            return not isinstance(value, View) and bool(np.all(value == number))

        if not any(isinstance(value, View) for value in values):
            return result
        if name in ("Add", "Mul"):
            values = [v for v in values if not equals(v, 1 if name == "Mul" else 0)]
        if (name == "Mul" and any(equals(v, 0) for v in values)) or (
            name == "TrueDiv" and equals(values[0], 0)
        ):
            return np.zeros(np.shape(result))
        if name == "Switch" and not isinstance(truth := uniform(values[0]), View | None):
            name, values = "Identity", [values[1 if truth else 2]]
        if name == "Pow" and not isinstance(power := uniform(values[1]), View | None):
            name = "Identity" if power == 1 else _POWERS.get(float(power), name)
            values = values if name == "Pow" else values[:1]
        if name in ("Identity", "Second") or (name in ("Add", "Mul") and len(values) == 1):
            return rearranged(values[-1], lambda array: np.broadcast_to(array, np.shape(result)))
        return self.program.map(name, values, np.shape(result))

    def _sum(self, value: Value, axes: Any, shape: tuple[int, ...]) -> Value:
        if not isinstance(value, View):
            return np.asarray(value.sum(axis=axes))
        size = int(np.prod(shape))
        if size == value.index.size:
            return rearranged(value, lambda array: array.reshape(shape))
        if size == 1:
            return rearranged(self.program.total(value), lambda array: array.reshape(shape))
        to = np.broadcast_to(
            np.expand_dims(np.arange(size).reshape(shape), axes), value.index.shape
        )
        return self.program.assemble(shape, [(to.ravel(), value)], add=True)

    def _move(self, node: Any, values: list[Value], numbers: list[Any]) -> list[Value]:
        """Number the entries from 1, and see where the operation puts the numbers."""
        sources, coded, start = [], list(numbers), 1
        kind = type(node.op).__name__
        for k, value in enumerate(values if kind == "Join" else values[: 1 + (kind in _UPDATES)]):
            coded[k] = start + np.arange(float(np.size(numbers[k]))).reshape(shape_of(value))
            sources.append((start, start + coded[k].size, value))
            start += coded[k].size

        def placed(codes: Array) -> Value:
            codes, parts = np.asarray(codes).astype(int), []
            for first, last, value in sources:
                if (to := np.flatnonzero((first <= codes) & (codes < last))).size:
                    at = codes.ravel()[to] - first
                    parts.append((to, rearranged(value, lambda a, at=at: np.ravel(a)[at])))
            if len(parts) == 1 and parts[0][0].size == codes.size:
                return rearranged(parts[0][1], lambda array: array.reshape(codes.shape))
            return self.program.assemble(codes.shape, parts) if parts else np.zeros(codes.shape)

        return [*map(placed, _perform(node, coded))]

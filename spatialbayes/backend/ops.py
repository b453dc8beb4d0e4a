"""The numba kernels of ``numerics`` as PyTensor Ops, with their gradients."""

import zlib
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph import Apply, Op
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import toposort
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key
from pytensor.tensor.rewriting.basic import register_canonicalize
from pytensor.tensor.shape import SpecifyShape

from spatialbayes.backend.shared_data import shared
from spatialbayes.numerics import Array, kernel, products, softmax, sparse_products
from spatialbayes.numerics.gmrf import coordinates, precision, whitening
from spatialbayes.numerics.gp import covariances, inverse_cholesky
from spatialbayes.numerics.tables import bicubic, polynomials

type Tensor = Any
type Pullback = Callable[[Sequence[Tensor], Sequence[Tensor], Sequence[Tensor]], Sequence[Tensor]]


class Kernel(Op):
    """Calls a numba function of arrays whose results have ``ndims`` dimensions.

    ``gradient(inputs, outputs, cotangents)`` gives the gradients of the leading inputs, with None
    for data. Only the first ``public`` results may be differentiated: the others are by-products
    that the gradient reuses.
    """

    __props__ = ("name",)

    def __init__(
        self, function: Any, ndims: Sequence[int], gradient: Pullback | None = None, public: int = 1
    ) -> None:
        self.name = f"{function.__module__}.{function.__name__}"
        self.function, self.ndims, self.gradient, self.public = function, ndims, gradient, public

    def make_node(self, *inputs: Tensor) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in self.ndims]
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[Array], storage: Any) -> None:
        results = self.function(*map(np.ascontiguousarray, inputs))
        for slot, result in zip(storage, results if len(storage) > 1 else [results], strict=True):
            slot[0] = result

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        unused = [isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents]
        if self.gradient is None or not all(unused[self.public :]):
            raise NotImplementedError(f"{self.name} has first derivatives only.")
        filled = [
            pt.zeros_like(output) if absent else cotangent
            for output, cotangent, absent in zip(outputs, cotangents, unused, strict=True)
        ]
        known = dict(enumerate(self.gradient(inputs, outputs, filled)))
        return [
            grad_undefined(self, position, value)
            if known.get(position) is None
            else known[position]
            for position, value in enumerate(inputs)
        ]


@cache
def _source_hash() -> int:
    sources = map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py")))
    return zlib.crc32(b"".join(s for s in sources if b"@kernel" in s or b"numba" in s))


@register_funcify_default_op_cache_key(Kernel)
def _compile(op: Kernel, node: Apply, **kwargs: Any) -> tuple[Any, int]:
    # PyTensor's disk cache does not look at a kernel's code, so the key has to.
    return op.function, _source_hash()


def likelihood(function: Any) -> Kernel:
    """A family's kernel, which gives log densities and their derivatives."""
    return Kernel(
        function,
        (1, 1, 2),
        lambda _, out, by: [by[0] * out[1], None, None, times(by[0], out[2])],
    )


def linear_pair(forward: Any, transposed: Any) -> tuple[Kernel, Kernel]:
    """Two maps of their first argument, each of which is the other's gradient."""
    first: Kernel = Kernel(forward, (1,), lambda x, _, by: [second(by[0], *x[1:])])
    second: Kernel = Kernel(transposed, (1,), lambda x, _, by: [first(by[0], *x[1:])])
    return first, second


times, combine = linear_pair(products.times, products.combine)
colour, colour_transposed = linear_pair(whitening.colour, whitening.colour_transposed)
row_sums, _ = linear_pair(products.row_sums, products.row_sums_transposed)
gather_rows, scatter_rows = linear_pair(products.gather, products.scatter)
_combine_blocks, _ = linear_pair(sparse_products.combine, sparse_products.times)


def combine_design(weights: Tensor, matrix: Array) -> Tensor:
    """``weights @ matrix``, in which the rows of a factor's levels hold mostly one value each."""
    if (found := sparse_products.exceptions(matrix)) is None:
        return combine(weights, shared(matrix))
    usual, row, column, excess = found
    rest = scatter(gather(weights, row, len(matrix)) * shared(excess), column, matrix.shape[1])
    return rest + (weights * shared(usual)).sum()


def combine_roughly(weights: Tensor, matrix: Array, width: int, scale: Array) -> Tensor:
    """Nearly ``weights @ matrix``, for guiding the sampler. See `sparse_products.compressed`."""
    if (found := sparse_products.compressed(matrix, width, scale)) is None:
        return combine(weights, shared(matrix.astype(np.float32)))
    left, blocks = found
    weights = pt.concatenate([weights, combine(weights, shared(left))])
    return _combine_blocks(
        weights, *(shared(own, pooled=False) for own in blocks[:3]), blocks.shape
    )


def gather(vector: Tensor, index: Array, size: int) -> Tensor:
    """``vector[index]``, for a vector of this size."""
    return _by_index(gather_rows, vector, index, size)


def scatter(vector: Tensor, index: Array, size: int) -> Tensor:
    """The sums of ``vector`` by ``index``."""
    return _by_index(scatter_rows, vector, index, size)


def _by_index(op: Kernel, vector: Tensor, index: Array, size: int) -> Tensor:
    if np.array_equal(index, np.arange(size)):
        return vector
    return op(vector, shared(index.astype(np.uint32)), np.array([size]))


_layer_products = Kernel(products.layer_products, (1,))
scale_layers: Kernel = Kernel(
    products.scale_layers,
    (1,),
    lambda x, _, by: [scale_layers(by[0], x[1]), _layer_products(by[0], *x)],
)

whiten = Kernel(whitening.whiten, (1,))

_shift_scale_transposed = Kernel(coordinates.shift_scale_transposed, (1, 1, 1, 1))


def _shift_scale_gradient(x: Any, out: Any, by: Any) -> list[Tensor]:
    *others, by_push = _shift_scale_transposed(by[0], by[1], x[0], out[2], out[3], x[4], x[5])
    return [*others, by_push[: x[3].shape[0]]]


shift_scale = Kernel(coordinates.shift_scale, (1, 1, 1, 1), _shift_scale_gradient, public=2)

quadratic_forms = Kernel(
    precision.quadratic_forms, (1, 2), lambda _, out, by: [combine(2.0 * by[0], out[1])]
)

_shares_transposed = Kernel(softmax.shares_transposed, (1,))
shares = Kernel(
    softmax.shares,
    (1, 1),
    lambda x, out, by: [_shares_transposed(by[0], by[1], out[1], x[1])],
    public=2,
)

terms = Kernel(polynomials.terms, (1, 2), lambda _, out, by: [times(by[0], out[1])])


def by_products(x: Any, out: Any, by: Any) -> list[Tensor]:
    """For a kernel that returns a log density and then its gradients."""
    return [by[0][0] * gradient for gradient in out[1:]]


process_density = Kernel(covariances.log_density, (1, 1, 1, 2, 2), by_products)
sequence_density = Kernel(inverse_cholesky.log_density, (1, 1, 1), by_products)
_innovations_transposed = Kernel(inverse_cholesky.innovations_transposed, (1, 1))
innovations = Kernel(
    inverse_cholesky.innovations,
    (1,),
    lambda x, out, by: _innovations_transposed(by[0], out[0], *x),
)
_from_innovations_transposed = Kernel(inverse_cholesky.from_innovations_transposed, (1, 1))
from_innovations = Kernel(
    inverse_cholesky.from_innovations,
    (1,),
    lambda x, out, by: _from_innovations_transposed(by[0], out[0], *x),
)
_with_volume_transposed = Kernel(inverse_cholesky.with_volume_transposed, (1, 1))
from_innovations_with_volume = Kernel(
    inverse_cholesky.with_volume,
    (1, 1),
    lambda x, out, by: _with_volume_transposed(*by, out[0], *x),
    public=2,
)
_interpolate_transposed = Kernel(bicubic.interpolate_transposed, (1,))
interpolate = Kernel(
    bicubic.interpolate, (1,), lambda x, _, by: [_interpolate_transposed(by[0], *x)]
)


@kernel
def _blend(weights: Array, rows: Array) -> Array:
    return products.combine(weights, np.ascontiguousarray(rows).reshape(len(weights), -1))


@kernel
def _blend_transposed(by: Array, weights: Array, rows: Array) -> tuple[Array, Array]:
    by_rows = np.empty((len(weights), len(by)))
    for row in range(len(weights)):
        for i in range(len(by)):
            by_rows[row, i] = weights[row] * by[i]
    matrix = np.ascontiguousarray(rows).reshape(by_rows.shape)
    return products.times(by, matrix), by_rows.ravel()


# Like `combine`, for a matrix that varies too and whose rows lie end to end.
blend = Kernel(_blend, (1,), lambda x, _, by: Kernel(_blend_transposed, (1, 1))(by[0], *x))


@kernel
def _require_same(values: Array, tabulated: Array) -> Array:
    if not np.array_equal(values, tabulated):
        raise ValueError("The likelihood was tabulated for other data. Call the factory again.")
    return np.zeros(1)


require_same = Kernel(_require_same, (1,))


@kernel
def _join(first: Array, rest: Array) -> Array:
    return np.concatenate((first, rest))


@kernel
def _rest(vector: Array) -> Array:
    return vector[1:].copy()


join = Kernel(_join, (1,), lambda x, _, by: [by[0][:1], by[0][1:]])
rest = Kernel(_rest, (1,), lambda x, _, by: [join(np.zeros(1), by[0])])


def _slopes_of(source: Tensor) -> list[Tensor] | None:
    """Lets work on the slopes be shared between an intercept's transform and the predictor."""
    while source.owner is not None and isinstance(source.owner.op, SpecifyShape):
        source = source.owner.inputs[0]
    if source.owner is None or source.owner.op != join:
        return None
    return [source.owner.inputs[1]]


@register_canonicalize
@node_rewriter([rest])
def _rest_of_join(fgraph: Any, node: Apply) -> list[Tensor] | None:
    return _slopes_of(node.inputs[0])


def without_repeats(graph: Tensor) -> Tensor:
    """PyMC copies a transform for each use. Once they are merged, the gradient has one path."""
    same: dict[Any, Any] = {}
    made: dict[Any, Any] = {}
    for node in toposort([graph]):
        inputs = [
            made.setdefault(x.signature(), x) if isinstance(x, Constant) else same.get(x, x)
            for x in node.inputs
        ]
        if type(node.op) in (ViewOp, SpecifyShape) or node.op == pt.tensor_copy:
            outputs = [inputs[0]] if inputs[0].type == node.out.type else None
        else:
            outputs = _slopes_of(inputs[0]) if node.op == rest else None
        if outputs is None:
            if (key := (node.op, *inputs)) not in made:
                made[key] = Apply(node.op, inputs, [out.type() for out in node.outputs]).outputs
            outputs = made[key]
        same.update(zip(node.outputs, outputs, strict=True))
    return same.get(graph, graph)


def kernels_in(graph: Sequence[Tensor]) -> list[Any]:
    return [node.op.function for node in toposort(graph) if isinstance(node.op, Kernel)]

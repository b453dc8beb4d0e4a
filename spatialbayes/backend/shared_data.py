"""Data for a model's graph, held in a few shared arrays.

Shared data leave the compiled code cacheable and reusable for other values. But nutpie's
compilation time grows steeply with the number of shared variables (minutes for seventy), so each
model keeps one per dtype and hands out slices.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor

TABLE = "internal_table"


def shared(values: Any, pooled: bool = True) -> Any:
    """The values as a tensor of the model in context.

    An array that is not ``pooled`` may change its size without a new compilation.
    """
    array = np.array(values, order="C")
    if not pooled:
        return _register(array)
    pools = vars(pm.modelcontext(None)).setdefault("_pools", {})
    if array.dtype not in pools:
        pools[array.dtype] = _register(np.zeros(1, array.dtype))
    pool = pools[array.dtype]
    start = len(held := pool.get_value(borrow=True))
    pool.set_value(np.concatenate([held, array.ravel()]), borrow=True)
    if array.ndim == 0:
        return pool[start]
    part = pool[start : start + array.size]
    return part if array.ndim == 1 else part.reshape(array.shape)


def table(array: np.ndarray) -> Any:
    """A large array that the data determine. It is not copied, and a saved fit leaves it out."""
    return _register(np.ascontiguousarray(array), TABLE)


def _register(array: np.ndarray, stem: str = "internal") -> Any:
    """PyMC's forward sampling takes shared data that it was not told about to have changed."""
    model = pm.modelcontext(None)
    variable = pytensor.shared(array, name=f"{stem}_{len(model.data_vars)}", borrow=True)
    model.register_data_var(variable)
    return variable

"""Arrays in, arrays out. Nothing here knows PyMC or xarray."""

from typing import Any

from numpy.typing import NDArray

from spatialbayes.numerics.jit import dots, fma, kernel, sparse_dot

__all__ = ["Array", "dots", "fma", "kernel", "sparse_dot"]

type Array = NDArray[Any]

"""Arrays in, arrays out. Nothing here knows PyMC or xarray."""

from typing import Any

from numpy.typing import NDArray

type Array = NDArray[Any]

"""Compiling kernels whose results do not depend on what is in the cache.

numba optimises a function again in every caller, and which copy runs depends on the order of
loading. Under fast-math the copies round differently, so fusing and reordering are spelled out.
"""

from functools import partial

import numba

# Left unstated, fastmath would be inherited from the first caller, and then cached.
kernel = partial(numba.njit, cache=True, fastmath=False, error_model="numpy")

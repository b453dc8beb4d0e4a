"""A PyTensor graph as machine code, in a fraction of a second and with no cache.

Nearly all the arithmetic is in kernels, which numba compiles once for every model. What joins them
is a few hundred small operations, so they are written out as calls and not optimised together.
"""

"""What ties arrays and numba kernels to PyTensor and PyMC."""

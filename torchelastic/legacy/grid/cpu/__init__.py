"""The grid's numba kernels."""

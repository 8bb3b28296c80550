"""The CPU back end: numba kernels from arrays to arrays. Each has a twin in plain torch."""

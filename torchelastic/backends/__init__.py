"""Which code runs an operation: plain torch, numba on the CPU, or Triton on a GPU."""

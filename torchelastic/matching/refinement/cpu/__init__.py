"""The refinement's numba kernel. `refinement.py` is its entry point."""

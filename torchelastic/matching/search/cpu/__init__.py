"""The search's numba kernel. `search.py` is its entry point."""

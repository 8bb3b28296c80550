"""What every numba kernel uses: compiling, caching, and explicit vector arithmetic."""

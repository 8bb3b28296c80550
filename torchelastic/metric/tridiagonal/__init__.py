"""The batched solve of symmetric cyclic tridiagonal systems."""

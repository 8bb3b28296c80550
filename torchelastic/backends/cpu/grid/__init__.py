"""Kernels for matching/grid/, which is `method="grid"`."""

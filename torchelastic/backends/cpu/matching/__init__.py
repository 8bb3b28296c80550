"""Kernels for matching/."""

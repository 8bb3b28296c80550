"""Kernels for curves/."""

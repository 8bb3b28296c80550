"""Kernels for metric/."""

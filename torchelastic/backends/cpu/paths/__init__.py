"""Kernels for paths/."""

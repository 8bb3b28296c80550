"""Kernels for losses/."""

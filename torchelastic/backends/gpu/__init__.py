"""Triton kernels, each with the function that launches it.

A kernel reads what it has written to global memory only after a `barrier`. docs/architecture.md
lists the other rules that keep compiled code right.
"""

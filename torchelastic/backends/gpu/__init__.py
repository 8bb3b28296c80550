"""Triton kernels, each with the function that launches it.

No kernel reads what it has written to global memory, since Triton puts no barrier in between.
Recurrences stay in registers, and anything longer is split into several launches.
"""

"""Curves as chains of equal rods, which the paper's paths work on."""

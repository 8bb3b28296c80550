"""The energy of a path of rods, under the Galerkin scheme or the paper's chain."""

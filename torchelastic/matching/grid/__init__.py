"""Warps as paths across a grid of rods, found by dynamic programming."""

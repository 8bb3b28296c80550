"""Experiments that train with a loss."""

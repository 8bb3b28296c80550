"""Readers of drawings and annotations."""

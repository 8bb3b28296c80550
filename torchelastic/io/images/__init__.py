"""Readers of masks and label images."""

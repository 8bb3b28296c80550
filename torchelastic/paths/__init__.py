"""Paths of shapes, and ways to straighten them into geodesics."""

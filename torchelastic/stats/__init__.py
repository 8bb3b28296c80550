"""Means and principal modes of collections of shapes."""

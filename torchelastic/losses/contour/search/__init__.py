"""The contour loss's search for a point on the target for each predicted vertex."""

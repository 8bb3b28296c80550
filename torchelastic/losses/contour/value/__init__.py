"""The contour loss along the points that the search chose, and its gradient."""

"""The projection of a path's slices onto closed curves, with its derivative."""

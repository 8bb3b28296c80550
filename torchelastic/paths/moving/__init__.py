"""Paths on a mesh whose cells stretch and shrink, so that they can follow a true geodesic."""

"""Matching on fixed rods: `method="grid"`, and `method="rigid"` in the plane."""

"""The local refinement of a reparameterization, by Levenberg–Marquardt."""

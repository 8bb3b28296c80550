"""The cost of a given reparameterization, and its gradient."""

"""The global search for reparameterizations, by dynamic programming."""

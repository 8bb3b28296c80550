"""The Sobolev gradient, and the solver that follows it."""

"""Elastic registration: which point of one curve goes with which of another, and at what cost.

The reparameterization γ that pairs them is called a *warp*. It is 2n + 1 knots, each a place on
both splines. `cost` says what a warp costs, `search` finds rough ones on a grid, and `refinement`
moves their knots to a minimum. `distance`, `geodesic` and `tangent` are built on the result.
"""

"""The correspondence between two curves: which point goes with which, and at what cost.

A warp is 2n + 1 knots, each a place on both splines. Between knots lie pieces, each a chord of
both. `seeds` finds rough warps on a grid, and `refinement` moves their knots to a minimum.
"""

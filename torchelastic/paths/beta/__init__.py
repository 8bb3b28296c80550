"""The paper's Riemannian gradient β, and the solver that follows it."""

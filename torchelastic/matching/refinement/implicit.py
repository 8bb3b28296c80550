"""Derivatives of a refined match, by implicit differentiation.

The refinement finds a warp w that minimises the cost f(x, y, w), but no gradient flows through its
iterations. None needs to:

- By the envelope theorem, the first derivative of min f is that of f with w held fixed.
- At the minimum ∇f = 0, and by the implicit function theorem w moves by dw = -H⁻¹ d(∇f), where H
  is the Hessian in w. Second derivatives of the cost need that, as does anything computed from w.

Both come from one Newton step on the *change* of the gradient, ∇f - ∇f.detach(). Its value is 0, so
it alters no result, and its derivative is exactly dw. They hold wherever the minimum is strict.
"""

import torch
from torch import Tensor

from ...backends.tracing import needs_derivatives
from ...curves.arithmetic import choose, dot
from ..cost.reference import Warp
from .newton import Matrix, linearise, stepped

_LEAST_PIVOT = 1e-3  # keeps the rank-one update finite where the Hessian is nearly singular


def with_derivatives(
    x: Tensor, y: Tensor, warp: Warp, chord: Tensor, rho: Tensor, closed: bool, free: Tensor
) -> tuple[Warp, Tensor]:
    """A refined warp and its squared chord, now differentiable in the splines and in ρ.

    `free` is 1 for each knot that the refinement could move, and then for the rotation.
    """
    if not needs_derivatives(x, y, rho):
        return warp, chord
    model = linearise(x, y, warp, rho, closed, free)
    change = model.gradient - model.gradient.detach()

    # Where the Hessian is not definite, the Gauss–Newton matrix stands in for it.
    hessian = Matrix(*map(torch.detach, model.hessian))
    gauss_newton = Matrix(*map(torch.detach, model.damping))
    definite = hessian.is_definite()
    matrix = Matrix(*(choose(definite, *both) for both in zip(hessian, gauss_newton, strict=True)))

    # The true Hessian is `matrix` less u uᵀ, and the Sherman–Morrison formula allows for that.
    u = model.stretch.detach()
    solved_u = matrix.solve(u)
    pivot = (1 - dot(u, solved_u)).clamp(min=_LEAST_PIVOT)
    step = matrix.solve(change) + solved_u * dot(solved_u, change) / pivot
    return stepped(warp, step), model.square - dot(change, step)[..., 0]

"""The paper's gradient β.

A derivative says how the energy changes with each angle. A Riemannian gradient is the motion β that
represents it in the metric G of each slice:

    G(u, β) = mean(u ξ) for every motion u,    ξ = n × steps × the derivative

Tumpach and Preston (J. Geom. Mech. 9(2), 2017, §4.5) find β by one cyclic tridiagonal solve, which
is `chain.riesz`. Paths are `(..., steps + 1, n)` tangent angles, and β is `(..., steps - 1, n)`.
"""

import torch
from torch import Tensor

from ...curves.angles import bends
from ...metric.energy import chain
from ...metric.energy.reference import path_turning
from ...metric.plain import PlainMetric


def beta_of(path: Tensor, derivative: Tensor, metric: PlainMetric) -> Tensor:
    """β on the inner slices of `path`, from the energy's `derivative` with respect to them.

    On closed curves it is projected onto the closure constraints, orthogonally in the metric.
    """
    steps, n, inner = path.shape[-2] - 1, path.shape[-1], path[..., 1:-1, :]
    bend, xi = bends(inner, path_turning(path, metric.closed)), derivative * (n * steps)
    if not metric.closed:
        return chain.riesz(bend, xi, metric.a, metric.b, False)

    # Closure is two constraints on a motion u: mean(u sin θ) = 0 and mean(u cos θ) = 0. Their own
    # gradients in the metric are the normals along which β must be corrected.
    sine, cosine = inner.sin(), inner.cos()
    beta, sine_normal, cosine_normal = chain.riesz(
        bend, torch.stack([xi, sine, cosine]), metric.a, metric.b, True
    )

    def mean(values: Tensor) -> Tensor:
        return values.mean(-1, keepdim=True)

    # β - λ sine_normal - μ cosine_normal meets both if the multipliers λ and μ solve
    #     [ sine_sine    sine_cosine   ] [λ]   [ sine_violation   ]
    #     [ sine_cosine  cosine_cosine ] [μ] = [ cosine_violation ]
    sine_sine, cosine_cosine = mean(sine * sine_normal), mean(cosine * cosine_normal)
    sine_cosine = mean(cosine * sine_normal)
    sine_violation, cosine_violation = mean(sine * beta), mean(cosine * beta)
    determinant = sine_sine * cosine_cosine - sine_cosine**2
    lam = (cosine_cosine * sine_violation - sine_cosine * cosine_violation) / determinant
    mu = (sine_sine * cosine_violation - sine_cosine * sine_violation) / determinant
    return beta - lam * sine_normal - mu * cosine_normal

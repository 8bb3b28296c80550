"""The paper's gradient β, and the autograd function that hands it to a path.

A derivative says how the energy changes with each angle. A Riemannian gradient is the motion β that
represents it in the metric G of each slice:

    G(u, β) = mean(u ξ) for every motion u,    ξ = n × steps × the derivative

Tumpach and Preston (J. Geom. Mech. 9(2), 2017, §4.5) find β by one cyclic tridiagonal solve, which
is `chain.riesz`. Paths are `(..., steps + 1, n)` tangent angles, and β is `(..., steps - 1, n)`.
"""

from typing import Any

import torch
from torch import Tensor

from ...backends.choice import requested_backend, use_backend
from ...backends.first_order import no_second_derivative
from ...backends.operation import GpuVersion, Operation, example_numbers
from ...backends.tracing import is_concrete
from ...curves.angles import bends
from ...curves.inputs import check_result
from ...metric.energy import chain
from ...metric.energy.reference import example_paths, path_turning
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


def _examples(n: int) -> list[tuple[Any, ...]]:
    return [(path, example_numbers(len(path), 1, n), metric) for path, metric in example_paths(n)]


find_beta = Operation(
    beta_of,
    beta_of,
    GpuVersion("paths.beta.gpu.beta_of", _examples, lambda path, *_: path.shape[-1]),
)


class InjectBeta(torch.autograd.Function):
    """Passes on the inner slices of `path`, and gives `parameter` β in place of a derivative."""

    generate_vmap_rule = True

    @staticmethod
    def forward(parameter: Tensor, path: Tensor, a: Tensor, b: Tensor, closed: bool) -> Tensor:
        return path[..., 1:-1, :].clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:4])
        ctx.closed = inputs[4]
        ctx.backend = requested_backend() if is_concrete(output) else None

    @staticmethod
    def backward(ctx: Any, derivative: Tensor) -> tuple[Tensor | None, ...]:
        parameter, path, a, b = ctx.saved_tensors
        metric = PlainMetric(a, b, ctx.closed, "chain")
        if ctx.backend is None:
            beta = beta_of(path, derivative, metric)
        else:
            with use_backend(ctx.backend):
                beta = find_beta.in_backward(derivative)(path, derivative, metric)
        check_result(beta, "β does not exist on a flat closed curve; use gradient='exact'")
        return no_second_derivative(beta, parameter), None, None, None, None

"""A Sobolev gradient of a path's energy, on which plain descent converges at a rate of 1.

The energy of a path of tangent angles θ(t, s) has a Hessian of about -b (∂ₜ - m ∂ₛ)², where m is
the slide along the curve. It is stiff in both time t and arc length s, and the paper's β evens out
neither. This gradient is taken in an inner product that bounds both derivatives:

    direction = (-∂ₜ² - c ∂ₛ²)⁻¹ ξ / b,    ξ = n × steps × the derivative,    c = 0.7 max m²

The operator has constant coefficients, so it is diagonal in a sine basis in time, where the ends
are fixed, and along the curve in a Fourier basis, or a cosine basis if the curve is open.

Paths are `(..., steps + 1, n)`, and derivatives and directions are `(..., steps - 1, n)`.
A moving mesh hardly slides, so there the preconditioner of moving/mesh.py takes its place.
For the idea, see Neuberger, "Sobolev Gradients and Differential Equations" (Springer, 2010).
"""

import math
from typing import Any

import torch
from torch import Tensor

from ...backends.choice import requested_backend, use_backend
from ...backends.first_order import no_second_derivative
from ...backends.tracing import is_concrete
from ...curves.angles import along_closure
from ...metric.energy.reference import slides
from ...metric.plain import PlainMetric
from ..mesh import Mesh, with_inner
from ..moving.mesh import MovingMesh

# The Hessian above describes the energy for about this far, in root-mean-square radians a slice.
TRUSTED_TURN = 0.2
# c over max m². Chosen on kimia99: at 0.5 open paths oscillate, and at 1 all converge more slowly.
_SLIDE_WEIGHT = 0.7


def _sine_basis(steps: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The orthonormal eigenvectors of -∂ₜ² on the inner slices, and their eigenvalues."""
    index = torch.arange(1, steps, dtype=like.dtype, device=like.device)
    frequencies = index * (math.pi / steps)
    basis = (frequencies[:, None] * index).sin() * math.sqrt(2 / steps)
    return basis, (2 * steps * (frequencies / 2).sin()) ** 2


def _solve_poisson(xi: Tensor, c: Tensor, closed: bool) -> Tensor:
    """(-∂ₜ² - c ∂ₛ²)⁻¹ ξ, with second differences for both derivatives."""
    steps, n = xi.shape[-2] + 1, xi.shape[-1]
    basis, in_time = _sine_basis(steps, xi)
    modes = basis @ xi
    if not closed:  # the Fourier transform of a mirrored sequence is its cosine transform
        modes = torch.cat([modes, modes.flip(-1)], -1)
    period = modes.shape[-1]
    waves = torch.arange(period // 2 + 1, dtype=xi.dtype, device=xi.device)
    along_curve = (2 * n * (waves * (math.pi / period)).sin()) ** 2
    eigenvalues = in_time[:, None] + c[..., None, None] * along_curve
    modes = torch.fft.irfft(torch.fft.rfft(modes) * eigenvalues.reciprocal(), period)
    return basis @ modes[..., :n]


def sobolev_gradient(path: Tensor, derivative: Tensor, mesh: Mesh) -> Tensor:
    """The direction for a `derivative` with respect to the inner slices. It is linear in that."""
    if derivative.numel() == 0:
        return derivative
    if isinstance(mesh, MovingMesh):
        gradient = torch.nn.functional.pad(derivative, (0, 0, 1, 1))
        return mesh.point(path, derivative, gradient).descent[..., 1:-1, :]
    steps, n, metric = path.shape[-2] - 1, path.shape[-1], mesh.metric
    c = _SLIDE_WEIGHT * slides(path, metric).square().amax((-2, -1))
    direction = _solve_poisson(derivative, c, metric.closed) * (n * steps / metric.b)
    return along_closure(path[..., 1:-1, :], direction) if metric.closed else direction


def largest_turn(direction: Tensor) -> Tensor:
    """The root-mean-square change of angle in the slice that changes most, for each path."""
    squares = torch.nn.functional.pad(direction.square().mean(-1), (0, 1), value=1e-30)
    return squares.amax(-1).sqrt()


@torch.utils.hooks.unserializable_hook
def shortened(direction: Tensor) -> Tensor:
    """Each path's direction, scaled down if it would turn a slice by more than is trusted."""
    return direction * (TRUSTED_TURN / largest_turn(direction)).clamp(max=1)[..., None, None]


class InjectSobolev(torch.autograd.Function):
    """Passes on a path's inner slices, and turns the derivative that comes back into a direction.

    Each use of the path gets a node of its own. The map is linear, so their directions add up to
    the direction of the whole objective. Shortening is not linear, and is left to a hook on the
    parameter, which sees that sum.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(
        inner: Tensor, ends: Tensor, a: Tensor, b: Tensor, closed: bool, is_moving: bool
    ) -> Tensor:
        return inner.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:4])
        ctx.closed, ctx.is_moving = inputs[4:]
        ctx.backend = requested_backend() if is_concrete(output) else None

    @staticmethod
    def backward(ctx: Any, derivative: Tensor) -> tuple[Tensor | None, ...]:
        inner, ends, a, b = ctx.saved_tensors
        path = with_inner(ends, inner.detach())
        mesh = (MovingMesh if ctx.is_moving else Mesh)(PlainMetric(a, b, ctx.closed, "galerkin"))
        if ctx.backend is None:
            direction = sobolev_gradient(path, derivative, mesh)
        else:
            with use_backend(ctx.backend):
                direction = sobolev_gradient(path, derivative, mesh)
        return no_second_derivative(direction, inner), None, None, None, None, None

"""A path of shapes as a module."""

import functools
from collections.abc import Callable
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from ..backends.host import hosted, moved, work_device
from ..backends.tracing import tracks_gradient
from ..curves.angles import shift_start, turning_number, vertices
from ..curves.inputs import Points, as_tensor, narrowed, refuse
from ..curves.prepared import Curves, as_rods, pair_up
from ..curves.rods.untangle import untangle
from ..errors import ShapeError, check_choice, check_steps
from ..metric.energy.reference import energy
from ..metric.geodesic import (
    Geodesic,
    Solution,
    Solver,
    as_geodesic,
    check_settings,
    warn_if_unconverged,
)
from ..metric.module import ElasticMetric, Versioned, as_path, is_closed, metric_for, plain_metric
from ..metric.plain import PlainMetric
from .beta.reference import InjectBeta
from .closure.reference import closed_slices
from .descent import with_inner
from .divergence import DivergenceWatch
from .least_energy import least_energy
from .optimizer import PathOptimizer
from .paper import gradient_field
from .sobolev.reference import InjectSobolev, shortened
from .starts import best_starts, check_turning, retime
from .straightening import SOLVERS, pairs_at_once

Gradient = Literal["beta", "sobolev", "exact"]
Ends = Callable[[], tuple[Tensor, Tensor]]


class ElasticPath(Versioned):
    """A path of shapes as a module. Calling it gives each path's energy, `(...)`.

    Lowering that energy straightens the path into a geodesic. The parameter, `interior`, holds the
    tangent angles of the inner slices, which start on the straight line to the target's best start
    point and rotation. The ends are fixed, and closed curves are closed again on every use. End
    shapes, a and b always receive true derivatives.

    Parameters
    ----------
    source, target : curves
        The two ends, in any form that `distance` takes. Their batches broadcast.
    metric, n, rotation : optional
        These mean what they do in `distance`.
    steps : int
        The number of time steps. The path has one more slice than that.
    gradient : {"beta", "sobolev", "exact"}
        What the parameter receives in a backward pass. `optimizer()` is safe with all three.

        - `"sobolev"` is smoothed in time and along the curve, so that plain SGD at a rate of 1
          converges. It applies to terms of your own on `angles()` and `curves()` too.
        - `"beta"` is the paper's Riemannian gradient of the energy. SGD at a rate of
          1 / (4 steps²) suits it only if a / b is about 100, and diverges at the default metric.
        - `"exact"` is the plain derivative, which `torch.optim.LBFGS` needs.

    Raises
    ------
    ShapeError
        If a curve is bad, or the two ends turn a different number of times.
    DivergenceError
        From a call, if the energy is no longer finite.

    Warns
    -----
    ConvergenceWarning
        Once, from a call whose energy is over ten times the first call's.

    Examples
    --------
    >>> hand, star = te.shapes.hand(), te.shapes.star()
    >>> path = te.ElasticPath(hand, star, gradient="sobolev")
    >>> optimizer, before = torch.optim.SGD(path.parameters(), lr=1), path()
    >>> for _ in range(20):
    ...     optimizer.zero_grad()
    ...     path().backward()
    ...     optimizer.step()
    >>> path() < before
    tensor(True)
    """

    ends: Tensor

    def __init__(
        self,
        source: Curves,
        target: Curves,
        metric: ElasticMetric | None = None,
        *,
        n: int = 100,
        steps: int = 16,
        gradient: Gradient = "beta",
        rotation: bool = True,
    ) -> None:
        super().__init__()
        check_steps(steps)
        metric = metric_for(metric, source, target)
        closed = is_closed(metric)
        x, y, dtype = _end_angles(source, target, n, closed)
        with torch.no_grad():
            shift, path = _first_path(x, y, metric, steps, rotation)
        ends = functools.partial(_ends_of_points, source, target, n, closed, shift)
        self._hold(path.to(dtype), metric, gradient, ends if tracks_gradient(x, y) else None)

    @classmethod
    def from_angles(
        cls, angles: Points, metric: ElasticMetric | None = None, *, gradient: Gradient = "beta"
    ) -> "ElasticPath":
        """Make a path from given angles. Its first and last slices stay fixed.

        Parameters
        ----------
        angles : Tensor
            The tangent angles of each slice of the path, `(..., steps + 1, n)`.
        metric, gradient : optional
            These mean what they do in the constructor.

        Examples
        --------
        >>> ends = te.to_angles([te.shapes.circle(), te.shapes.ellipse()])
        >>> te.ElasticPath.from_angles(ends[[0, 1, 0]]).curves().shape
        torch.Size([3, 100, 2])
        """
        angles = as_tensor(angles, "angles")
        refuse(
            ~as_path(angles.detach().cpu())[0].isfinite().all(-1),
            "angles",
            "contains NaN or infinity",
        )
        if is_closed(metric):
            check_turning(angles[..., 0, :], angles[..., -1, :])
        path = cls.__new__(cls)
        Versioned.__init__(path)
        ends = functools.partial(_ends_of_angles, angles) if angles.requires_grad else None
        path._hold(angles.detach(), metric, gradient, ends)
        return path

    def _hold(
        self, path: Tensor, metric: ElasticMetric | None, gradient: Gradient, ends: Ends | None
    ) -> None:
        check_choice("gradient", gradient, get_args(Gradient))
        self.metric = ElasticMetric().to(path.device) if metric is None else metric
        self.gradient = gradient
        self.interior = nn.Parameter(
            path[..., 1:-1, :].clone(memory_format=torch.contiguous_format)
        )
        self.register_buffer("ends", torch.stack([path[..., 0, :], path[..., -1, :]], -2))
        # Recomputed on each call, since a backward pass frees the graph that leads to them.
        self._live_ends = ends
        self._watch = DivergenceWatch()
        self._update_hook()

    def __getstate__(self) -> dict[str, Any]:
        """The watch is left out, so that pickles name no private class."""
        return {key: value for key, value in super().__getstate__().items() if key != "_watch"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._watch = DivergenceWatch()
        self._update_hook()

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._watch.ceiling = None  # which was another path's

    def _update_hook(self) -> None:
        """Have the parameter shorten a Sobolev direction. Copies and casts can drop its hooks."""
        hooks = self.interior._backward_hooks or {}
        keys = [key for key, hook in hooks.items() if hook is shortened]
        if self.gradient != "sobolev":
            for key in keys:
                del hooks[key]
        elif self.interior.requires_grad and not keys:
            self.interior.register_hook(shortened)

    def _ends(self, device: torch.device) -> Tensor:
        """The stored ends, moving as the given ones do under differentiation."""
        ends = self.ends.to(device).double()
        if self._live_ends is None or not torch.is_grad_enabled():
            return ends
        live = torch.stack(self._live_ends(), -2).to(device).double()
        return ends + (live - live.detach())

    def _path(self, inject_beta: bool = False) -> tuple[Tensor, PlainMetric]:
        """In float64, on the device that is to do the work."""
        device = work_device(self.ends.device, True)
        plain, interior = plain_metric(self.metric, device), self.interior.to(device).double()
        ends, inner = self._ends(device), interior.detach() if inject_beta else interior
        if not torch.compiler.is_compiling():
            self._update_hook()
        if self.gradient == "sobolev":
            weights = plain.a.detach(), plain.b.detach()
            inner = InjectSobolev.apply(interior, ends.detach(), *weights, plain.closed)
        path = with_inner(ends, closed_slices(inner) if plain.closed else inner)
        if inject_beta:
            constants = path.detach(), plain.a.detach(), plain.b.detach(), plain.closed
            path = with_inner(path, InjectBeta.apply(interior, *constants))
        return path, plain

    def _as_own(self, result: Tensor) -> Tensor:
        return result.to(self.ends.dtype).to(self.ends.device)

    def forward(self) -> Tensor:
        path, plain = self._path(inject_beta=self.gradient == "beta")
        value = energy(path, plain).to(self.ends.dtype)
        self._watch.check(value, plain.b)  # after the cast, which may overflow
        return self._as_own(value)

    def optimizer(self) -> torch.optim.Optimizer:
        """Make an optimiser that follows this path's gradient, with no learning rate to choose.

        `step(closure)` halves its step until the closure's scalar is no higher than before, so
        the objective never rises. It returns the value before the step. The closure may call
        `backward`, as it would for `torch.optim.LBFGS`, but need not. A batch of paths shares
        one step size, and a learnable metric is left as it is.

        Examples
        --------
        >>> path = te.ElasticPath(te.shapes.circle(), te.shapes.star())
        >>> optimizer = path.optimizer()
        >>> energies = [optimizer.step(path) for _ in range(5)]
        >>> energies == sorted(energies, reverse=True)
        True
        """
        return PathOptimizer(self.interior, self._watch)

    def angles(self) -> Tensor:
        """Give the `(..., steps + 1, n)` tangent angles. β is not injected into their gradient."""
        return self._as_own(self._path()[0])

    def curves(self) -> Tensor:
        """Give the `(..., steps + 1, points, 2)` slices, centred and of unit length."""
        path, plain = self._path()
        return self._as_own(vertices(path, plain.closed))

    @torch.no_grad()
    def gradient_field(self) -> Tensor:
        """Compute z of the paper's Algorithm 2: the gradient at each point of `curves()`."""
        path, plain = self._path()
        z = gradient_field(path, plain)
        z = narrowed(z, self.ends.dtype, "β does not exist on a flat closed curve")
        return self._as_own(z[..., :-1, :] if plain.closed else z)

    def straighten(
        self,
        solver: Solver = "lbfgs",
        *,
        max_iterations: int = 2000,
        tolerance: float | None = None,
        step_size: float | None = None,
    ) -> Geodesic:
        """Straighten this path in place, with both ends fixed.

        Parameters
        ----------
        solver, max_iterations, tolerance, step_size : optional
            These mean what they do in `geodesic`.

        Returns
        -------
        Geodesic

        Examples
        --------
        >>> path = te.ElasticPath(te.shapes.circle(), te.shapes.ellipse())
        >>> path.straighten().converged
        tensor(True)
        """
        settings = check_settings(solver, max_iterations, tolerance, step_size, keep_history=True)
        with torch.no_grad():
            path, plain = self._path()
            found = SOLVERS[solver](path.reshape(-1, *path.shape[-2:]), plain, False, settings)
            solution = Solution(
                *(field.reshape(path.shape[:-2] + field.shape[1:]) for field in found)
            )
            self.interior.copy_(self._as_own(solution.path[..., 1:-1, :]))
        warn_if_unconverged(solution, settings)
        source, target = self._ends(path.device).unbind(-2)
        value = least_energy(solution.path, source, target, plain_metric(self.metric, path.device))
        return moved(as_geodesic(solution, value, plain.closed, self.ends.dtype), self.ends.device)

    def extra_repr(self) -> str:
        *batch, inner, n = self.interior.shape
        return f"batch={tuple(batch)}, steps={inner + 1}, n={n}, gradient={self.gradient!r}"


@hosted(has_gpu_kernels=True)
def _end_angles(
    source: Curves, target: Curves, n: int, closed: bool
) -> tuple[Tensor, Tensor, torch.dtype]:
    x, y, dtype = pair_up(
        as_rods(source, n, closed, "source"), as_rods(target, n, closed, "target")
    )
    return untangle(x, closed), untangle(y, closed), dtype


@hosted(has_gpu_kernels=True)
def _first_path(
    x: Tensor, y: Tensor, metric: ElasticMetric | None, steps: int, rotate: bool
) -> tuple[Tensor, Tensor]:
    """The shift of y's start, and the straight line to there."""
    if x.numel() == 0:
        raise ShapeError("An ElasticPath needs at least one pair of curves.")
    x, y, plain = x.double(), y.double(), plain_metric(metric, x.device)
    if plain.closed:
        check_turning(x, y)
    n, size = x.shape[-1], pairs_at_once(x, steps)
    blocks = zip(x.reshape(-1, n).split(size), y.reshape(-1, n).split(size), strict=True)
    shifts, paths = zip(*(best_starts(*block, plain, rotate, 1) for block in blocks), strict=True)
    path = retime(retime(torch.cat(paths), 1), steps).reshape(*x.shape[:-1], steps + 1, n)
    return torch.cat(shifts).reshape(x.shape[:-1]), path


def _ends_of_points(
    source: Curves, target: Curves, n: int, closed: bool, shift: Tensor
) -> tuple[Tensor, Tensor]:
    x, y, _ = _end_angles(source, target, n, closed)
    return x, shift_start(y, shift, turning_number(y))


def _ends_of_angles(angles: Tensor) -> tuple[Tensor, Tensor]:
    return angles[..., 0, :], angles[..., -1, :]

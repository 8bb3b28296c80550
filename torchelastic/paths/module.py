"""A path of shapes as a module."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from ..backends.first_order import first_order_only
from ..backends.host import CPU, moved, work_device
from ..backends.private import hooks_of
from ..backends.tracing import needs_derivatives
from ..curves.angles import vertices
from ..curves.inputs import Points, as_tensor, narrowed, refuse
from ..curves.prepared import Curves
from ..errors import ShapeError, check_choice, check_steps
from ..matching.options import check_settings
from ..metric import geodesic
from ..metric.geodesic import Geodesic, Solution, Solver
from ..metric.module import (
    ElasticMetric,
    Versioned,
    as_path,
    is_closed,
    metric_for,
    overridden,
    plain_metric,
    varying_weights,
    weights_on,
)
from ..metric.overrides import ON_RODS
from .beta.dispatch import InjectBeta
from .constants import MOVING_TOLERANCE, NODES_PER_ROD
from .divergence import DivergenceWatch
from .ends import Ends, ends_of_angles, ends_of_points, start_on_moving_mesh, start_on_rods
from .least_energy import least_energy
from .mesh import Mesh, with_inner
from .moving.mesh import MovingMesh
from .moving.optimizer import MeshOptimizer
from .optimizer import PathOptimizer
from .paper import gradient_field
from .sobolev.reference import InjectSobolev, shortened
from .starts import check_turning
from .straightening import SOLVERS

Gradient = Literal["beta", "sobolev", "exact"]


class _Unchosen(str):
    """A default that can be told from the same text when a caller passes it."""


_UNCHOSEN = _Unchosen("beta")


class ElasticPath(Versioned):
    """A path of shapes as a module. Calling it gives each path's energy, `(...)`.

    Lowering that energy straightens the path into a geodesic, whose length is √(2 × energy). The
    parameter, `interior`, holds the inner slices. The ends are fixed, and closed curves are closed
    again on every use. End shapes, a and b always receive true derivatives.

    Parameters
    ----------
    source, target : curves
        The two ends, in any form that `distance` takes. Their batches broadcast.
    metric, n, rotation : optional
        These mean what they do in `distance`.
    steps : int
        The number of time steps. The path has one more slice than that.
    mesh : {"rods", "moving"}
        What a slice is made of.

        - `"moving"` has cells that stretch and shrink, so it reaches the length of `geodesic`. It
          starts from the best correspondence, and takes any pair.
        - `"rods"` is the paper's n equal rods, which start on the straight line to the target's
          best start point and rotation. At the default metric it ends about a quarter too long.
    gradient : {"beta", "sobolev", "exact"}
        What the parameter receives in a backward pass. `optimizer()` is safe with all three.

        - `"sobolev"` is preconditioned, so that plain SGD at a rate of 1 converges, though on a
          moving mesh not always below a/b = 0.25. It applies to terms of your own too.
        - `"beta"`, the default on rods, is the paper's Riemannian gradient of the energy. SGD at
          a rate of 1 / (4 steps²) suits it only if a / b is about 100, and diverges at the
          default metric. A moving mesh has no β.
        - `"exact"`, the default on a moving mesh, is the plain derivative, which
          `torch.optim.LBFGS` needs.

    Raises
    ------
    ShapeError
        If a curve is bad, or on rods, if the two ends turn a different number of times.
    DivergenceError
        From a call, if the energy is no longer finite.

    Warns
    -----
    ConvergenceWarning
        Once, from a call whose energy is over ten times the first call's.

    Examples
    --------
    >>> hands = te.shapes.hand(), te.shapes.hand(missing=2)
    >>> path = te.ElasticPath(*hands, mesh="moving")
    >>> optimizer = path.optimizer()
    >>> for _ in range(10):
    ...     energy = optimizer.step(path)
    >>> print(f"{(2 * path()).sqrt():.2f} {te.distance(*hands):.2f}")
    0.39 0.39
    """

    ends: Tensor
    mesh = "rods"  # of paths that were pickled before there was another

    def __init__(
        self,
        source: Curves,
        target: Curves,
        metric: ElasticMetric | None = None,
        *,
        n: int = 100,
        steps: int = 16,
        gradient: Gradient = _UNCHOSEN,  # type: ignore[assignment]
        rotation: bool = True,
        mesh: Literal["rods", "moving"] = "rods",
    ) -> None:
        super().__init__()
        check_steps(steps)
        check_choice("mesh", mesh, ("rods", "moving"))
        self.mesh, metric = mesh, metric_for(metric, source, target)
        if gradient is _UNCHOSEN:
            gradient = "beta" if mesh == "rods" else "exact"
        if gradient == "beta":
            self._need_rods("gradient='beta'", ", or leave gradient out")
        if metric is not None and metric.scheme == "chain":
            self._need_rods("scheme='chain'")
        start = start_on_rods if mesh == "rods" else start_on_moving_mesh
        path, ends = start(source, target, metric, n, steps, bool(rotation))
        self._hold(path, metric, gradient, ends)
        if mesh == "moving":  # so that a state dict of either mesh is refused by the other
            self.register_buffer(
                "moving_mesh", torch.ones((), dtype=torch.bool, device=path.device)
            )

    def _need_rods(self, what: str, instead: str = "") -> None:
        if self.mesh != "rods":
            raise ShapeError(f"{what} is the paper's, for equal rods; use mesh='rods'{instead}.")

    @classmethod
    def from_angles(
        cls, angles: Points, metric: ElasticMetric | None = None, *, gradient: Gradient = "beta"
    ) -> "ElasticPath":
        """Make a path on rods from given angles. Its first and last slices stay fixed.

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
        is_finite = as_path(angles.detach().cpu())[0].isfinite().all(-1)
        refuse(~is_finite, "angles", "contains NaN or infinity")
        if is_closed(metric):
            check_turning(angles[..., 0, :], angles[..., -1, :])
        path = cls.__new__(cls)
        Versioned.__init__(path)
        ends = functools.partial(ends_of_angles, angles) if angles.requires_grad else None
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
        # A loaded path starts from another energy, so forget the old ceiling.
        self._watch.ceiling = None

    def _update_hook(self) -> None:
        """Have the parameter shorten a Sobolev direction. Copies and casts can drop its hooks."""
        hooks = hooks_of(self.interior)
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

    @contextlib.contextmanager
    def _giving(self, gradient: Gradient) -> Iterator[None]:
        """Give the parameter another kind of gradient for a while, as an optimiser may need."""
        chosen, self.gradient = self.gradient, gradient
        try:
            yield
        finally:
            self.gradient = chosen

    def _mesh(self) -> Mesh:
        """On the device that is to do the work."""
        kind, honoured = (Mesh, ON_RODS) if self.mesh == "rods" else (MovingMesh, ("weights",))
        plain = plain_metric(self.metric, work_device(self.ends.device, True), honoured)
        return kind(plain, varying=varying_weights(self.metric))

    def _path(self, inject_beta: bool = False) -> tuple[Tensor, Mesh]:
        """All the slices, closed, in float64 and on the mesh's device."""
        mesh = self._mesh()
        plain, interior = mesh.metric, self.interior.to(mesh.metric.a.device).double()
        ends, inner = self._ends(interior.device), interior.detach() if inject_beta else interior
        if not torch.compiler.is_compiling():
            self._update_hook()
        constants = plain.a.detach(), plain.b.detach(), plain.closed
        if self.gradient == "sobolev":
            inner = InjectSobolev.apply(interior, ends.detach(), *constants, self.mesh == "moving")
        path = with_inner(ends, mesh.closed_slices(inner))
        if inject_beta:
            self._need_rods("gradient='beta'")
            path = with_inner(path, InjectBeta.apply(interior, path.detach(), *constants))
        return path, mesh

    def _as_own(self, result: Tensor) -> Tensor:
        return result.to(self.ends.dtype).to(self.ends.device)

    def forward(self) -> Tensor:
        path, mesh = self._path(inject_beta=self.gradient == "beta")
        owner = self.metric if "energy" in overridden(self.metric) else mesh
        value = owner.energy(path).to(self.ends.dtype)
        self._watch.check(value, mesh.metric.b)  # after the cast, which may overflow
        return self._as_own(value)

    def optimizer(self) -> torch.optim.Optimizer:
        """Make an optimiser that follows this path's gradient, with no learning rate to choose.

        `step(closure)` shortens its step until the closure's scalar is no higher than before, so
        the objective never rises. It returns the value before the step. The closure may call
        `backward`, as it would for `torch.optim.LBFGS`, but need not. A learnable metric is left
        as it is.

        On a moving mesh it is a preconditioned L-BFGS, with a step for each path. On rods it is
        gradient descent, and a batch shares one step size.

        Warns
        -----
        ConvergenceWarning
            Once, if it makes no progress although it is far from a minimum.

        Examples
        --------
        >>> ends = te.shapes.circle(), te.shapes.star()
        >>> path = te.ElasticPath(*ends, mesh="moving")
        >>> optimizer = path.optimizer()
        >>> energies = [optimizer.step(path) for _ in range(5)]
        >>> energies == sorted(energies, reverse=True)
        True
        """
        return PathOptimizer(self) if self.mesh == "rods" else MeshOptimizer(self)

    def angles(self) -> Tensor:
        """Give the `(..., steps + 1, n)` angles of equal rods. β is not injected into them."""
        path, mesh = self._path()
        return self._as_own(mesh.as_rods(path))

    def curves(self) -> Tensor:
        """Give the `(..., steps + 1, points, 2)` slices, centred and of unit length."""
        path, mesh = self._path()
        return self._as_own(vertices(mesh.as_rods(path), mesh.metric.closed))

    def slide(self) -> Tensor:
        """Give the paper's m, the speed along the curve that changes no shape, in each time step.

        It is `(..., steps, nodes)`, in lengths of the curve. Rods have n nodes, and a moving mesh
        has 3n. There the mesh does most of the sliding, so m stays small.
        """
        weights_on(self.metric, CPU, ("weights",))  # refuses another energy, which has no slide
        path, mesh = self._path()
        return self._as_own(mesh.slides(path))

    @torch.no_grad()
    def gradient_field(self) -> Tensor:
        """Compute z of the paper's Algorithm 2: the gradient at each point of `curves()`."""
        self._need_rods("gradient_field")
        path, mesh = self._path()
        z = gradient_field(path, plain_metric(self.metric, path.device))
        z = narrowed(z, self.ends.dtype, "β does not exist on a flat closed curve")
        return self._as_own(z[..., :-1, :] if mesh.metric.closed else z)

    def straighten(
        self,
        solver: Solver = "lbfgs",
        *,
        max_iterations: int = 2000,
        tolerance: float | None = None,
        step_size: float | None = None,
    ) -> Geodesic:
        """Straighten this path in place, with both ends fixed.

        It lowers what a call gives, so it honours a subclass's `forward` or a metric's `energy`.

        Parameters
        ----------
        solver, max_iterations, tolerance, step_size : optional
            These mean what they do in `geodesic`. A moving mesh takes `"lbfgs"` or `"sobolev"`, and
            its default tolerance is 1e-3, since sliding its nodes gains a little for ever. So is
            that of an overridden objective.

        Returns
        -------
        Geodesic

        Examples
        --------
        >>> path = te.ElasticPath(te.shapes.circle(), te.shapes.ellipse())
        >>> path.straighten().converged
        tensor(True)
        """
        if solver in ("beta", "paper"):
            self._need_rods(f"solver={solver!r}", ", or solver='lbfgs'")
        has_forward = type(self).forward is not ElasticPath.forward or "forward" in vars(self)
        is_own = has_forward or "energy" in overridden(self.metric)
        if solver == "paper" and (is_own or overridden(self.metric)):
            raise ShapeError(
                "solver='paper' cannot honour an override; 'lbfgs' and the others can."
            )
        if tolerance is None and (self.mesh == "moving" or is_own):
            tolerance = MOVING_TOLERANCE
        settings = check_settings(solver, max_iterations, tolerance, step_size, keep_history=True)
        with torch.no_grad():
            path, mesh = self._path()
            mesh = dataclasses.replace(mesh, objective=self._own_objective if is_own else None)
            found = SOLVERS[solver](path.reshape(-1, *path.shape[-2:]), mesh, settings)
            solution = Solution(
                *(field.reshape(path.shape[:-2] + field.shape[1:]) for field in found)
            )
            self.interior.copy_(self._as_own(solution.path[..., 1:-1, :]))
        geodesic.warn_if_unconverged(solution, settings)
        value = first_order_only(self().to(path)) if is_own else self._least_energy(solution)
        with torch.no_grad():
            solution = solution._replace(path=mesh.as_rods(solution.path))
        result = geodesic.as_geodesic(solution, value, mesh.metric.closed, self.ends.dtype)
        return moved(result, self.ends.device)

    def _own_objective(self, paths: Tensor, rows: Tensor) -> Tensor:
        """What a call would give for these rows of the batch, if they had these slices."""
        inner, rows = self._as_own(paths[:, 1:-1]), rows.to(self.ends.device)
        interior = self.interior.detach().reshape(-1, *inner.shape[1:]).index_copy(0, rows, inner)
        with self._giving("exact"), self._watch.paused():
            values = torch.func.functional_call(
                self, {"interior": interior.view_as(self.interior)}, ()
            )
        if values.shape != self.ends.shape[:-2]:
            raise ShapeError(
                "straighten needs one value for each path; lower a sum with optimizer()."
            )
        return values.flatten()[rows].to(paths)

    def _least_energy(self, solution: Solution) -> Tensor:
        """The energy at a minimum, with first derivatives by the ends and the metric."""
        ends, mesh = self._ends(solution.path.device), self._mesh()
        if self.mesh == "rods" and mesh.is_built_in:
            return least_energy(solution.path, ends[..., 0, :], ends[..., 1, :], mesh.metric)
        if mesh.is_built_in and not needs_derivatives(ends, mesh.metric.a, mesh.metric.b):
            return solution.final_energy()
        return first_order_only(mesh.energy(with_inner(ends, solution.path[..., 1:-1, :])))

    def extra_repr(self) -> str:
        *batch, inner, unknowns = self.interior.shape
        n = unknowns if self.mesh == "rods" else unknowns // (2 * NODES_PER_ROD)
        mesh = "" if self.mesh == "rods" else f", mesh={self.mesh!r}"
        return f"batch={tuple(batch)}, steps={inner + 1}, n={n}, gradient={self.gradient!r}{mesh}"


# The names by which paths that releases up to 0.4 pickled know these.
_ends_of_points, _ends_of_angles = ends_of_points, ends_of_angles

"""Curves in the two forms that algorithms work on, and the one stage that leads there.

Every entry point hands what the user passed to `as_batch`, which checks it once. The `Batch` then
gives smooth `Splines` for the matching, or equal rods for the paper's paths.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends.host import hosted, moved
from ..errors import ShapeError, check_resolution
from . import inputs
from .angles import directions, vertices, walk
from .batches import Polygons, as_polygons
from .faults import Faults
from .inputs import Integers, Points
from .labels import Index
from .rods.dispatch import rod_angles
from .rods.untangle import untangle
from .splines.dispatch import smooth


@dataclass(frozen=True)
class Splines:
    """Smoothed curves of unit length, from their canonical starts. Index it to take some."""

    controls: Tensor  # (..., 4n + 2, d)
    lengths: Tensor  # (...), of the polygons that were given
    dtype: torch.dtype  # of the points

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: Any) -> "Splines":
        index = index if isinstance(index, tuple) else (index,)
        whole = slice(None)
        return Splines(self.controls[(*index, whole, whole)], self.lengths[index], self.dtype)

    @property
    def batch(self) -> torch.Size:
        return self.lengths.shape

    def flattened(self, device: torch.device) -> "Splines":
        controls = self.controls.reshape(-1, *self.controls.shape[-2:])
        return Splines(controls.to(device), self.lengths.flatten().to(device), self.dtype)


@dataclass(frozen=True)
class PreparedCurves:
    """Curves that `ElasticLoss.prepare` has checked and resampled. They go wherever curves do.

    Index them to take a mini-batch, and move them with `to(device)`.

    Attributes
    ----------
    angles : Tensor
        `(..., n)` tangent angles in float64, with any tiny loops left in. In space they are 0.
    closed : bool
        Whether the curves are closed.
    dtype : torch.dtype
        The dtype that the points had, and that results will have.

    Examples
    --------
    >>> targets = te.ElasticLoss().prepare([te.shapes.star(), te.shapes.hand()])
    >>> te.distance(te.shapes.star(), targets[:1]) < 1e-6
    tensor([True])
    """

    angles: Tensor
    closed: bool
    dtype: torch.dtype
    # Format version 1 had neither of these, and the methods that use only rods do without.
    # Version 3 is for curves in space.
    controls: Tensor | None = None
    lengths: Tensor | None = None
    format_version: int = 1

    def __len__(self) -> int:
        return len(self.angles[..., 0])

    def __getitem__(self, index: Index | tuple[Index, ...]) -> "PreparedCurves":
        index = index if isinstance(index, tuple) else (index,)
        taken = replace(self, angles=self.angles[(*index, slice(None))])
        if self.controls is None or self.lengths is None:
            return taken
        splines = Splines(self.controls, self.lengths, self.dtype)[index]
        return replace(taken, controls=splines.controls, lengths=splines.lengths)

    @property
    def batch(self) -> torch.Size:
        return self.angles.shape[:-1]

    def _map(self, change: Callable[[Tensor], Tensor]) -> "PreparedCurves":
        tensors: dict[str, Any] = {
            k: change(v) for k, v in vars(self).items() if isinstance(v, Tensor)
        }
        return replace(self, **tensors)

    def detach(self) -> "PreparedCurves":
        return self._map(Tensor.detach)

    def to(self, device: torch.device | str) -> "PreparedCurves":
        return moved(self, torch.device(device))


Curves = Points | PreparedCurves


def smoothed(curves: Polygons | Splines, n: int, closed: bool, faults: Faults) -> Splines:
    if isinstance(curves, Splines):
        return curves
    return Splines(*smooth(curves, n, closed, faults), curves.dtype)


class Batch(NamedTuple):
    """Curves whose form has been checked. Faults in their values show when they are resampled."""

    given: Polygons | PreparedCurves
    name: str  # of the argument, for errors
    n: int
    closed: bool

    def dimensions(self) -> int:
        if isinstance(self.given, Polygons):
            return self.given.parts[0].shape[-1]
        return 2 if self.given.controls is None else self.given.controls.shape[-1]

    def splines(self) -> Splines:
        """The curves, smoothed to a resolution of n rods."""
        given, faults = self.given, Faults()
        if isinstance(given, Polygons):
            splines = smoothed(given, self.n, self.closed, faults)
            faults.settle()
            return splines
        if given.controls is not None and given.lengths is not None:
            return Splines(given.controls, given.lengths, given.dtype)
        polygons = walk(directions(given.angles))  # release 0.1 prepared only rods
        return replace(as_splines(polygons, self.n, self.closed, self.name), dtype=given.dtype)

    @property
    def shape(self) -> torch.Size:
        return self.given.batch

    def spline_blocks(self, size: int) -> Iterator[Splines]:
        """The curves in order, as flat batches of `size`, so that only those are held at once."""
        given, count = self.given, self.shape.numel()
        if count <= size or len(self.shape) > 1:
            splines = self.splines()
            splines = splines.flattened(splines.lengths.device)
            yield from (splines[begin : begin + size] for begin in range(0, max(count, 1), size))
            return
        for begin in range(0, count, size):
            some = slice(begin, begin + size)
            block = given[some] if isinstance(given, PreparedCurves) else given.taken(some)
            yield self._replace(given=block).splines()

    def rods(self) -> PreparedCurves:
        """Plane curves as n equal rods, for the paper's paths and the grid."""
        users = "tangent angles, and so ElasticPath, straightening and method='grid', are"
        instead = "use distance or geodesic with method='matching'"
        inputs.check_plane(self.dimensions(), self.name, users, instead)
        if isinstance(self.given, PreparedCurves):
            return self.given
        angles = rod_angles(self.given, self.n, self.closed)
        return PreparedCurves(angles, self.closed, self.given.dtype)

    def prepared(self) -> PreparedCurves:
        """The curves in both forms."""
        if isinstance(self.given, PreparedCurves):
            return self.given
        splines = self.splines()
        if self.dimensions() == 2:
            angles, version = self.rods().angles, 2
        else:
            angles, version = splines.lengths.new_zeros(*splines.batch, self.n), 3
        return PreparedCurves(
            angles, self.closed, splines.dtype, splines.controls, splines.lengths, version
        )


def as_batch(
    curves: Curves,
    n: int,
    closed: bool,
    name: str,
    *,
    size: bool = False,
    lengths: Integers | None = None,
    faults: Faults | None = None,
) -> Batch:
    """Check an argument that holds curves. `size` is whether their sizes will be needed."""
    check_resolution(n)
    n, closed, curves = int(n), bool(closed), inputs.from_subset(curves)
    if not isinstance(curves, PreparedCurves):
        return Batch(as_polygons(curves, name, lengths, faults), name, n, closed)
    if size and curves.lengths is None:
        raise ShapeError(f"{name} was prepared by release 0.1, without sizes; prepare it again.")
    if (curves.angles.shape[-1], curves.closed) != (n, closed) or lengths is not None:
        raise ShapeError(
            f"{name} was prepared with n={curves.angles.shape[-1]}, closed={curves.closed}; "
            f"use it without lengths, and prepare it again for n={n}, closed={closed}."
        )
    if curves.angles.dtype != torch.float64:  # a device without float64 has narrowed them
        curves = curves._map(Tensor.double)
    return Batch(curves, name, n, closed)


def as_splines(curves: Curves, n: int, closed: bool, name: str, size: bool = False) -> Splines:
    return as_batch(curves, n, closed, name, size=size).splines()


def as_rods(curves: Curves, n: int, closed: bool, name: str) -> PreparedCurves:
    return as_batch(curves, n, closed, name).rods()


def dimensions_of(curves: Curves, name: str) -> int:
    """For a caller that cannot know n until it knows this."""
    given = curves if isinstance(curves, PreparedCurves) else as_polygons(curves, name)
    return Batch(given, name, 0, True).dimensions()


def result_dtype(x: torch.dtype, y: torch.dtype, device: torch.device) -> torch.dtype:
    dtype = torch.promote_types(x, y)
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.promote_types(dtype, torch.float32)  # as torch's own losses do
    return dtype


def check_one_device(x: Tensor, y: Tensor) -> None:
    if x.device != y.device:
        raise ShapeError(f"The curves are on {x.device} and {y.device}; move them to one device.")


def check_one_space(x: Tensor, y: Tensor) -> None:
    check_one_device(x, y)
    if x.shape[-1] != y.shape[-1]:
        raise inputs.dimensions_differ("One curve", x.shape[-1], "the other", y.shape[-1])


def _common_batch(x: Tensor, y: Tensor, trailing: int) -> torch.Size:
    check_one_space(x, y)
    return inputs.broadcast_shapes(x=x.shape[:-trailing], y=y.shape[:-trailing])


def pair_up(x: PreparedCurves, y: PreparedCurves) -> tuple[Tensor, Tensor, torch.dtype]:
    """Both sets of angles in one batch shape, and the dtype for results."""
    shape = (*_common_batch(x.angles, y.angles, 1), x.angles.shape[-1])
    dtype = result_dtype(x.dtype, y.dtype, x.angles.device)
    return x.angles.expand(shape), y.angles.expand(shape), dtype


def pair_up_splines(x: Splines, y: Splines) -> tuple[Tensor, Tensor, torch.dtype]:
    """Both sets of control points in one batch shape, and the dtype for results."""
    batch = _common_batch(x.controls, y.controls, 2)
    dtype = result_dtype(x.dtype, y.dtype, x.controls.device)
    if x.batch == y.batch:
        return x.controls, y.controls, dtype
    return x.controls.expand(*batch, -1, -1), y.controls.expand(*batch, -1, -1), dtype


@hosted()
def to_angles(points: Points, n: int = 100, *, closed: bool = True) -> Tensor:
    """Resample curves as n straight rods of equal length, and give the rods' angles.

    A closed curve runs anticlockwise from its vertex farthest from the centroid, closes exactly,
    and has spurs and tiny loops unfolded so that it turns once. The angles are differentiable in
    the points.

    Parameters
    ----------
    points : curves
        The curves may be in any form that `distance` takes.
    n : int
        The number of rods.
    closed : bool
        Whether the curves are closed.

    Returns
    -------
    Tensor
        The angles are `(..., n)` radians, and do not jump by 2π.

    Raises
    ------
    ShapeError
        If a curve has NaN or too few distinct points, or an option is bad.

    Examples
    --------
    >>> te.to_angles(te.shapes.hand(), 50).shape
    torch.Size([50])
    """
    curves = as_rods(points, n, closed, "points")
    return untangle(curves.angles, closed).to(curves.dtype)


@hosted(has_gpu_kernels=True)
def to_points(angles: Points, *, closed: bool = True) -> Tensor:
    """Build the centred polygon of unit length whose equal rods have these angles.

    Parameters
    ----------
    angles : Tensor
        The direction of each rod in radians, `(..., n)`.
    closed : bool
        Whether the curves are closed.

    Returns
    -------
    Tensor
        The vertices are `(..., n, 2)` if closed, and `(..., n + 1, 2)` if open.

    Raises
    ------
    ShapeError
        If an angle is NaN or infinite.

    Examples
    --------
    >>> te.to_points(torch.zeros(2), closed=False)[:, 0]
    tensor([-0.5000,  0.0000,  0.5000])
    """
    (theta,), dtype = inputs.as_rows(1, angles=angles)
    inputs.refuse(~theta.isfinite().all(-1), "angles", "contains NaN or infinity")
    return vertices(theta, closed).to(dtype)

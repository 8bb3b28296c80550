"""Tangent vectors: shapes as flat coordinates, and back."""

from torch import Tensor

from ..backends.host import hosted
from ..curves.inputs import Points, as_tensor, broadcast_shapes, refuse
from ..curves.prepared import Curves, Splines, dimensions_of, result_dtype
from ..errors import ShapeError
from ..matching.tangent.reference import TANGENT_CELLS_PER_ROD, dimension
from ..metric.module import ElasticMetric
from .space import Space


@hosted(has_gpu_kernels=True)
def log(
    base: Curves,
    x: Curves,
    metric: ElasticMetric | None = None,
    *,
    n: int = 100,
    rotation: bool = True,
    reflection: bool = False,
    size: bool = False,
    reverse: bool = False,
) -> Tensor:
    """Describe x as a deformation of `base`: the tangent vector there that points to x.

    The coordinates are orthonormal, so its norm is the distance. Vectors at one base can be
    added, averaged and regressed. It is differentiable in both curves, and in a and b.

    Parameters
    ----------
    base, x : curves
        The shape to start from, and the shape to reach. Their batches broadcast.
    metric, n, rotation, reflection, size, reverse : optional
        These mean what they do in `distance`.

    Returns
    -------
    Tensor
        `(..., 16 n)`: a stretch and a bend for each of 8n cells along the base. In space,
        `(..., 8 d n)`: a vector for each cell, which turns as the base does.

    Raises
    ------
    ShapeError
        If a curve has NaN or too few distinct points, or an option is bad.

    Examples
    --------
    >>> v = te.log(te.shapes.circle(), te.shapes.ellipse())
    >>> print(v.shape, f"{v.norm():.2f}")
    torch.Size([1600]) 0.25
    """
    space = Space.of(metric, (base, x), n, rotation, reflection, size, reverse)
    first, second = space.splines(base, "base"), space.splines(x, "x")
    dtype = result_dtype(first.dtype, second.dtype, first.lengths.device)
    return space.log(first, second).to(dtype)


@hosted(has_gpu_kernels=True)
def exp(
    base: Curves,
    v: Points,
    metric: ElasticMetric | None = None,
    *,
    n: int | None = None,
    size: bool = False,
) -> Tensor:
    """Deform `base` by the tangent vector v. This is the exponential map, the inverse of `log`.

    `exp(base, t * log(base, x))` follows the geodesic. It is differentiable in v, the base, a and
    b, so a network can predict a deformation of a template.

    The result is a polygon, which is smoothed again when it is measured. So `exp(base, 0 * v)` lies
    0.005 to 0.03 from a real outline, and `log(base, exp(base, v))` is lost for a shorter v.

    Parameters
    ----------
    base : curves
        The shape to deform.
    v : Tensor
        A tangent vector, as `log` gives them. Its batch broadcasts with the base's.
    metric, size : optional
        Pass what you passed to `log`.
    n : int, optional
        The resolution, which by default is found from the length of v.

    Returns
    -------
    Tensor
        `(..., 4 n, d)` evenly spaced points, or one more if open. They lie as the base does,
        centred, and of unit length unless `size`.

    Raises
    ------
    ShapeError
        If the base is bad, or v has the wrong length or holds NaN.

    Examples
    --------
    >>> circle, ellipse = te.shapes.circle(), te.shapes.ellipse()
    >>> halfway = te.exp(circle, te.log(circle, ellipse) / 2)
    >>> before, after = te.distance([circle, ellipse], halfway)
    >>> print(f"{before:.2f} {after:.2f}")
    0.12 0.12
    """
    vector = as_tensor(v, "v")
    n = _resolution(base, "base", vector, n)
    space = Space.of(metric, (base,), n, True, False, size, False)
    origin = _checked_base(space, base, "base", vector)
    dtype = result_dtype(origin.dtype, vector.dtype, vector.device)
    return space.exp(origin, vector.double()).to(dtype)


@hosted(has_gpu_kernels=True)
def transport(
    source: Curves,
    target: Curves,
    v: Points,
    metric: ElasticMetric | None = None,
    *,
    n: int | None = None,
    rotation: bool = True,
    reflection: bool = False,
    size: bool = False,
    reverse: bool = False,
) -> Tensor:
    """Carry a deformation of `source` over to `target`, by parallel transport.

    It is carried along their geodesic, with their correspondence held. That keeps lengths and
    angles, and takes `log(source, target)` to `-log(target, source)`. It is linear in v.

    Parameters
    ----------
    source, target : curves
        The shape that v deforms, and the shape to carry it to.
    v : Tensor
        A tangent vector at `source`, as `log` gives them. All three batches broadcast.
    metric, rotation, reflection, size, reverse : optional
        Pass what you passed to `log`.
    n : int, optional
        The resolution, which by default is found from the length of v.

    Returns
    -------
    Tensor
        A vector for `exp` at `target`.

    Raises
    ------
    ShapeError
        If a curve is bad, or v has the wrong length or holds NaN.

    Examples
    --------
    >>> young, old = te.shapes.star(depth=0.2), te.shapes.star(depth=0.3)
    >>> other = te.shapes.star(depth=0.25)
    >>> grown = te.exp(other, te.transport(young, other, te.log(young, old)))
    >>> print(f"{te.distance(young, old):.2f} {te.distance(other, grown):.2f}")
    0.17 0.17
    """
    vector, flags = as_tensor(v, "v"), (rotation, reflection, size, reverse)
    space = Space.of(metric, (source, target), _resolution(source, "source", vector, n), *flags)
    first, second = _checked_base(space, source, "source", vector), space.splines(target, "target")
    broadcast_shapes(source=first.batch, target=second.batch, v=vector.shape[:-1])
    dtype = result_dtype(first.dtype, vector.dtype, vector.device)
    return space.transport(first, second, vector.double()).to(dtype)


def _resolution(base: Curves, name: str, vector: Tensor, n: int | None) -> int:
    length = vector.shape[-1] if vector.ndim else 0
    return max(length // (TANGENT_CELLS_PER_ROD * dimensions_of(base, name)), 3) if n is None else n


def _checked_base(space: Space, base: Curves, name: str, vector: Tensor) -> Splines:
    origin, given = space.splines(base, name), vector.shape[-1] if vector.ndim else 0
    if given != dimension(origin.controls):
        raise ShapeError(
            f"v must be (..., {dimension(origin.controls) // space.n} n), as log gives it; "
            f"at n={space.n} it is not {given} long."
        )
    if vector.device != origin.lengths.device:
        raise ShapeError(f"{name} is on {origin.lengths.device} and v on {vector.device}; use one.")
    broadcast_shapes(**{name: origin.batch}, v=vector.shape[:-1])
    refuse(~vector.isfinite().all(-1), "v", "contains NaN or infinity")
    return origin

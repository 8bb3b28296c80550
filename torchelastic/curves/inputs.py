"""Turns what users pass into tensors, and checks everything that needs no values."""

import functools
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor
from torch.utils.data import Subset

from ..backends.tracing import PLAIN_TYPES, as_plain, is_concrete, refuse_jit_tracing
from ..backends.uploads import uploaded
from ..errors import ShapeError, warn
from .arithmetic import rows_at
from .axes import axis_columns
from .constants import BAD_LENGTH
from .faults import Faults, label


class HasCurves(Protocol):
    @property
    def curves(self) -> Any: ...


Points = Tensor | ArrayLike | Sequence[Tensor | ArrayLike] | HasCurves
Integers = Tensor | NDArray[np.integer] | Sequence[int] | Sequence[Sequence[int]] | int
Flags = Tensor | NDArray[np.bool_] | Sequence[bool] | bool
Numbers = Tensor | ArrayLike


def as_tensor(values: Any, name: str) -> Tensor:
    """A real floating-point tensor. Integers take torch's default dtype."""
    tensor = as_real(values, name)
    return tensor.to(float_dtype(tensor))


def as_real(values: Any, name: str) -> Tensor:
    if not isinstance(values, Tensor):
        try:
            array = np.asarray(values)
            # Copied, as torch refuses reversed, read-only and big-endian arrays.
            values = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
        except (TypeError, ValueError, RuntimeError):
            raise ShapeError(
                f"{name} must be a tensor or array of numbers, not {type(values).__name__} "
                f"{values!r:.40}."
            ) from None
    if values.is_complex():
        raise ShapeError(f"{name} is complex; pass torch.view_as_real of it.")
    return as_plain(values)


def float_dtype(*tensors: Tensor) -> torch.dtype:
    if len(tensors) == 1 and tensors[0].dtype.is_floating_point:
        return tensors[0].dtype
    dtypes = {tensor.dtype for tensor in tensors}
    floats = [kind if kind.is_floating_point else torch.get_default_dtype() for kind in dtypes]
    return functools.reduce(torch.promote_types, floats)


def _check_layout(points: Tensor, name: str, may_be_empty: bool) -> Tensor:
    if may_be_empty and points.shape == (0,):
        return points.view(0, 2)
    if points.ndim > 2 and points.shape[-2:] == (1, 2):  # as OpenCV gives contours
        points = points[..., 0, :]
    shape = tuple(points.shape)
    if len(shape) < 2 or shape[-1] < 2:
        problem = "; a curve is (points, 2), or in space (points, 3)"
    elif shape[-2] == 0 and not may_be_empty:
        problem = ", so too few points"
    elif _is_transposed(*shape[-2:]):
        rows = {2: "x and y", 3: "x, y and z"}.get(shape[-2], "its axes")
        problem = f", with {rows} as rows; transpose it to (points, {shape[-2]})"
    else:
        return points
    raise ShapeError(f"Curve {name} has shape {shape}{problem}.")


def _is_transposed(points: int, d: int) -> bool:
    return d > 3 and points > 1 and (points <= 3 or d > 4 * points)


def check_plane(dimensions: int, name: str, user: str, instead: str) -> None:
    if dimensions != 2:
        raise ShapeError(
            f"{name} has {dimensions}-D points, but {user} for plane curves; {instead}."
        )


def dimensions_differ(first: str, one: int, second: str, other: int) -> ShapeError:
    return ShapeError(
        f"{first} has {one}-D points and {second} has {other}-D ones. "
        "A curve is (points, d): transpose any that is not, or give both as many coordinates."
    )


def _is_point(item: Any) -> bool:
    if isinstance(item, (list, tuple)):
        return len(item) > 0 and not isinstance(item[0], (list, tuple, np.ndarray, Tensor))
    is_flat = getattr(item, "ndim", 0) < 2 and getattr(item, "shape", None) != (0,)
    return is_flat and not hasattr(item, "__geo_interface__")


def _are_plain(curves: Any) -> bool:
    """Whether these are all float `(points, d)` tensors on one device: the quick case."""
    if not isinstance(curves[0], Tensor) or curves[0].ndim != 2:
        return False
    device, d = curves[0].device, curves[0].shape[1]
    return d in (2, 3) and all(
        (type(curve) in PLAIN_TYPES and curve.is_floating_point() and curve.device == device)
        and (len(shape := curve.shape) == 2 and shape[0] > 0 and shape[1] == d)
        for curve in curves
    )


def is_array_sequence(points: Any) -> bool:
    """Whether these are nibabel's streamlines, which is known without importing nibabel."""
    return getattr(type(points), "is_array_sequence", None) is not None


def from_subset(curves: Any) -> Any:
    """What a `torch.utils.data.Subset` takes of a collection; or else the argument itself."""
    if not isinstance(curves, Subset):
        return curves
    whole, chosen = from_subset(curves.dataset), [int(k) for k in curves.indices]
    return [whole[k] for k in chosen] if isinstance(whole, (list, tuple)) else whole[chosen]


def _unwrapped(points: Any) -> Any:
    """The curves inside an `Outlines`, a `Subset`, a nested tensor, a Series or an object array."""
    if isinstance(points, Tensor):
        return list(points.unbind()) if points.is_nested else points
    points = from_subset(points)
    if hasattr(
        type(points[0] if isinstance(points, (list, tuple)) and points else points), "rings"
    ):
        raise ShapeError(
            "This takes single curves. Regions go to distance, cdist, geodesic, render, plot and "
            "write_outlines, and as targets to ContourLoss; their own curves are in .rings."
        )
    if isinstance(points, (list, tuple)) and points and hasattr(points[0], "curves"):
        return [curve for each in points for curve in getattr(each, "curves", [each])]
    if isinstance(points, (list, tuple)):
        return points
    if is_array_sequence(points):
        return list(points)
    if hasattr(points, "columns"):
        return list(points.geometry) if hasattr(points, "__geo_interface__") else points
    if isinstance(getattr(points, "curves", None), list):
        return points.curves
    holds_objects = str(getattr(points, "dtype", "")) in ("object", "geometry")
    return list(points) if holds_objects and getattr(points, "ndim", 0) > 0 else points


def _coordinates(curve: Any, name: str) -> Any:
    """The points of a DataFrame or a geometry that holds one curve."""
    if isinstance(curve, Tensor):
        return curve
    if hasattr(curve, "columns"):
        titles = [str(title).casefold() for title in curve.columns]
        if len(named := axis_columns(list(map(str, curve.columns)))) == len(titles):
            return np.asarray(curve)[:, list(named.values())]
        if len(titles) == 2:
            return np.asarray(curve)
        raise ShapeError(
            f"{name} has columns {titles}; pass two, or x, y and z, "
            f"or find its outlines with read_outlines({name})."
        )
    if (shape := getattr(curve, "__geo_interface__", None)) is None:
        return curve
    shape = shape.get("geometry") or shape
    if shape["type"] not in ("Polygon", "LineString", "LinearRing") or not shape["coordinates"]:
        raise ShapeError(
            f"{name} is a {shape['type']}, not one curve; use Regions([{name}]), or "
            f"find its outlines with read_outlines({name})."
        )
    if shape["type"] == "Polygon" and len(shape["coordinates"]) > 1:
        warn("A polygon's holes were left out, since a curve has none. Regions keeps them.")
    return shape["coordinates"][0] if shape["type"] == "Polygon" else shape["coordinates"]


def _as_curve(curve: Any, name: str, may_be_empty: bool) -> Tensor:
    return _check_layout(as_real(_coordinates(curve, name), name), name, may_be_empty)


def as_curves(points: Points, name: str, may_be_empty: bool = False) -> Tensor | list[Tensor]:
    """One `(..., points, d)` tensor, or a list of them that may differ in length.

    Only if they `may_be_empty` can a curve have no points.
    """
    refuse_jit_tracing()
    points = _unwrapped(points)
    if not isinstance(points, (list, tuple)) or (points and _is_point(points[0])):
        return _as_curve(points, name, may_be_empty)
    if not points:
        raise ShapeError(f"{name} is an empty list; pass at least one curve.")
    if _are_plain(points):
        return list(points)
    curves = [_as_curve(curve, f"{name}[{k}]", may_be_empty) for k, curve in enumerate(points)]
    for k, curve in enumerate(curves):
        if curve.shape[-1] != curves[0].shape[-1]:
            raise dimensions_differ(
                f"{name}[0]", curves[0].shape[-1], f"{name}[{k}]", curve.shape[-1]
            )
        if curve.device != curves[0].device or curve.shape[:-2] != curves[0].shape[:-2]:
            raise ShapeError(
                f"Curve {name}[{k}] is {tuple(curve.shape)} on {curve.device} but {name}[0] is "
                f"{tuple(curves[0].shape)} on {curves[0].device}; only their lengths may differ."
            )
    return curves


def pad(curves: list[Tensor]) -> Tensor:
    """Stack curves, repeating each last point, which leaves the shapes as they are."""
    sizes = [curve.shape[-2] for curve in curves]
    counts = torch.tensor(sizes, device="cpu")[:, None]
    ends, device = counts.cumsum(0), curves[0].device
    firsts, lasts = uploaded(torch.stack([ends - counts, ends - 1]), device)
    index = torch.minimum(firsts + torch.arange(max(sizes), device=device), lasts)
    return torch.cat(curves, -2)[..., index, :].movedim(-3, 0)


def known_closedness(curves: Any) -> set[bool]:
    """Whether curves are closed, as far as they say: `Outlines` and prepared curves do."""
    curves = from_subset(curves)
    if isinstance(curves, (list, tuple)):
        are_outlines = len(curves) > 0 and hasattr(curves[0], "curves")
        return set().union(*map(known_closedness, curves)) if are_outlines else set()
    flags = getattr(curves, "closed", None)
    return set(flags) if isinstance(flags, list) else {flags} if isinstance(flags, bool) else set()


def is_empty(curves: Any) -> bool:
    """Whether this is a batch of no curves."""
    if isinstance(curves, Tensor):
        return 0 in curves.shape[:-2]
    curves = getattr(curves, "curves", curves)
    return isinstance(curves, (list, tuple)) and len(curves) == 0


def as_counts(lengths: Any, points: Tensor, name: str) -> Tensor:
    counts = as_real(lengths, f"The lengths of {name}")
    if counts.shape != points.shape[:-2] or counts.is_floating_point():
        raise ShapeError(
            f"The lengths of {name} must be integers of shape {tuple(points.shape[:-2])}, "
            f"not {counts.dtype} of shape {tuple(counts.shape)}."
        )
    return counts


def mask_padding(points: Tensor, lengths: Any, name: str, faults: Faults) -> Tensor:
    """Overwrite all that follows each curve's length with its last point."""
    lengths, most = as_counts(lengths, points, name), points.shape[-2]
    wrong = (lengths < 1) | (lengths > most)
    if is_concrete(wrong):
        faults.add(wrong * BAD_LENGTH, name)
    index = torch.arange(most, device=points.device)
    # Under a transform the check is skipped; a wrong length then collapses its curve, which raises.
    last = uploaded(torch.where(wrong, 0, lengths - 1), points.device)
    points = rows_at(points, torch.minimum(index, last[..., None]))
    if faults.may_wait or wrong.is_cpu:
        return points
    return torch.where(wrong[..., None, None], torch.nan, points)


def refuse(wrong: Tensor, name: str, problem: str) -> None:
    """Raise for the first true entry of `wrong`, unless its values are out of reach."""
    if is_concrete(wrong) and wrong.any():
        position = int(wrong.flatten().nonzero()[0])
        raise ShapeError(f"{label(name, position, wrong.shape)} {problem}.")


def broadcast_shapes(**shapes: Sequence[int]) -> torch.Size:
    # torch.broadcast_shapes would import sympy, which takes a third of a second.
    merged: list[int] = []
    for shape in shapes.values():
        merged = [1] * (len(shape) - len(merged)) + merged
        for k, size in enumerate(shape, len(merged) - len(shape)):
            if merged[k] == 1:
                merged[k] = size
            elif size != 1 and size != merged[k]:
                given = " and ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
                raise ShapeError(f"The batch shapes of {given} do not broadcast.")
    return torch.Size(merged)


def as_rows(least: int = 3, **values: Any) -> tuple[list[Tensor], torch.dtype]:
    """Finite `(..., n)` arguments, broadcast and in float64, and the dtype for the result."""
    tensors = {name: as_tensor(value, name) for name, value in values.items()}
    sizes = {name: tensor.shape[-1] if tensor.ndim else 0 for name, tensor in tensors.items()}
    n = next(iter(sizes.values()))
    if n < least or any(size != n for size in sizes.values()):
        raise ShapeError(f"The last dimension must be one size, at least {least}; got {sizes}.")
    batch = broadcast_shapes(**{name: tensor.shape[:-1] for name, tensor in tensors.items()})
    given = [value for value in values.values() if isinstance(value, Tensor)]
    devices = {tensor.device for tensor in given if tensor.ndim}
    if len(devices) > 1:
        raise ShapeError(
            f"{', '.join(values)} must be on one device, not {sorted(map(str, devices))}."
        )
    device = devices.pop() if devices else None  # which arrays and lists go to
    rows = [tensor.to(device, torch.float64).expand(*batch, n) for tensor in tensors.values()]
    return rows, float_dtype(*tensors.values())


def _all_finite(values: Tensor) -> bool:
    # NumPy, since torch's threads would go on spinning on the cores that the next kernel needs.
    in_numpy = values.is_cpu and values.dtype != torch.bfloat16
    return bool(np.isfinite(values.numpy()).all() if in_numpy else values.isfinite().all())


def check_result(result: Tensor, cause: str, **inputs: Tensor) -> None:
    """Explain a NaN or infinity in `result`, by the input that has one or else by `cause`."""
    if is_concrete(result) and not _all_finite(result.detach()):
        for name, values in inputs.items():
            refuse(~values.isfinite().all(-1), name, "contains NaN or infinity")
        refuse(~result.isfinite(), "Result", f"is not finite: {cause}")


def narrowed(result: Tensor, dtype: torch.dtype, cause: str, **inputs: Tensor) -> Tensor:
    """A float64 result in the caller's dtype. It is checked after the cast, which may overflow."""
    cast = result.to(dtype)
    if is_concrete(cast) and not _all_finite(cast.detach()):
        check_result(result, cause, **inputs)
        check_result(cast, f"it is too large for {dtype}; pass float64")
    return cast


def has_regions(*given: Any) -> bool:
    return any(hasattr(type(from_subset(own)), "rings") for own in given)

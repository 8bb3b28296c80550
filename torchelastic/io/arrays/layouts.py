"""Which axis of an array counts the curves, which the points, and which is x and y."""

import numpy as np

from ...errors import ShapeError
from ..collector import Array, NoOutlinesError, Reading, looks_closed, part_names

Named = list[tuple[str, Array]]
_ORDERS = {"Nn2": (0, 1, 2), "N2n": (0, 2, 1), "2nN": (2, 1, 0), "n2N": (2, 0, 1)}
_MATLAB_ORDERS = "2nN", "N2n", "Nn2", "n2N"


def may_hold_curves(shape: tuple[int, ...], dtype: np.dtype, count: int) -> bool:
    return dtype.kind in "iuf" and 2 <= len(shape) <= 4 and count in shape and max(shape) >= 3


def _merit(stack: Array) -> tuple[bool, bool, bool]:
    """Whether most of these are more than lines, pass from point to nearby point, and close."""
    votes = []
    for curve in stack[:: max(len(stack) // 15, 1), :10_000]:
        curve = np.nan_to_num(curve.astype(np.float64), posinf=0, neginf=0)
        curve = curve / (np.abs(curve).max() or 1)
        *rest, thin, wide = np.linalg.eigvalsh(np.cov(curve.T, bias=True))
        is_smooth = (np.diff(curve, axis=0) ** 2).sum(1).mean() < 0.9 * (sum(rest) + thin + wide)
        votes.append((thin > 1e-3 * wide, is_smooth, is_smooth and looks_closed(curve)))
    first, second, third = np.mean(votes, 0) > 0.5
    return bool(first), bool(second), bool(third)


def curves_in(array: Array, name: str, reading: Reading, matlab: bool = False) -> Named:
    axes = reading.dimensions
    if not may_hold_curves(array.shape, array.dtype, axes) or array.size == 0:
        return []
    reading.expect(array.size // axes)
    if array.ndim > 2 and array.shape[-2:] == (1, axes):  # OpenCV's contours
        array = array[..., 0, :]
    if array.ndim == 2:
        return [(name, array if array.shape[1] == axes else array.T)]
    given = reading.options.axes and reading.options.axes.replace("3", "2")
    orders = [given] if given else _MATLAB_ORDERS if matlab else _ORDERS
    stacks = {order: array.transpose(_ORDERS[order]) for order in orders if array.ndim == 3}
    stacks = {k: own for k, own in stacks.items() if own.shape[2] == axes and own.shape[1] >= 3}
    if not stacks:
        if given and array.ndim == 3:
            raise ShapeError(f"axes={given!r} does not fit an array of shape {array.shape}")
        return []
    merits = {order: _merit(stack) if len(stacks) > 1 else () for order, stack in stacks.items()}
    best, *rivals = (order for order in stacks if merits[order] == max(merits.values()))
    count, points, _ = stacks[best].shape
    if rivals and (best != "Nn2" or matlab):
        reading.doubt(
            f"an array of shape {array.shape} was read as {count} curves of {points} points; "
            f"settle it with axes={best!r} or axes={rivals[0]!r}, where N counts curves"
        )
    reading.expect(0, count)
    return list(zip(part_names(name, count), stacks[best], strict=True))


def add_curves(curves: Named, reading: Reading, labels: list[str] | None = None) -> None:
    if not curves:
        raise NoOutlinesError(
            "it has no array of numbers with shape (n, 2), (2, n), (n, 1, 2), (N, n, 2), "
            "(N, 2, n), (2, n, N) or (n, 2, N)".replace("2", str(reading.dimensions))
            + "; for 3-D points pass dimensions=3, and for a .npy mask of floats mask='binary'"
        )
    reading.add_alike([curve for _, curve in curves], [name for name, _ in curves], labels)

"""NumPy and MATLAB files. Nothing is ever unpickled."""

import io
import struct
import zlib

import numpy as np

from ...errors import ShapeError, import_extra
from ..collector import Array, Reading, part_names
from ..images.masks import read_mask_array
from ..outlines import check_version

Named = list[tuple[str, Array]]
_SHAPES = "(n, 2), (2, n), (N, n, 2), (N, 2, n) or (2, n, N)"


def _curves_in(array: Array, name: str, matlab: bool = False) -> Named:
    """The curves in a numeric array, by whichever axis has length 2."""
    if array.dtype.kind not in "iuf":
        return []
    if array.ndim == 2:
        orders: list[tuple[int, ...]] = [(0, 1), (1, 0)]
    else:
        orders = [(2, 1, 0), (0, 2, 1), (0, 1, 2)] if matlab else [(0, 1, 2), (0, 2, 1), (2, 1, 0)]
    for order in orders if array.ndim in (2, 3) else []:
        stack = array.transpose(order)
        if stack.shape[-1] == 2 and stack.shape[-2] >= 3:
            curves = [stack] if stack.ndim == 2 else list(stack)
            return list(zip(part_names(name, len(curves)), curves, strict=True))
    return []


def _add(curves: Named, reading: Reading, labels: list[str] | None = None) -> None:
    if not curves:
        raise ShapeError(f"it has no array of numbers with shape {_SHAPES}")
    reading.add_alike([curve for _, curve in curves], [name for name, _ in curves], labels)


def _load(data: bytes) -> Array:
    try:
        return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except ValueError as error:
        if "pickle" in str(error):
            raise ShapeError(
                "it holds pickled objects, which are unsafe; save them with write_outlines"
            ) from None
        raise


def read_npy(data: bytes, reading: Reading) -> None:
    array = _load(data)
    if (
        array.ndim == 2
        and min(array.shape) > 4
        and (array.dtype.kind in "biu" or reading.options.mask)
    ):
        read_mask_array(array, reading)
    else:
        _add(_curves_in(array, ""), reading)


def read_npz(data: bytes, reading: Reading) -> None:
    archive = reading.open_archive(data)
    arrays = {name.removesuffix(".npy"): _load(archive.read(name)) for name in archive.namelist()}
    check_version(arrays.get("format_version", 0))
    if "points" in arrays and "offsets" in arrays:
        _read_set(arrays, reading)
        return
    found = [_curves_in(array, name) for name, array in arrays.items()]
    curves = [curve for group in found for curve in group]
    names, labels = (_column(arrays, key, len(curves), strict=False) for key in ("names", "labels"))
    reading.skip("arrays that are not curves", found.count([]) - bool(names) - bool(labels))
    _add(
        curves if not names else list(zip(names, (c for _, c in curves), strict=True)),
        reading,
        labels,
    )


def _column(arrays: dict[str, Array], key: str, count: int, strict: bool = True) -> list[str]:
    if key in arrays and arrays[key].shape == (count,):
        return [
            v.decode(errors="replace") if isinstance(v, bytes) else str(v)
            for v in arrays[key].tolist()
        ]
    if key in arrays and strict:
        raise ShapeError(f"{key!r} has shape {arrays[key].shape}, but there are {count} curves")
    return []


def _read_set(arrays: dict[str, Array], reading: Reading) -> None:
    points, offsets = arrays["points"], arrays["offsets"]
    if points.ndim != 2 or points.shape[1] != 2 or points.dtype.kind not in "iuf":
        raise ShapeError(
            f"'points' must be (total, 2) numbers, not {points.dtype} of shape {points.shape}"
        )
    whole = offsets.ndim == 1 and offsets.dtype.kind in "iu" and len(offsets) > 1
    if (
        not whole
        or offsets[0] != 0
        or offsets[-1] != len(points)
        or (offsets[1:] < offsets[:-1]).any()
    ):
        raise ShapeError(f"'offsets' must be whole numbers that rise from 0 to {len(points)}")
    reading.limit("max_points", reading.points + len(points))
    curves, chosen = np.split(points, offsets[1:-1].astype(np.int64)), reading.options.columns
    for key in chosen.values():
        if key not in arrays:
            raise ShapeError(f"it has no column {key!r}, only {', '.join(map(repr, arrays))}")
    keys = str(chosen.get("id", "names")), str(chosen.get("label", "labels"))
    names, labels = (_column(arrays, key, len(curves)) or [""] * len(curves) for key in keys)
    if not _column(arrays, "closed", len(curves)):
        reading.add_alike(curves, names, labels)
        return
    for curve, name, label, flag in zip(curves, names, labels, arrays["closed"], strict=True):
        reading.add(curve, name, label, bool(flag))


def _check_mat_expansion(data: bytes, reading: Reading) -> None:
    """Inflate each compressed variable a little at a time, before SciPy does it all at once."""
    order, at, size = "<" if data[126:128] == b"IM" else ">", 128, 0
    while data[126:128] in (b"IM", b"MI") and at + 8 <= len(data):
        kind, length = struct.unpack_from(order + "II", data, at)
        inflater, end = zlib.decompressobj(), min(at + 8 + length, len(data))
        for begin in range(at + 8, end, 2**14) if kind == 15 else ():
            size += len(inflater.decompress(data[begin : min(begin + 2**14, end)]))
            reading.limit("max_expanded_bytes", size)
        at = end


def read_mat(data: bytes, reading: Reading) -> None:
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ShapeError("it is a MATLAB v7.3 (HDF5) file; save it again with save(name, '-v7')")
    _check_mat_expansion(data, reading)

    def search(value: object, name: str, depth: int) -> Named:
        reading.limit("max_depth", depth)
        if isinstance(value, np.ndarray) and (value.dtype.names or value.dtype == object):
            items = zip(part_names(name, value.size), value.ravel(order="F"), strict=True)
            fields = value.dtype.names
            inner = (
                [(f"{n}/{f}", item[f]) for n, item in items for f in fields]
                if fields
                else list(items)
            )
            return [curve for title, item in inner for curve in search(item, title, depth + 1)]
        curves = _curves_in(value, name, matlab=True) if isinstance(value, np.ndarray) else []
        reading.skip("arrays that are not curves", not curves)
        return curves

    variables = import_extra("scipy.io", "io").loadmat(io.BytesIO(data))
    _add(
        [
            c
            for name, value in variables.items()
            if name[:2] != "__"
            for c in search(value, name, 1)
        ],
        reading,
    )

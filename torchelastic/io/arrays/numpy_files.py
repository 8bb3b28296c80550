"""NumPy files. Nothing is ever unpickled, and sizes are checked before anything is loaded."""

import io
import math
from typing import IO

import numpy as np

from ...curves.outlines import check_version
from ...errors import ShapeError
from ..collector import Array, Reading, more_dimensions, name_parts
from ..images.masks import read_mask_array
from .layouts import add_curves, curves_in, may_hold_curves


def _is_mask(shape: tuple[int, ...], dtype: np.dtype, reading: Reading) -> bool:
    is_image = len(shape) in (2, 3, 4) and sum(side > 4 for side in shape) >= 2
    if dtype.kind == "b" or reading.options.mask:
        return is_image
    return is_image and dtype.kind in "iu" and reading.dimensions not in shape


def _load(file: IO[bytes], size: int, reading: Reading) -> Array:
    is_old = np.lib.format.read_magic(file) == (1, 0)
    read_header = (
        np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        is_cellpose = reading.file and reading.file.path.stem.endswith("_seg")
        by_cellpose = "have Cellpose save _cp_masks.png or .tif files"
        cure = by_cellpose if is_cellpose else "save them with write_outlines"
        raise ShapeError(f"it holds pickled objects, which are unsafe; {cure}")
    if (count := math.prod(shape)) * max(dtype.itemsize, 1) > size:
        raise ShapeError(f"it is cut short, as its header announces shape {shape}")
    if _is_mask(shape, dtype, reading):
        reading.limit("max_pixels", count)
    elif may_hold_curves(shape, dtype, reading.dimensions):
        reading.expect(count // reading.dimensions)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_npy(data: bytes, reading: Reading) -> None:
    array = _load(io.BytesIO(data), len(data), reading)
    if _is_mask(array.shape, array.dtype, reading):
        read_mask_array(array, reading)
    else:
        add_curves(curves_in(array, "", reading), reading)


def read_npz(data: bytes, reading: Reading) -> None:
    archive = reading.open_archive(data)
    arrays = {
        member.filename.removesuffix(".npy"): _load(archive.open(member), member.file_size, reading)
        for member in archive.infolist()
    }
    check_version(arrays.get("format_version", 0))
    if "points" in arrays and "offsets" in arrays:
        _read_set(arrays, reading)
        return
    if {"data", "offsets", "lengths"} <= set(arrays):
        raise ShapeError(
            "it holds nibabel's ArraySequence; open it with ArraySequence.load, and pass that"
        )
    found = [curves_in(array, name, reading) for name, array in arrays.items()]
    curves = [curve for group in found for curve in group]
    masks = [name for name, array in arrays.items() if _is_mask(array.shape, array.dtype, reading)]
    if masks and not curves:
        reading.skip("arrays that are not masks", len(arrays) - len(masks))
        for name in masks:
            begin = len(reading.found)
            read_mask_array(arrays[name], reading)
            name_parts(reading.found[begin:], name)
        return
    names, labels = (_column(arrays, key, len(curves), strict=False) for key in ("names", "labels"))
    reading.skip("arrays that are not curves", found.count([]) - bool(names) - bool(labels))
    if names:
        curves = [(name, curve) for name, (_, curve) in zip(names, curves, strict=True)]
    add_curves(curves, reading, labels)


def _column(arrays: dict[str, Array], key: str, count: int, strict: bool = True) -> list[str]:
    if key in arrays and arrays[key].shape == (count,):
        values = arrays[key].tolist()
        return [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values]
    if key in arrays and strict:
        raise ShapeError(f"{key!r} has shape {arrays[key].shape}, but there are {count} curves")
    return []


def _read_set(arrays: dict[str, Array], reading: Reading) -> None:
    points, offsets = arrays["points"], arrays["offsets"]
    if points.ndim == 2 and points.shape[1] > 2 and arrays.get("format_version", 1) > 1:
        reading.dimensions = points.shape[1]
    if points.shape[1:] == (3,) and reading.dimensions == 2:
        raise ShapeError(f"'points' must be (total, 2), but {more_dimensions(3)}")
    if points.shape[1:] != (reading.dimensions,) or points.dtype.kind not in "iuf":
        raise ShapeError(
            f"'points' must be (total, {reading.dimensions}) numbers, "
            f"not {points.dtype} of shape {points.shape}"
        )
    whole = offsets.ndim == 1 and offsets.dtype.kind in "iu" and len(offsets) > 1
    is_spanning = whole and offsets[0] == 0 and offsets[-1] == len(points)
    if not is_spanning or (offsets[1:] < offsets[:-1]).any():
        raise ShapeError(f"'offsets' must be whole numbers that rise from 0 to {len(points)}")
    reading.expect(len(points), len(offsets) - 1)
    curves, chosen = np.split(points, offsets[1:-1].astype(np.int64)), reading.options.columns
    for key in chosen.values():
        if key not in arrays:
            raise ShapeError(f"it has no column {key!r}, only {', '.join(map(repr, arrays))}")
    keys = str(chosen.get("id", "names")), str(chosen.get("label", "labels"))
    names, labels = (_column(arrays, key, len(curves)) or [""] * len(curves) for key in keys)
    flags = list(map(bool, arrays["closed"])) if _column(arrays, "closed", len(curves)) else None
    columns = {
        key: _column(arrays, key, len(curves)) if array.dtype.kind == "S" else array.tolist()
        for key, array in arrays.items()
        if array.shape == (len(curves),) and key not in ("names", "labels", "closed")
    }
    marks = None
    if arrays.get("format_version", 1) > 2:  # regions
        rings = zip(columns.pop("object"), names, columns.pop("hole"), strict=True)
        marks = [{"owner": (key, name), "role": 1 - 2 * int(hole)} for key, name, hole in rings]
    reading.add_alike(curves, names, labels, columns, flags, rings=marks)

"""MATLAB files, with curves in any variable, cell or field."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import ShapeError, import_extra
from ..collector import Reading, part_names
from .layouts import Named, add_curves, curves_in, may_hold_curves

_MATRIX, _COMPRESSED = 14, 15  # kinds of element
_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE = 1, 2, 3, 16, 17  # classes of matrix that hold others
_DEEPEST = 200  # SciPy's parser recurses, and overflows the stack some way past this


def _element(data: Any, at: int, order: str) -> tuple[int, Any, int]:
    """Its kind, its contents, and where the next begins. A small one is packed into its tag."""
    kind, size = struct.unpack_from(order + "II", data, at)
    if kind >> 16:
        return kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)], at + 8
    return kind, data[at + 8 : at + 8 + size], at + 8 + size + (-size % 8) * (kind != _COMPRESSED)


def _members(matrix: Any, order: str, reading: Reading) -> int:
    """How many matrices the parser will look for inside this one."""
    if len(matrix) == 0:
        return 0
    _, flags, at = _element(matrix, 0, order)
    kind = struct.unpack_from(order + "I", flags)[0] & 255
    if kind in (_FUNCTION, _OPAQUE):
        return 1
    _, sides, at = _element(matrix, at, order)
    shape = tuple(np.frombuffer(sides, order + "i4").tolist())
    if kind not in (_CELL, _STRUCT, _OBJECT):
        if may_hold_curves(shape, np.dtype(float), reading.dimensions):
            reading.expect(math.prod(shape) // reading.dimensions)
        return 0
    reading.expect(0, math.prod(shape))
    if kind == _CELL:
        return math.prod(shape)
    for _ in range(1 + (kind == _OBJECT)):  # its name, and that of its class
        at = _element(matrix, at, order)[2]
    _, width, at = _element(matrix, at, order)
    return math.prod(shape) * (
        len(_element(matrix, at, order)[1]) // max(struct.unpack_from(order + "i", width)[0], 1)
    )


def _check_nesting(variable: Any, order: str, reading: Reading) -> None:
    """By counting members as the parser does, since it ignores the sizes that they state."""
    waiting, at = list[int](), 0
    while at + 8 <= len(variable):
        kind, contents, after = _element(variable, at, order)
        if kind == _MATRIX:
            while waiting and waiting[-1] <= 0:
                waiting.pop()
            if waiting:
                waiting[-1] -= 1
            waiting.append(
                _members(variable[at + 8 :] if len(contents) else contents, order, reading)
            )
            reading.limit("max_depth", len(waiting))
            if len(waiting) > _DEEPEST:
                raise ShapeError(
                    f"it is nested over {_DEEPEST} deep, which is too deep whatever max_depth is"
                )
        at = at + 8 if kind == _MATRIX else after


def _check_structure(data: bytes, reading: Reading) -> None:
    """Inflate each variable a little at a time, and measure it, before SciPy does it at once."""
    order, at = "<" if data[126:128] == b"IM" else ">", 128
    while 0 not in data[:4] and at + 8 <= len(data):  # version 4 has no header and no nesting
        kind, contents, after = _element(memoryview(data), at, order)
        variable: Any = memoryview(data)[at:after]
        if kind == _COMPRESSED:
            inflater, variable = zlib.decompressobj(), bytearray()
            for begin in range(0, len(contents), 2**14):
                variable += (piece := inflater.decompress(contents[begin : begin + 2**14]))
                reading.expand(len(piece))
        _check_nesting(memoryview(variable), order, reading)
        at = after


def _members_in_memory(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    for title, item in zip(part_names(name, value.size), value.ravel(order="F"), strict=True):
        yield from ((f"{title}/{field}", item[field]) for field in value.dtype.names or ())
        if not value.dtype.names:
            yield title, item


def _search(value: Any, name: str, reading: Reading) -> Named:
    if isinstance(value, np.ndarray) and (value.dtype.names or value.dtype == object):
        members = _members_in_memory(value, name)
        return [curve for title, item in members for curve in _search(item, title, reading)]
    curves = curves_in(value, name, reading, matlab=True) if isinstance(value, np.ndarray) else []
    reading.skip("arrays that are not curves", not curves)
    return curves


def _search_hdf5(item: Any, name: str, depth: int, reading: Reading) -> Named:
    """Version 7.3 is HDF5, with the axes reversed and cells as references."""
    h5py = import_extra("h5py", "io")
    reading.limit("max_depth", depth)
    reading.expand(2**13)  # so that references which fan out or loop come to an end
    if isinstance(item, h5py.Group):
        links = {key: item.get(key, getlink=True) for key in item if key[0] != "#"}
        keys = [key for key, link in links.items() if isinstance(link, h5py.HardLink)]
        members = [(f"{name}/{key}".lstrip("/"), item[key]) for key in keys]
    elif item.external or item.is_virtual:
        raise ShapeError(f"{name!r} is stored in another file; save it again with MATLAB")
    elif h5py.check_ref_dtype(item.dtype):
        reading.expect(0, item.size)
        parts = (item.file[reference] for reference in item[()].ravel())
        members = list(zip(part_names(name, item.size), parts, strict=True))
    else:
        is_text = item.attrs.get("MATLAB_class") in (b"char", b"logical")
        if is_text or not may_hold_curves(item.shape, item.dtype, reading.dimensions):
            return _search(None, name, reading)
        reading.expect(item.size // reading.dimensions)
        reading.expand(item.nbytes)
        return _search(item[()].T, name, reading)
    found = (_search_hdf5(member, title, depth + 1, reading) for title, member in members)
    return [curve for curves in found for curve in curves]


def read_mat(data: bytes, reading: Reading) -> None:
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        with import_extra("h5py", "io").File(io.BytesIO(data)) as file:
            add_curves(_search_hdf5(file, "", 0, reading), reading)
        return
    _check_structure(data, reading)
    variables = import_extra("scipy.io", "io").loadmat(io.BytesIO(data))
    named = ((name, value) for name, value in variables.items() if not name.startswith("__"))
    add_curves([curve for name, value in named for curve in _search(value, name, reading)], reading)

"""Outlines in objects that are in memory already: masks, contours, DataFrames and geometries."""

from typing import Any

import numpy as np
import torch

from ..curves.inputs import is_array_sequence
from ..errors import ShapeError
from .arrays.layouts import add_curves, curves_in
from .collector import Reading, more_dimensions
from .images.masks import read_mask_array
from .tables.sheets import read_frame
from .vectors.geojson import read_geojson


def _is_contour(value: Any) -> bool:
    return tuple(getattr(value, "shape", ())[1:]) == (1, 2)


def _as_array(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    return np.asarray(value)


def _holds_points_in_space(value: Any) -> bool:
    """Whether it is too narrow for a mask, or has numbers that no colours have."""
    array = _as_array(value)
    if array.dtype.kind not in "iuf" or 3 not in array.shape:
        return False
    if array.ndim == 3:
        return bool(array.shape[-1] == 3 and array.size and array.min() < 0)
    return array.ndim == 2 and len(np.unique(array)) > 3


def read_object(value: Any, reading: Reading) -> None:
    items = value if isinstance(value, (list, tuple)) and value else [value]
    arrays = items if getattr(items[0], "ndim", 0) > 1 else [value]
    if hasattr(value, "__geo_interface__"):
        in_degrees = getattr(getattr(value, "crs", None), "is_geographic", False)
        read_geojson(value.__geo_interface__, reading, in_degrees)
    elif all(hasattr(item, "__geo_interface__") for item in items):
        read_geojson([item.__geo_interface__ for item in items], reading)
    elif isinstance(value, dict):
        read_geojson(value, reading)
    elif hasattr(value, "columns"):
        read_frame(value, reading)
    elif all(map(_is_contour, items)):  # as OpenCV finds them, through the pixels' centres
        for contour in items:
            reading.add(_as_array(contour)[:, 0] + 0.5, y_down=True)
    elif is_array_sequence(value):  # streamlines
        reading.dimensions = 3
        for points in value:
            reading.add(np.array(points), closed=False)
    elif reading.dimensions > 2 and not reading.options.mask:
        found = (curves_in(_as_array(array).copy(), "", reading) for array in arrays)
        add_curves([curve for each in found for curve in each], reading)
    elif not reading.options.mask and any(map(_holds_points_in_space, arrays)):
        raise ShapeError(f"it is no mask, but {more_dimensions(3)}, or use Outlines(curves)")
    else:
        read_mask_array(_as_array(value), reading)

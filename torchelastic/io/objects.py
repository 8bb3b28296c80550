"""Outlines in objects that are in memory already: masks, contours, DataFrames and geometries."""

from typing import Any

import numpy as np
import torch

from .collector import Reading
from .images.masks import read_mask_array
from .tables.sheets import read_frame
from .vectors.geojson import read_geojson


def _is_contour(value: Any) -> bool:
    return tuple(getattr(value, "shape", ())[1:]) == (1, 2)


def _as_array(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    return np.asarray(value)


def read_object(value: Any, reading: Reading) -> None:
    items = value if isinstance(value, (list, tuple)) and value else [value]
    if hasattr(value, "__geo_interface__"):
        read_geojson(value.__geo_interface__, reading)
    elif all(hasattr(item, "__geo_interface__") for item in items):
        read_geojson([item.__geo_interface__ for item in items], reading)
    elif isinstance(value, dict):
        read_geojson(value, reading)
    elif hasattr(value, "columns"):
        read_frame(value, reading)
    elif all(map(_is_contour, items)):  # as OpenCV finds them in an image
        for contour in items:
            reading.add(_as_array(contour)[:, 0].copy(), y_down=True)
    else:
        read_mask_array(_as_array(value), reading)

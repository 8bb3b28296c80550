"""The keyword options of `read_outlines`, which docs/files.md explains."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..errors import ShapeError, check_choice, check_count

LIMITS = {
    "max_bytes": "bytes",
    "max_expanded_bytes": "bytes once expanded",
    "max_pixels": "pixels",
    "max_points": "points",
    "max_outlines": "outlines",
    "max_depth": "levels of nesting",
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    dimensions: int = 2
    on_error: str = "raise"
    largest: int | None = None
    closed: bool | None = None
    y_down: bool | None = None
    label_pattern: str | None = None
    labels_from: str | None = None
    encoding: str | None = None
    layout: str | None = None
    columns: Mapping[str, str | int] = field(default_factory=dict)
    header: bool | None = None
    breaks: str | None = None
    axes: str | None = None
    landmarks: bool = False
    image_size: Sequence[int] | None = None
    mask: str | None = None
    threshold: float | None = None
    background: str | None = None
    channels: str | None = None
    ignore: Sequence[int] | None = None
    min_area: int | None = None
    max_bytes: int = 2**30
    max_expanded_bytes: int = 2**31
    max_pixels: int = 200_000_000
    max_points: int = 50_000_000
    max_outlines: int = 2_000_000
    max_depth: int = 64

    def __post_init__(self) -> None:
        check_count("dimensions", self.dimensions, 2)
        check_choice("on_error", self.on_error, ("raise", "skip"))
        for name, choices in (
            ("layout", ("long", "xyxy", "xxyy")),
            ("mask", ("binary", "labels", "classes")),
            ("background", ("dark", "light")),
            ("channels", ("colour", "stack")),
            ("breaks", ("split", "join")),
            ("axes", ("Nn2", "N2n", "2nN", "n2N", "Nn3", "N3n", "3nN", "n3N")),
        ):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        for role in self.columns:
            check_choice("A key of columns", role, ("x", "y", "z", "id", "label"))
        if "z" in self.columns and self.dimensions == 2:
            raise ShapeError("columns names a z, so pass dimensions=3 too.")
        for name in (*LIMITS, *["largest"] * (self.largest is not None)):
            check_count(name, getattr(self, name), 1)
        for name, meaning in ("min_area", "a number of pixels"), ("threshold", "a grey level"):
            value = getattr(self, name)
            if value is not None and (not isinstance(value, numbers.Real) or math.isnan(value)):
                raise ShapeError(f"{name} must be {meaning}, not {value!r}.")
        if self.threshold is not None and self.mask in ("labels", "classes"):
            raise ShapeError(f"threshold makes a binary mask, so leave out mask={self.mask!r}.")
        if self.image_size is not None:
            if np.shape(self.image_size) != (2,):
                raise ShapeError(f"image_size must be [width, height], not {self.image_size!r}.")
            for side in self.image_size:
                check_count("Each side of image_size", side, 1)

"""Objects that may have holes, and come in several parts."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backends.host import moved
from ..errors import ShapeError
from .inputs import as_curves, as_tensor, check_plane, pad
from .labels import Index, as_texts, chosen_by
from .rings import polygons_in, ring_roles, signed_area


class Regions:
    """A batch of plane objects, each with all its parts and holes.

    `render`, `ContourLoss`, `distance`, `cdist`, `geodesic`, `write_outlines` and `plot` take it.
    Indexing it by a number, a slice, a list or a mask gives another `Regions`.

    Parameters
    ----------
    objects : sequence
        For each object, a shapely geometry, or a list of `(points, 2)` rings in any order and
        direction. A ring is a hole if it lies within an odd number of others. Rings that cross do
        not lie within each other, so two that overlap are both parts, and `render` fills both.
    names, labels : sequences, optional
        Give one for each object. A missing name is its index, and a missing label is `""`.

    Attributes
    ----------
    curves : Tensor
        `(N, K, points, 2)`: each object's rings, largest first, and 0 where absent. Parts have
        positive area, and holes negative. A ring keeps its vertices, and repeats its last one.
    present : Tensor
        Which of the `(N, K)` rings are real, and not padding.
    rings : list of lists of Tensor
        The same rings without padding.
    names, labels, metadata, skipped
        These mean what they do in `Outlines`.

    Raises
    ------
    ShapeError
        If a ring is not three or more finite points in the plane.

    Examples
    --------
    >>> washer = te.Regions([[te.shapes.circle() / 2, te.shapes.circle()]])
    >>> washer.curves.shape, bool(te.distance(washer, te.shapes.circle()) > 0.5)
    (torch.Size([1, 2, 200, 2]), True)
    """

    format_version = 1

    def __init__(
        self,
        objects: Iterable[Any],
        names: Sequence[str] | None = None,
        labels: Sequence[str] | None = None,
    ) -> None:
        if isinstance(objects, Regions) or hasattr(objects, "curves"):
            names = names or getattr(objects, "names", None)
            labels = labels or getattr(objects, "labels", None)
            objects = objects.rings if isinstance(objects, Regions) else objects.curves
        elif hasattr(objects, "geom_type"):  # one geometry, or a GeoDataFrame of them
            objects = getattr(objects, "geometry", [objects])
        rings = [_oriented(item, f"objects[{k}]") for k, item in enumerate(objects)]
        count = len(rings)
        self._hold(rings, as_texts(names, count, "names"), as_texts(labels, count, "labels"))

    def _hold(self, rings: list[list[Tensor]], names: list[str], labels: list[str]) -> None:
        self._rings, self.labels, self.format_version = rings, labels, Regions.format_version
        self.names = [name or str(k) for k, name in enumerate(names)]

    # A Trace starts from these two, and works out the rest. Other regions pad on first use.
    @cached_property
    def curves(self) -> Tensor:
        flat = [ring for rings in self._rings for ring in rings]
        rows = pad(flat) if flat else torch.zeros(0, 3, 2)
        return rows.new_zeros(*self.present.shape, *rows.shape[1:]).index_put((self.present,), rows)

    @cached_property
    def present(self) -> Tensor:
        device = next((rings[0].device for rings in self._rings if rings), None)
        counts = list(map(len, self._rings))
        return (torch.arange(max([1, *counts])) < torch.tensor(counts)[:, None]).to(device)

    @cached_property
    def _rings(self) -> list[list[Tensor]]:
        present = self.present.reshape(-1, self.present.shape[-1])
        curves = self.curves.reshape(*present.shape, *self.curves.shape[-2:])
        return [list(own[real]) for own, real in zip(curves, present, strict=True)]

    names = cached_property(lambda self: list(map(str, range(len(self)))))
    labels = cached_property(lambda self: [""] * len(self))
    metadata = cached_property(lambda self: dict[str, list[Any]]())
    skipped = cached_property(lambda self: Counter[str]())

    @property
    def rings(self) -> list[list[Tensor]]:
        if type(self) is not Regions or "curves" not in vars(self):
            return self._rings
        return [
            [self.curves[k, j, : len(ring)] for j, ring in enumerate(rings)]
            for k, rings in enumerate(self._rings)
        ]

    def __len__(self) -> int:
        return len(self._rings)

    def __getitem__(self, index: Index) -> "Regions":
        chosen = chosen_by(index, len(self))
        fields: list[Any] = [self.rings, self.names, self.labels]
        taken = from_oriented(*([field[k] for k in chosen] for field in fields))
        taken.metadata = {name: [own[k] for k in chosen] for name, own in self.metadata.items()}
        return taken

    def to(self, device: torch.device | str) -> "Regions":
        """Give the same regions on another device."""
        taken = self[:]
        taken._rings = moved(taken._rings, torch.device(device))
        return taken

    def __repr__(self) -> str:
        return f"Regions({len(self)} objects, {sum(map(len, self._rings))} rings)"


def from_oriented(rings: list[list[Tensor]], names: list[str], labels: list[str]) -> Regions:
    """Regions of rings that are checked, ordered and oriented already."""
    regions = Regions.__new__(Regions)
    regions._hold(rings, names, labels)
    return regions


def _oriented(item: Any, name: str) -> list[Tensor]:
    roles = None
    if hasattr(item, "__geo_interface__"):
        polygons = polygons_in(item.__geo_interface__, name)
        roles = [-1 if k else 1 for polygon in polygons for k in range(len(polygon))]
        item = [np.array(ring[:-1]) for polygon in polygons for ring in polygon]
    given = as_curves(item, name) if len(item) else []
    is_one_ring = isinstance(given, Tensor) and given.ndim == 2
    rings = [as_tensor(ring, name) for ring in ([given] if is_one_ring else given)]
    for ring in rings:
        check_plane(ring.shape[-1], name, "Regions are", "project them first")
        if ring.ndim != 2 or len(ring) < 3 or not ring.isfinite().all():
            raise ShapeError(f"Each ring of {name} must be three or more finite points.")
    return in_order_of_size(rings, roles)


def in_order_of_size(rings: list[Tensor], roles: list[int] | None) -> list[Tensor]:
    """With parts, whose role is 1, anticlockwise, and holes the other way. None is by nesting."""
    arrays = [ring.detach().cpu().double().numpy() for ring in rings]
    areas, roles = list(map(signed_area, arrays)), roles or ring_roles(arrays)
    order = sorted(range(len(rings)), key=lambda k: -abs(areas[k]))
    return [rings[k].flip(0) if areas[k] * roles[k] < 0 else rings[k] for k in order]

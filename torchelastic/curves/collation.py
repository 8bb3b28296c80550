"""Teaches a default `DataLoader` to join our collections into one."""

from dataclasses import replace
from typing import Any

import torch

from ..backends.private import COLLATORS
from ..errors import ShapeError
from .outlines import Outlines
from .prepared import PreparedCurves
from .regions import Regions, from_oriented


def _collections(items: list[Any], **_: Any) -> Outlines | Regions:
    def joined(field: str) -> list[Any]:
        return [entry for item in items for entry in getattr(item, field)]

    whole: Any
    if isinstance(items[0], Regions):
        whole = from_oriented(joined("rings"), joined("names"), joined("labels"))
    else:
        whole = Outlines(joined("curves"), joined("names"), joined("labels"), joined("closed"))
        whole.is_from_image = any(item.is_from_image for item in items)
    for name in dict.fromkeys(joined("metadata")):
        columns = (item.metadata.get(name, [None] * len(item)) for item in items)
        whole.metadata[name] = [entry for column in columns for entry in column]
    return whole


def _prepared(items: list[PreparedCurves], **_: Any) -> PreparedCurves:
    if len({(item.closed, item.angles.shape, item.controls is None) for item in items}) > 1:
        raise ShapeError("Curves in one batch must be prepared alike.")
    names = [name for name, value in vars(items[0]).items() if isinstance(value, torch.Tensor)]
    fields: Any = {name: torch.stack([getattr(item, name) for item in items]) for name in names}
    return replace(items[0], **fields)


COLLATORS.update({Outlines: _collections, Regions: _collections, PreparedCurves: _prepared})

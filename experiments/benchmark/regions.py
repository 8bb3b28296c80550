"""Shapes with holes and parts: characters in the fonts that matplotlib ships."""

import itertools

import torch
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import TextPath
from torch import Tensor

import torchelastic as te

from ..support.job import Result
from .timing import Bench, beside

_CHARACTERS = "ABDOPQRabdegijopq04689CLlI17!?=%"
_FAMILIES = "DejaVu Sans", "DejaVu Serif", "DejaVu Sans Mono", "STIXGeneral"


def _characters(text: str) -> te.Regions:
    fonts = [
        FontProperties(family=family, weight=weight)
        for family, weight in itertools.product(_FAMILIES, ("normal", "bold"))
    ]
    paths = (TextPath((0, 0), own, 100, font) for own in text for font in fonts)
    return te.Regions([path.to_polygons() for path in paths])


def _precision(distances: Tensor) -> float:
    """The share of a character's nearest that are the same one in the other fonts."""
    fonts = len(distances) // len(_CHARACTERS)
    nearest = distances.fill_diagonal_(torch.inf).topk(fonts - 1, largest=False).indices
    return (nearest // fonts == torch.arange(len(nearest))[:, None] // fonts).double().mean().item()


def regions(bench: Bench) -> list[Result]:
    x, y, rows = _characters("B8" * 4), _characters("8B" * 4), []
    plain = bench.time(te.distance, *bench.pairs(1024)) / 1024
    for rotation in False, True:
        seconds = bench.time(lambda own=rotation: te.distance(x, y, rotation=own))
        each = seconds / (5 * len(x))  # one pair of parts, and four of holes
        rows.append(beside("a plain distance", plain, f"a pair of rings, {rotation=}", each))
    every = _characters(_CHARACTERS)
    largest = [rings[0] for rings in every.rings]
    found = {
        name: _precision(te.cdist(shapes, rotation=False, progress=False))
        for name, shapes in (("all_rings", every), ("largest_ring", largest))
    }
    print(found)
    return [*rows, found]

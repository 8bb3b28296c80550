"""Distances and geodesics against closed forms, proven bounds and each other."""

import math

import torch
from torch import Tensor

import torchelastic as te

from ..support.job import Result
from .timing import Bench

_JUMP = 0.002
_MOST_STRETCHED = 200  # outlines that are stretched step by step


def rectangle(width: float) -> Tensor:
    return torch.tensor([[0, 0], [width, 0], [width, 1], [0, 1]], dtype=torch.float64)


def rectangle_error(width: float) -> float:
    """Of the distance from a square, relative to its closed form."""
    exact = math.acos((1 + width**0.5) / (2 + 2 * width) ** 0.5)
    return te.distance(rectangle(1), rectangle(width)).item() / exact - 1


def polygon_error(sides: int, n: int) -> float:
    """Of a regular polygon's distance from a circle, relative to its closed form."""
    angle = 2 * math.pi / sides
    exact = math.acos((0.5 + math.sin(angle) / (2 * angle)) ** 0.5)
    curves = (te.shapes.circle(points, dtype=torch.float64) for points in (sides, 4000))
    return te.distance(next(curves), next(curves), n=n).item() / exact - 1


def edge_bound(x: Tensor, y: Tensor) -> Tensor:
    """The cost of pairing two polygons edge with edge, which no distance exceeds."""
    both = torch.view_as_complex(torch.stack([x, y]))
    edges = both.roll(-1, -1) - both
    first, second = edges / (edges.abs() * edges.abs().sum(-1, keepdim=True) + 1e-300).sqrt()
    return (first.conj() * second).sum().abs().clamp(max=1).acos()


def stretched(curve: Tensor, by: float) -> Tensor:
    return curve * curve.new_tensor([1 + by, 1])


def over_bound(curves: list[Tensor], by: float) -> Tensor:
    copies = [stretched(curve, by) for curve in curves]
    return te.distance(curves, copies) / torch.stack(list(map(edge_bound, curves, copies)))


def largest_jump(curve: Tensor) -> float:
    """In the distance to a copy that is stretched from 0 to 20% in 200 steps."""
    return (
        te.distance(curve, [stretched(curve, k / 1000) for k in range(201)])
        .diff()
        .abs()
        .max()
        .item()
    )


def _show(row: Result) -> Result:
    print(*(f"{key} {value:.4g}" for key, value in row.items()), sep="  ", flush=True)
    return row


def accuracy(bench: Bench) -> list[Result]:
    curves, pairs = bench.outlines.curves, bench.pairs(200)
    rows = [_show({"rectangle": r, "error": rectangle_error(r)}) for r in (1.02, 1.2, 2, 4)]
    rows += [
        _show({"sides": k, "n": n, "error": polygon_error(k, n)})
        for n in (100, 400)
        for k in (3, 6)
    ]
    for by in 0.01, 0.05, 0.2:
        ratios = over_bound(curves, by)
        within = {"within_1.05_of_bound": (ratios <= 1.05).double().mean().item()}
        rows.append(
            _show(
                {
                    "stretch": by,
                    **within,
                    "median": ratios.median().item(),
                    "worst": ratios.max().item(),
                }
            )
        )
    jumps = torch.tensor(
        list(map(largest_jump, curves[:: math.ceil(len(curves) / _MOST_STRETCHED)]))
    )
    smooth = (jumps < _JUMP).double().mean().item()
    rows.append(
        _show(
            {
                "outlines": len(jumps),
                "never_jump": smooth,
                "median_largest_step": jumps.median().item(),
            }
        )
    )
    for a in 0.01, 0.05, 0.25, 1, 10, 100:
        metric = te.ElasticMetric(a)
        path = te.geodesic(*pairs, metric)
        excess = path.length / te.distance(*pairs, metric) - 1
        gap = torch.hypot(path.angles.cos().mean(-1), path.angles.sin().mean(-1))
        row = {
            "a": a,
            "geodesic_excess": excess.median(),
            "worst": excess.max(),
            "gap": gap.max(),
            "converged": path.converged.sum(),
        }
        rows.append(_show({key: float(value) for key, value in row.items()}))
    return rows

"""Findings as one HTML file that works offline. The page draws itself from embedded JSON."""

import json
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torchelastic as te

from ..support.job import atomically

_MOST_POINTS = 400
_UNUSUAL = 12


class Findings(NamedTuple):
    outlines: te.Outlines
    groups: dict[str, list[int]]
    aligned: list[Tensor]  # each outline, laid onto the mean of all
    scores: Tensor
    shares: Tensor  # of the variance, for each mode
    deviations: Tensor
    modes: Tensor  # (modes, deviations, points, 2)
    differences: te.Alignment  # from the mean of all to each group's
    distances: Tensor  # from each outline to its group's mean
    test: te.PermutationTest | None


def _drawn(curves: Tensor, most: int = _MOST_POINTS) -> list[str]:
    """SVG points for `(curves, points, 2)`, fitted together into a box of 1,000 with y down."""
    curves = curves.cpu().double()
    low, high = curves.amin((0, 1)), curves.amax((0, 1))
    places = (curves - (low + high) / 2) * curves.new_tensor([1, -1]) * (1000 / (high - low).max())
    kept = torch.linspace(0, curves.shape[1] - 1, min(curves.shape[1], most)).round().long()
    return [
        " ".join(map(str, curve)) for curve in places[:, kept].round().long().flatten(1).tolist()
    ]


def write_report(path: Path, title: str, findings: Findings) -> None:
    outlines, differences = findings.outlines, findings.differences
    group_of = {k: number for number, group in enumerate(findings.groups.values()) for k in group}
    shapes = [
        {
            "name": outlines.names[k],
            "group": group_of[k],
            "closed": outlines.closed[k],
            "points": len(curve),
            "read": _drawn(curve[None])[0],
            "aligned": _drawn(findings.aligned[k][None], 100)[0],
            "scores": [round(score, 5) for score in findings.scores[k, :2].tolist()],
            "distance": round(findings.distances[k].item(), 4),
        }
        for k, curve in enumerate(outlines.curves)
    ]
    size = (differences.source - differences.source.mean(1, keepdim=True)).norm(dim=-1).mean()
    moves = (differences.aligned - differences.source).norm(dim=-1) / size
    groups = [
        {
            "name": name,
            "count": len(members),
            "curves": _drawn(
                torch.stack([differences.source[k], differences.aligned[k]]), moves.shape[1]
            ),
            "moves": [round(move, 3) for move in moves[k].tolist()],
            "distance": round(differences.distance[k].item(), 4),
        }
        for k, (name, members) in enumerate(findings.groups.items())
    ]
    data = {
        "title": title,
        "closed": differences.closed,
        "skipped": dict(outlines.skipped),
        "shapes": shapes,
        "groups": groups,
        "deviations": findings.deviations.tolist(),
        "modes": [
            {"share": share.item(), "curves": _drawn(mode)}
            for share, mode in zip(findings.shares, findings.modes, strict=True)
        ],
        "test": findings.test and vars(findings.test),
        "unusual": findings.distances.argsort(descending=True, stable=True)[:_UNUSUAL].tolist(),
    }
    # Without "<", no name can end the script element that holds it.
    text = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    page = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    with atomically(path) as draft:
        draft.write_text(page.replace("FINDINGS", text), "utf-8")

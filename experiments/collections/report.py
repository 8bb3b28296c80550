"""Findings as one HTML file that works offline. The page draws itself from embedded JSON."""

import json
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchelastic as te

from ..support.files import atomically
from .effects import Model

_MOST_POINTS = 400
_UNUSUAL = 12


class Findings(NamedTuple):
    outlines: te.Outlines
    groups: dict[str, list[int]]
    mean: Tensor  # of all
    aligned: Tensor  # each outline, laid onto it
    scores: Tensor
    shares: Tensor  # of the variance, for each mode
    deviations: Tensor
    modes: Tensor  # (modes, deviations, points, d)
    differences: te.Alignment  # from the mean of all to each group's
    distances: Tensor  # from each outline to its group's mean
    test: te.PermutationTest | None
    model: Model | None


def _drawn(curves: Tensor, most: int = _MOST_POINTS) -> list[str]:
    """Coordinates of `(curves, points, d)`, at most 3 a point, that fit together a box of 1,000."""
    curves = curves[..., :3].cpu().double()
    low, high = curves.amin((0, 1)), curves.amax((0, 1))
    places = curves - (low + high) / 2
    if curves.shape[-1] == 2:
        places = places * places.new_tensor([1000, -1000]) / (high - low).max()  # y is down in SVG
    else:
        places = places * 500 / places.norm(dim=-1).max()  # however it is turned
    kept = torch.linspace(0, curves.shape[1] - 1, min(curves.shape[1], most)).round().long()
    return [
        " ".join(map(str, curve)) for curve in places[:, kept].round().long().flatten(1).tolist()
    ]


def _model(model: Model, mean: Tensor) -> dict[str, Any]:
    effects = []
    for term, shapes in model.effects.items():
        fitted = torch.stack(list(shapes.values()))
        centre = mean.cpu()[torch.linspace(0, len(mean) - 1, fitted.shape[1]).round().long()]
        first, *curves = _drawn(torch.cat([centre[None], fitted]))
        effects.append({"term": term, "mean": first, "names": list(shapes), "curves": curves})
    about = {"formula": model.anova.formula, "between": model.anova.between_specimens}
    return {**about, "rows": list(model.rows().items()), "effects": effects}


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
        "model": findings.model and _model(findings.model, findings.mean),
        "dimensions": min(findings.mean.shape[-1], 3),
        "unusual": findings.distances.argsort(descending=True, stable=True)[:_UNUSUAL].tolist(),
    }
    # Without "<", no name can end the script element that holds it.
    text = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    page = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    with atomically(path) as draft:
        draft.write_text(page.replace("FINDINGS", text), "utf-8")

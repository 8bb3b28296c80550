"""The user's outlines, or generated ones."""

import inspect
import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchelastic as te

from .job import Job


def _read(job: Job, path: str) -> te.Outlines:
    options = dict(job.config.read)
    if job.config.metric.closed is not None:
        options.setdefault("closed", job.config.metric.closed)
    known = list(inspect.signature(te.read_outlines).parameters)[1:]
    if unknown := [name for name in options if name not in known]:
        raise te.ShapeError(f"read.{unknown[0]} is no option; choose from {', '.join(known)}.")
    outlines = te.read_outlines(path, **options)
    outlines.curves = [curve.to(job.device) for curve in outlines.curves]
    return outlines


def _picked(outlines: te.Outlines, pick: str, given: str) -> list[int]:
    """The index that `pick` stands for, if there is one."""
    kind, _, value = pick.partition("=")
    if kind not in ("index", "name") or pick in outlines.names:
        kind, value = "", pick
    by_index = (
        [int(value)] if kind != "name" and value.isdecimal() and int(value) < len(outlines) else []
    )
    by_name = [k for k, name in enumerate(outlines.names) if name == value and kind != "index"]
    if by_index and by_name and by_index != by_name:
        raise te.ShapeError(
            f"{given}:{pick} could be the outline at that index, "
            f"named {outlines.names[by_index[0]]!r}, "
            f"or the one of that name; write {given}:index={value} or {given}:name={value}."
        )
    if len(by_name) > 1:
        raise te.ShapeError(
            f"Outlines {by_name[:5]} are all named {value!r}; write {given}:index={by_name[0]}."
        )
    return by_index or by_name


def one_outline(job: Job, key: str, default: Tensor, default_name: str) -> te.Outlines:
    """`source` or `target`: FILE, FILE:INDEX or FILE:NAME; or with index= or name=."""
    given: str | None = getattr(job.config, key)
    if given is None:
        return te.Outlines(default.to(job.device), [default_name])
    cuts = [
        k
        for k, character in enumerate(given)
        if character == ":" and Path(given[:k]).expanduser().exists()
    ]
    path, pick = (
        (given[: cuts[-1]], given[cuts[-1] + 1 :])
        if cuts and not Path(given).exists()
        else (given, None)
    )
    outlines = _read(job, path)
    if pick is None and len(outlines) == 1:
        return outlines
    if pick is not None and len(found := _picked(outlines, pick, f"{key}={path}")) == 1:
        return outlines[found]
    missing = "" if pick is None else f", none of them {pick!r}"
    raise te.ShapeError(
        f"{path} has {len(outlines)} outlines{missing}; pick one by "
        f"index from 0 or by name, as in {key}={path}:index=0 or "
        f"{key}={path}:name={outlines.names[-1]}."
    )


def are_closed(*collections: te.Outlines) -> bool:
    kinds = {closed for outlines in collections for closed in outlines.closed}
    if len(kinds) > 1:
        raise te.ShapeError(
            "Some outlines are open and some closed; set metric.closed=true or false."
        )
    return kinds.pop()


def collection(job: Job, per_class: int = 10, most: int | None = None) -> te.Outlines:
    """`data`, or generated shapes; a seeded sample if there are more than `most`."""
    outlines = generated(per_class, job) if job.config.data is None else _read(job, job.config.data)
    job.note_inputs(*outlines.curves, labels=outlines.labels)
    if most is None or len(outlines) <= most:
        return outlines
    print(f"using {most} of the {len(outlines)} outlines")
    return outlines[torch.randperm(len(outlines))[:most].sort().values]


def classes(outlines: te.Outlines) -> Tensor:
    """Labels as numbers, for the experiments that cannot do without."""
    kinds = {label: k for k, label in enumerate(dict.fromkeys(outlines.labels))}
    if not 1 < len(kinds) < len(outlines):
        raise te.ShapeError(
            "This experiment needs two or more classes, and repeats within them. Give data a label "
            "column, a subfolder for each class, or +read.label_pattern=REGEX."
        )
    return torch.tensor([kinds[label] for label in outlines.labels])


def evenly(curve: Tensor, count: int, closed: bool = True) -> Tensor:
    """A curve's points at equal arc, in float32. A closed plane curve gets a positive area."""
    points = curve.double().cpu().numpy()
    if closed and points.shape[1] == 2:
        (x, y), (next_x, next_y) = points.T, np.roll(points, -1, 0).T
        points = points if (x * next_y - y * next_x).sum() >= 0 else points[::-1]
    points = np.concatenate([points, points[:1]]) if closed else points
    arcs = np.concatenate([[0], np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()])
    marks = np.linspace(0, arcs[-1], count, endpoint=not closed)
    return torch.tensor(np.stack([np.interp(marks, arcs, axis) for axis in points.T], -1)).float()


def rotated(curves: Tensor, angles: Tensor) -> Tensor:
    turn = torch.polar(torch.ones_like(angles), angles).to(curves.device)
    return torch.view_as_real(torch.view_as_complex(curves.contiguous()) * turn[..., None])


def generated(per_class: int, job: Job) -> te.Outlines:
    """Six classes of shape, each bent by a smooth random field, turned, and started anywhere."""
    generator, double = torch.Generator().manual_seed(job.config.seed), torch.float64
    bases = {
        "hand": te.shapes.hand(200, dtype=double),
        "four fingers": te.shapes.hand(200, missing=2, dtype=double),
        "star": te.shapes.star(dtype=double),
        "clover": te.shapes.star(arms=4, depth=0.3, dtype=double),
        "square": te.shapes.rounded_square(dtype=double),
        "ellipse": te.shapes.ellipse(dtype=double),
    }
    curves = []
    for base in bases.values():
        base = (base - base.mean(0)) / base.std(0).norm()
        for _ in range(per_class):
            waves, pushes = torch.randn(2, 6, 2, generator=generator, dtype=double)
            phases = 2 * math.pi * torch.rand(8, generator=generator, dtype=double)
            bent = base + 0.06 * (1.5 * base @ waves.T + phases[:6]).sin() @ pushes
            curves.append(rotated(bent, phases[6]).roll(int(30 * phases[7]), 0).to(job.device))
    labels = [label for label in bases for _ in range(per_class)]
    return te.Outlines(
        curves, [f"{label} {k % per_class}" for k, label in enumerate(labels)], labels
    )

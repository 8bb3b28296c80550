"""A linear model of the collection, and each of its effects as shapes."""

import itertools
import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchelastic as te

from ..support.job import Job

Columns = dict[str, list[Any]]
_MOST_SHAPES = 16  # for one term


class Model(NamedTuple):
    anova: te.Anova
    effects: dict[str, dict[str, Tensor]]  # for each term, the fitted shapes by their captions

    def rows(self) -> dict[str, dict[str, float | None]]:
        table = self.anova.table.astype(object)
        return dict(table.where(table.notna(), None).to_dict("index"))


def centroid_size(curve: Tensor, closed: bool) -> float:
    """The root mean square distance from the centre, along the whole line."""
    path = torch.cat([curve, curve[:1]]) if closed else curve
    lengths, middles = path.diff(dim=0).norm(dim=1), (path[1:] + path[:-1]) / 2
    weights = lengths / lengths.sum()
    squares = (middles - weights @ middles).square().sum(1) + lengths.square() / 12
    return float(weights @ squares) ** 0.5


def columns_of(outlines: te.Outlines, closed: bool) -> Columns:
    """The data's own columns come first, so ours never hide one."""
    sizes = [centroid_size(curve, closed) for curve in outlines.curves]
    ours: Columns = {"name": outlines.names, "label": outlines.labels}
    return {**ours, "size": sizes, "outline_size": sizes, **outlines.metadata}


def grouping(job: Job, columns: Columns) -> dict[str, Any]:
    """The values of `blocks` and `specimens`."""
    found = {}
    for key in "blocks", "specimens":
        if (name := getattr(job.config.experiment, key)) is not None and name not in columns:
            known = ", ".join(map(repr, columns))
            raise te.ShapeError(f"experiment.{key}={name} is not a column; they are {known}.")
        found[key] = columns.get(name)
    return found


def _named_in(text: str, columns: Columns) -> list[str]:
    found = []
    for name in sorted(columns, key=len, reverse=True):
        text, count = re.subn(rf"(?<![\w.]){re.escape(name)}(?![\w(])", "", text)
        found += [name] * bool(count)
    return found


def _settings(term: str, formula: str, columns: Columns) -> dict[str, dict[str, Any]]:
    """Rows that vary the term's own columns. Other numbers are medians, other factors usual."""
    used, in_term = _named_in(formula, columns), _named_in(term, columns)
    numbers = [
        name
        for name in used
        if not any(isinstance(value, (str, bool)) for value in columns[name])
        and not re.search(rf"(C|factor)\(`?{re.escape(name)}\b", formula)
    ]
    factors = [name for name in used if name not in numbers]
    varied = [name for name in factors if name in in_term]
    usual: dict[tuple[Any, ...], dict[str, Any]] = {}
    seen = Counter(zip(*(columns[name] for name in factors), strict=True)) or Counter([()])
    for levels, _ in seen.most_common():
        row = dict(zip(factors, levels, strict=True))
        usual.setdefault(tuple(row[name] for name in varied), row)
    ends = [0.05, 0.95] if len(in_term) > 1 else [0.05, 0.5, 0.95]
    values = [np.quantile(columns[name], ends if name in in_term else [0.5]) for name in numbers]
    rows = (
        usual[levels] | dict(zip(numbers, map(float, chosen), strict=True))
        for levels in sorted(usual)
        for chosen in itertools.product(*values)
    )
    return {
        ", ".join(
            f"{name} {row[name]:.3g}" if name in numbers else str(row[name]) for name in in_term
        ): row
        for row in itertools.islice(rows, _MOST_SHAPES)
    }


def fit(
    job: Job, outlines: te.Outlines, columns: Columns, metric: te.ElasticMetric, base: Tensor | None
) -> Model:
    settings = job.config.experiment
    options = {key: getattr(settings, key) for key in ("by", "blocks", "specimens", "permutations")}
    options |= {"seed": job.config.seed, "base": base, **job.alignment}
    anova = te.anova(outlines, settings.formula, columns, metric, **options)
    effects = {}
    for term in anova.table.index[:-2]:
        rows = _settings(term, settings.formula, columns)
        table = {name: [row[name] for row in rows.values()] for name in next(iter(rows.values()))}
        effects[term] = dict(zip(rows, anova.predict(table), strict=True))
    return Model(anova, effects)


def check(job: Job, columns: Columns) -> None:
    """Refuse a bad formula before the long part, by fitting it to shapes that cost nothing."""
    settings, count = job.config.experiment, len(columns["name"])
    options = {key: getattr(settings, key) for key in ("by", "blocks", "specimens")}
    triangle = te.shapes.circle(3, dtype=torch.float64)
    alike = triangle.expand(count, -1, -1)
    te.anova(alike, settings.formula, columns, base=triangle, n=4, permutations=1, **options)

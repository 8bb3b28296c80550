"""Nested designs, such as plots within sites, in which each level is tested against the next.

Plots are a sample of what a site might have held. So two sites differ only if they differ by more
than their plots do, however many shapes each plot has (Anderson and ter Braak, 2003).
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from .formulas import Model, Table, as_level, column_in, variables_of
from .groups import numbered
from .linear import Design, Responses, Tested, is_constant_within, test_terms


class Yardstick(NamedTuple):
    """What a term is tested against."""

    units: Tensor | None  # each row's independent unit, if that is not the row itself
    absorbed: frozenset[str]  # the terms that those units stand for, or that lie within them


def nested_terms(variables: Mapping[str, frozenset[str]]) -> dict[str, str]:
    """Terms such as `site:plot` beside `site` but no `plot`, each with its innermost variable."""
    present = set(variables.values())
    return {
        name: inner
        for name, parts in variables.items()
        for inner in sorted(parts)
        if len(parts) > 1 and frozenset([inner]) not in present and parts - {inner} in present
    }


def _groups(model: Model, term: str) -> Tensor:
    """The combination of levels that each row has, numbered from 0."""
    return model.columns[term].argmax(1).unique(return_inverse=True)[1]


def _same_groups(first: Tensor, second: Tensor) -> bool:
    pairs = len(torch.stack([first, second]).unique(dim=1).T)
    return pairs == len(first.unique()) == len(second.unique())


def nested_levels(model: Model, specimens: Tensor | None) -> dict[str, Tensor]:
    """The groups of each nested factor, and of one that is the specimens; the coarsest first."""
    nested = nested_terms(model.variables)
    factors = [name for name in model.columns if model.variables[name] <= set(model.levels)]
    groups = {name: _groups(model, name) for name in factors}
    levels = [
        name
        for name in factors
        if name in nested or (specimens is not None and _same_groups(groups[name], specimens))
    ]
    return {name: groups[name] for name in sorted(levels, key=lambda name: groups[name].max())}


def distinct_specimens(model: Model, specimens: Tensor, table: Table) -> Tensor:
    """Plot 1 of one site is not plot 1 of another, if the formula nests plots in sites."""
    for name, inner in nested_terms(model.variables).items():
        ids = table.get(column_in(inner))
        is_factor = model.variables[name] <= set(model.levels)
        if ids and is_factor and _same_groups(numbered(ids, len(ids), inner), specimens):
            return _groups(model, name)
    return specimens


def with_nested_ids_as_factors(formula: str, table: Table, specimens: Tensor) -> Table:
    """Plots that are numbered, and the sites that they lie in, are no measurements."""
    variables, table = variables_of(formula, list(table)), dict(table)
    for name, inner in nested_terms(variables).items():
        if inner not in table or not _same_groups(
            numbered(table[inner], len(specimens), inner), specimens
        ):
            continue
        for column in variables[name] & set(table):
            if all(not isinstance(value, str) and value % 1 == 0 for value in table[column]):
                table[column] = [as_level(value) for value in table[column]]
    return table


def yardstick(model: Model, term: str, specimens: Tensor | None) -> Yardstick:
    """The coarsest level that lies within the term, or else the specimens, or else the rows."""
    if specimens is None:
        return Yardstick(None, frozenset())
    levels = nested_levels(model, specimens)
    for name, groups in levels.items():
        is_finer = term not in levels or groups.max() > levels[term].max()
        if is_finer and is_constant_within(model.columns[term], groups):
            parts = model.variables[name]
            within = {other for other in model.columns if model.variables[other] >= parts}
            within |= {
                other for other in levels if is_constant_within(model.columns[name], levels[other])
            }
            return Yardstick(groups, frozenset(within - {term}))
    if term in levels and levels[term].max() >= specimens.max():  # no specimens lie within it
        return Yardstick(None, frozenset())
    return Yardstick(specimens, frozenset())


def test_by_level(
    responses: Responses, model: Model, tested: dict[str, list[str]], design: Design
) -> tuple[dict[str, Tested], int, float]:
    """As `test_terms`, but with each term against its own yardstick."""
    if design.specimens is None or not nested_levels(model, design.specimens):
        return test_terms(responses, model.columns, tested, design)
    found: dict[str, Tested] = {}
    for term, before in tested.items():
        units, absorbed = yardstick(model, term, design.specimens)
        columns = {name: block for name, block in model.columns.items() if name not in absorbed}
        alone = {term: [name for name in before if name not in absorbed]}
        found |= test_terms(responses, columns, alone, design._replace(specimens=units))[0]
    return found, *test_terms(responses, model.columns, {}, design._replace(specimens=None))[1:]


def doubtful_terms(model: Model, table: Table, has_specimens: bool) -> list[str]:
    """Nested terms that are not tested as levels: for want of specimens, or as being numbers."""
    doubtful = []
    for name, inner in nested_terms(model.variables).items():
        values = table.get(inner, [0.5])
        if model.variables[name] <= set(model.levels):
            is_doubtful = not has_specimens
        else:
            may_be_ids = all(isinstance(value, str) or value % 1 == 0 for value in values)
            is_doubtful = may_be_ids and 2 * len(set(values)) <= len(values)
        doubtful += [name] * is_doubtful
    return doubtful

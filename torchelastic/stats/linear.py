"""Sums of squares of linear models, tested by permuting residuals (Freedman and Lane, 1983).

With `specimens` there are two strata, as in a split plot. A term that varies within specimens is
tested against the variation within them, and any other against that between their means.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import ShapeError

# A measure taken afresh on each tracing, such as size, is never quite constant in a specimen.
_LEAST_WITHIN = 0.05  # of a term's variance
_EXACT_ROWS = 2000  # beyond these, shuffles tie too seldom to need float64
_CELLS = 2**22


class Responses(NamedTuple):
    values: Tensor  # (rows, columns)
    signs: Tensor  # -1 for an axis that distances which are not Euclidean make imaginary

    @classmethod
    def of_vectors(cls, vectors: Tensor) -> "Responses":
        vectors = vectors - vectors.mean(0)
        if len(vectors) < vectors.shape[1]:  # the same lengths and angles, in fewer columns
            vectors = torch.linalg.qr(vectors.T, mode="r").R.T.contiguous()
        return cls(vectors, vectors.new_ones(vectors.shape[1]))

    @classmethod
    def of_distances(cls, distances: Tensor) -> "Responses":
        """By Gower's matrix."""
        squares = distances.square()
        means = squares.mean(0)
        values, axes = torch.linalg.eigh((means + means[:, None] - means.mean() - squares) / 2)
        return cls(axes * values.abs().sqrt(), values.sign())

    def sum_sq(self, rows: Tensor) -> Tensor:
        return rows.square().sum(-2) @ self.signs.to(rows.dtype)


class Design(NamedTuple):
    """`blocks` and `specimens` are group numbers from 0, if there are any."""

    blocks: Tensor | None
    specimens: Tensor | None
    permutations: int
    seed: int


class Tested(NamedTuple):
    df: int
    sum_sq: float
    statistic: float
    p_value: float  # NaN if no shuffle that is allowed can change the term
    is_between: bool  # whether it was tested between specimens


def basis(columns: list[Tensor], beside: Tensor) -> Tensor:
    """Orthonormal columns for what these add to the orthonormal ones `beside`."""
    added = torch.cat([beside[:, :0], *columns], 1)
    for _ in range(2):
        added = added - beside @ (beside.T @ added)
    axes, sizes, _ = torch.linalg.svd(added, full_matrices=False)
    return axes[:, sizes > 1e-8]


def standardised(columns: Tensor) -> Tensor:
    """Centred, and at most of unit norm, so that `basis` can tell rounding from rank."""
    centred = columns - columns.mean(0)
    norms = centred.norm(dim=0)
    return centred / torch.where(norms > 1e-12 * columns.norm(dim=0), norms, torch.inf)


def constant(rows: int) -> Tensor:
    return torch.full((rows, 1), rows**-0.5, dtype=torch.float64, device="cpu")


def _without(values: Tensor, axes: Tensor) -> Tensor:
    """With no copy if they have no part along these orthonormal columns."""
    parts = axes.T @ values
    return values if parts.norm() <= 1e-12 * values.norm() else values - axes @ parts


def _extended(beside: Tensor, columns: list[Tensor]) -> Tensor:
    return torch.cat([beside, basis(columns, beside)], 1)


def _means(values: Tensor, groups: Tensor) -> Tensor:
    sums = values.new_zeros(int(groups.max()) + 1, values.shape[1]).index_add_(0, groups, values)
    return sums / groups.bincount()[:, None]


def _shuffles(groups: Tensor, design: Design) -> Tensor:
    """`(1 + permutations, rows)` orders that keep each row in its group. The first moves none."""
    generator, homes = torch.Generator().manual_seed(design.seed), groups.argsort(stable=True)
    orders = torch.arange(len(groups), dtype=torch.int32, device="cpu")
    orders = orders.repeat(design.permutations + 1, 1)
    is_grouped = bool(groups.any())
    for order in orders[1:]:
        drawn = torch.randperm(len(groups), generator=generator, device="cpu")
        order[homes] = (drawn[groups[drawn].argsort(stable=True)] if is_grouped else drawn).int()
    return orders


class _Stratum(NamedTuple):
    responses: Responses
    terms: list[Tensor]
    common: Tensor  # what every model has
    rows: int  # less any that centring has used up
    groups: Tensor  # within which rows are shuffled

    def test(self, tested: dict[int, list[int]], design: Design) -> dict[int, tuple[float, float]]:
        """F and p of each term that is a key, after the terms that its value lists."""
        full, (values, _) = _extended(self.common, self.terms), self.responses
        if (residual_df := self.rows - full.shape[1]) < 1:
            raise ShapeError(
                f"The model has {full.shape[1]} parameters for {self.rows} independent rows, so no "
                "residual to test against; drop terms, or add specimens."
            )
        # What every model has is taken out first, since no shuffle changes it.
        full, values = full[:, self.common.shape[1] :], _without(values, self.common)
        models, total = {}, self.responses.sum_sq(values)
        for term, before in tested.items():
            reduced = basis([self.terms[k] for k in before], self.common)
            added = basis([self.terms[term]], torch.cat([self.common, reduced], 1))
            fit = reduced.T @ values
            models[term] = full.T @ reduced, fit, added.T @ full, total - self.responses.sum_sq(fit)
        slack = 1e-10 * abs(float(total)) + 1e-18
        work = values if len(values) <= _EXACT_ROWS else values.float()
        ratios: dict[int, list[Tensor]] = {term: [] for term in tested}
        size = max(_CELLS // (full.shape[1] * max(values.shape)), 1)
        for orders in _shuffles(self.groups, design).split(size):
            # Shuffling the model's rows does as well as shuffling the residuals', and is cheaper.
            shuffled = full[orders].mT.contiguous()
            seen, overlap = (shuffled.to(work.dtype) @ work).double(), shuffled @ full
            for term, (reduced, fit, added, left) in models.items():
                explained = seen - overlap @ reduced @ fit if len(fit) else seen
                error = (left - self.responses.sum_sq(explained)).clamp(min=slack) / residual_df
                ratios[term].append(self.responses.sum_sq(added @ explained) / len(added) / error)
        found = {}
        for term, parts in ratios.items():
            every = torch.cat(parts)
            as_large = every >= every[0] - 1e-7 * abs(every[0]) - 1e-9  # ties, however they round
            is_fixed = _share_within(self.terms[term], self.groups) < 1e-12
            p_value = torch.nan if is_fixed else float(as_large.double().mean())
            found[term] = float(every[0]), p_value
        return found


def _share_within(columns: Tensor, groups: Tensor) -> float:
    return float(
        (columns - _means(columns, groups)[groups]).square().sum() / columns.square().sum()
    )


def is_constant_within(columns: Tensor, groups: Tensor) -> bool:
    """Or so nearly that it is tested between these groups."""
    return _share_within(standardised(columns), groups) < _LEAST_WITHIN


def _strata(
    responses: Responses, terms: list[Tensor], design: Design
) -> list[tuple[_Stratum, list[int]]]:
    """Each with the terms that are tested in it. That between specimens comes last."""
    (values, signs), (blocks, specimens, *_), rows = responses, design, len(responses.values)
    blocks = torch.zeros(rows, dtype=torch.int64, device="cpu") if blocks is None else blocks
    if specimens is None:
        return [(_Stratum(responses, terms, constant(rows), rows, blocks), list(range(len(terms))))]
    homes = blocks.new_zeros(int(specimens.max()) + 1).scatter(0, specimens, blocks)
    if (homes[specimens] != blocks).any():
        raise ShapeError(
            "A specimen lies in several blocks; give specimens alone, or ids that differ by block."
        )
    inner = [k for k, term in enumerate(terms) if _share_within(term, specimens) >= _LEAST_WITHIN]
    means = [_means(columns, specimens) for columns in (values, *terms)]
    rests = [(terms[k] - means[k + 1][specimens]) * (k in inner) for k in range(len(terms))]
    centred = Responses(values - means[0][specimens], signs) if inner else responses
    within = _Stratum(centred, rests, constant(rows)[:, :0], rows - len(homes), specimens)
    between = _Stratum(
        Responses(means[0], signs), means[1:], constant(len(homes)), len(homes), homes
    )
    return [(within, inner), (between, [k for k in range(len(terms)) if k not in inner])]


def test_terms(
    responses: Responses, terms: dict[str, Tensor], tested: dict[str, list[str]], design: Design
) -> tuple[dict[str, Tested], int, float]:
    """Each `tested` term, after the terms that it lists; and the residual's df and sum of squares.

    Sums of squares are over all the rows, whatever the design, so that they add up.
    """
    names, columns = list(terms), [standardised(term) for term in terms.values()]
    after = {names.index(name): list(map(names.index, before)) for name, before in tested.items()}
    common, values, sizes = constant(len(responses.values)), responses.values, {}
    for k, before in after.items():
        added = basis([columns[k]], _extended(common, [columns[j] for j in before]))
        if added.shape[1] == 0:
            raise _aliased(names, k, before)
        sizes[k] = added.shape[1], float(responses.sum_sq(added.T @ values))
    found = {}
    for level, (stratum, own_terms) in enumerate(_strata(responses, columns, design)):
        chosen = {k: before for k, before in after.items() if k in own_terms}
        for k, before in chosen.items():
            reduced = _extended(stratum.common, [stratum.terms[j] for j in before])
            if basis([stratum.terms[k]], reduced).shape[1] == 0:
                raise _aliased(names, k, before, " and the specimens")
        for k, test in (stratum.test(chosen, design) if chosen else {}).items():
            found[k] = Tested(*sizes[k], *test, level == 1)
    full = _extended(common, columns)
    residual = responses.sum_sq(values) - responses.sum_sq(full.T @ values)
    return {names[k]: found[k] for k in after}, len(values) - full.shape[1], float(residual)


def _aliased(names: list[str], term: int, before: list[int], more: str = "") -> ShapeError:
    others = ", ".join(names[k] for k in before) or "the intercept"
    return ShapeError(
        f"The term {names[term]} is constant, or aliased with {others}{more}, so it adds nothing; "
        "drop it, or if another is nested in it, put it first."
    )

"""Linear models of shape."""

import itertools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..curves.inputs import as_tensor
from ..curves.labels import Column, Table, in_order_of
from ..curves.prepared import Curves, Splines
from ..errors import ShapeError, check_choice, import_extra, warn
from ..metric.module import ElasticMetric
from . import formulas, nesting
from .groups import check_design, names_of, tangent_vectors, working_collection
from .linear import Design, Responses, Tested, test_terms
from .space import Space

if TYPE_CHECKING:
    from pandas import DataFrame


FORMAT_VERSION = 1
_COLUMNS = "df", "sum_sq", "r2", "F", "p_value"


@dataclass(frozen=True, eq=False)
class Anova:
    """The result of `anova`: how much each term explains, and whether that could be chance.

    Attributes
    ----------
    table : DataFrame
        A row for each term, then `Residual` and `Total`: `df`, `sum_sq`, `r2`, `F` and `p_value`.
    between_specimens : tuple of str
        The terms whose F and p come from the specimens' means. With `specimens`, the others' come
        from the variation within specimens.
    formula : str
        The formula that was fitted.
    format_version : int
        The version of this object when it is stored.

    Examples
    --------
    >>> star = te.shapes.star
    >>> stars = [star(arms=3 + k % 3, depth=0.2 + k / 100) for k in range(12)]
    >>> result = te.anova(stars, "site", {"site": list("abc") * 4})
    >>> result.predict({"site": ["a", "c"]}).shape
    torch.Size([2, 400, 2])
    >>> len(result.pairwise("site"))
    3
    """

    table: "DataFrame"
    between_specimens: tuple[str, ...]
    formula: str
    format_version: int = FORMAT_VERSION
    # Plain tuples and lists, so that pickles name no private class, and none of formulaic's.
    _fit: dict[str, Any] = field(default_factory=dict, repr=False)

    def _model(self) -> formulas.Model:
        if self.format_version > FORMAT_VERSION:
            raise ShapeError(
                f"This result has format version {self.format_version}; upgrade torchelastic."
            )
        return formulas.model_of(self.formula, self._fit["data"])

    def predict(self, data: Table) -> Tensor:
        """Predict an outline for each row of a table. It is centred, and on the CPU.

        Raises
        ------
        ShapeError
            If the model was fitted to distances, or never saw a level or a combination of levels.
        """
        fit = self._fit
        if "base" not in fit:
            raise ShapeError(
                "A fit to distances has no shapes to predict; pass the curves instead."
            )
        used = (data[name] for name in formulas.column_names(data) if str(name) in fit["data"])
        count = max((formulas.size_of(column) or 1 for column in used), default=1)
        table = {name: formulas.column_of(data, name, count) for name in fit["data"]}
        for name, seen in fit["data"].items():
            if isinstance(seen[0], str):  # a factor, though its levels may be given as numbers
                table[name] = [
                    str(v) if str(v) in seen else formulas.as_level(v) for v in table[name]
                ]
        model = self._model()
        known, new = _with_intercept(model.columns, formulas.columns_for(model, table))
        inverse = torch.linalg.pinv(known, rtol=1e-10)
        is_unseen = (new @ inverse @ known - new).norm(dim=1) > 1e-6 * new.norm(dim=1)
        for row in is_unseen.nonzero()[:1, 0].tolist():
            raise ShapeError(
                f"No shape had row {row}'s combination of levels, so the model cannot predict it."
            )
        controls, lengths = fit["base"]
        base, dtype = Splines(controls, lengths, torch.float64), fit["dtype"]
        return Space(*fit["space"]).exp(base, new @ fit["coefficients"]).to(dtype)

    def pairwise(self, term: str) -> "DataFrame":
        """Compare a factor's levels two at a time, allowing for the model's other terms.

        Returns
        -------
        DataFrame
            A row for each pair: its `first` and `second` levels, the table's columns with Holm's
            correction in `p_value`, and `p_uncorrected`.
        """
        model, term = self._model(), term.replace("`", "") if term not in self.table.index else term
        if term not in model.levels or term not in model.columns:
            factors = [name for name in model.levels if name in model.columns]
            raise ShapeError(f"{term!r} is not one of the model's factors, which are {factors}.")
        # A factor whose levels lie within this one's, as plots do in sites, would absorb it.
        apart = [name for name in model.columns if term not in model.variables[name]]
        others = [name for name in apart if not _is_nested(model, name, term)]
        (values, signs), design = self._fit["responses"], Design(*self._fit["design"])
        units, absorbed = nesting.yardstick(model, term, design.specimens)
        design, others = design._replace(specimens=units), [k for k in others if k not in absorbed]
        rows, levels = {}, model.levels[term]
        for first, second in itertools.combinations(range(len(levels)), 2):
            chosen = model.columns[term][:, [first, second]].any(1)
            responses = Responses(values[chosen] - values[chosen].mean(0), signs)
            terms = {name: model.columns[name][chosen] for name in (*others, term)}
            blocks, specimens = (
                groups if groups is None else groups[chosen].unique(return_inverse=True)[1]
                for groups in (design.blocks, design.specimens)
            )
            pair = levels[first], levels[second]
            within = design._replace(blocks=blocks, specimens=specimens)
            try:
                tested = test_terms(responses, terms, {term: others}, within)[0]
            except ShapeError as error:
                raise ShapeError(f"Between {pair[0]!r} and {pair[1]!r}: {error}") from None
            total = float(responses.sum_sq(responses.values))
            rows[f"{pair[0]} - {pair[1]}"] = *pair, *_row(tested[term], total)
        frame = _frame(rows, ("first", "second", *_COLUMNS))
        return frame.assign(
            p_value=_holm(frame["p_value"].to_numpy()), p_uncorrected=frame["p_value"]
        )


def _is_nested(model: formulas.Model, name: str, term: str) -> bool:
    return name in model.levels and bool(
        ((model.columns[name].T @ model.columns[term] > 0).sum(1) == 1).all()
    )


def _with_intercept(known: dict[str, Tensor], new: dict[str, Tensor]) -> list[Tensor]:
    """Both as matrices, in the units that make the known one well scaled."""
    both = [torch.cat(list(columns.values()), 1) for columns in (known, new)]
    mean, spread = both[0].mean(0), both[0].std(0)
    scaled = ((matrix - mean) / torch.where(spread > 0, spread, 1.0) for matrix in both)
    return [torch.nn.functional.pad(matrix, (1, 0), value=1.0) for matrix in scaled]


def _holm(p_values: Any) -> Any:
    order, adjusted = p_values.argsort(), np.empty_like(p_values)
    remaining = np.isfinite(p_values).sum() - np.arange(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * remaining).clip(max=1)
    return adjusted


def _row(tested: Tested, total: float) -> tuple[Any, ...]:
    return tested.df, tested.sum_sq, tested.sum_sq / (total or 1), tested.statistic, tested.p_value


def _frame(rows: dict[str, tuple[Any, ...]], columns: tuple[str, ...]) -> Any:
    return import_extra("pandas", "stats").DataFrame(list(rows.values()), list(rows), list(columns))


def _as_distances(given: Any) -> Tensor:
    matrix = as_tensor(given, "xs").detach().cpu().double()
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or len(matrix) == 0:
        raise ShapeError(
            f"With metric='precomputed', xs must be a square matrix, not {tuple(matrix.shape)}."
        )
    slack = 1e-5 * matrix.abs().max()
    flaw = torch.maximum((matrix - matrix.T).abs().max(), matrix.diagonal().abs().max())
    if not (flaw <= slack and matrix.min() >= 0):
        raise ShapeError(
            "The distances must be finite, symmetric, at least 0, and 0 on the diagonal."
        )
    return (matrix + matrix.T) / 2


def _nested(
    formula: str, table: formulas.Table, design: Design
) -> tuple[formulas.Table, formulas.Model, Design]:
    """The model, with the table and the specimens read as its nested terms imply."""
    if design.specimens is not None:
        table = nesting.with_nested_ids_as_factors(formula, table, design.specimens)
    model = formulas.model_of(formula, table)
    if design.specimens is not None:
        distinct = nesting.distinct_specimens(model, design.specimens, table)
        design = design._replace(specimens=distinct)
    for name in nesting.doubtful_terms(model, table, design.specimens is not None):
        warn(
            f"{name} is nested, but what it lies in was tested as if every shape were a replicate. "
            "Pass the innermost level's column as specimens=, to test each level against the next."
        )
    return table, model, design


def _tested_terms(model: formulas.Model, by: str, design: Design) -> dict[str, list[str]]:
    """Each with the terms that are allowed for first. A margin leaves out parts of interactions."""
    names, parts = list(model.columns), model.variables
    if by == "terms":
        return {name: names[:k] for k, name in enumerate(names)}
    levels = {} if design.specimens is None else nesting.nested_levels(model, design.specimens)
    interactions = [parts[name] for name in names if name not in levels]
    whole = [name for name in names if not any(parts[name] < other for other in interactions)]
    return {name: [other for other in names if other != name] for name in whole}


@torch.no_grad()
def anova(
    xs: Curves,
    formula: str,
    data: Table,
    metric: ElasticMetric | Literal["precomputed"] | None = None,
    *,
    by: Literal["terms", "margin"] = "terms",
    blocks: str | Column | None = None,
    specimens: str | Column | None = None,
    permutations: int = 999,
    seed: int = 0,
    base: Curves | None = None,
    n: int = 100,
    rotation: bool = True,
    reflection: bool = False,
    size: bool = False,
    reverse: bool = False,
    progress: bool = True,
) -> Anova:
    """Fit a linear model of shape, and test its terms by permuting residuals.

    Shapes are taken as tangent vectors at their mean, so time is linear in their number.
    It needs the `stats` extra.

    Parameters
    ----------
    xs : curves
        One collection; or with `metric="precomputed"`, a matrix of distances.
    formula : str
        A right-hand side as in R, such as `"log(size) + site * year"` or `"site / plot"`. Text
        and categories are factors, and `C(year)` makes one of numbers. A formula is run as code,
        so pass only your own. The table's cells never are.
    data : DataFrame or dict
        Columns with a value for each curve, in their order. A DataFrame that is indexed by the
        names of `Outlines` is aligned with them.
    metric, n, rotation, reflection, size, reverse : optional
        These mean what they do in `distance`.
    by : str
        `"terms"` tests each after those before it. `"margin"` tests each after all the others,
        and leaves out any that is part of an interaction.
    blocks, specimens : str or sequence, optional
        A column's name, or its values. Rows are shuffled only within their block. Rows of one
        specimen count as one, except for terms that vary among them. With `specimens`, each level
        of `"site / plot"` is tested against the one within it.
    permutations, seed, base, progress : optional
        These mean what they do in `permutation_test`.

    Returns
    -------
    Anova

    Raises
    ------
    ShapeError
        If a curve is bad, a column is unknown, a value is missing, a term is aliased with others,
        or no residual is left.

    Warns
    -----
    UserWarning
        For a nested term without `specimens`, and for a term that no shuffle can change.

    Examples
    --------
    >>> data = {"depth": [0.2 + k / 50 for k in range(12)], "site": ["a", "b"] * 6}
    >>> stars = [te.shapes.star(depth=depth) for depth in data["depth"]]
    >>> table = te.anova(stars, "depth + site", data).table
    >>> print(table.loc["depth", "p_value"], table.loc["site", "r2"] < 0.01)
    0.001 True
    """
    check_choice("by", by, ("terms", "margin"))
    fit: dict[str, Any] = {}
    if isinstance(metric, str):
        check_choice("metric", metric, ("precomputed",))
        count = len(distances := _as_distances(xs))
    else:
        space = Space.of(metric, (xs,), n, rotation, reflection, size, reverse)
        count = len(shapes := working_collection(space, xs))
    given = {"data": data, "blocks": blocks, "specimens": specimens}
    data, *groups = (in_order_of(names_of(xs), values, what) for what, values in given.items())
    ids = [column for column in groups if isinstance(column, str)]
    table = formulas.table_for(formula, data, count, ids)
    groups = [formulas.column_of(data, g, count) if isinstance(g, str) else g for g in groups]
    design = check_design(groups[0], groups[1], permutations, seed, count)
    table, model, design = _nested(formula, table, design)
    tested = _tested_terms(model, by, design)
    # On nothing, so that a bad design is refused before the long part.
    zeros = torch.zeros(count, 1, dtype=torch.float64, device="cpu")
    nothing = Responses(zeros, zeros.new_ones(1))
    nesting.test_by_level(nothing, model, tested, design._replace(permutations=0))

    if isinstance(metric, str):
        responses = Responses.of_distances(distances)
    else:
        origin, vectors = tangent_vectors(space, shapes, base, progress)
        known, _ = _with_intercept(model.columns, model.columns)
        fit |= {"space": tuple(space), "base": (origin.controls.cpu(), origin.lengths.cpu())}
        coefficients = torch.linalg.pinv(known, rtol=1e-10) @ vectors
        fit |= {"dtype": shapes.dtype, "coefficients": coefficients}
        responses = Responses.of_vectors(vectors)
        del shapes, vectors
    terms, residual_df, residual = nesting.test_by_level(responses, model, tested, design)
    for name in (name for name, row in terms.items() if np.isnan(row.p_value)):
        if not isinstance(blocks, str) or name not in (blocks, f"C({blocks})"):
            warn(
                f"{name} is constant within each block, so it has no p-value. "
                "If the blocks are its replicates, pass them as specimens."
            )
    total = float(responses.sum_sq(responses.values))
    rows = {name: _row(row, total) for name, row in terms.items()}
    for name, df, sum_sq in ("Residual", residual_df, residual), ("Total", count - 1, total):
        rows[name] = _row(Tested(df, sum_sq, np.nan, np.nan, False), total)
    fit |= {"data": table, "responses": tuple(responses), "design": tuple(design)}
    between = tuple(name for name, row in terms.items() if row.is_between)
    return Anova(_frame(rows, _COLUMNS), between, formula, _fit=fit)

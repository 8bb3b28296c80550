"""From an R-style formula and a table to the columns of each term, by formulaic."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..curves.labels import as_column, is_missing, looks_missing
from ..errors import ShapeError, import_extra

Table = dict[str, list[Any]]


class Model(NamedTuple):
    columns: dict[str, Tensor]  # of each term, with one for every level of a factor
    variables: dict[str, frozenset[str]]  # of each term, as written
    levels: dict[str, list[Any]]  # of each factor
    spec: Any


def column_names(data: Any) -> list[Any]:
    names = getattr(data, "columns", data if hasattr(data, "keys") else None)
    if names is None:
        raise ShapeError(
            f"data must be a DataFrame or a dict of columns, not {type(data).__name__}."
        )
    return list(names)


def column_of(data: Any, name: str, count: int | None) -> list[Any]:
    """Of `count` values, if that is known, with none missing."""
    names = {str(title): title for title in column_names(data)}
    if name not in names:
        raise ShapeError(f"data has no column {name!r}, only {', '.join(map(repr, names))}.")
    given = data[names[name]]
    given = given if np.ndim(given) else [given] * (count or 1)
    values = as_column(given, len(given) if count is None else count, f"The column {name!r}")
    for row, value in enumerate(values):
        if is_missing(value) or looks_missing(value):
            raise ShapeError(
                f"The column {name!r} has a missing value, {value!r}, in row {row}; "
                "leave that curve out, or fill it in."
            )
    is_factor = str(getattr(given, "dtype", "")) in ("category", "Categorical")
    is_number = all(
        isinstance(value, (int, float, np.number)) and not isinstance(value, bool)
        for value in values
    )
    return values if is_number and not is_factor else list(map(str, values))


def _parsed(formula: str, names: list[str]) -> Any:
    formulaic = import_extra("formulaic", "stats")
    if not isinstance(formula, str) or "~" in formula.strip().removeprefix("~"):
        raise ShapeError(
            f"formula must be a right-hand side, such as 'size + site', not {formula!r}."
        )
    # A name with spaces needs no backquotes, and within I() a caret is R's power.
    odd = sorted(
        (name for name in names if not name.isidentifier() and re.search(r"[^\W\d]", name)), key=len
    )
    pattern = "|".join(["`[^`]*`", *(rf"(?<!\w){re.escape(name)}(?!\w)" for name in reversed(odd))])
    text = re.sub(
        pattern, lambda name: f"`{name[0].strip('`')}`", formula.strip().removeprefix("~")
    )
    text = re.sub(r"\bI\((?:[^()]|\([^()]*\))*\)", lambda call: call[0].replace("^", "**"), text)
    try:
        parsed = formulaic.Formula(re.sub(r"\b(as\.)?factor\(", "C(", text))
        terms = [str(term) for term in parsed]
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ShapeError(f"The formula {formula!r} cannot be read: {_cause(error)}") from None
    if "1" not in terms or len(terms) < 2:
        raise ShapeError(f"The formula {formula!r} needs a term, and may not drop the intercept.")
    return parsed


def _cause(error: Exception) -> str:
    return str(error).strip().splitlines()[0]


def table_for(formula: str, data: Any, count: int) -> Table:
    """The columns that the formula names."""
    names = [str(name) for name in column_names(data)]
    terms = _parsed(formula, names)
    used = {str(name) for name in terms.required_variables} - set(_FUNCTIONS)
    # formulaic takes a name for one of its transforms, such as `scale`, and misses some in calls.
    text = " ".join(factor.expr for term in terms for factor in term.factors)
    used |= {
        name
        for name in names
        if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", text)
        and _is_whole(name, names, text)
    }
    return {name: column_of(data, name, count) for name in sorted(used)}


def _is_whole(name: str, names: list[str], text: str) -> bool:
    """Whether it stands in the text other than as a part of a longer name."""
    for other in names:
        text = (
            text.replace(other, "")
            if name in other and other != name and not other.isidentifier()
            else text
        )
    return bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", text)) and not name.isdecimal()


_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs}


def _evaluated(what: Any, table: Table) -> Any:
    frame = import_extra("pandas", "stats").DataFrame(table)
    errors = import_extra("formulaic.errors", "stats")
    try:
        with (
            np.errstate(all="ignore"),
            warnings.catch_warnings(action="error", category=errors.DataMismatchWarning),
        ):
            return what(frame)
    except (errors.FormulaicError, errors.DataMismatchWarning, ValueError, TypeError) as error:
        raise ShapeError(f"The formula does not fit the data: {_cause(error)}") from None


def _by_term(matrix: Any, spec: Any) -> dict[str, Tensor]:
    values = torch.tensor(np.asarray(matrix, float), device="cpu")
    columns = {_name(term): values[:, index] for term, index in spec.term_indices.items()}
    for name, block in columns.items():
        for row in (~block.isfinite().all(1)).nonzero()[:1, 0].tolist():
            raise ShapeError(f"The term {name} is not a finite number in row {row}.")
    del columns["1"]
    return columns


def _name(term: Any) -> str:
    return ":".join(factor.expr for factor in term.factors)


def model_of(formula: str, table: Table) -> Model:
    options = {"context": _FUNCTIONS, "ensure_full_rank": False, "na_action": "ignore"}
    parsed = _parsed(formula, list(table))
    matrix = _evaluated(lambda frame: parsed.get_model_matrix(frame, **options), table)
    spec = matrix.model_spec
    variables = {
        _name(term): frozenset(factor.expr for factor in term.factors) for term in spec.terms
    }
    levels = {
        name: list(state["categories"])
        for name, (_, state) in spec.encoder_state.items()
        if "categories" in state
    }
    return Model(_by_term(matrix, spec), variables, levels, spec)


def columns_for(model: Model, table: Table) -> dict[str, Tensor]:
    """Of other rows, with the levels and the scaling of the model's own."""
    matrix = _evaluated(lambda frame: model.spec.get_model_matrix(frame, context=_FUNCTIONS), table)
    return _by_term(matrix, model.spec)

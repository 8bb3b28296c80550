"""From an R-style formula and a table to the columns of each term, by formulaic."""

import contextlib
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..curves.labels import as_column, is_missing, looks_missing
from ..errors import ShapeError, import_extra

Table = dict[str, list[Any]]
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*|-?inf")
_GUARD = "\ufeff"
_RANDOM_EFFECT = re.compile(r"(?<![\w)])\([\w\s+]*\|+([\w\s/:.`]*)\)|\bError\(([^()]*)\)")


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


def size_of(column: Any) -> int | None:
    """How many values it has, or None for a lone value, which stands for every row."""
    is_lone = isinstance(column, str) or getattr(column, "ndim", None) == 0
    return None if is_lone or not hasattr(column, "__len__") else len(column)


def as_level(value: Any) -> str:
    """A number as a factor's level, on which 3 and 3.0 agree."""
    return str(value) if isinstance(value, str) or value % 1 else str(int(value))


def column_in(factor: str) -> str:
    """The column's name in `C(name)`; anything else as it stands."""
    return re.sub(r"^C\(`?(.*?)`?\)$", r"\1", factor)


def column_of(data: Any, name: str, count: int | None) -> list[Any]:
    """Of `count` values, if that is known, with none missing."""
    names = {str(title): title for title in column_names(data)}
    if name not in names:
        raise ShapeError(f"data has no column {name!r}, only {', '.join(map(repr, names))}.")
    given = data[names[name]]
    given = given.tolist() if isinstance(given, Tensor) and given.ndim == 0 else given
    given = given if size_of(given) is not None else [given] * (count or 1)
    values = as_column(given, len(given) if count is None else count, f"The column {name!r}")
    for row, value in enumerate(values):
        if is_missing(value) or looks_missing(value):
            raise ShapeError(
                f"The column {name!r} has a missing value, {value!r}, in row {row}; "
                "leave that curve out, or fill it in."
            )
    numbers = int, float, np.number
    is_number = all(isinstance(own, numbers) and not isinstance(own, bool) for own in values)
    return values if is_number and not _is_categorical(given) else list(map(str, values))


def _parsed(formula: str, names: list[str]) -> Any:
    formulaic = import_extra("formulaic", "stats")
    if not isinstance(formula, str) or "~" in formula.strip().removeprefix("~"):
        raise ShapeError(
            f"formula must be a right-hand side, such as 'size + site', not {formula!r}."
        )
    if random := _RANDOM_EFFECT.search(formula):
        inner = re.split("[/:]", random[1] or random[2] or "")[-1].strip(" `")
        raise ShapeError(
            f"The formula cannot hold {random[0]}. Leave that out, and pass specimens={inner!r}. "
            "Levels within levels are written as in 'site / plot'."
        )
    # A name with spaces needs no backquotes, and within I() a caret is R's power.
    odd = [name for name in names if not name.isidentifier() and re.search(r"[^\W\d]", name)]
    odd.sort(key=len)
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


def table_for(formula: str, data: Any, count: int, ids: list[str]) -> Table:
    """The columns that the formula names. Those in `ids` are known to name groups."""
    names = [str(name) for name in column_names(data)]
    terms = _parsed(formula, names)
    used: set[str] = set()
    with contextlib.suppress(SyntaxError):  # formulaic 1.2.1's, at backquotes within a call
        used = {str(name) for name in terms.required_variables} - set(_FUNCTIONS)
    used -= {name.partition(".")[0] for name in names} - set(names)  # `Leaf.Area` is no attribute
    # formulaic takes a name for one of its transforms, such as `scale`, and misses some in calls.
    text = " ".join(factor.expr for term in terms for factor in term.factors)
    seen = [name for name in names if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", text)]
    used |= {name for name in seen if _is_whole(name, names, text)}
    table = {name: column_of(data, name, count) for name in sorted(used)}
    for name, values in table.items():
        is_declared = re.search(rf"\bC\(`?{re.escape(name)}`?[,)]", text) or name in ids
        given = data[column_names(data)[names.index(name)]]
        if not is_declared and not _is_categorical(given):
            _refuse_stray_text(name, values)
    return table


def _is_categorical(column: Any) -> bool:
    return str(getattr(column, "dtype", "")) in ("category", "Categorical")


def _refuse_stray_text(name: str, values: list[Any]) -> None:
    """One slip, such as "1.2?", would make a factor of a covariate."""
    stray = [k for k, value in enumerate(values) if not _NUMBER.fullmatch(str(value))]
    numbers = len(set(values) - {values[k] for k in stray})
    is_rare = len(stray) == 1 and numbers >= 3
    if is_rare or (0 < len(stray) <= len(values) / 4 and numbers > min(len(values) / 2, 11)):
        raise ShapeError(
            f"The column {name!r} holds numbers, but row {stray[0]} has {values[stray[0]]!r}; "
            f"correct that, or write C({name}) if the column is a factor."
        )


def variables_of(formula: str, names: list[str]) -> dict[str, frozenset[str]]:
    terms = _parsed(formula, names)
    return {_name(term): frozenset(factor.expr for factor in term.factors) for term in terms}


def _is_whole(name: str, names: list[str], text: str) -> bool:
    """Whether it stands in the text other than as a part of a longer name."""
    for other in names:
        if name in other and other != name and not other.isidentifier():
            text = text.replace(other, "")
    return bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", text)) and not name.isdecimal()


_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs}


def _guarded(value: Any) -> Any:
    """formulaic takes a level that starts with two underscores for its own, and drops it."""
    return _GUARD + value if isinstance(value, str) and value.startswith("__") else value


def _evaluated(what: Any, table: Table) -> Any:
    frame = import_extra("pandas", "stats").DataFrame(
        {name: list(map(_guarded, values)) for name, values in table.items()}
    )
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
    variables = variables_of(formula, list(table))
    levels: dict[str, list[Any]] = {}
    for name, (_, state) in spec.encoder_state.items():
        for level in state.get("categories", ()):
            plain = level.removeprefix(_GUARD) if isinstance(level, str) else level
            levels.setdefault(name, []).append(plain)
    return Model(_by_term(matrix, spec), variables, levels, spec)


def columns_for(model: Model, table: Table) -> dict[str, Tensor]:
    """Of other rows, with the levels and the scaling of the model's own."""
    matrix = _evaluated(lambda frame: model.spec.get_model_matrix(frame, context=_FUNCTIONS), table)
    return _by_term(matrix, model.spec)

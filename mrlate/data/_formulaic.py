"""Code terms with formulaic: its transforms, its contrasts and its rules for full rank."""

import inspect
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser import types
from formulaic.transforms import TRANSFORMS as TRANSFORMS
from formulaic.transforms import C as C
from formulaic.utils.cast import as_columns

from mrlate._errors import require_count
from mrlate._limits import MOST_COLUMNS
from mrlate.data._columns import Columns
from mrlate.formula._formulaic import Term, explained
from mrlate.formula._grammar import term_name

# Spelt so that formulaic cannot confuse it with a column named 1.
_INTERCEPT = types.Term([types.Factor("(1)", eval_method="literal")])


def is_stateful(function: Any) -> bool:
    """Whether a transform learns from the data, as ``center`` and ``bs`` do."""
    return bool(getattr(function, "__is_stateful_transform__", False))


def require_narrow(function: Any, args: Sequence[Any], options: Mapping[str, Any]) -> None:
    """Refuse a spline or a polynomial of too many columns. ``args`` are those after its data."""
    for name in "bs", "cc", "cr", "cs", "poly":
        if function is TRANSFORMS[name]:
            parameters = [*inspect.signature(function).parameters][1:] if args else []
            given = dict(zip(parameters, args, strict=False)) | dict(options)
            for size in "df", "degree":
                if isinstance(given.get(size), numbers.Integral):
                    require_count(f"In {name}(), {size}", given[size], 0, MOST_COLUMNS)


def is_category(value: Any) -> bool:
    """Whether a transform marked its result as a category, as ``hashed`` does."""
    kind = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    return kind is types.Factor.Kind.CATEGORICAL


def unwrap(value: Any) -> Any:
    """A transform's result as a plain column, or as a frame if it has several."""
    if hasattr(value, "__formulaic_metadata__"):
        value = as_columns(value).__wrapped__
    return pd.DataFrame(value) if isinstance(value, dict) else value


def expand(terms: Sequence[Term], values: Mapping[str, Any], nobs: int, intercept: bool) -> Columns:
    """Code terms whose factors are evaluated and complete. The intercept is not returned."""
    names = [term_name(term) for term in terms]
    if all(len(term) == 1 and isinstance(values[term[0].text], np.ndarray) for term in terms):
        return Columns.stack({name: values[name] for name in names}, nobs)
    formula = [types.Term(types.Factor(f.text, eval_method="lookup") for f in t) for t in terms]
    if intercept:
        formula.insert(0, _INTERCEPT)
    with explained(f"Cannot code the terms {' + '.join(names)!r}"):
        matrix = SimpleFormula(formula, _ordering="none").get_model_matrix(
            pd.DataFrame(index=range(nobs)), context=values, output="numpy", na_action="ignore"
        )
    first = 1 if intercept else 0
    column_names: list[str] = []
    column_terms: list[str] = []
    for name, part in zip(names, (matrix.model_spec.structure or [])[first:], strict=True):
        column_names += part.columns
        column_terms += [name] * len(part.columns)
    coded = np.asfortranarray(np.asarray(matrix)[:, first:], dtype=float)
    return Columns(coded, tuple(column_names), tuple(column_terms))

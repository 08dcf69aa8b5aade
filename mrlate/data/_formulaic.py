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
from mrlate._formula import Term, explained, term_name
from mrlate._limits import MOST_COLUMNS
from mrlate.data._columns import Columns
from mrlate.linear._matrices import side_by_side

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
    crossed = {factor for term in terms if len(term) > 1 for factor in term}
    # A number that stands by itself is its own column. formulaic would copy it twice more.
    numbers = {
        term: Columns(values[term[0].text][:, None], (term[0].text,), (term[0].text,))
        for term in terms
        if term[0] not in crossed and isinstance(values[term[0].text], np.ndarray)
    }
    others = [term for term in terms if term not in numbers]
    coded = numbers | (_by_formulaic(others, values, nobs, intercept) if others else {})
    parts = [coded[term] for term in terms]
    return Columns(
        side_by_side([part.values for part in parts], nobs),
        tuple(name for part in parts for name in part.names),
        tuple(term for part in parts for term in part.terms),
    )


def _by_formulaic(
    terms: Sequence[Term], values: Mapping[str, Any], nobs: int, intercept: bool
) -> dict[Term, Columns]:
    """Each term's columns, with the levels left out that the others make redundant."""
    formula = [types.Term(types.Factor(f.text, eval_method="lookup") for f in t) for t in terms]
    if intercept:
        formula.insert(0, _INTERCEPT)
    with explained(f"Cannot code the terms {' + '.join(map(term_name, terms))!r}"):
        matrix = SimpleFormula(formula, _ordering="none").get_model_matrix(
            pd.DataFrame(index=range(nobs)), context=values, output="numpy", na_action="ignore"
        )
    start = 1 if intercept else 0
    coded = {}
    for term, part in zip(terms, (matrix.model_spec.structure or [])[start:], strict=True):
        width = len(part.columns)
        block = np.asarray(matrix)[:, start : start + width]
        coded[term] = Columns(block, tuple(part.columns), (term_name(term),) * width)
        start += width
    return coded

"""Predictors of the treatment, whose missing values cost no row."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mrlate._errors import InputError
from mrlate._formula import Formula, Term, parse_modifiers, refuse_treatment_in, term_name
from mrlate._typing import Floats
from mrlate.data._arrays import named_columns
from mrlate.data._coding import Coding
from mrlate.data._evaluate import evaluate
from mrlate.data._frame import Frame
from mrlate.data._scope import named_in

PREDICTOR = "predictor "  # Begins their roles among a design's extras.


def predictor_columns(
    given: Any, formula: Formula, frame: Frame, scope: Mapping[str, Any]
) -> dict[str, Any]:
    """The argument ``predictors=``, as terms or as columns of numbers, by role."""
    if isinstance(given, str) or (isinstance(given, list | tuple) and all(map(np.isscalar, given))):
        terms = parse_modifiers(given, "predictors")
        refuse_treatment_in(terms, formula, "predictors")
        factors = [factor for term in terms for factor in term]
        columns: dict[str, Any] = _with_gaps(terms, frame, named_in(factors, frame, scope))
    else:
        columns = named_columns(given, frame, "predictors")
    return {PREDICTOR + name: values for name, values in columns.items()}


def require_where_unknown(columns: Mapping[str, Floats], treatment: Floats) -> None:
    """Refuse a predictor (nobs,), under its role, that is missing wherever the treatment is."""
    unknown = np.isnan(treatment)
    for role, values in columns.items():
        if unknown.any() and np.isnan(values[unknown]).all():
            raise InputError(
                f"The {role} is missing in every row whose treatment is unknown, so it predicts "
                "nothing there. Leave it out."
            )


def _with_gaps(
    terms: tuple[Term, ...], frame: Frame, scope: Mapping[str, Any]
) -> dict[str, Floats]:
    """The terms' columns on all rows of a frame, by name, with NaN where a term is missing."""
    found = {}
    for term in terms:
        variables = {factor: evaluate(factor, frame, scope) for factor in term}
        present = np.ones(len(frame), dtype=bool)
        for variable in variables.values():
            present &= ~variable.missing
        if not present.any():
            raise InputError(f"{term_name(term)!r} is missing in every row. Leave it out.")
        columns = Coding.learn((term,), variables, present, True, ()).columns(variables, present)
        # A category with one level has no dummy, but its gaps may still tell something.
        named = dict(zip(columns.names, columns.values.T, strict=True)) or {term_name(term): 1.0}
        for name, values in named.items():
            found[name] = np.full(len(frame), np.nan)
            found[name][present] = values
    return found

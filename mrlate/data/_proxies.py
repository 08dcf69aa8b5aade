"""Input rules for the predictors and the proxies of a treatment that is known in some rows."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, counted
from mrlate._formula import Formula, Term, parse_modifiers, refuse_treatment_in, term_name
from mrlate._typing import Floats
from mrlate._warnings import InputWarning, WarningText
from mrlate.data import _rank
from mrlate.data._coding import Coding
from mrlate.data._design import Design
from mrlate.data._frame import Frame, named_columns
from mrlate.data._terms import evaluate, named_in

# Predictors, whose missing values cost no row.

PREDICTOR = "predictor "  # Begins their roles among a design's extras.
_COPY = 0.9  # A correlation with the treatment.


def predictor_columns(
    given: Any, formula: Formula, frame: Frame, scope: Mapping[str, Any]
) -> dict[str, Any]:
    """The argument ``predictors=``, as terms or as columns of numbers, by role."""
    if isinstance(given, str) or (isinstance(given, list | tuple) and all(map(np.isscalar, given))):
        terms = parse_modifiers(given, "predictors")
        refuse_treatment_in(terms, formula, "predictors")
        factors = [factor for term in terms for factor in term]
        coded = _with_gaps(terms, frame, named_in(factors, frame, scope))
        columns = {name: pd.Series(values, frame.index) for name, values in coded.items()}
    else:
        columns = named_columns(given, frame, "predictors")
    return {PREDICTOR + name: values for name, values in columns.items()}


def require_where_unknown(columns: Mapping[str, Floats], treatment: Floats) -> None:
    """Refuse a predictor (nobs,), under its role, whose gaps are those of the treatment."""
    unknown = np.isnan(treatment)
    for role, values in columns.items():
        if unknown.any() and np.isnan(values[unknown]).all():
            raise InputError(
                f"The {role} is missing in every row whose treatment is unknown, so it predicts "
                "nothing there. Leave it out."
            )
        if _is_filled_copy(values, treatment):
            raise InputError(
                f"The {role} tells the treatment where that is known, and has one value wherever "
                "it is not, as if its gaps had been filled. Every unknown row would get the same "
                "treatment. Leave it out or, if that treatment is the true one, fill it in."
            )


def _is_filled_copy(values: Floats, treatment: Floats) -> bool:
    present = ~np.isnan(values)
    known, filled = present & ~np.isnan(treatment), values[present & np.isnan(treatment)]
    if not (len(filled) and known.any()) or np.ptp(filled) or not np.ptp(treatment[known]):
        return False
    is_same = values[known] == filled[0]
    if is_same.mean() ** len(filled) > 1e-3:  # So few rows may be alike by chance.
        return False
    copies = (each for each in (values[known], 1.0 * is_same) if np.ptp(each))
    return any(abs(np.corrcoef(each, treatment[known])[0, 1]) > _COPY for each in copies)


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


# A treatment with proxies.

FEWEST_CHECKS = 10
_WIDEST = 1.5  # The range of a proxy on the treatment's scale. A linear fit may overshoot 0 and 1.
_TOO_FEW = 0.8  # Rows in a state, as a share of those that a proxy expects there.


def require_checks(design: Design, proxies: Mapping[str, Floats]) -> None:
    """Require enough rows whose treatment is known, and each proxy (nobs,) in some others."""
    truth, treatment = design.treatment.values[:, 0], design.treatment.names[0]
    checked = ~np.isnan(truth)
    if checked.sum() < FEWEST_CHECKS and not checked.all():
        raise InputError(
            f"The treatment {treatment!r} is known in {counted(int(checked.sum()), 'row')}, and "
            f"ValidatedIV needs at least {FEWEST_CHECKS}. Without checks, see MisclassifiedIV."
        )
    _rank.require_variation(truth[checked], "treatment", treatment)
    for name, values in proxies.items():
        known = ~np.isnan(values)
        if not known.any() or not (checked.all() or known[~checked].any()):
            raise InputError(
                f"The proxy {name!r} is missing in every unchecked row, so it predicts nothing. "
                "Give the predictions as proxy=, and the checked values in the formula."
            )


def about_checks(design: Design, proxies: Mapping[str, Floats]) -> Iterator[WarningText]:
    """The warning that every row has a treatment, which the proxies suggest was filled in."""
    truth = design.treatment.values[:, 0]
    if np.isnan(truth).any() or not any(_seems_filled(truth, each) for each in proxies.values()):
        return
    yield WarningText(
        "all-checked",
        InputWarning,
        f"The treatment {design.treatment.names[0]!r} is 1 or 0 in every row, so all count as "
        "checked and the proxy is not used. If unchecked rows were filled in, as with 0, the "
        "estimate is wrong: make them missing. If all were checked, say so with probability=1.",
    )


def on_treatment_scale(proxy: Floats) -> Floats:
    """A proxy (nobs,) if it can stand for the treatment; all NaN if it is, say, in percent."""
    return proxy if np.nanmax(proxy) - np.nanmin(proxy) <= _WIDEST else np.full(len(proxy), np.nan)


def _seems_filled(truth: Floats, proxy: Floats) -> bool:
    """Whether a proxy expects far more rows in one state, or agrees with almost every row."""
    known = ~np.isnan(proxy)
    truth, proxy = truth[known], proxy[known]
    if proxy.min() < 0 or proxy.max() > 1:
        proxy = (proxy - proxy.min()) / (np.ptp(proxy) or 1)
    found, expected = truth.mean(), proxy.mean()
    is_copy = np.mean(truth == (proxy >= 0.5)) > 0.95
    return bool(is_copy or found < _TOO_FEW * expected or 1 - found < _TOO_FEW * (1 - expected))

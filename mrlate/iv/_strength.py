"""How strong the instruments are, and the warnings if they are weak or many."""

import re
from collections import Counter

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats
from mrlate._warnings import AssumptionWarning, InferenceWarning, InputWarning, WarningText
from mrlate.inference._estimate import Estimate
from mrlate.inference._statistics import WEAK_F
from mrlate.iv._first_stage import FirstStage
from mrlate.iv._two_stage import IVFit, TwoStageFit

_MANY = 10  # Dummies.
_CATEGORY = re.compile(r"C\(([^,()]+)[^()]*\)|(\w+|`[^`]+`)")
_ID = re.compile(r"(judge|examiner)(_?(id|code|no|num|number))?|(\w+_)?id", re.IGNORECASE)


def effective_f(first_stage: Estimate, gram: Floats) -> float:
    """Montiel Olea and Pflueger's (2013), given the residualized instruments' cross-product."""
    explained = first_stage.values @ gram @ first_stage.values
    noise = np.sum(first_stage.cov * gram)
    return np.inf if noise < 1e-20 * explained else float(explained / noise)


def weak(reason: str) -> WarningText:
    """The warning, whichever statistic shows it."""
    return WarningText("weak-instrument", InferenceWarning, f"The instrument {reason}")


def weak_instrument(
    first_stage: FirstStage, fit: IVFit, advice: str, takes_judges: bool = True
) -> WarningText | None:
    """The warning, if the first stages are weak as estimated, or under unadjusted errors.

    A robust F explodes when an instrument singles out a few rows, which it then fits exactly.
    """
    reported_f = np.min([effective_f(estimate, first_stage.gram) for estimate in fit.first_stages])
    classical_f = _classical_f(first_stage)
    where = _where(first_stage) if takes_judges else ", in MRLATE or LinearIV"
    miscoded = _id_as_number(first_stage, where) or _many_dummies(first_stage, where)
    if miscoded:
        return miscoded
    if first_stage.design.judges and (first_stage.coefficients[:, 0] < 0).all():
        return weak(
            "is weak: its first stage is negative, which leniency cannot cause. If each judge is "
            f"dealt the same mix of cases, absorb the kinds of case. If not: {advice}"
        )
    if reported_f < WEAK_F:
        name = "a first-stage F" if len(first_stage.instruments) == 1 else "the effective F"
        return weak(f"is weak: {name} is {reported_f:.1f}, below {WEAK_F:g}. {advice}")
    if classical_f < WEAK_F / (1 if np.isnan(reported_f) and fit.cov_estimator.has_errors else 2):
        return weak(
            f"may be weak: a first-stage F is only {classical_f:.1f} with unadjusted errors, "
            f"so the one reported may rest on a few rows. {advice}"
        )
    return None


def require_few_dummies(first_stage: FirstStage) -> None:
    """Refuse a category with so many levels that they bias the estimate, as the instrument."""
    term, *others = dict.fromkeys(first_stage.design.instruments.terms)
    category = _CATEGORY.fullmatch(term)
    if others or not category or not _are_many(first_stage):
        return
    before, found, after = first_stage.design.formula.rpartition(term)
    mended = f"leave_out({category[1] or category[2]})"
    raise InputError(
        f"The instrument {term!r} has {len(first_stage.instruments):,} dummies, with an F of "
        f"{_classical_f(first_stage):.1f}. Each row helps to predict its own treatment, so the "
        f"estimate would lean towards OLS. Write {before + mended + after if found else mended!r}"
        f"{_where(first_stage)}."
    )


def _where(first_stage: FirstStage) -> str:
    return "" if first_stage.design.in_memory else ", on rows that fit in memory"


def _classical_f(first_stage: FirstStage) -> float:
    """The least of the first stages' F statistics under unadjusted errors."""
    explained = first_stage.fitted_gram.diagonal()
    left = (
        first_stage.residualized.cross(first_stage.endog, first_stage.endog).diagonal() - explained
    )
    with np.errstate(divide="ignore"):
        ratio = np.min(explained / np.maximum(left, 0))
    return float(ratio * first_stage.design.nobs / len(first_stage.instruments))


def _are_many(first_stage: FirstStage) -> bool:
    """2SLS keeps 1/F of OLS's bias, which is up to the root of L/F standard errors."""
    if len(first_stage.instruments) < max(_MANY, _classical_f(first_stage) / 2):
        return False
    return bool(first_stage.z_range.is_binary.sum() >= _MANY)


def _id_as_number(first_stage: FirstStage, where: str) -> WarningText | None:
    """A judge's number has a first stage by chance, and so gives a plausible estimate."""
    for number, name in enumerate(first_stage.instruments):
        if not _ID.fullmatch(name):
            continue
        low, high = first_stage.z_range.low[number], first_stage.z_range.high[number]
        if low % 1 == high % 1 == 0 and high - low >= 2:
            text = (
                f"The instrument {name!r} looks like an id, but was used as a number. Write "
                f"I({name}) for a number. For a category, write C({name}), or "
                f"leave_out({name}){where}."
            )
            return WarningText("id-as-number", InputWarning, text)
    return None


def _many_dummies(first_stage: FirstStage, where: str) -> WarningText | None:
    if not _are_many(first_stage):
        return None
    terms = np.array(first_stage.design.instruments.terms)[first_stage.usable]
    dummies = terms[first_stage.z_range.is_binary].tolist()
    ((term, count),) = Counter(dummies).most_common(1)
    category = re.sub(r"C\(([^,()]+)[^()]*\)", r"\1", term) if count > 1 else "judge"
    text = (
        f"There are {len(dummies):,} dummies among the instruments, with an F of "
        f"{_classical_f(first_stage):.1f}. Each row helps to predict its own treatment, so the "
        f"estimate leans towards OLS. Write leave_out({category}) in their place{where}."
    )
    return WarningText("many-instruments", AssumptionWarning, text)


def weak_jointly(first_stage: FirstStage, fit: TwoStageFit, advice: str) -> WarningText | None:
    """For several regressors, by Sanderson and Windmeijer's (2016) conditional F statistics."""
    values, covariance, _ = fit.moments
    n_instruments, names = len(first_stage.instruments), first_stage.design.treatment.names
    inverse = np.linalg.inv(first_stage.fitted_gram)
    for name, apart in zip(names, inverse / inverse.diagonal()[:, None], strict=True):
        loadings = np.kron(np.append(0, apart), np.eye(n_instruments))
        f_stat = Estimate(values, covariance).combined(loadings).wald()[0]
        f_stat /= n_instruments - len(names) + 1
        if f_stat < WEAK_F:
            return weak(
                f"is weak for {name!r}, apart from the other regressors: its conditional F is "
                f"{f_stat:.1f}, below {WEAK_F:g}. {advice} Test values of all of them with "
                "anderson_rubin_test(), or report reduced_form."
            )
    return None

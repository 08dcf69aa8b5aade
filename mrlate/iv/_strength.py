"""How strong the instruments are, and the warnings if they are weak or many."""

import re
from collections import Counter

import numpy as np

from mrlate._typing import Floats
from mrlate._warnings import AssumptionWarning, InferenceWarning, InputWarning, WarningText
from mrlate.inference._estimate import Estimate
from mrlate.inference._statistics import WEAK_F, f_statistic
from mrlate.inference._system import estimate_system
from mrlate.iv._estimator import IVFit
from mrlate.iv._first_stage import FirstStage
from mrlate.iv._two_stage import TwoStageFit
from mrlate.linear._iv import LinearSystem

_MANY = 10  # Dummies.
_ID = re.compile(r"(judge|examiner)(_?(id|code|no|num|number))?|(\w+_)?id", re.IGNORECASE)


def effective_f(first_stage: Estimate, gram: Floats) -> float:
    """Montiel Olea and Pflueger's (2013), given the residualized instruments' cross-product."""
    explained = first_stage.values @ gram @ first_stage.values
    noise = np.sum(first_stage.cov * gram)
    return np.inf if noise < 1e-20 * explained else float(explained / noise)


def weak_instrument(
    first_stage: FirstStage, fit: IVFit, advice: str, takes_judges: bool = True
) -> WarningText | None:
    """The warning, if the first stages are weak as estimated, or under unadjusted errors.

    A robust F explodes when an instrument singles out a few rows, which it then fits exactly.
    """
    system, gram = LinearSystem(first_stage.residualized, first_stage.equations), first_stage.gram
    parts = [system[equation] for equation in first_stage.equations]
    classical = estimate_system(system, fit.cov_estimator.classical, 1, parts)
    reported_f = np.min([effective_f(estimate, gram) for estimate in fit.first_stages])
    classical_f = np.min([effective_f(estimate, gram) for estimate in classical])
    where = "" if first_stage.design.in_memory else ", on rows that fit in memory"
    where = where if takes_judges else ", in MRLATE or LinearIV"  # This fit would refuse it.
    miscoded = _id_as_number(first_stage, where) or _many_dummies(first_stage, classical_f, where)
    if miscoded:
        return miscoded
    if reported_f < WEAK_F:
        name = "a first-stage F" if len(gram) == 1 else "the effective F"
        reason = f"is weak: {name} is {reported_f:.1f}, below {WEAK_F:g}."
    elif classical_f < WEAK_F / 2:
        reason = (
            f"may be weak: a first-stage F is only {classical_f:.1f} with unadjusted errors, "
            "so the one reported may rest on a few rows."
        )
    elif np.isfinite(reported_f) and np.isnan([*map(f_statistic, fit.first_stages)]).any():
        text = "The first-stage F cannot be computed: there are too few clusters or draws."
        return WarningText("no-first-stage-f", InferenceWarning, f"{text} Use fewer instruments.")
    else:
        return None
    return WarningText("weak-instrument", InferenceWarning, f"The instrument {reason} {advice}")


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


def _many_dummies(first_stage: FirstStage, classical_f: float, where: str) -> WarningText | None:
    """2SLS keeps 1/F of OLS's bias, which is up to the root of L/F standard errors."""
    if len(first_stage.instruments) < max(_MANY, classical_f / 2):
        return None
    terms = np.array(first_stage.design.instruments.terms)[first_stage.usable]
    dummies = terms[first_stage.z_range.is_binary].tolist()
    if len(dummies) < _MANY:
        return None
    ((term, count),) = Counter(dummies).most_common(1)
    category = re.sub(r"C\(([^,()]+)[^()]*\)", r"\1", term) if count > 1 else "judge"
    text = (
        f"There are {len(dummies):,} dummies among the instruments, with an F of "
        f"{classical_f:.1f}. Each row helps to predict its own treatment, so the estimate leans "
        f"towards OLS. Write leave_out({category}) in their place{where}."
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
            text = (
                f"The instruments hardly move {name!r} apart from the other regressors: its "
                f"conditional F is {f_stat:.1f}, below {WEAK_F:g}. {advice} Test values of all of "
                "them with anderson_rubin_test(), or report reduced_form."
            )
            return WarningText("weak-jointly", InferenceWarning, text)
    return None

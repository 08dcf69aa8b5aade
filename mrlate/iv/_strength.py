"""How strong the instruments are, and the warnings if they are weak or many."""

import re
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats, Integers
from mrlate._warnings import AssumptionWarning, InferenceWarning, InputWarning, WarningText
from mrlate.inference._estimate import Estimate
from mrlate.inference._statistics import WEAK_F, f_statistic
from mrlate.iv._first_stage import FirstStage, IVBlock
from mrlate.iv._two_stage import IVFit, TwoStageFit
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import side_by_side
from mrlate.linear._residualize import Values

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


def conditional_f(first_stage: FirstStage, fit: TwoStageFit) -> dict[str, float]:
    """Sanderson and Windmeijer's (2016) F for each of several regressors, apart from the others."""
    values, covariance, _ = fit.moments
    n_instruments, names = len(first_stage.instruments), first_stage.design.treatment.names
    inverse, found = np.linalg.inv(first_stage.fitted_gram), {}
    for name, apart in zip(names, inverse / inverse.diagonal()[:, None], strict=True):
        loadings = np.kron(np.append(0, apart), np.eye(n_instruments))
        per_instrument = f_statistic(Estimate(values, covariance).combined(loadings))
        found[name] = per_instrument * n_instruments / (n_instruments - len(names) + 1)
    return found


def weak_jointly(conditional: dict[str, float], advice: str) -> WarningText | None:
    """The warning for several regressors, by their `conditional_f`."""
    for name, f_stat in conditional.items():
        if f_stat < WEAK_F:
            return weak(
                f"is weak for {name!r}, apart from the other regressors: its conditional F is "
                f"{f_stat:.1f}, below {WEAK_F:g}. {advice} Test values of all of them with "
                "anderson_rubin_test(), or report reduced_form."
            )
    return None


# The mean of the others in a group, beside that group's own effect.

_MECHANICAL = 0.8  # The share of an instrument's variation within groups that the treatment fits.
_LARGE = 8  # Rows in a group.
_WITHIN = 0.6  # Of its whole variation, that within groups is a half for pairs, and otherwise less.
_LEAST_FIT = 0.02  # Its partial R², which is this low only if the groups' sizes are very unequal.
Grouping = Callable[[IVBlock], Groups]


def refuse_own_treatment(first_stage: FirstStage) -> None:
    """Refuse an instrument that, within the groups that are controlled for, is the treatment.

    The mean of a group's other n − 1 rows is a constant less D/(n − 1), in whatever units. Within
    groups it then falls with D, and all but perfectly, though across groups it rises with D.
    """
    residualized, names = first_stage.residualized, first_stage.design.treatment.names
    left = np.diag(first_stage.gram)
    fitted = first_stage.coefficients[:, : len(names)] ** 2 * left[:, None]
    # These cost no pass over the rows, and clear nearly every sound instrument.
    is_between = left < _WITHIN * residualized.spreads[residualized.at["z"]] ** 2
    is_close = fitted > _LEAST_FIT * residualized.lengths[: len(names)] ** 2
    for instrument, endog in np.argwhere(is_between[:, None] & is_close).tolist():
        for name, grouping in _groupings(first_stage).items():
            sums = first_stage.rows.total(
                partial(_group_sums, first_stage.z, instrument, endog, grouping)
            )
            if _is_mean_of_others(sums):
                raise InputError(
                    f"The instrument {first_stage.instruments[instrument]!r} is a mean of the "
                    f"other rows' {names[endog]!r}. Within the groups of {name!r}, it varies only "
                    "with a row's own treatment, so the estimate would be that of OLS. Control for "
                    "wider groups, and let leave_out() build the instrument, as in "
                    "'[d ~ leave_out(judge)] | court'."
                )


def _groupings(first_stage: FirstStage) -> dict[str, Grouping]:
    """The absorbed effects, and the categories among the controls."""
    design = first_stage.design
    found: dict[str, Grouping] = {
        effect.groups.name: partial(_absorbed_groups, number)
        for number, effect in enumerate(design.fixed_effects)
    }
    terms = np.array(design.controls.terms)
    for term in (term for term, count in Counter(design.controls.terms).items() if count > 2):
        found[term] = partial(_groups_of_dummies, np.flatnonzero(terms == term))
    return found


def _absorbed_groups(number: int, block: IVBlock) -> Groups:
    return block.fixed_effects[number].groups


def _groups_of_dummies(positions: Integers, block: IVBlock) -> Groups:
    dummies = block.controls[:, positions] == 1
    codes = np.where(dummies.any(axis=1), dummies.argmax(axis=1), len(positions))
    return Groups("", codes, len(positions) + 1)


def _group_sums(
    instruments: Values, instrument: int, endog: int, grouping: Grouping, block: IVBlock
) -> Floats:
    """Each group's sums of 1, Z, D, Z², Z·D and D², where D is known: (groups, 6)."""
    known = ~np.isnan(block.treatment[:, endog])
    z, d = instruments(block)[:, instrument] * known, np.nan_to_num(block.treatment[:, endog])
    return grouping(block).sums(side_by_side([known, z, d, z * z, z * d, d * d], len(block)))


def _is_mean_of_others(sums: Floats) -> bool:
    n, z, d, zz, zd, dd = sums[sums[:, 0] > 1].T
    if len(n) < 3:
        return False
    means = d / n - d.sum() / n.sum()
    across, spread = z @ means, n @ means**2  # Their ratio is the slope across groups.
    is_clear = across**2 * len(n) > 9 * spread * (z @ (z / n) - z.sum() ** 2 / n.sum())  # t > 3
    zz, zd, dd = zz - z * z / n, zd - z * d / n, dd - d * d / n
    varies = dd > 1e-9 * dd.max()
    if zd.sum() * across >= 0 or spread < 1e-9 * dd.sum() or not varies.any():
        return False
    if zd.sum() ** 2 > (1 - 1e-8) * zz.sum() * dd.sum():  # In groups of one size, or for a sum.
        return True
    # Two rows always lie on a line, so the fit is judged in larger groups, with a slope for each.
    n, zz, zd, dd = (each[varies & (n > 2)] for each in (n, zz, zd, dd))
    left = np.sum((zz - zd**2 / dd) * (n - 1) / (n - 2))
    if left < 1e-8 * zz.sum():
        return True
    # Weights, or a residualized treatment, blur the fit. Small groups may then pass for it.
    is_blurred = is_clear and left < (1 - _MECHANICAL) * zz.sum() and np.median(n) >= _LARGE
    return bool(is_blurred and 0 < np.median(-zd / dd * (n - 1)) * spread / across < 4)

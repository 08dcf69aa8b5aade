"""When the estimates of MinimumBiased should not be believed, and what to do about it."""

from dataclasses import replace

import numpy as np

from mrlate._errors import EstimationError, listing
from mrlate._typing import Floats
from mrlate._warnings import AssumptionWarning, InferenceWarning, OmissionWarning, WarningText
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._statistics import WEAK_F, score_pvalue
from mrlate.linear._matrices import cross_product, lengths
from mrlate.linear._rank import SPANNED
from mrlate.linear._residualize import Residualizer
from mrlate.minimum_biased._bias import TRIM
from mrlate.minimum_biased._steps import Steps, first_step
from mrlate.minimum_biased._weighting import Weighting, Windows, within
from mrlate.report._numbers import number

SIZE = 0.01  # Of the tests behind the warnings.
MAGNIFIED = 1.25  # IPW's bias with an excluded variable, over that without.
MANY = 0.1  # As a share of the rows whose effect is wanted.
TAIL, FEW_IN_TAIL = 0.05, 0.01  # CF needs more than this share of the rows that near to 0 or 1.


def warnings(
    steps: Steps, cov_estimator: CovarianceEstimator, unexcluded: Floats | None
) -> list[WarningText]:
    """Every warning. ``unexcluded`` are the probit's columns less any excluded variables."""
    return [
        *_impossible(steps),
        *_interactions(steps, cov_estimator),
        *_amplified(steps, cov_estimator, unexcluded),
        *_overlap(steps),
        *_klein_vella(steps, cov_estimator),
        *_control_function(steps),
        *_foreign_correction(steps),
        *_absent(steps),
    ]


def _impossible(steps: Steps) -> list[WarningText]:
    """An effect that needs unseen outcomes beyond the range of the seen ones (Manski, 1990)."""
    rows, found = steps.rows, steps.found
    y, signs, span = rows.outcome, np.where(rows.treated, 1, -1), np.ptp(rows.outcome)
    ends = signs[:, None] * (y[:, None] - [y.min(), y.max()])
    lower, upper = rows.target @ np.sort(ends, axis=1)
    names = [
        name
        for name in steps.settings.names
        if (
            name in ("BVN", "KV", "CF", "BVN-EE")
            and max(lower - found[name], found[name] - upper) > 1e-9 * span
        )
        or ("-BC" in name and abs(found[name]) > span)  # It describes only some of the rows.
    ]
    if not names:
        return []
    others = f" The same goes for {listing(names[1:], 4)}." if names[1:] else ""
    return [
        WarningText(
            "impossible-effect",
            AssumptionWarning,
            f"{names[0]} is {number(found[names[0]])}, which is impossible: the outcome's range "
            f"allows an average effect from {number(lower)} to {number(upper)}.{others} The "
            "selection model is wrong or barely identified. Add an excluded variable, or assume "
            "the selection instead of estimating it: see sensitivity().",
        )
    ]


def _interactions(steps: Steps, cov_estimator: CovarianceEstimator) -> list[WarningText]:
    """The score test for adding the controls times T to BVN, allowing for the probit's error."""
    rows, first, found = steps.rows, steps.probit, steps.found
    if steps.settings.interact or np.isnan(found["BVN"]):
        return []
    controls, t, r = rows.regressors[:, 1:], rows.treated, first.residual
    terms = [r, r * t] if steps.settings.selection_on_gains else [r]
    error, added = _net(steps, [controls, t, *terms], controls * t[:, None])
    curvature = rows.normalised_weights * r * (r + first.index)  # r falls by r(r + h) as h rises.
    slope = curvature * (found["rho0"] + found["rho_gain"] * t)
    information = cross_product(rows.predictors, curvature)
    through_probit = np.linalg.lstsq(information, rows.predictors.T * slope @ added, rcond=None)[0]
    scores = added * error[:, None] + r[:, None] * (rows.predictors @ through_probit)
    if (pvalue := score_pvalue(scores * rows.normalised_weights[:, None], cov_estimator)) >= SIZE:
        return []
    return [
        WarningText(
            "interactions-needed",
            AssumptionWarning,
            "The controls' interactions with the treatment improve BVN's fit (p-value "
            f"{pvalue:.2g}). Either its selection terms have the wrong form, or the effect varies "
            "with the controls, which distorts BVN, P* and every correction. Refit with "
            "interact=True.",
        )
    ]


def _amplified(
    steps: Steps, cov_estimator: CovarianceEstimator, unexcluded: Floats | None
) -> list[WarningText]:
    """Under selection, weighting on an excluded variable leaves more of T's variation to u."""
    rows, found, r = steps.rows, steps.found, steps.probit.residual
    if unexcluded is None or np.isnan(found["BVN"]):
        return []
    modifiers = rows.regressors[:, : None if steps.settings.interact else 1]
    kept = [rows.regressors[:, 1:], modifiers * rows.treated[:, None]]
    error, terms = _net(steps, kept, np.column_stack([r, r * rows.treated]))
    if score_pvalue(terms * (rows.normalised_weights * error)[:, None], cov_estimator) >= SIZE:
        return []
    try:
        index = first_step(replace(rows, predictors=unexcluded)).index
    except EstimationError:
        return []
    (plain,) = Windows(
        Weighting(rows, index, steps.settings.limits), np.empty((0, 2))
    ).treatment_effects
    corrected = found["IPW-BC, own rows"]
    if not abs(found["IPW"] - corrected) > MAGNIFIED * abs(plain - corrected):
        return []
    return [
        WarningText(
            "bias-amplified",
            AssumptionWarning,
            "There is selection on unobservables, and the excluded variable in the propensity "
            f"magnifies the bias of IPW and MB: IPW is {number(found['IPW'])} with it and "
            f"{number(plain)} without. Take only BVN and the corrected estimates from this fit; "
            "for IPW and MB, refit without it.",
        )
    ]


def _overlap(steps: Steps) -> list[WarningText]:
    settings, target, weighting = steps.settings, steps.rows.target, steps.weighting
    whose = {"ate": "rows", "att": "treated", "atu": "untreated"}[settings.estimand]
    if (trimmed := target @ ~weighting.kept) > MANY:
        return [
            WarningText(
                "heavy-trimming",
                AssumptionWarning,
                f"Trimming removes {trimmed:.0%} of the {whose}, whose propensity is outside "
                f"{settings.limits_text}. IPW is then the effect for the rest, not the "
                f"{settings.estimand.upper()}. Report it as such, restrict the sample to rows that "
                "could be in either group, or lower trim=.",
            )
        ]
    # The treated need a match only where P is near 1, and the untreated where it is near 0.
    limits = TRIM * (settings.estimand != "att"), 1 - TRIM * (settings.estimand != "atu")
    if (unmatched := target @ (weighting.kept & ~within(weighting.propensity, *limits))) > MANY:
        return [
            WarningText(
                "huge-weights",
                InferenceWarning,
                f"With trim={settings.trim:g}, {unmatched:.0%} of the {whose} are kept although "
                f"they had under a {TRIM:.0%} chance of being in the other group. IPW then rests "
                "on a few huge weights, and its interval may be far too narrow. Raise trim=.",
            )
        ]
    return []


def _klein_vella(steps: Steps, cov_estimator: CovarianceEstimator) -> list[WarningText]:
    rows, instrument = steps.rows, steps.instrument
    if instrument is None:
        return []
    if not instrument.converged:
        return [
            WarningText(
                "no-kv",
                OmissionWarning,
                "KV does not exist: its heteroskedastic probit did not converge, as when the "
                "controls barely predict the treatment or a category is rare. Use fewer or coarser "
                "terms.",
            )
        ]
    t, fitted = (
        Residualizer.of_arrays(rows.regressors[:, 1:], rows.normalised_weights)
        .residuals(rows.treated, instrument.propensity)
        .T
    )
    strength = 0.0
    if not np.isnan(steps.found["KV"]):
        slope = np.array(
            [rows.normalised_weights @ (fitted * t) / (rows.normalised_weights @ fitted**2)]
        )
        influence = (
            rows.normalised_weights
            * fitted
            * (t - slope * fitted)
            / (rows.normalised_weights @ fitted**2)
        )
        strength = (
            cov_estimator.analytic.estimate(slope, n_params=1, influence=influence[:, None]).tstats[
                0
            ]
            ** 2
        )
    # The instrument was itself fitted to T, so each coefficient spent on it counts as one.
    spent = max(2 * rows.predictors.shape[1] - 1 - rows.regressors.shape[1], 1)
    if strength / spent >= WEAK_F:
        return []
    return [
        WarningText(
            "weak-kv-instrument",
            InferenceWarning,
            f"KV's instrument is weak: its first-stage F is {strength / spent:.1f} for each "
            f"coefficient fitted to make it, below {WEAK_F:g}. KV then leans towards OLS, and its "
            "interval cannot be trusted. It needs a control that changes the spread of the "
            "probit's error, or an excluded variable; without one, leave 'KV' out of extra=.",
        )
    ]


def _control_function(steps: Steps) -> list[WarningText]:
    """Y(0)'s level is learned where no one is treated, and Y(1)'s where everyone is."""
    settings, propensity = steps.settings, steps.weighting.propensity
    if "CF" not in settings.extra or not settings.selection_on_gains:
        return []
    tails = {f"below {TAIL:g}": propensity < TAIL, f"above {1 - TAIL:g}": propensity > 1 - TAIL}
    needed = {"ate": slice(2), "att": slice(1), "atu": slice(1, 2)}[settings.estimand]
    bare = [
        name
        for name in list(tails)[needed]
        if steps.rows.normalised_weights @ tails[name] < FEW_IN_TAIL
    ]
    if not bare:
        return []
    return [
        WarningText(
            "cf-extrapolates",
            AssumptionWarning,
            f"CF rests on propensities near 0 and 1, and under {FEW_IN_TAIL:.0%} of the rows have "
            f"one {' or '.join(bare)}, so it extrapolates a cubic. Add a variable that moves the "
            "propensity further, or leave 'CF' out of extra=.",
        )
    ]


def _foreign_correction(steps: Steps) -> list[WarningText]:
    """IPW's published correction is not the mean bias of its own rows."""
    for tag in steps.curves:
        ipw, name = steps.found["IPW"], f"IPW-BC{tag}"
        corrected, own = steps.found[name], steps.found[f"{name}, own rows"]
        if abs(corrected - own) > 0.2 * max(abs(ipw - corrected), abs(ipw - own)):
            return [
                WarningText(
                    "published-correction",
                    AssumptionWarning,
                    f"{name} subtracts the mean bias over all rows, as published, but IPW "
                    f"describes only the {steps.settings.estimand.upper()}'s rows that are not "
                    f"trimmed. Here that matters: their own bias gives {number(own)}, not "
                    f"{number(corrected)}. Refit with correction='window'.",
                )
            ]
    return []


def _absent(steps: Steps) -> list[WarningText]:
    """Why an estimate does not exist."""
    settings, found, warnings = steps.settings, steps.found, []
    if np.isnan(found["BVN"]):
        warnings.append(
            WarningText(
                "no-bvn",
                OmissionWarning,
                "BVN does not exist: the selection terms are collinear with the controls, as when "
                "the propensity takes only a few values. So neither do the corrections, nor an "
                "estimated P*. Add a continuous control or an excluded variable, or set p_star= or "
                "window=.",
            )
        )
    warnings += [
        WarningText(
            "flat-propensity",
            OmissionWarning,
            f"{name} does not exist: the propensity varies too little to tell its selection terms "
            "from each other and from the controls. Add a continuous excluded variable, or leave "
            f"{name[-2:]!r} out of extra=.",
        )
        for name in ("CF", "BVN-EE")
        if np.isnan(found.get(name, 0))
    ]
    largest = steps.weighting.largest_theta()
    if settings.window and np.isnan(found["MB"]):
        warnings.append(
            WarningText(
                "empty-window",
                OmissionWarning,
                f"The window {settings.window} holds no treated rows or no untreated ones, so MB "
                "does not exist. Widen it; plot('propensity') shows where both groups lie.",
            )
        )
    elif unreached := [theta for theta in settings.theta if theta > largest + 1e-9]:
        warnings.append(
            WarningText(
                "theta-unreachable",
                OmissionWarning,
                f"theta={listing(unreached)} cannot be reached: only {largest:.1%} of one group is "
                "left after trimming. Choose a smaller theta.",
            )
        )
    return warnings


def _net(steps: Steps, regressors: list[np.ndarray], added: Floats) -> tuple[Floats, Floats]:
    """The outcome and the added columns, net of the regressors; none if nothing is left of them."""
    outcome, normalised_weights = steps.rows.outcome, steps.rows.normalised_weights
    columns = np.column_stack([outcome, added])
    residualized = Residualizer.of_arrays(
        np.column_stack(regressors), normalised_weights
    ).residuals(columns)
    left = lengths(residualized, normalised_weights) > SPANNED * lengths(
        columns, normalised_weights
    )
    return residualized[:, 0], residualized[:, 1:][:, left[1:] & left[0]]

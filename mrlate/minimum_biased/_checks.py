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
from mrlate.minimum_biased._rows import Observations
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
    rows, estimates = steps.rows, steps.estimates
    y, span = rows.outcome, np.ptp(rows.outcome)
    signs = np.where(rows.treated, 1, -1)
    ends = signs[:, None] * (y[:, None] - [y.min(), y.max()])
    lower, upper = rows.target @ np.sort(ends, axis=1)

    def is_impossible(name: str) -> bool:
        value = estimates[name]
        if name in ("BVN", "KV", "CF", "BVN-EE"):
            return max(lower - value, value - upper) > 1e-9 * span
        return "-BC" in name and abs(value) > span  # It describes only some of the rows.

    names = [name for name in steps.settings.names if is_impossible(name)]
    if not names:
        return []
    others = f" The same goes for {listing(names[1:], 4)}." if names[1:] else ""
    return [
        WarningText(
            "impossible-effect",
            AssumptionWarning,
            f"{names[0]} is {number(estimates[names[0]])}, which is impossible: the outcome's "
            f"range allows an average effect from {number(lower)} to {number(upper)}.{others} The "
            "selection model is wrong or barely identified. Add an excluded variable, or assume "
            "the selection instead of estimating it: see sensitivity().",
        )
    ]


def _interactions(steps: Steps, cov_estimator: CovarianceEstimator) -> list[WarningText]:
    """The score test for adding the controls times T to BVN, allowing for the probit's error."""
    rows, first, estimates = steps.rows, steps.probit, steps.estimates
    if steps.settings.interact or np.isnan(estimates["BVN"]):
        return []
    controls, t, r = rows.regressors[:, 1:], rows.treated, first.residual
    terms = [r, r * t] if steps.settings.selection_on_gains else [r]
    residual, added = _residualized(steps, [controls, t, *terms], controls * t[:, None])
    curvature = rows.normalised_weights * r * (r + first.index)  # r falls by r(r + h) as h rises.
    slope = curvature * (estimates["rho0"] + estimates["rho_gain"] * t)
    information = cross_product(rows.predictors, curvature)
    through_probit = np.linalg.lstsq(information, rows.predictors.T * slope @ added, rcond=None)[0]
    scores = added * residual[:, None] + r[:, None] * (rows.predictors @ through_probit)
    pvalue = score_pvalue(scores * rows.normalised_weights[:, None], cov_estimator)
    if pvalue >= SIZE:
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
    rows, estimates, r = steps.rows, steps.estimates, steps.probit.residual
    if unexcluded is None or np.isnan(estimates["BVN"]):
        return []
    modifiers = rows.regressors if steps.settings.interact else rows.regressors[:, :1]
    kept = [rows.regressors[:, 1:], modifiers * rows.treated[:, None]]
    residual, terms = _residualized(steps, kept, np.column_stack([r, r * rows.treated]))
    if score_pvalue(terms * (rows.normalised_weights * residual)[:, None], cov_estimator) >= SIZE:
        return []
    try:
        index = first_step(replace(rows, predictors=unexcluded)).index
    except EstimationError:
        return []
    weighting = Weighting(rows, index, steps.settings.limits)
    (plain,) = Windows(weighting, np.empty((0, 2))).treatment_effects
    corrected = estimates["IPW-BC, own rows"]
    if not abs(estimates["IPW"] - corrected) > MAGNIFIED * abs(plain - corrected):
        return []
    return [
        WarningText(
            "bias-amplified",
            AssumptionWarning,
            "There is selection on unobservables, and the excluded variable in the propensity "
            f"magnifies the bias of IPW and MB: IPW is {number(estimates['IPW'])} with it and "
            f"{number(plain)} without. Take only BVN and the corrected estimates from this fit; "
            "for IPW and MB, refit without it.",
        )
    ]


def _overlap(steps: Steps) -> list[WarningText]:
    settings, target, weighting = steps.settings, steps.rows.target, steps.weighting
    whose = {"ate": "rows", "att": "treated", "atu": "untreated"}[settings.estimand]
    trimmed = target @ ~weighting.kept
    if trimmed > MANY:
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
    lower = 0.0 if settings.estimand == "att" else TRIM
    upper = 1.0 if settings.estimand == "atu" else 1 - TRIM
    unmatched = target @ (weighting.kept & ~within(weighting.propensity, lower, upper))
    if unmatched > MANY:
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
    strength = 0.0
    if not np.isnan(steps.estimates["KV"]):
        strength = _first_stage_f(rows, instrument.propensity, cov_estimator)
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


def _first_stage_f(
    rows: Observations, instrument: Floats, cov_estimator: CovarianceEstimator
) -> float:
    """The F statistic of one instrument (nobs,) for the treatment, beside the controls."""
    weights = rows.normalised_weights
    residualizer = Residualizer.of_arrays(rows.regressors[:, 1:], weights)
    t, z = residualizer.residuals(rows.treated, instrument).T
    variance = weights @ z**2
    slope = np.array([weights @ (z * t) / variance])
    influence = weights * z * (t - slope * z) / variance
    estimate = cov_estimator.analytic.estimate(slope, n_params=1, influence=influence[:, None])
    return estimate.tstats[0] ** 2


def _control_function(steps: Steps) -> list[WarningText]:
    """Y(0)'s level is learned where no one is treated, and Y(1)'s where everyone is."""
    settings, propensity = steps.settings, steps.weighting.propensity
    if "CF" not in settings.extra or not settings.selection_on_gains:
        return []
    tails = {}
    if settings.estimand != "atu":
        tails[f"below {TAIL:g}"] = propensity < TAIL
    if settings.estimand != "att":
        tails[f"above {1 - TAIL:g}"] = propensity > 1 - TAIL
    weights = steps.rows.normalised_weights
    bare = [name for name, in_tail in tails.items() if weights @ in_tail < FEW_IN_TAIL]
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
        ipw, name = steps.estimates["IPW"], f"IPW-BC{tag}"
        corrected, by_own_rows = steps.estimates[name], steps.estimates[f"{name}, own rows"]
        if abs(corrected - by_own_rows) > 0.2 * max(abs(ipw - corrected), abs(ipw - by_own_rows)):
            return [
                WarningText(
                    "published-correction",
                    AssumptionWarning,
                    f"{name} subtracts the mean bias over all rows, as published, but IPW "
                    f"describes only the {steps.settings.estimand.upper()}'s rows that are not "
                    f"trimmed. Here that matters: their own bias gives {number(by_own_rows)}, "
                    f"not {number(corrected)}. Refit with correction='window'.",
                )
            ]
    return []


def _absent(steps: Steps) -> list[WarningText]:
    """Why an estimate does not exist."""
    settings, estimates, warnings = steps.settings, steps.estimates, []
    if np.isnan(estimates["BVN"]):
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
        if np.isnan(estimates.get(name, 0))
    ]
    largest = steps.weighting.largest_theta()
    unreached = [theta for theta in settings.theta if theta > largest + 1e-9]
    if settings.window and np.isnan(estimates["MB"]):
        warnings.append(
            WarningText(
                "empty-window",
                OmissionWarning,
                f"The window {settings.window} holds no treated rows or no untreated ones, so MB "
                "does not exist. Widen it; plot('propensity') shows where both groups lie.",
            )
        )
    elif unreached:
        warnings.append(
            WarningText(
                "theta-unreachable",
                OmissionWarning,
                f"theta={listing(unreached)} cannot be reached: only {largest:.1%} of one group is "
                "left after trimming. Choose a smaller theta.",
            )
        )
    return warnings


def _residualized(
    steps: Steps, regressors: list[np.ndarray], added: Floats
) -> tuple[Floats, Floats]:
    """The residuals on the regressors of the outcome (nobs,) and of the added columns (nobs, m).

    An added column is left out if nothing is left of it, or of the outcome.
    """
    weights = steps.rows.normalised_weights
    columns = np.column_stack([steps.rows.outcome, added])
    residuals = Residualizer.of_arrays(np.column_stack(regressors), weights).residuals(columns)
    left = lengths(residuals, weights) > SPANNED * lengths(columns, weights)
    return residuals[:, 0], residuals[:, 1:][:, left[1:] & left[0]]

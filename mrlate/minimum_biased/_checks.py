"""When the estimates of MinimumBiased should not be believed, and what to do about it."""

from collections.abc import Iterator

import numpy as np

from mrlate._errors import listing
from mrlate._typing import Floats
from mrlate._warnings import AssumptionWarning, InferenceWarning, WarningText
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._statistics import WEAK_F
from mrlate.linear._residualize import Residualizer
from mrlate.minimum_biased._probit import TRIM
from mrlate.minimum_biased._steps import Steps
from mrlate.minimum_biased._weighting import Observations, within
from mrlate.report._tables import number

MANY = 0.1  # As a share of the rows whose effect is wanted.


def warnings(steps: Steps, cov_estimator: CovarianceEstimator) -> list[WarningText]:
    return [*_impossible(steps), *_overlap(steps), *_klein_vella(steps, cov_estimator)]


def _impossible(steps: Steps) -> Iterator[WarningText]:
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
        return
    others = f" The same goes for {listing(names[1:], 4)}." if names[1:] else ""
    yield WarningText(
        "impossible-effect",
        AssumptionWarning,
        f"{names[0]} is {number(estimates[names[0]])}, which is impossible: the outcome's "
        f"range allows an average effect from {number(lower)} to {number(upper)}.{others} The "
        "selection model is wrong or barely identified. Add an excluded variable, or assume "
        "the selection instead of estimating it: see sensitivity().",
    )


def _overlap(steps: Steps) -> Iterator[WarningText]:
    settings, target, weighting = steps.settings, steps.rows.target, steps.weighting
    whose = {"ate": "rows", "att": "treated", "atu": "untreated"}[settings.estimand]
    trimmed = target @ ~weighting.kept
    if trimmed > MANY:
        yield WarningText(
            "heavy-trimming",
            AssumptionWarning,
            f"Trimming removes {trimmed:.0%} of the {whose}, whose propensity is outside "
            f"{settings.limits_text}. IPW is then the effect for the rest, not the "
            f"{settings.estimand.upper()}. Report it as such, or restrict the sample to rows "
            "that could be in either group.",
        )
        return
    # The treated need a match only where P is near 1, and the untreated where it is near 0.
    lower = 0.0 if settings.estimand == "att" else TRIM
    upper = 1.0 if settings.estimand == "atu" else 1 - TRIM
    unmatched = target @ (weighting.kept & ~within(weighting.propensity, lower, upper))
    if unmatched > MANY:
        yield WarningText(
            "huge-weights",
            InferenceWarning,
            f"With trim={settings.trim:g}, {unmatched:.0%} of the {whose} are kept although "
            f"they had under a {TRIM:.0%} chance of being in the other group. IPW then rests "
            "on a few huge weights, and its interval may be far too narrow. The default "
            "trims those rows.",
        )


def _klein_vella(steps: Steps, cov_estimator: CovarianceEstimator) -> Iterator[WarningText]:
    rows, instrument = steps.rows, steps.instrument
    if instrument is None or np.isnan(steps.estimates["KV"]):
        return
    strength = _first_stage_f(rows, instrument.propensity, cov_estimator)
    # The instrument was itself fitted to T, so each coefficient spent on it counts as one.
    spent = max(2 * rows.predictors.shape[1] - 1 - rows.regressors.shape[1], 1)
    if strength / spent >= WEAK_F:
        return
    yield WarningText(
        "weak-kv-instrument",
        InferenceWarning,
        f"KV's instrument is weak: its first-stage F is {strength / spent:.1f} for each "
        f"coefficient fitted to make it, below {WEAK_F:g}. KV then leans towards OLS, and its "
        "interval cannot be trusted. It needs a control that changes the spread of the "
        "probit's error, or an excluded variable; without one, leave 'KV' out of extra=.",
    )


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

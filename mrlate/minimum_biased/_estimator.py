"""From a design to estimates, with what the user must be told about them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mrlate._errors import EstimationError, InputError, listing
from mrlate._typing import Floats, Mask
from mrlate.data import _rank
from mrlate.data._basis import Basis
from mrlate.data._design import Design
from mrlate.inference._estimate import Estimate
from mrlate.inference._inference import Inference
from mrlate.linear._matrices import mean
from mrlate.minimum_biased._bias import TRIM
from mrlate.minimum_biased._probit import SeparationError
from mrlate.minimum_biased._steps import Problem, Settings, Steps


@dataclass(frozen=True)
class MinimumBiasedFit:
    """What one fit yields."""

    settings: Settings
    effects: Estimate
    diagnostics: Estimate
    windows: Floats
    probit: dict[str, float]
    propensity: Floats
    treated: Mask
    weights: Floats | None
    n_params: int
    notes: tuple[str, ...]


def estimate(design: Design, inference: Inference, settings: Settings) -> MinimumBiasedFit:
    """Fit MinimumBiased."""
    outcome, treatment = design.outcome.values[:, 0], design.treatment.values[:, 0]
    name, weights = design.treatment.names[0], design.weights
    _rank.require_variation(outcome, "outcome", design.outcome.names[0])
    _rank.require_variation(treatment, "treatment", name)
    regressors = predictors = Basis(design.controls, weights)
    if design.instruments:
        predictors = Basis(design.controls.joined(design.instruments), weights)
    _rank.require_rows(design.nobs, len(predictors.names) + 3)
    net = regressors.projection.residuals(treatment)[:, 0]
    _rank.refuse_spanned(regressors.projection, treatment, net, "treatment", name)
    problem = Problem(
        settings,
        outcome - mean(outcome, weights),
        treatment == 1,
        regressors.values,
        predictors.values,
        design.shares,
    )
    try:
        steps = problem.solve(np.ones(design.nobs, dtype=int))
    except SeparationError as error:
        raise _separated(name, predictors, error.direction) from None
    if np.isnan(steps.values[settings.names.index("IPW")]):
        raise EstimationError(
            "The treated and the untreated do not overlap: one group has no propensity in "
            f"{list(TRIM)}. Restrict the sample to rows that could be in either."
        )
    if predictors.names == regressors.names:  # Any excluded terms were collinear.
        settings = replace(settings, excluded=False)
    joint, count = Estimate(steps.values), len(settings.names)
    if inference.resamples:
        joint = inference.from_refits(
            steps.values, replace(problem, start=steps.probit.coefficients)
        )
    coefficients = predictors.to_columns @ steps.probit.coefficients
    notes = [*design.notes, *predictors.notes, *_about(settings, steps)]
    return MinimumBiasedFit(
        settings=settings,
        effects=joint[:count],
        diagnostics=joint[count:],
        windows=steps.windows,
        probit=dict(zip(predictors.names, coefficients, strict=True)),
        propensity=special.ndtr(steps.probit.index),
        treated=problem.treated,
        weights=weights,
        n_params=len(regressors.names) + 1,
        notes=(*notes, *inference.notes(joint[:count])),
    )


def _separated(name: str, predictors: Basis, direction: Floats) -> InputError:
    parts = np.abs(predictors.to_columns @ direction * predictors.spreads)
    culprits = [predictors.names[i] for i in np.argsort(-parts) if parts[i] > 0.01 * parts.max()]
    return InputError(
        f"The probit has no maximum, because of separation: {listing(culprits, 5)} predicts "
        f"{name!r} perfectly in some rows. Leave out those rows or that term, or merge its rare "
        "categories. A wild outlier can have the same effect."
    )


def _about(settings: Settings, steps: Steps) -> list[str]:
    """Say why any estimate does not exist, and when IPW's correction is not its own."""
    notes, (_, bvn, ipw, corrected), own = [], steps.values[:4], steps.values[-1]
    if np.isnan(bvn):
        notes.append(
            "BVN does not exist: the selection terms are collinear with the controls, as when the "
            "propensity takes only a few values. So neither do the corrections, nor an estimated "
            "P*. Add a continuous control or an excluded variable, or set p_star= or window=."
        )
    limits = list(TRIM)
    if abs(corrected - own) > 0.2 * max(abs(ipw - corrected), abs(ipw - own)):
        notes.append(
            "IPW-BC subtracts the mean bias over all rows, as published, but IPW describes only "
            f"the {settings.estimand.upper()}'s rows with a propensity in {limits}. Here that "
            f"matters: their own bias gives {own:.4g}, not {corrected:.4g}. See diagnostics()."
        )
    absent = np.isnan(steps.values[4 : len(settings.names) : 2])
    if settings.window and absent.any():
        notes.append(
            f"The window {settings.window} holds no treated rows or no untreated ones, so MB does "
            "not exist. Widen it; plot('propensity') shows where both groups lie."
        )
    elif unreached := [theta for theta in settings.theta if theta > steps.largest_theta + 1e-9]:
        notes.append(
            f"theta={listing(unreached)} cannot be reached: only {steps.largest_theta:.1%} of one "
            f"group has a propensity in {limits}. Choose a smaller theta."
        )
    return notes

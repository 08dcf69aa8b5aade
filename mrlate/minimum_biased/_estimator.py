"""From a design to estimates, with what the user must be told about them."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from mrlate._errors import EstimationError, InputError, SeparationError, listing
from mrlate._stored._state import Migrated
from mrlate._typing import Floats, Mask
from mrlate._warnings import WarningText
from mrlate.data import _rank
from mrlate.data._design import Design
from mrlate.data._rank import Basis
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._reliability import about_the_errors
from mrlate.inference._resampling import refitting
from mrlate.linear._matrices import cross_product, mean
from mrlate.minimum_biased import _checks
from mrlate.minimum_biased._probit import BiasCurve, probit
from mrlate.minimum_biased._steps import Problem, Sensitivity, Settings, Steps
from mrlate.minimum_biased._weighting import Balance, Observations, Windows


@dataclass(frozen=True)
class MinimumBiasedFit(Migrated):
    """What one fit yields.

    Attributes
    ----------
    windows : (windows, 3) array
        The radius and the ends of each MB's window, then of each MB-EE's.
    propensity, treated, weights : (nobs,) array
        For each row in use.
    sensitivity, balance
        None in results that were stored without them.
    """

    settings: Settings
    treatment_effects: Estimate
    diagnostics: Estimate
    windows: Floats
    probit: dict[str, float]
    propensity: Floats
    treated: Mask
    weights: Floats | None
    n_params: int
    warnings: tuple[WarningText, ...]
    edgeworth: BiasCurve | None = None
    sensitivity: Sensitivity | None = None
    balance: Balance | None = None


def estimate(
    design: Design,
    cov_estimator: CovarianceEstimator,
    settings: Settings,
    foreign_terms: Collection[str],
) -> MinimumBiasedFit:
    """Fit MinimumBiased. ``foreign_terms`` are those that read a column which no control reads."""
    name, weights, covariates = design.treatment.names[0], design.weights, design.controls
    regressors = predictors = Basis(covariates, weights)
    if design.instruments:
        covariates = covariates.joined(design.instruments)
        predictors = Basis(covariates, weights)
    rows = _rows(design, regressors, predictors, settings.estimand)
    start = np.zeros(len(predictors.names))
    try:
        first = probit(rows.predictors, rows.treated, rows.normalised_weights, start)
        steps = Steps(settings, rows, first)
    except SeparationError as error:
        raise _separated(name, predictors, error.direction) from None
    if np.isnan(steps.estimates["IPW"]):
        raise EstimationError(
            "The treated and the untreated do not overlap: one group has no propensity in "
            f"{settings.limits_text}. Restrict the sample to rows that could "
            "be in either."
        )
    if steps.instrument and not steps.instrument.converged:
        # A draw keeps its last iterate, since any function of the controls is a valid instrument.
        steps.estimates["KV"] = np.nan
    problem = Problem(settings, rows, steps.probit.coefficients)
    replicators = [refitting(problem, len(steps.values))]
    joint = cov_estimator.estimate(steps.values, replicators=replicators)
    count, reported = len(settings.names), len(settings.names + settings.diagnostics)
    excluded = np.append(
        np.zeros(len(design.controls), bool), excluded_columns(design, foreign_terms)
    )
    settings = replace(settings, excluded=bool((excluded & predictors.residualizer.kept).any()))
    warnings = [*design.warnings, *predictors.warnings]
    if cov_estimator.options.checks:
        warnings += _checks.warnings(steps, cov_estimator)
    coefficients = predictors.to_columns @ steps.probit.coefficients
    windows = np.vstack(list(steps.windows.values()))
    return MinimumBiasedFit(
        settings=settings,
        treatment_effects=joint[:count],
        diagnostics=joint[count:reported],
        windows=windows,
        probit=dict(zip(predictors.names, coefficients, strict=True)),
        propensity=steps.weighting.propensity,
        treated=rows.treated,
        weights=weights,
        n_params=len(regressors.names) + 1,
        warnings=(*warnings, *about_the_errors(cov_estimator, joint[:count])),
        edgeworth=steps.curves.get("-EE"),
        sensitivity=Sensitivity(joint[reported:]),
        balance=Balance.of(
            covariates.select(predictors.residualizer.kept),
            rows,
            Windows(steps.weighting, windows[:, 1:]),
        ),
    )


def _rows(design: Design, regressors: Basis, predictors: Basis, estimand: str) -> Observations:
    """The sample, unless it cannot be used."""
    outcome, treatment = design.outcome.values[:, 0], design.treatment.values[:, 0]
    name = design.treatment.names[0]
    _rank.require_variation(outcome, "outcome", design.outcome.names[0])
    _rank.require_variation(treatment, "treatment", name)
    _rank.require_rows(design.nobs, len(predictors.names) + 3)
    residuals = regressors.residualizer.residuals(treatment)[:, 0]
    _rank.refuse_spanned(regressors.residualizer, treatment, residuals, "treatment", name)
    centred = outcome - mean(outcome, design.weights)
    columns = regressors.values, predictors.values
    return Observations(centred, treatment == 1, *columns, design.normalised_weights, estimand)


def _separated(name: str, predictors: Basis, direction: Floats) -> InputError:
    parts = np.abs(predictors.to_columns @ direction * predictors.spreads)
    culprits = [predictors.names[i] for i in np.argsort(-parts) if parts[i] > 0.01 * parts.max()]
    return InputError(
        f"The probit has no maximum, because of separation: {listing(culprits, 5)} predicts "
        f"{name!r} perfectly in some rows. Leave out those rows or that term, or merge its rare "
        "categories. A wild outlier can have the same effect."
    )


# Which of the probit's extra columns are excluded variables, and not functions of the controls.

# A share of the sum of squares that a square stored in single precision leaves.
_UNEXPLAINED = 1e-8


def excluded_columns(design: Design, foreign_terms: Collection[str]) -> Mask:
    """Which instruments bring variation of their own.

    ``foreign_terms`` are the terms that read a column which no control reads. Even those are not
    excluded if the column was made from the controls, as ``expersq`` is from ``exper``.
    """
    columns = zip(design.instruments.terms, design.instruments.values.T, strict=True)
    controls = design.controls.values
    return np.array(
        [term in foreign_terms and not _made_from(controls, values) for term, values in columns],
        dtype=bool,
    )


def _made_from(controls: Floats, column: Floats) -> bool:
    """Whether a column (nobs,) is a multiple of two controls' product, or a cubic in one."""
    products, squares = cross_product(controls, column), cross_product(controls**2, None)
    if (products**2 > (1 - _UNEXPLAINED) * squares * (column @ column)).any():
        return True
    centred = column - column.mean()
    for control in controls.T:
        powers = np.vander((control - control.mean()) / (control.std() or 1), 4)
        residuals = centred - powers @ np.linalg.lstsq(powers, centred, rcond=1e-10)[0]
        if residuals @ residuals <= _UNEXPLAINED * (centred @ centred):
            return True
    return False

"""Estimators that fill in an unknown treatment from a prediction, and then run 2SLS.

With R for being known, π for its probability and m for the prediction, the treatment is

    D* = m + R·(D − m)/π,

whose mean is D's if either π or m is right (Robins, Rotnitzky and Zhao 1994).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mrlate._typing import Floats
from mrlate._warnings import InferenceWarning, WarningText
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import Options
from mrlate.inference._system import estimate_system
from mrlate.iv._anderson_rubin import LINEAR
from mrlate.iv._data import IVData
from mrlate.iv._strength import require_few_dummies, weak_instrument
from mrlate.iv._subsample import Subsample
from mrlate.iv._two_stage import TwoStageFit, TwoStageLeastSquares, iv_where_known
from mrlate.linear._matrices import weighted
from mrlate.linear._residualize import Residualizer
from mrlate.linear._scaling import standardised


@dataclass(frozen=True)
class AugmentedFit(TwoStageFit):
    """The output of such an estimator, with each row's ``influence`` on the effect, (nobs,)."""

    influence: Floats


class Augmented(TwoStageLeastSquares):
    """2SLS with the treatment D*, for a design in memory.

    Parameters
    ----------
    predicted : (nobs,) array
        m.

    Attributes
    ----------
    prediction_errors : (nobs,) array
        D − m where the treatment is known, and 0 elsewhere.
    """

    def __init__(self, data: IVData, predicted: Floats, subsample: Subsample) -> None:
        self.subsample = subsample
        self.prediction_errors = np.nan_to_num(data.design.treatment.values[:, 0] - predicted)
        super().__init__(data, predicted + self.prediction_errors / subsample.probability)
        require_few_dummies(self.first_stage)

    def fit(self, cov_estimator: CovarianceEstimator) -> AugmentedFit:
        """Give the effect, the reduced form and the first stage their errors."""
        fit = super().fit(cov_estimator)
        return AugmentedFit(**vars(fit), influence=self.influence().stacked()[:, 0])

    @cached_property
    def pulls(self) -> Floats:
        """How far each row's D* moves the effect, up to sign: (nobs,)."""
        return self.sensitivities(self.effect_combinations)[:, 0] * self.effect

    def sensitivities(self, combinations: Floats) -> Floats:
        """What each row's outcome is multiplied by in some coefficients (k, c), (nobs, k)."""
        columns = self.first_stage.rows.stacked(self.first_stage.residualized.values)
        fitted = columns @ (self.system.fitted_instruments @ combinations.T)
        return weighted(fitted, self.first_stage.design.weights)

    def weak_instrument(self, fit: TwoStageFit, remedy: str) -> WarningText | None:
        """The warning, with a ``remedy`` for the part that is due to the unknown rows."""
        advice = LINEAR.advice(fit) + ("" if self.subsample.certain else f" {remedy}")
        return weak_instrument(self.first_stage, fit, advice)

    def unequal_variances(self, fit: TwoStageFit) -> WarningText | None:
        """D*'s variance varies with π and m, even if the outcome's does not."""
        if fit.cov_estimator.kind != "unadjusted" or self.subsample.certain:
            return None
        n_absorbed = self.first_stage.design.absorbed_parameters
        parts = [self.effect_combinations]
        (robust,) = estimate_system(self.system, fit.cov_estimator.analytic, n_absorbed, parts)
        ratio = robust.std_errors[0] / fit.effect.std_errors[0]
        if ratio < 1.1:
            return None
        return WarningText(
            "unequal-variances",
            InferenceWarning,
            f"The robust standard error is {ratio:.1f} times the unadjusted one, which takes the "
            "corrected treatment to be as noisy in every row. Leave cov_type= out.",
        )


def iv_on_subsample(design: Design, subsample: Subsample, options: Options) -> tuple[Estimate, int]:
    """2SLS on the known rows weighted by 1/π, and their number."""
    weights = design.normalised_weights / subsample.probability
    return iv_where_known(replace(design, weights=weights), design.treatment.values[:, 0], options)


def with_gaps_filled(columns: Mapping[str, Floats]) -> dict[str, Floats]:
    """Predictors (nobs,) with their means in their gaps, and indicators of where those are."""
    filled = {}
    for name, values in columns.items():
        gaps = np.isnan(values)
        filled[name] = np.where(gaps, np.nanmean(values), values)
        if gaps.any():
            filled[f"{name} is missing"] = gaps.astype(float)
    return filled


def standardised_residuals(residualizer: Residualizer[Any], columns: Floats) -> Floats:
    """Predictors (nobs, m) net of the controls and effects, less any of which nothing is left."""
    residuals = residualizer.residuals(columns)
    return standardised(residuals[:, ~residualizer.spans(columns, residuals)])

"""Predict the treatment, correct the prediction by the checked rows, and run 2SLS."""

from dataclasses import dataclass, replace

import numpy as np

from mrlate._typing import Floats
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.iv._augmented import Augmented, AugmentedFit
from mrlate.iv._data import IVData
from mrlate.iv._subsample import Subsample
from mrlate.validated._noise import Noise
from mrlate.validated._prediction import predict

UNSEEN_MISSES = 2  # As in Agresti and Coull's (1998) interval for a proportion.


@dataclass(frozen=True)
class ValidatedFit(AugmentedFit):
    """``noise`` (nobs,) is what each row's miss would move the effect by, without its 1/π."""

    n_checked: int
    noise: Floats


class ValidatedEstimator(Augmented):
    """The augmented estimator whose π is known, so that nothing is asked of the prediction."""

    def __init__(self, design: Design, validation: Subsample) -> None:
        data = IVData(design)
        predicted = design.treatment.values[:, 0]
        if not validation.certain:
            predicted = predict(design, data.residualizer(), validation)
        super().__init__(data, predicted, validation)

    def fit(self, cov_estimator: CovarianceEstimator) -> ValidatedFit:
        """The Anderson-Rubin test's covariance also allows for mistakes that no check has seen."""
        fit = super().fit(cov_estimator)
        values, covariance, df = fit.moments
        by_instrument = self.sensitivities(self.system[self.first_stage.equations[0]]).T
        noises = [Noise.of(self.subsample, each, self.prediction_errors) for each in by_instrument]
        unseen = [0] * len(noises) + [UNSEEN_MISSES * noise.one_miss for noise in noises]
        df = min(df, *map(Noise.df, noises, np.diag(fit.first_stages[0].cov)))
        fit = replace(fit, moments=(values, covariance + np.diag(unseen), df))
        return ValidatedFit(
            **vars(fit),
            n_checked=int(self.subsample.known.sum()),
            noise=self.pulls * self.prediction_errors,
        )

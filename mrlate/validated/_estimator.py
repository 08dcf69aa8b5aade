"""2SLS with the treatment f + checked·(T − f)/π, whose mean is T's whatever the prediction f is."""

import numpy as np

from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._two_stage import TwoStage, projection_of
from mrlate.linear._matrices import weighted
from mrlate.validated._prediction import predict
from mrlate.validated._validation import ValidationSample


class Corrected(TwoStage):
    """Predict the treatment, correct the prediction, and run 2SLS.

    Attributes
    ----------
    misses : array
        T − f on the checked rows, and 0 on the others.
    fitted : array
        The first stage's fit, net of the controls and effects, up to scale.
    fitted_instruments : array
        For each row and coefficient, the weight times the fitted instrument.
    influence : array
        Each row's influence on the effect.
    pulls : array
        How far each row's treatment moves the effect, up to sign.
    """

    def __init__(self, design: Design, validation: ValidationSample) -> None:
        projection, truth = projection_of(design), design.treatment.values[:, 0]
        predicted = truth if validation.certain else predict(design, projection, validation)
        self.validation, self.misses = (
            validation,
            np.where(validation.checked, truth - predicted, 0),
        )
        corrected = predicted + self.misses / validation.probability
        super().__init__(design, corrected, projection)

        residualized = projection.rows.stacked(self.system.residualized.values)
        fitted = residualized @ self.system.fitted_instruments
        self.fitted, self.fitted_instruments = fitted[:, 0], weighted(fitted, design.weights)
        self.influence = self.fitted_instruments[:, 0] * (
            residualized @ self.system.residuals[:, 0]
        )
        self.pulls = self.fitted_instruments[:, 0] * self.system.values[0]

    def bound(self, cov_estimator: CovarianceEstimator) -> CovarianceEstimator:
        """The rule, with this estimate's effective clusters and automatic bandwidth."""
        weighed = cov_estimator.with_effective_clusters(
            self.projection.rows, lambda block: self.fitted[block.rows]
        )
        return weighed.with_bandwidth(lambda: self.influence)

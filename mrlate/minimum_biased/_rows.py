"""The rows that the method works on: the sample, or one draw from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrlate._errors import EstimationError
from mrlate._typing import Floats, Integers, Mask


@dataclass(frozen=True)
class Observations:
    """The data, with weights that sum to one.

    Attributes
    ----------
    outcome, treated, normalised_weights : (n,) array
        The outcome is centred on the sample's mean.
    regressors, predictors : (n, p) and (n, k) array
        Orthonormal columns, the first constant, for the outcome's equation and for the probit.
    """

    outcome: Floats
    treated: Mask
    regressors: Floats
    predictors: Floats
    normalised_weights: Floats
    estimand: str

    @cached_property
    def target(self) -> Floats:
        """The weights (n,) of the rows whose average effect is wanted, summing to one."""
        members = {"ate": True, "att": self.treated, "atu": ~self.treated}[self.estimand]
        weights = self.normalised_weights * members
        return weights / weights.sum()

    def centred_regressors(self) -> Floats:
        """The constant, then the controls less their mean in the target population.

        In a regression on these times T, T's own coefficient is that population's effect.
        """
        return self.regressors - np.append(0, self.target @ self.regressors[:, 1:])

    def drawn(self, frequency_weights: Integers) -> "Observations":
        """The draw that holds each row as often as its frequency weight (n,) says."""
        rows = np.flatnonzero(frequency_weights)
        treated, predictors = self.treated[rows], self.predictors[rows]
        if treated.all() or not treated.any():
            raise EstimationError("The draw lacks treated or untreated rows.")
        regressors = predictors if self.regressors is self.predictors else self.regressors[rows]
        total = self.normalised_weights @ frequency_weights
        weights = self.normalised_weights[rows] * frequency_weights[rows] / total
        return Observations(
            self.outcome[rows], treated, regressors, predictors, weights, self.estimand
        )

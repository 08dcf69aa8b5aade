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
    regressors, predictors : array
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
        """The weights of the rows whose average effect is wanted, summing to one."""
        members = {"ate": True, "att": self.treated, "atu": ~self.treated}[self.estimand]
        normalised_weights = self.normalised_weights * members
        return normalised_weights / normalised_weights.sum()

    def centred_regressors(self) -> Floats:
        """The constant, then the controls less their mean in the target population.

        In a regression on these times T, T's own coefficient is that population's effect.
        """
        return self.regressors - np.append(0, self.target @ self.regressors[:, 1:])

    def drawn(self, frequency_weights: Integers) -> "Observations":
        """The draw that holds row i ``copies[i]`` times."""
        rows = np.flatnonzero(frequency_weights)
        treated, predictors = self.treated[rows], self.predictors[rows]
        if treated.all() or not treated.any():
            raise EstimationError("The draw lacks treated or untreated rows.")
        regressors = predictors if self.regressors is self.predictors else self.regressors[rows]
        normalised_weights = (
            self.normalised_weights[rows]
            * frequency_weights[rows]
            / (self.normalised_weights @ frequency_weights)
        )
        return Observations(
            self.outcome[rows], treated, regressors, predictors, normalised_weights, self.estimand
        )

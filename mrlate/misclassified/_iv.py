"""The IV regression that everything else builds on. It estimates θ₁ = β/(1 − α₀ − α₁)."""

from dataclasses import dataclass

import numpy as np

from mrlate._typing import Floats
from mrlate.data._design import Design
from mrlate.iv._data import IVData
from mrlate.iv._two_stage import TwoStageLeastSquares
from mrlate.linear._matrices import mean


@dataclass(frozen=True)
class Moment:
    """A sample mean, with each row's influence on it."""

    value: float
    influence: Floats


class IV(TwoStageLeastSquares):
    """2SLS, with the outcome's fitted controls taken out and the rest standardised.

    Attributes
    ----------
    y, t, z : array
        y − x′φ with mean 0 and variance 1; the reported treatment; the first stage's fit, net of
        the controls, with variance 1.
    scale, origin : float
        The standard deviation of y − x′φ, and its mean in those units.
    theta : Moment
        θ₁, in the units of ``y``.
    error, fitted_t : array
        The 2SLS residual, and what the controls explain of the treatment, less its mean.
    normalised_weights : array
        The weights, summing to one.
    """

    def __init__(self, design: Design) -> None:
        super().__init__(IVData(design))
        self.design, self.residualizer = design, self.first_stage.residualizer
        outcome, self.t = design.outcome.values[:, 0], design.treatment.values[:, 0]
        weights, usable = design.weights, self.first_stage.usable
        columns = self.first_stage.residualized
        stacked = self.first_stage.rows.stacked(columns.values)
        (y_tilde,), (t_tilde,) = stacked.T[columns.at["y"]], stacked.T[columns.at["d0"]]
        (theta,), first_stage = self.effect, self.first_stage.coefficients[:, 0]
        self.normalised_weights = design.normalised_weights
        centred_t, error = self.t - mean(self.t, weights), y_tilde - theta * t_tilde
        adjusted = theta * centred_t + error if self.n_params > 2 else y_tilde
        self.scale = float(np.sqrt(self.normalised_weights @ adjusted**2))
        self.origin = float(mean(outcome, weights)) / self.scale
        self.y, self.error = adjusted / self.scale, error / self.scale
        self.fitted_t = centred_t - t_tilde
        fitted = stacked[:, columns.at["z"]] @ first_stage
        spread = np.sqrt(self.normalised_weights @ fitted**2)
        self.z, self._to_z = fitted / spread, np.zeros(len(usable))
        self._to_z[usable] = first_stage / spread
        lever = self.normalised_weights * self.z
        self.theta = Moment(theta / self.scale, lever * self.error / (lever @ self.t))

    def fitted_z(self) -> Floats:
        """What the controls explain of the first stage's fit, less its mean, in the units of z."""
        fitted = self.design.instruments.values @ self._to_z - self.z
        return fitted - self.normalised_weights @ fitted

    def moment(
        self, values: Floats, in_y: Floats | None, in_theta: Floats, instrumented: bool = True
    ) -> Moment:
        """The mean of a function of each row, times z if ``instrumented``.

        ``in_y`` and ``in_theta`` are the function's derivatives. They carry the error in φ̂ and
        θ̂₁ into the influence values; taking the controls out carries that of z.
        """
        lever = self.z if instrumented else 1.0
        terms = lever * (self.residualizer.residuals(values)[:, 0] if instrumented else values)
        value = float(self.normalised_weights @ terms)
        terms -= value
        through_theta = self.normalised_weights @ (lever * in_theta)
        if in_y is not None and self.n_params > 2:
            slope = lever * in_y
            through_theta += self.normalised_weights @ (slope * self.fitted_t)
            explained = (
                slope - self.normalised_weights @ slope - self.residualizer.residuals(slope)[:, 0]
            )
            terms -= explained * self.error
        return Moment(value, self.normalised_weights * terms + through_theta * self.theta.influence)

"""The IV regression that everything else builds on. It estimates θ₁ = β/(1 − α₀ − α₁)."""

from dataclasses import dataclass

import numpy as np

from mrlate._typing import Floats
from mrlate.data._design import Design
from mrlate.iv._first_stage import IVData
from mrlate.iv._two_stage import TwoStageLeastSquares
from mrlate.linear._matrices import mean


@dataclass(frozen=True)
class Moment:
    """A sample mean, with each row's influence on it, (nobs,)."""

    value: float
    influence: Floats


class IV(TwoStageLeastSquares):
    """2SLS, with the outcome's fitted controls taken out and the rest standardised.

    Attributes
    ----------
    y, t, z : (nobs,) array
        y − x′φ with mean 0 and variance 1; the reported treatment; the first stage's residualized
        fit, with variance 1.
    scale, origin : float
        The standard deviation of y − x′φ, and its mean in those units.
    theta : Moment
        θ₁, in the units of ``y``.
    residual, fitted_t : (nobs,) array
        The 2SLS residual, and what the controls explain of the treatment, less its mean.
    normalised_weights : (nobs,) array
        The weights, summing to one.
    """

    def __init__(self, design: Design) -> None:
        super().__init__(IVData(design))
        self.design, self.residualizer = design, self.first_stage.residualizer
        self.normalised_weights = design.normalised_weights
        self.t = design.treatment.values[:, 0]
        columns = self.first_stage.residualized
        stacked = self.first_stage.rows.stacked(columns.values)
        (y_tilde,) = stacked.T[columns.at["y"]]
        (t_tilde,) = stacked.T[columns.at["d0"]]
        (theta,) = self.effect

        centred_t = self.t - mean(self.t, design.weights)
        residual = y_tilde - theta * t_tilde
        adjusted = theta * centred_t + residual if self.n_params > 2 else y_tilde
        self.scale = float(np.sqrt(self.normalised_weights @ adjusted**2))
        self.origin = float(mean(design.outcome.values[:, 0], design.weights)) / self.scale
        self.y = adjusted / self.scale
        self.residual = residual / self.scale
        self.fitted_t = centred_t - t_tilde

        first_stage, usable = self.first_stage.coefficients[:, 0], self.first_stage.usable
        fitted = stacked[:, columns.at["z"]] @ first_stage
        spread = np.sqrt(self.normalised_weights @ fitted**2)
        self.z = fitted / spread
        self._to_z = np.zeros(len(usable))
        self._to_z[usable] = first_stage / spread

        weighted_z = self.normalised_weights * self.z
        self.theta = Moment(theta / self.scale, weighted_z * self.residual / (weighted_z @ self.t))

    def fitted_z(self) -> Floats:
        """What the controls explain of the first stage's fit (nobs,), centred, in units of z."""
        fitted = self.design.instruments.values @ self._to_z - self.z
        return fitted - self.normalised_weights @ fitted

    def moment(
        self, values: Floats, in_y: Floats | None, in_theta: Floats, instrumented: bool = True
    ) -> Moment:
        """The mean of a function of each row, times z if ``instrumented``.

        ``values`` is the function, and ``in_y`` and ``in_theta`` its derivatives, each (nobs,).
        They carry the error in φ̂ and θ̂₁ into the influence values; taking the controls out carries
        that of z.
        """
        weights = self.normalised_weights
        instrument = self.z if instrumented else 1.0
        terms = instrument * (self.residualizer.residuals(values)[:, 0] if instrumented else values)
        value = float(weights @ terms)
        terms -= value
        through_theta = weights @ (instrument * in_theta)
        if in_y is not None and self.n_params > 2:
            slope = instrument * in_y
            through_theta += weights @ (slope * self.fitted_t)
            explained = slope - weights @ slope - self.residualizer.residuals(slope)[:, 0]
            terms -= explained * self.residual
        return Moment(value, weights * terms + through_theta * self.theta.influence)

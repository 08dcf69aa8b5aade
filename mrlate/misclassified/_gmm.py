"""The GMM estimates of the effect and the two rates, with their errors.

Higher moments give Cov(z, y² − 2θ₁yT + θ₂T) = 0 and Cov(z, y³ − 3θ₁y²T + 3θ₂yT − θ₃T) = 0.
With equal rates, the estimate keeps the unrestricted 1 − α₀ − α₁, and splits the rest evenly.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mrlate._typing import Floats, Integers
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._resampling import refitting
from mrlate.iv._first_stage import IVData
from mrlate.iv._two_stage import TwoStageLeastSquares
from mrlate.linear._matrices import mean
from mrlate.misclassified._rates import Rates, known

# The IV regression that everything else builds on. It estimates θ₁ = β/(1 − α₀ − α₁).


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


# The moment equalities, and the estimates that solve them.
#
# Given θ₁, each equality is linear in two functions of the rates: the sum α₀ + (1 − α₁) and the
# product α₀(1 − α₁) of the two probabilities of being reported as treated.

N_MOMENTS = 5  # That the equalities combine.
# Where each estimate is among those that `solve` returns.
EFFECT = 0
RATES = slice(1, 3)
PARAMS = slice(0, 3)  # The effect and the rates.
RATE_DIFFERENCE = 3
FROM_SECOND_MOMENTS = slice(3, 6)  # That difference, and the effect if either rate is zero.
HIGHER_THETAS = slice(6, 8)


def second_moments(iv: IV, origin: float = 0.0) -> list[Moment]:
    """Lemma 2.3 as m₀ + sum·m₁ = 0, for an outcome whose mean is ``origin``."""
    y, t, theta = iv.y + origin, iv.t, iv.theta.value
    return [
        iv.moment(y * (y - 2 * theta * t), 2 * (y - theta * t), -2 * y * t),
        iv.moment(theta**2 * t, None, 2 * theta * t),
    ]


def third_moments(iv: IV, origin: float = 0.0) -> list[Moment]:
    """Lemma 2.4 as m₂ + sum·m₃ − (sum² + 2·product)·m₄ = 0."""
    y, t, theta = iv.y + origin, iv.t, iv.theta.value
    return [
        iv.moment(y * y * (y - 3 * theta * t), 3 * y * (y - 2 * theta * t), -3 * y * y * t),
        iv.moment(3 * theta**2 * y * t, 3 * theta**2 * t, 6 * theta * y * t),
        iv.moment(theta**3 * t, None, 3 * theta**2 * t),
    ]


def without_first_stage(iv: IV, moments: list[Moment]) -> list[Moment]:
    """The five higher moments, with the errors that they have when multiplied by π or π².

    The rates' coefficients θ₁²π and θ₁³π then become powers of the reduced form alone. At the true
    rates that changes nothing. At distant ones it keeps the error in the first stage π from
    inflating the variance, which would leave the test with little power.
    """
    first_stage = iv.moment(iv.t, None, np.zeros_like(iv.t))
    relative = first_stage.influence / first_stage.value
    return [
        Moment(moment.value, moment.influence + power * moment.value * relative)
        for moment, power in zip(moments, (1, 1, 2, 2, 2), strict=True)
    ]


def exogenous_moments(iv: IV) -> list[Moment]:
    """With v = ε·T − (sum − 1)·θ₁T + product·θ₁: the parts of E[v·z], then those of E[v]."""
    t, theta, weights = iv.t, iv.theta.value, iv.normalised_weights
    moments = []
    for instrumented, instrument in ((True, iv.z), (False, 1.0)):
        product = iv.moment(iv.residual * t, t, -t * (t - weights @ t), instrumented)
        # The residual's own constant.
        intercept = weights @ (instrument * t) * weights * iv.residual
        moments.append(Moment(product.value, product.influence - intercept))
        moments.append(iv.moment(theta * t, None, t, instrumented))
    return [*moments, iv.theta]


def loadings(identify: str, rates: Rates, alpha0: Floats, alpha1: Floats) -> Floats:
    """Each equality's coefficients on the five moments: (points, equalities, 5)."""
    total, product = alpha0 + 1 - alpha1, alpha0 * (1 - alpha1)
    rows: list[list[Any]] = []
    if identify == "exogenous":
        rows = [[1, 1 - total, 0, 0, 0], [0, 0, 1, 1 - total, product]]
    elif identify == "moments":
        rows = [[1, total, 0, 0, 0], [0, 0, 1, total, -(total**2) - 2 * product]]
        rows = rows[:1] if known(rates).count(None) == 1 else rows
    table = np.empty((len(alpha0), len(rows), N_MOMENTS))
    for position, row in enumerate(rows):
        table[:, position] = np.column_stack(np.broadcast_arrays(*row))
    return table


def solve(identify: str, rates: Rates, theta: Any, second: Any, moments: Any) -> Any:
    """β, α₀ and α₁; α₁ − α₀ from second moments, and β if α₀ = 0 and if α₁ = 0; then θ₂ and θ₃.

    ``second`` (2,) holds the values of `second_moments`, and ``moments`` (5,) those that identify
    the rates, if any. The result is (8,). It uses arithmetic alone, so that a complex step gives
    its derivatives.
    """
    difference = 1 + second[0] / second[1]
    if identify == "bounds":
        total = product = np.nan * theta
    elif identify == "exogenous":
        total = 1 + moments[0] / moments[1]
        product = ((total - 1) * moments[3] - moments[2]) / moments[4]
    else:
        total = 1 - difference
        product = ((moments[2] + total * moments[3]) / moments[4] - total**2) / 2
    square = total**2 - 4 * product
    signal = np.sqrt(np.where(np.real(square) > 0, square, np.nan))  # s = 1 − α₀ − α₁
    alpha0, alpha1 = (total - signal) / 2, 1 - (total + signal) / 2
    if rates != "free":
        alpha0, alpha1 = _restricted(rates, total, signal)
        total, product = alpha0 + 1 - alpha1, alpha0 * (1 - alpha1)
    one_sided = theta * (1 - difference), theta * (1 + difference)
    higher = theta**2 * total, theta**3 * (total**2 + 2 * product)
    return np.array(
        [theta * (1 - alpha0 - alpha1), alpha0, alpha1, difference, *one_sided, *higher]
    )


def _restricted(rates: Rates, total: Any, signal: Any) -> tuple[Any, Any]:
    """The rates, given the restriction and the unrestricted α₀ + 1 − α₁ and s."""
    alpha0, alpha1 = known(rates)
    if rates == "equal":
        return (1 - signal) / 2, (1 - signal) / 2
    if alpha0 is None:
        return alpha1 + total - 1, alpha1 + 0 * total
    if alpha1 is None:
        return alpha0 + 0 * total, alpha0 + 1 - total
    return alpha0, alpha1


# The errors.

_STEP = 1e-30


class GMM:
    """The estimates that `solve` lists, NaN where one does not exist.

    Attributes
    ----------
    moments : list of Moment
        Those that the model's equalities combine: none for bounds.
    values : (8,) array
        The estimates.
    """

    def __init__(self, iv: IV, identify: str, rates: Rates) -> None:
        self.iv, self.identify, self.rates = iv, identify, rates
        second = second_moments(iv)
        self.moments = []
        if identify == "moments":
            self.moments = second + third_moments(iv)
        elif identify == "exogenous":
            self.moments = exogenous_moments(iv)
        self._inputs = [iv.theta, *second, *self.moments]
        self._point = np.array([moment.value for moment in self._inputs])
        self._binary = is_binary(iv.design)
        self.values = self._solve(self._point)

    def estimate(self, cov_estimator: CovarianceEstimator) -> Estimate:
        """The estimates with their covariance, by the delta method or from draws."""
        if np.isnan(self.values).all():
            return Estimate(self.values)
        refit = partial(_refit, self.iv.design, self.identify, self.rates)
        return cov_estimator.estimate(
            self.values,
            n_params=self.iv.n_params,
            influence=self._influence,
            unadjusted=self._robust_covariance,  # The higher moments are never homoskedastic.
            replicators=[refitting(refit, len(self.values))],
        )

    def _influence(self) -> Floats:
        """Each row's influence (nobs, estimates), by the delta method with a complex step."""
        steps = self._point + 1j * _STEP * np.eye(len(self._point))
        jacobian = np.array([self._solve(point).imag / _STEP for point in steps])
        jacobian[:, np.isnan(self.values)] = np.nan
        return np.array([moment.influence for moment in self._inputs]).T @ jacobian

    def _robust_covariance(self) -> Floats:
        influence = self._influence()
        return influence.T @ influence

    def _solve(self, point: Floats) -> Floats:
        """The estimates (8,), from θ₁, the two second moments and any of ``moments``."""
        theta, second, moments = point[0], point[1:3], point[3:]
        with np.errstate(all="ignore"):
            theta = theta * self.iv.scale
            values = solve(self.identify, self.rates, theta, second, moments)
        values[~np.isfinite(values)] = np.nan
        if self._binary:
            values[FROM_SECOND_MOMENTS] = np.nan
        return values


def is_binary(design: Design) -> bool:
    """Whether the outcome has two values, so that its mean fixes its higher moments."""
    outcome = design.outcome.values
    return bool(((outcome == outcome.min()) | (outcome == outcome.max())).all())


def _refit(design: Design, identify: str, rates: Rates, frequency_weights: Integers) -> Floats:
    return GMM(IV(design.resampled(frequency_weights)), identify, rates).values

"""Klein and Vella's (2009) estimator: a heteroskedastic probit's fit as the instrument for T."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mrlate._typing import Floats
from mrlate.linear._matrices import cross_product
from mrlate.linear._rank import VANISHED, partial_out_leading
from mrlate.minimum_biased._probit import mills
from mrlate.minimum_biased._regressions import unidentified
from mrlate.minimum_biased._rows import Observations

MAX_ITERATIONS = 100
_TOLERANCE = 1e-12  # Twice the gain in a row's mean log likelihood that a further step promises.


class Instrument(NamedTuple):
    """The fitted probability of treatment (nobs,), and whether the search for it converged."""

    propensity: Floats
    converged: bool


def heteroskedastic_probit(rows: Observations, probit: Floats) -> Instrument:
    """Fit P = Φ(x′γ/exp(x′δ)), with no constant in δ, from the plain probit's γ (k,).

    The likelihood is not concave, so Newton's method is damped wherever it fails to climb.
    """
    likelihood = _Likelihood(rows)
    point = likelihood.at(np.append(probit, np.zeros(len(probit) - 1)))
    identity, damping = np.eye(len(point.coefficients)), 1e-3
    for _ in range(MAX_ITERATIONS):
        gradient, hessian = likelihood.derivatives(point)
        roots, vectors = np.linalg.eigh(1e-10 * identity - hessian)
        roots, slopes = np.abs(roots), gradient @ vectors
        if np.sum(slopes**2 / roots) < _TOLERANCE:
            return Instrument(special.ndtr(point.index), True)
        while damping < 1e6:
            trial = likelihood.at(point.coefficients + vectors @ (slopes / (roots + damping)))
            if trial.value >= point.value:
                point, damping = trial, damping / 10
                break
            damping = max(10 * damping, 1e-9)
        else:
            break
    return Instrument(special.ndtr(point.index), False)


def two_stage(rows: Observations, instrument: Floats, interact: bool) -> float:
    """T's coefficient by 2SLS. The controls times T are instrumented by the controls times P."""
    modifiers = (rows.centred_regressors() if interact else rows.regressors[:, :1])[:, ::-1]
    count = modifiers.shape[1]
    blocks = [modifiers * instrument[:, None], modifiers * rows.treated[:, None], rows.outcome]
    gram = cross_product(np.column_stack([rows.regressors, *blocks]), rows.normalised_weights)
    partialled = partial_out_leading(gram, 2 * count + 1)
    explained = partialled[count:, count:] - partial_out_leading(partialled, count + 1)
    if interact:
        groups = (rows.normalised_weights * group for group in (~rows.treated, rows.treated))
        penalty = unidentified(cross_product(rows.regressors, weights) for weights in groups)
        explained[:-2, :-2] += penalty[::-1, ::-1]
    strength, reduced_form = partial_out_leading(explained, 2)[0]
    return reduced_form / strength if strength >= VANISHED else np.nan


@dataclass(frozen=True)
class _Point:
    """The likelihood's ``value`` at γ and δ (2k − 1,), with each row's precision and index."""

    coefficients: Floats
    precision: Floats  # exp(−x′δ)
    index: Floats
    value: float


class _Likelihood:
    """The heteroskedastic probit's mean log likelihood, as a function of γ and δ."""

    def __init__(self, rows: Observations) -> None:
        self.x, self.weights = rows.predictors, rows.normalised_weights
        self.signs = np.where(rows.treated, 1.0, -1.0)

    def at(self, coefficients: Floats) -> _Point:
        gamma, delta = np.split(coefficients, [self.x.shape[1]])
        precision = np.exp(np.clip(-self.x[:, 1:] @ delta, -50, 50))
        index = self.x @ gamma * precision
        value = self.weights @ special.log_ndtr(self.signs * index)
        return _Point(coefficients, precision, index, value)

    def derivatives(self, point: _Point) -> tuple[Floats, Floats]:
        """The gradient (2k − 1,) and the Hessian (2k − 1, 2k − 1)."""
        x, h, precision = self.x, point.index, point.precision
        residual = self.signs * mills(self.signs * h)  # The derivative in h.
        first = self.weights * residual
        second = -self.weights * residual * (residual + h)
        gradient = np.append((first * precision) @ x, -(first * h) @ x[:, 1:])
        across = -cross_product(x, precision * (second * h + first))[:, 1:]
        in_gamma = cross_product(x, second * precision**2)
        in_delta = cross_product(x[:, 1:], h * (second * h + first))
        return gradient, np.block([[in_gamma, across], [across.T, in_delta]])

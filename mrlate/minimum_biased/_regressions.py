"""The regressions that control for selection: BVN, its Edgeworth version, CF and KV.

The first three regress y on the controls, T, some selection terms, and those terms times T. The
terms span the errors' means given T and the propensity, and the three differ in nothing else.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mrlate._typing import Floats
from mrlate.linear._matrices import cross_product
from mrlate.linear._rank import VANISHED, partial_out_leading
from mrlate.minimum_biased._probit import BiasCurve, Probit, edgeworth_terms, mills
from mrlate.minimum_biased._weighting import Observations


def selection_terms(model: str, probit: Probit, rows: Observations) -> Floats:
    """The selection terms of ``"BVN"`` (n, 1), or of ``"EE"`` or ``"CF"`` (n, 3)."""
    if model == "BVN":
        return probit.residual[:, None]
    if model == "EE":
        return probit.residual[:, None] * edgeworth_terms(probit.finite_index)
    # These span P, P² and P³ among the untreated, and the powers of 1 − P among the treated.
    propensity = special.ndtr(probit.index)
    return (rows.treated - propensity)[:, None] * np.vander(2 * propensity - 1, 3)


class Selection(NamedTuple):
    """The effect, and the coefficients (terms,) of Y(0)'s error and of the gain on the terms."""

    effect: float
    untreated: Floats
    gain: Floats

    def bias_curve(self, estimand: str) -> BiasCurve:
        """The bias that BVN's or EE's coefficients imply."""
        return BiasCurve(self.untreated, self.gain, estimand)


class Regressions:
    """Regressions among the controls, the selection terms, y, and each of them times T.

    Attributes
    ----------
    by_group : pair of (m, m) arrays
        The cross-products of the controls, the terms and y, among the untreated and the treated.
    """

    def __init__(self, rows: Observations, terms: Floats, interact: bool) -> None:
        controls = rows.regressors
        columns = np.column_stack([controls, terms, rows.outcome])
        columns *= np.sqrt(rows.normalised_weights)[:, None]
        groups = columns[~rows.treated], columns[rows.treated]
        untreated, treated = (group.T @ group for group in groups)
        if interact:  # Centre the controls on the target, so that T's coefficient is its effect.
            centring = np.eye(len(treated))
            centring[0, 1 : controls.shape[1]] = -(rows.target @ controls)[1:]
            untreated, treated = (centring.T @ gram @ centring for gram in (untreated, treated))
        self.by_group = [untreated, treated]
        gram = np.vstack([np.hstack([untreated + treated, treated]), np.hstack([treated, treated])])
        # Positions in that matrix, whose second half is the first times T.
        width, half = controls.shape[1], columns.shape[1]
        x = np.arange(width)
        selection = np.arange(width, half - 1)
        y, t = half - 1, half
        rest = [t, *selection, *(half + selection), y]
        # The cross-products of those, residualized on the controls; and on them times T, if asked.
        self._plain = self._gram = _residualized(gram, [*x], rest)
        if interact:
            products = half + x[1:]
            gram[np.ix_(products, products)] += unidentified(
                group[:width, :width] for group in self.by_group
            )
            self._gram = _residualized(gram, [*x, *products], rest)
        # The treated, and the untreated, have chosen by their gains; everyone together has not.
        self._mean_terms = rows.target @ terms * (rows.estimand != "ate")

    def ols(self) -> float:
        """T's coefficient beside the controls alone."""
        return _slopes(self._plain)[-1]

    def selection(self, on_gains: bool) -> Selection:
        """Equation 17 or, without selection on gains, equation 20."""
        count = len(self._mean_terms)
        coefficients = _coefficients(self._gram, 1 + (2 * count if on_gains else count))
        on_t, untreated, gain = coefficients[0], coefficients[1 : 1 + count], np.zeros(count)
        if on_gains:
            gain = coefficients[1 + count :]
        return Selection(on_t + gain @ self._mean_terms, untreated, gain)

    def omitted_terms(self) -> Floats:
        """The effect without the terms; then its bias for each unit of their coefficients."""
        slopes, count = _slopes(self._gram), len(self._mean_terms)
        return np.concatenate([slopes[-1:], slopes[:count], slopes[count:-1] - self._mean_terms])


def unidentified(by_group: Iterable[Floats]) -> Floats:
    """A penalty (p − 1, p − 1) on the interactions that the data cannot determine.

    ``by_group`` has the cross-product (p, p) of the constant and the controls in each group. A
    combination of controls that is constant in one group, as a rare category often is in a draw,
    has no slope there. Added to the interactions' cross-product, the penalty gives it the other
    group's slope, and changes no fitted value.
    """
    flat = []
    for gram in by_group:
        roots, vectors = np.linalg.eigh(partial_out_leading(gram, len(gram) - 1))
        flat.append(vectors[:, roots < VANISHED])
    directions = np.hstack(flat)
    return directions @ directions.T


def _residualized(gram: Floats, controls: list[int], rest: list[int]) -> Floats:
    """The cross-products (rest, rest) of some columns, residualized on the controls."""
    order = controls + rest
    return partial_out_leading(gram[order][:, order], len(rest))


def _slopes(gram: Floats) -> Floats:
    """From a cross-product, each later column's slope on the first; NaN if that has vanished."""
    return gram[0, 1:] / (gram[0, 0] if gram[0, 0] >= VANISHED else np.nan)


def _coefficients(gram: Floats, count: int) -> Floats:
    """The last column's coefficients on the first ``count``; NaN if those are collinear."""
    if np.linalg.eigvalsh(gram[:count, :count])[0] < VANISHED:
        return np.full(count, np.nan)
    return np.linalg.solve(gram[:count, :count], gram[:count, -1])


# Klein and Vella's (2009) estimator: a heteroskedastic probit's fit as the instrument for T.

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

"""The regressions that control for selection: BVN, its Edgeworth version, and CF.

Each regresses y on the controls, T, some selection terms, and those terms times T. The terms
span the errors' means given T and the propensity, and the three differ in nothing else.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from mrlate._typing import Floats
from mrlate.linear._rank import VANISHED, partial_out_leading
from mrlate.minimum_biased._bias import BiasCurve, edgeworth_terms
from mrlate.minimum_biased._probit import Probit
from mrlate.minimum_biased._rows import Observations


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

"""The regressions that control for selection: BVN, its Edgeworth version, and CF.

Each regresses y on the controls, T, some selection terms, and those terms times T. The terms
span the errors' means given T and the propensity, and the three differ in nothing else.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mrlate._typing import Floats
from mrlate.linear._rank import VANISHED, partial_out_leading
from mrlate.minimum_biased._bias import BiasCurve, edgeworth_terms
from mrlate.minimum_biased._probit import Probit
from mrlate.minimum_biased._rows import Observations


def selection_terms(model: str, probit: Probit, rows: Observations) -> Floats:
    """The selection terms of ``"BVN"``, ``"EE"`` or ``"CF"``."""
    if model == "BVN":
        return probit.residual[:, None]
    if model == "EE":
        return probit.residual[:, None] * edgeworth_terms(probit.finite_index)
    # These span P, P² and P³ among the untreated, and the powers of 1 − P among the treated.
    propensity = special.ndtr(probit.index)
    return (rows.treated - propensity)[:, None] * np.vander(2 * propensity - 1, 3)


class Selection(NamedTuple):
    """The effect, and the coefficients of Y(0)'s error and of the gain on the selection terms."""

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
    by_group : pair of arrays
        The cross-products of the controls, the terms and y, among the untreated and the treated.
    """

    def __init__(self, rows: Observations, terms: Floats, interact: bool) -> None:
        controls = rows.centred_regressors() if interact else rows.regressors
        columns = np.column_stack([controls, terms, rows.outcome])
        columns *= np.sqrt(rows.normalised_weights)[:, None]
        groups = columns[~rows.treated], columns[rows.treated]
        self.by_group = untreated, treated = [group.T @ group for group in groups]
        both, width, half = untreated + treated, controls.shape[1], columns.shape[1]
        gram = np.vstack([np.hstack([both, treated]), np.hstack([treated, treated])])
        # Positions in that matrix, whose second half is the first times T.
        x, own, y, t = np.arange(width), np.arange(width, half - 1), half - 1, half
        rest = [t, *own, *(half + own), y]
        self._plain = self._net = _net(gram, [*x], rest)
        if interact:
            self._net = _net(gram, [*x, *(half + x[1:])], rest)
        # The treated, and the untreated, have chosen by their gains; everyone together has not.
        self._mean_terms = rows.target @ terms * (rows.estimand != "ate")

    def ols(self) -> float:
        """T's coefficient beside the controls alone."""
        return _slopes(self._plain)[-1]

    def selection(self, on_gains: bool) -> Selection:
        """Equation 17 or, without selection on gains, equation 20."""
        count = len(self._mean_terms)
        found = _coefficients(self._net, 1 + count + count * on_gains)
        gain = found[1 + count :] if on_gains else np.zeros(count)
        return Selection(found[0] + gain @ self._mean_terms, found[1 : 1 + count], gain)

    def omitted_terms(self) -> Floats:
        """The effect without the terms; then its bias for each unit of their coefficients."""
        slopes, count = _slopes(self._net), len(self._mean_terms)
        return np.concatenate([slopes[-1:], slopes[:count], slopes[count:-1] - self._mean_terms])


def _net(gram: Floats, controls: list[int], rest: list[int]) -> Floats:
    """The cross-products of some columns, net of others."""
    order = controls + rest
    return partial_out_leading(gram[order][:, order], len(rest))


def _slopes(residualized: Floats) -> Floats:
    """Each later column's slope on the first; NaN if nothing is left of that."""
    return residualized[0, 1:] / (residualized[0, 0] if residualized[0, 0] >= VANISHED else np.nan)


def _coefficients(residualized: Floats, count: int) -> Floats:
    """The last column's coefficients on the first ``count``; NaN if those are collinear."""
    if np.linalg.eigvalsh(residualized[:count, :count])[0] < VANISHED:
        return np.full(count, np.nan)
    return np.linalg.solve(residualized[:count, :count], residualized[:count, -1])

"""The adjusted estimator: take the controls and fixed effects out of Y before multiplying.

What they add to Y stays in Y·Tj. That is noise, and it is bias if they also predict being known.
Regress Y on them, Ta, Tb and the instruments. With R for Y less their fitted part, e for the
residual, and h for a row's leverage on the controls and fixed effects alone,

    Pj = R·Tj + (Tj − cj)·e·h/(1 − h),   where   cj = Σ w z̃j² Tj / Σ w z̃j²,

takes the place of Y·Tj. The second term undoes a row's part in fitting its own fixed effect.
"""

from functools import partial, reduce

import numpy as np

from mrlate._typing import Floats
from mrlate.iv._data import IVBlock
from mrlate.late._first_stage import LateFirstStage
from mrlate.linear._matrices import dots, times, weighted
from mrlate.linear._residualize import Residualized, Residualizer, Values

# Unknown rows mix the treated and the untreated, and at full weight would leak the treatment's
# effect into the slopes. At this one they only stand in where a group has no other known row.
UNKNOWN_WEIGHT = 1e-3
_ROWS_PER_CONTROL = 20_000  # With more than this, the controls' leverage is nothing.


class Adjustment:
    """The regression that adjusts the outcome, and the `products` that follow from it."""

    def __init__(self, first_stage: LateFirstStage) -> None:
        rows, columns = first_stage.rows, first_stage.columns
        weights = rows.cached(_step_weights)
        residualizer = Residualizer(rows, first_stage.controls, weights, first=columns)
        regression = OutcomeRegression(first_stage, residualizer.residualize(columns))
        one_less_leverage = _one_less_leverage(first_stage, residualizer)
        self._parts = rows.cached(partial(_outcome_and_correction, regression, one_less_leverage))

        def squares(block: IVBlock) -> Floats:
            fitted_squares = weighted(np.square(first_stage.fitted(block)), block.weights)
            return dots(fitted_squares, block.indicators)

        self._ca, self._cb = rows.total(squares) / np.diag(first_stage.fitted_gram)

    def products(self, block: IVBlock) -> dict[str, Floats]:
        """Pa and Pb, each (n,)."""
        outcome, correction = self._parts(block)
        return {
            "y_ta": outcome * block.ta - self._ca * correction,
            "y_tb": outcome * block.tb - self._cb * correction,
        }

    def removed(self, block: IVBlock) -> Floats:
        """What is taken out of Y, (n,)."""
        return block.y - self._parts(block)[0]


class OutcomeRegression:
    """Y on the controls, the fixed effects, Ta, Tb and the instruments. R = residual + explained.

    Parameters
    ----------
    residualized : Residualized
        The first stage's columns, under the weights of this regression.

    Attributes
    ----------
    residual : callable
        Gives a block's e, (n,).
    """

    def __init__(self, first_stage: LateFirstStage, residualized: Residualized) -> None:
        self._on_ta, self._on_tb, *on_z = residualized.ols("y", ("ta", "tb", "z"))[:, 0]
        self._z, self._on_z = first_stage.z, np.array(on_z)[:, None]
        slopes = residualized.vector(ta=self._on_ta, tb=self._on_tb, z=on_z)
        self._level = slopes @ residualized.means
        self.residual = residualized.combination(residualized.vector(y=1) - slopes)

    def explained(self, block: IVBlock) -> Floats:
        """What Ta, Tb and the instruments explain, less its mean, (n,)."""
        by_indicators = self._on_ta * block.ta + self._on_tb * block.tb - self._level
        return by_indicators + times(self._z(block), self._on_z)[:, 0]


def _outcome_and_correction(
    regression: OutcomeRegression, one_less_leverage: Values, block: IVBlock
) -> tuple[Floats, Floats]:
    """R + e·h/(1 − h), and its second term, which is nothing for a row with h = 1."""
    residual, free = regression.residual(block), one_less_leverage(block)
    correction = residual * (1 / np.where(free > 1e-9, free, 1) - 1)
    return residual + regression.explained(block) + correction, correction


def _step_weights(block: IVBlock) -> Floats:
    weights = (UNKNOWN_WEIGHT + (1 - UNKNOWN_WEIGHT) * block.known) * block.w
    return weights if block.has_y is None else weights * block.has_y


def _one_less_leverage(first_stage: LateFirstStage, residualizer: Residualizer[IVBlock]) -> Values:
    """1 − h, (n,). With several fixed effects, it is built from each one's own leverage."""
    n_effects, controls = len(first_stage.design.fixed_effects), first_stage.controls
    controls_count = first_stage.design.nobs < _ROWS_PER_CONTROL * residualizer.rank
    of_controls = residualizer
    if controls_count and n_effects > 1:  # The controls then count as one more of them.
        of_controls = Residualizer(
            first_stage.rows,
            lambda block: controls(block)[:, residualizer.kept],
            residualizer.weights_of,
            fixed_effects=[],
        )

    def of_block(block: IVBlock) -> Floats:
        weights = residualizer.weights_of(block)
        assert weights is not None
        overall = 1 - weights / residualizer.total_weight
        by_controls = of_controls.leverage(block) if controls_count else 0.0
        left = [1 - each for each in residualizer.absorber.leverages(block, weights)] or [overall]
        if n_effects <= 1:
            return left[0] - by_controls
        if controls_count:
            left.append(overall - by_controls)
        product = reduce(np.multiply, left) / overall ** (len(left) - 1)
        # Nested effects, or workers and firms, overlap far more than the product allows for.
        return np.maximum(product, reduce(np.minimum, left) / 2)

    return of_block

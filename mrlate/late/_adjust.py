"""The adjusted estimator: take the controls and effects out of the outcome before multiplying.

What they add to Y stays in Y·Tj. That is noise, and it is bias if they also predict being known.
With R for Y less their fitted part, e for that regression's residual and h for its leverage,

    Pj = R·Tj + (Tj − cj)·e·h/(1 − h),   where   cj = Σ w z̃j² Tj / Σ w z̃j²,

takes the place of Y·Tj. The second term undoes a row's part in fitting its own group's effect.
"""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from mrlate._typing import Floats
from mrlate.late._stage import Column, Part, Stage
from mrlate.linear._matrices import dots, times, weighted
from mrlate.linear._residualize import Residualized, Residualizer

# Unknown rows mix the treated and the untreated, and at full weight would leak the effect into
# the slopes. At this one they only stand in where a group has no other known row.
UNKNOWN_WEIGHT = 1e-3
_ROWS_PER_CONTROL = 20_000  # With more than this, the controls' leverage is nothing.


class Adjustment:
    """The regression that adjusts the outcome, and the `products` that follow from it."""

    def __init__(self, stage: Stage) -> None:
        residualizer = Residualizer(stage.rows, stage.controls, stage.rows.kept(_step_weights))
        regression = OutcomeRegression(stage, residualizer.residualize(stage.columns))
        self._parts = stage.rows.kept(
            partial(_outcome_and_own_part, regression, _one_less_leverage(stage, residualizer))
        )

        def squares(block: Part) -> Floats:
            return dots(weighted(np.square(stage.fitted(block)), block.weights), block.marks)

        self._ca, self._cb = stage.rows.total(squares) / np.diag(stage.fitted_products)

    def products(self, block: Part) -> dict[str, Floats]:
        """Pa and Pb."""
        outcome, own = self._parts(block)
        return {
            "y_ta": outcome * block.ta - self._ca * own,
            "y_tb": outcome * block.tb - self._cb * own,
        }

    def removed(self, block: Part) -> Floats:
        """What is taken out of Y."""
        return block.y - self._parts(block)[0]


class OutcomeRegression:
    """Y on the controls, the effects, Ta, Tb and the instruments. R is its two parts' sum.

    Parameters
    ----------
    residualized : Residualized
        The stage's columns, under the weights of this regression.
    """

    def __init__(self, stage: Stage, residualized: Residualized) -> None:
        slopes = np.insert(residualized.ols("y", "ta", "tb", "z"), residualized.at["y"].start, 0)
        self._stage, self._slopes, self._level = stage, slopes, slopes @ residualized.means
        self.error = residualized.combination(
            np.eye(len(slopes))[residualized.at["y"].start] - slopes
        )

    def explained(self, block: Part) -> Floats:
        """What Ta, Tb and the instruments explain, less its mean."""
        treated, untreated, _, *slopes = self._slopes
        marks = treated * block.ta + untreated * block.tb - self._level
        return marks + times(self._stage.z(block), np.array(slopes)[:, None])[:, 0]


def _outcome_and_own_part(
    regression: OutcomeRegression, one_less_leverage: Column, block: Part
) -> tuple[Floats, Floats]:
    """R + e·h/(1 − h), and its second term, which is nothing for a row with h = 1."""
    error, free = regression.error(block), one_less_leverage(block)
    own = error * (1 / np.where(free > 1e-9, free, 1) - 1)
    return error + regression.explained(block) + own, own


def _step_weights(block: Part) -> Floats:
    weights = (UNKNOWN_WEIGHT + (1 - UNKNOWN_WEIGHT) * block.known) * block.w
    return weights if block.has_y is None else weights * block.has_y


def _one_less_leverage(stage: Stage, residualizer: Residualizer[Part]) -> Column:
    """1 − h: exact with one effect or none, and otherwise built from each one's own leverage."""
    fixed_effects, total = len(stage.design.fixed_effects), residualizer.absorber.weight
    controls: Callable[[Part], Floats | float] = lambda block: 0.0  # noqa: E731
    if counted := stage.design.nobs < _ROWS_PER_CONTROL * residualizer.rank:
        among = residualizer
        if fixed_effects > 1:  # The controls then count as one more effect.
            among = Residualizer(
                stage.rows,
                lambda b: stage.controls(b)[:, residualizer.kept],
                residualizer.weigh,
                [],
            )
        controls = among.leverage

    def of(block: Part) -> Floats:
        weights = residualizer.weigh(block)
        assert weights is not None
        overall = 1 - weights / total
        shares = [1 - own for own in residualizer.absorber.leverages(block, weights)] or [overall]
        if fixed_effects <= 1:
            return shares[0] - controls(block)
        if counted:
            shares.append(overall - controls(block))
        product = reduce(np.multiply, shares) / overall ** (len(shares) - 1)
        # Nested effects, or workers and firms, overlap far more than the product allows for.
        return np.maximum(product, reduce(np.minimum, shares) / 2)

    return of

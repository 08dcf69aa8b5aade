"""The adjusted estimator: take the controls and effects out of the outcome before multiplying.

What they add to Y stays in Y·Tj. That is noise, and it is bias if they also predict being known.
With R for Y less their fitted part, e for that regression's residual and h for its leverage,

    Pj = R·Tj + (Tj − cj)·e·h/(1 − h),   where   cj = Σ w z̃j² Tj / Σ w z̃j²,

takes the place of Y·Tj. The second term undoes a row's part in fitting its own group's effect.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from mrlate._typing import Floats
from mrlate.late._equations import Products
from mrlate.late._stage import Column, Part, Stage
from mrlate.linear._matrices import weighted
from mrlate.linear._net import Net, Netting

# Unknown rows mix the treated and the untreated, and at full weight would leak the effect into
# the slopes. At this one they only stand in where a group has no other known row.
UNKNOWN_WEIGHT = 1e-3
_ROWS_PER_CONTROL = 20_000  # With more than this, the controls' leverage is nothing.


def adjusted_products(stage: Stage) -> Products:
    """Pa and Pb."""
    weights = stage.rows.kept(_step_weights)
    netting = Netting(stage.rows, stage.controls, weights)
    regression = OutcomeRegression(stage, netting)
    free = _one_less_leverage(stage, netting)
    squares = stage.rows.total(
        lambda b: np.einsum("nj,nj->j", weighted(stage.fitted(b) ** 2, b.weights), b.marks)
    )
    centres = squares / np.diag(stage.fitted_products)

    def of(block: Part) -> dict[str, Floats]:
        error, rest = regression.error(block), free(block)
        remainder = error + regression.explained(block)
        own = error * (1 / np.where(rest > 1e-9, rest, 1) - 1)  # Nothing for a row with h = 1.
        both = remainder + own
        return {
            "y_ta": both * block.ta - centres[0] * own,
            "y_tb": both * block.tb - centres[1] * own,
        }

    return stage.rows.kept(of)


class OutcomeRegression:
    """Y on the controls, the effects, Ta, Tb and the instruments. R is its two parts' sum."""

    def __init__(self, stage: Stage, netting: Netting[Part]) -> None:
        self._stage = stage
        self._net: Net = stage.outcome
        if netting is not stage.netting:
            self._net = netting.net(lambda b: {**self._regressors(b), "y": b.y})
        self._slopes = self._net.ols("y", "ta", "tb", "z")[:, 0]
        self.error = self._net.combination(np.append(-self._slopes, 1))

    def explained(self, block: Part) -> Floats:
        """What Ta, Tb and the instruments explain, less its mean."""
        (treated, untreated), slopes = self._slopes[:2], self._slopes[2:]
        level = self._slopes @ self._net.means[:-1]
        return self._stage.z(block) @ slopes + (treated * block.ta + untreated * block.tb - level)

    def _regressors(self, block: Part) -> dict[str, Floats]:
        return {"ta": block.ta, "tb": block.tb, "z": self._stage.z(block)}


def _step_weights(block: Part) -> Floats:
    weights = (UNKNOWN_WEIGHT + (1 - UNKNOWN_WEIGHT) * block.known) * block.w
    return weights if block.has_y is None else weights * block.has_y


def _one_less_leverage(stage: Stage, netting: Netting[Part]) -> Column:
    """1 − h: exact with one effect or none, and otherwise built from each one's own leverage."""
    effects, total = len(stage.design.effects), netting.absorber.weight
    controls: Callable[[Part], Floats | float] = lambda block: 0.0  # noqa: E731
    if counted := stage.design.nobs < _ROWS_PER_CONTROL * netting.rank:
        among = netting
        if effects > 1:  # The controls then count as one more effect.
            among = Netting(
                stage.rows, lambda b: stage.controls(b)[:, netting.kept], netting.weigh, []
            )
        controls = among.leverage

    def of(block: Part) -> Floats:
        weights = netting.weigh(block)
        assert weights is not None
        overall = 1 - weights / total
        shares = [1 - own for own in netting.absorber.leverages(block, weights)] or [overall]
        if effects <= 1:
            return shares[0] - controls(block)
        if counted:
            shares.append(overall - controls(block))
        product = reduce(np.multiply, shares) / overall ** (len(shares) - 1)
        # Nested effects, or workers and firms, overlap far more than the product allows for.
        return np.maximum(product, reduce(np.minimum, shares) / 2)

    return of

"""MR-LATE, as in Calvi, Lewbel and Tommasi (2022).

Ta indicates the rows that are surely treated, and Tb those that are surely untreated. With the
instruments Z and the controls, run two IV regressions:

    Y·Ta on Ta,   whose coefficient λa is the compliers' mean outcome if treated,
    Y·Tb on Tb,   whose coefficient λb is their mean outcome if untreated.

The effect is ρ = λa − λb. Both equations are one system, so ρ's error has their covariance in it.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial, reduce
from operator import attrgetter

import numpy as np

from mrlate._typing import Floats, Mask
from mrlate.data import _rank
from mrlate.iv._augmented import about_a_blank_arm
from mrlate.iv._bounds import FilledIn
from mrlate.iv._first_stage import FirstStage, IVBlock, IVData, known_weights
from mrlate.iv._two_stage import REDUCED_FORM
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._matrices import dots, side_by_side, times, weighted
from mrlate.linear._rank import pseudo_inverse
from mrlate.linear._residualize import Residualized, Residualizer, Values, given_weights

# The two first stages.
#
# In shapes, here and in all of this package, n is a block's rows and L the number of instruments.


class LateFirstStage(FirstStage):
    """The regressions of Ta and of Tb on the instruments, whose fitted values are z̃a and z̃b.

    The diagonal of ``fitted_gram`` is Sa and Sb, which are Σ w z̃j Tj.

    Parameters
    ----------
    controls, modifiers : callable, optional
        Columns to use in the place of the design's own.
    """

    def __init__(
        self, data: IVData, controls: Values | None = None, modifiers: Values | None = None
    ) -> None:
        names = data.design.treatment.names
        labels = names[0], names[-1]
        super().__init__(data, {"ta": attrgetter("ta"), "tb": attrgetter("tb")}, labels, controls)
        self.modifiers = modifiers or attrgetter("modifiers")
        self.interacted = bool(modifiers or self.design.modifiers)

    @property
    def contrast(self) -> Floats:
        """The instruments' coefficients for Ta − Tb, (L,)."""
        return self.coefficients @ [1, -1]

    @property
    def has_controls(self) -> bool:
        """Whether there are controls or fixed effects to adjust for."""
        return bool(self.residualizer.rank or self.design.fixed_effects)

    @property
    def indicator_means(self) -> Floats:
        """The means of Ta and Tb, (2,)."""
        return self.residualized.means[self.residualized.positions(self.endog)]

    @cached_property
    def filled_in(self) -> FilledIn:
        """The ways to fill in the treatment, with z̃ from the instruments' fit to Ta − Tb."""
        return FilledIn(self, self.contrast)

    @cached_property
    def counts_by_arm(self) -> Floats:
        """The treated, the untreated and the unknown, (1 + arms, 3). The first row is everyone.

        The arms are where every instrument is lowest, and where each is highest. A leave-out
        instrument's ends pick rows by their own treatment, so its arms are the judges.
        """

        def states(block: IVBlock) -> tuple[Mask, ...]:
            unknown = ~block.known if block.has_y is None else ~block.known & block.has_y
            return block.ta, block.tb, unknown

        if self.design.judges:
            by_row = self.rows.stacked(lambda block: side_by_side(states(block), len(block)))
            by_judge = (judges.sums(by_row) for judges in self.design.judges)
            return np.vstack([by_row.sum(axis=0), *by_judge]).astype(int)
        low, high, _ = self.z_range

        def counts(block: IVBlock) -> Floats:
            z, found = self.z(block), states(block)
            arms = [np.ones(len(block), dtype=bool), (z == low).all(axis=1), *(z == high).T]
            return np.array([[np.count_nonzero(arm & state) for state in found] for arm in arms])

        return self.rows.total(counts)

    @property
    def blank_arm(self) -> str:
        """What to say if both first stages have one sign because an arm has no known row."""
        if self.fitted_gram[0, 1] <= 0:
            return ""
        treated, untreated, unknown = self.counts_by_arm[1:].T
        if not ((treated + untreated == 0) & (unknown >= 10)).any():
            return ""
        return about_a_blank_arm(self.design)

    def _require_endog_left(self, endog: Mapping[str, Values], labels: Sequence[str]) -> None:
        self.data.require_both_sides()
        super()._require_endog_left(endog, labels)


# The paper's two equations.

# What stands on the left of the two equations: ``y_ta`` and ``y_tb``, each (n, outcomes).
Products = Callable[[IVBlock], dict[str, Floats]]

TREATED = Equation(outcome="y_ta", regressors="ta", instruments="z")
UNTREATED = Equation(outcome="y_tb", regressors="tb", instruments="z")


def outcome(block: IVBlock) -> Floats:
    """Y less its mean, (n, 1). The estimator adds that mean back to λa and λb."""
    return block.y[:, None]


def products(outcomes: Values = outcome) -> Products:
    """Y·Ta and Y·Tb for each outcome. They are formed before anything is partialled out."""

    def of_block(block: IVBlock) -> dict[str, Floats]:
        y = outcomes(block)
        return {"y_ta": y * block.ta[:, None], "y_tb": y * block.tb[:, None]}

    return of_block


class Equations(LinearSystem):
    """The two equations for each outcome, both first stages and the reduced form.

    There is one outcome or, if it is adjusted, two: the adjusted one and then the plain one.

    Attributes
    ----------
    treated, untreated, treatment_effects : (outcomes × width, c) array
        The combinations of the system's c coefficients that are λa, λb and ρ.
    """

    _pair = TREATED, UNTREATED

    def __init__(self, first_stage: LateFirstStage, products: Products) -> None:
        self.first_stage = first_stage
        super().__init__(
            self._columns(products), [*self._pair, *first_stage.equations, REDUCED_FORM]
        )
        where = " for some values of the terms in interact=" if first_stage.interacted else ""
        treatment = first_stage.design.treatment.names[0]
        _rank.require_first_stage(self.values, first_stage.instruments, treatment, where)
        self.treated, self.untreated = (self[equation] for equation in self._pair)
        self.treatment_effects = self.treated - self.untreated

    @property
    def width(self) -> int:
        """The number of effects for each outcome: one, unless it has slopes."""
        return len(self.positions[0].regressors)

    @cached_property
    def directions(self) -> Floats:
        """Both equations take the instruments' fit to Ta − Tb, which is nearly each one's own."""
        (_, ta, z), (_, tb, _) = self.positions[:2]
        gram, scale = self.residualized.gram, self.scale[z][:, None]
        moved = (gram[np.ix_(z, ta)] - gram[np.ix_(z, tb)]) / scale
        fit = pseudo_inverse(gram[np.ix_(z, z)] / scale / scale.T) @ moved
        directions, of_one = self.fitted_instruments.copy(), len(self.treated)
        contrast = np.tile(fit @ np.linalg.pinv(fit.T @ moved) / scale, of_one // self.width)
        directions[z, : 2 * of_one] = np.hstack([contrast, -contrast])
        return directions

    def _columns(self, products: Products) -> Residualized:
        return self.first_stage.residualized.joined(products)


# The adjusted estimator: take the controls and fixed effects out of Y before multiplying.
#
# What they add to Y stays in Y·Tj. That is noise, and it is bias if they also predict being known.
# Regress Y on them, Ta, Tb and the instruments. With R for Y less their fitted part, e for the
# residual, and h for a row's leverage on the controls and fixed effects alone,
#
#     Pj = R·Tj + (Tj − cj)·e·h/(1 − h),   where   cj = Σ w z̃j² Tj / Σ w z̃j²,
#
# takes the place of Y·Tj. The second term undoes a row's part in fitting its own fixed effect.

# Unknown rows mix the treated and the untreated, and at full weight would leak the treatment's
# effect into the slopes. At this one they only stand in where a group has no other known row.
UNKNOWN_WEIGHT = 1e-3
_ROWS_PER_CONTROL = 20_000  # With more than this, the controls' leverage is nothing.
_OVERLAP = 0.05  # Levels for each row, beyond the largest effect's, below which h is all but exact.


class Adjustment:
    """The regression that adjusts the outcome, and the `products` that follow from it."""

    def __init__(self, first_stage: LateFirstStage) -> None:
        rows = first_stage.rows
        everyone = given_weights if first_stage.data.has_every_outcome else _weights_with_outcome
        shares = {known_weights: 1 - UNKNOWN_WEIGHT, everyone: UNKNOWN_WEIGHT}
        residualized = first_stage.reweighted(shares)
        self._regression = regression = OutcomeRegression(first_stage, residualized)
        self._free = free = _one_less_leverage(first_stage, residualized.residualizer)
        self._parts = rows.cached(partial(_outcome_and_correction, regression, free), lasts=True)
        self._first_stage, self._residualized = first_stage, residualized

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

    def add_error_to(self, system: LinearSystem) -> None:
        """Let a system that begins with the `products` allow for the error in the regression.

        Pa and Pb hardly depend on the slopes of Ta, Tb and the instruments if h is exact. With two
        effects of small groups it is not, and that error adds a tenth or more to the effect's.
        """
        first_stage, residualized = self._first_stage, self._residualized
        *smaller, _ = sorted([0, *(effect.width for effect in first_stage.design.fixed_effects)])
        if sum(smaller) < _OVERLAP * first_stage.design.nobs:
            return
        names, residual, free = ("ta", "tb", "z"), self._regression.residual, self._free
        net_of, weights_of = residualized.columns(names), residualized.residualizer.weights_of
        fitted_instruments = system.residualized.combinations(system.fitted_instruments)
        means, constants = residualized.means[residualized.positions(names)], (self._ca, self._cb)

        def derivatives(block: IVBlock) -> Floats:
            """Of each side's products with the fitted instruments, in the slopes: (2, m, c)."""
            net, fitted = net_of(block), weighted(fitted_instruments(block), block.weights)
            explained = side_by_side([block.indicators, first_stage.z(block)], len(block)) - net
            corrections = weighted(net, _inflation(free(block)))
            sides = zip(np.hsplit(block.indicators, 2), constants, strict=True)
            return np.array(
                [((explained - means) * t - (t - c) * corrections).T @ fitted for t, c in sides]
            )

        def scores(block: IVBlock) -> Floats:
            return weighted(weighted(net_of(block), residual(block)), weights_of(block))

        positions = [system.residualized.at[name][0] for name in ("y_ta", "y_tb")]
        moved = first_stage.rows.total(derivatives) * system.residuals[positions, None]
        system.estimated = scores, residualized.inverse(names) @ moved.sum(axis=0)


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
    """R + e·h/(1 − h), and its second term."""
    residual = regression.residual(block)
    correction = residual * _inflation(one_less_leverage(block))
    return residual + regression.explained(block) + correction, correction


def _inflation(one_less_leverage: Floats) -> Floats:
    """h/(1 − h), or nothing for a row with h = 1."""
    return 1 / np.where(one_less_leverage > 1e-9, one_less_leverage, 1) - 1


def _weights_with_outcome(block: IVBlock) -> Floats:
    return block.w * np.asarray(block.has_y)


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

"""Checks of what predicts whose treatment is known, and what all of the checks share."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from mrlate._typing import Floats, Mask
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.inference._covariance import BlockInfluence, CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.iv._first_stage import IVBlock, are_small
from mrlate.late._equations import Equations, LateFirstStage
from mrlate.late._estimator import LateEstimator, LateFit
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._matrices import RankFinder, side_by_side
from mrlate.linear._residualize import Residualized, Residualizer, Values
from mrlate.report import _tables

# What the checks share: the comparison of two estimates, and the advice when MR-LATE fails.

LEVEL = 0.01


class Rival(NamedTuple):
    """An estimate of the effect: a combination (1, c) of a system's coefficients."""

    system: LinearSystem
    combination: Floats

    @classmethod
    def of(cls, equations: Equations) -> "Rival":
        """The average effect in MR-LATE's equations."""
        return cls(equations, equations.treatment_effects[:1])

    @property
    def value(self) -> float:
        """The estimate."""
        return float(Estimate(self.system.values).combined(self.combination).values[0])

    def differs(
        self, other: "Rival", cov_estimator: CovarianceEstimator, level: float = LEVEL
    ) -> bool:
        """Whether the two differ significantly, and by over half of this one's standard error."""
        mine, theirs = (each.system.influence(each.combination) for each in (self, other))

        def influence(block: IVBlock) -> Floats:
            of_mine = mine(block)
            return side_by_side([of_mine, of_mine - theirs(block)], len(block))

        difference, residualizer = self.value - other.value, self.system.residualized.residualizer
        by_block = BlockInfluence(residualizer.rows, influence)
        values = np.array([self.value, difference])
        both = cov_estimator.estimate(values, n_params=residualizer.rank + 2, influence=by_block)
        return bool(both.pvalues[1] < level and abs(difference) > both.std_errors[0] / 2)


def other_estimators(first_stage: LateFirstStage) -> str:
    """What to run if being known may depend on more than the treatment."""
    where = "" if first_stage.design.in_memory else ", on rows that fit in memory"
    bounds = "the exclusion bounds, bounds(misreporting=False)"
    fallback = bounds if first_stage.data.has_every_outcome else "reduced_form"
    return (
        f"Use ImputedIV with its sensitivity(){where}, or report {fallback}. IV on the complete "
        "cases, in alternatives(), is valid if neither the treatment nor the outcome affects who "
        "is known."
    )


def if_answers_are_wrong(first_stage: LateFirstStage) -> str:
    """What to report then. The bounds for it need one binary instrument."""
    is_plain = first_stage.data.has_every_outcome and not first_stage.interacted
    has_bounds = is_plain and first_stage.z_range.is_binary.tolist() == [True]
    what = "the misreporting bounds, bounds()" if has_bounds else "reduced_form"
    return f"If some answers may be wrong, report {what}."


# The controls, large groups, small groups, or time.

_PERCENTILES = np.arange(1, 100) / 100
_SCREEN = 0.05  # A p-value.


def combined_instrument(first_stage: LateFirstStage) -> Values:
    """One residualized instrument (n,): the only one, on a scale from 0 to 1, or else z̃a − z̃b."""
    weights = first_stage.contrast
    if len(weights) == 1:
        weights = 1 / (first_stage.z_range.high - first_stage.z_range.low)
    return first_stage.combined(weights)


def largest_first_stage(first_stage: LateFirstStage) -> float:
    """The most that `combined_instrument` can move the true treatment."""
    is_binary = len(first_stage.instruments) == 1 and first_stage.z_range.is_binary[0]
    return 1.0 if is_binary else np.inf


def effect_score(first_stage: LateFirstStage) -> Values:
    """z̃a·Ta/Sa − z̃b·Tb/Sb with Ta and Tb centred, (n,): what the effect multiplies Y by.

    If being known depends on the treatment alone, nothing observed predicts it.
    """
    (mean_a, mean_b), (s_a, s_b) = first_stage.indicator_means, np.diag(first_stage.fitted_gram)

    def of_block(block: IVBlock) -> Floats:
        z_a, z_b = first_stage.fitted(block).T
        return (block.ta - mean_a) * z_a / s_a - (block.tb - mean_b) * z_b / s_b

    return of_block


def strata(first_stage: LateFirstStage) -> list[Callable[[IVBlock], Mask]]:
    """Fifths of what the controls' ranks and the large groups say of being known, if anything.

    Ranks are costly, so the controls as they are must first give some sign of it.
    """
    rows, score = first_stage.rows, effect_score(first_stage)
    large = _large_groups(first_stage)
    if not (first_stage.residualizer.rank or large):
        return []

    @rows.cached
    def response(block: IVBlock) -> Floats:
        return side_by_side([block.known, score(block)], len(block))

    def outcomes(block: IVBlock) -> dict[str, Floats]:
        return {"response": response(block)}

    def best_fit(residualizer: Residualizer[IVBlock]) -> tuple[Residualized, int, float]:
        """Both regressions, which of them explains more, and its p-value."""
        residualized = residualizer.residualize(outcomes)
        total = residualized.spreads**2
        left = residualized.gram.diagonal() / np.where(total > 0, total, np.inf) + (total <= 0)
        best = int(left.argmin())
        return residualized, best, _significance(first_stage, residualizer, large, left[best])

    linear = first_stage.residualizer
    if rows.weighted or len(large) < len(rows.fixed_effects):
        linear = Residualizer(rows, first_stage.controls, _equal_weights, large, first=outcomes)
    if not best_fit(linear)[2] < _SCREEN:
        return []
    residualized, best, pvalue = best_fit(linear.with_controls(_ranks(first_stage), first=outcomes))
    if not pvalue < LEVEL:
        return []
    unit = 1e7 * np.sqrt(rows.nobs) / residualized.spreads[best]

    @rows.cached
    def fitted(block: IVBlock) -> Floats:
        """Rounded, so that ties stay ties."""
        return np.rint(unit * (response(block) - residualized.values(block))[:, best])

    edges = np.unique(rows.quantiles([fitted], np.arange(1, 6) / 5)[0])
    return [partial(_in_stratum, fitted, edges, number) for number in range(len(edges))]


def _ranks(first_stage: LateFirstStage) -> Values:
    """What gives each control's percentile, (n, rank)."""
    kept = np.flatnonzero(first_stage.residualizer.kept).tolist()
    controls = [partial(_control, first_stage, number) for number in kept]
    finders = [
        RankFinder(np.unique(each)) for each in first_stage.rows.quantiles(controls, _PERCENTILES)
    ]

    @first_stage.rows.cached
    def compact(block: IVBlock) -> list[np.ndarray]:
        return [find(control(block)) for find, control in zip(finders, controls, strict=True)]

    return lambda block: side_by_side(compact(block), len(block))


def small_groups_that_predict(first_stage: LateFirstStage) -> list[str]:
    """The effects with small groups in which the other rows' outcomes predict being known."""
    score, inverses = effect_score(first_stage), 1 / implied_rates(first_stage)

    def sums(number: int, block: IVBlock) -> tuple[Floats, ...]:
        scores = side_by_side([block.indicators @ inverses - 1, score(block)], len(block))
        y = block.y[:, None]
        groups = block.fixed_effects[number].groups
        return tuple(map(groups.sums, (scores, y, scores * y, np.ones_like(y))))

    found = []
    for number in sorted(
        {*range(len(first_stage.rows.fixed_effects))} - {*_large_groups(first_stage)}
    ):
        scores, outcomes, products, sizes = first_stage.rows.total(partial(sums, number))
        terms = (scores * outcomes - products) / np.maximum(sizes - 1, 1)
        squares = terms.sum(axis=0) ** 2 / np.maximum((terms**2).sum(axis=0), 1e-300)
        if special.chdtrc(1, squares.max()) < LEVEL:
            found.append(first_stage.design.fixed_effects[number].groups.name)
    return found


def implied_rates(first_stage: LateFirstStage) -> Floats:
    """The rates (pa, pb) at which the treated and the untreated are known, if nothing else counts.

    K = Ta/pa + Tb/pb then has a mean of 1, whatever the instrument, the controls and the effects.
    """
    inverses = [1, -1] / (first_stage.fitted_gram @ [1, -1])
    return (inverses @ first_stage.indicator_means) / inverses


def trends(first_stage: LateFirstStage, fit: LateFit) -> WarningText | None:
    """If take-up by group times response by period, or the reverse, passes for a first stage.

    That is the product of what the controls and effects fit of Tj and of K. A random instrument
    is unrelated to it. It counts if it is over 5% of the first stage, and over its standard error.
    """
    if not (k_is_predicted(first_stage) and instrument_is_predicted(first_stage)):
        return None
    residualized, inverses = first_stage.residualized, 1 / implied_rates(first_stage)
    left = residualized.columns(first_stage.endog)
    means = (
        first_stage.indicator_means
        - residualized.means[residualized.at["z"]] @ first_stage.coefficients
    )

    def sums(block: IVBlock) -> Floats:
        of_z = (first_stage.z(block) - first_stage.z_tilde(block)) @ first_stage.coefficients
        fitted = block.indicators - left(block) - of_z - means
        return (block.w * (fitted @ inverses)) @ (fitted * first_stage.fitted(block))

    shares = np.abs(first_stage.rows.total(sums)) / first_stage.fitted_gram.diagonal()
    precisions = np.nan_to_num([stage.wald()[0] for stage in fit.first_stages], nan=np.inf)
    if not ((shares > 0.05) & (shares**2 * precisions > 1)).any():
        return None
    text = (
        "The share whose treatment is known varies between groups or periods, and so does take-up. "
        f"Together they make up {shares.max():.0%} of a first stage, which breaks the parallel "
        "trends that a difference in differences needs, and biases the estimate. "
        f"{other_estimators(first_stage)}"
    )
    return WarningText("response-trends", AssumptionWarning, text)


def effect_varies(
    estimator: LateEstimator, cov_estimator: CovarianceEstimator
) -> WarningText | None:
    """If dividing each known row by its predicted K, as for its chance, changes the estimate."""
    first_stage = estimator.first_stage
    if first_stage.interacted or not k_is_predicted(first_stage):
        return None
    inverses, large = 1 / implied_rates(first_stage), _large_groups(first_stage)
    residualizer = Residualizer(first_stage.rows, first_stage.controls, fixed_effects=large)
    unpredicted = residualizer.residualize(lambda block: {"k": block.indicators @ inverses})

    def divided(block: IVBlock) -> dict[str, Floats]:
        predicted = np.maximum(block.indicators @ inverses - unpredicted.values(block)[:, 0], 0.2)
        columns = {**estimator.adjustment.products(block), "ta_k": block.ta, "tb_k": block.tb}
        return {name: column / predicted for name, column in columns.items()}

    equations = [Equation("y_ta", "ta_k", "z"), Equation("y_tb", "tb_k", "z")]
    system = LinearSystem(first_stage.residualized.joined(divided), equations)
    reweighted, adjusted = Rival(system, np.array([[1.0, -1]])), Rival.of(estimator.adjusted_system)
    if not adjusted.differs(reweighted, cov_estimator, level=0.001):
        return None
    text = (
        "The controls or effects predict whose treatment is known, and the effect varies with the "
        f"same things: weighting by the chance of being known moves the estimate from "
        f"{_tables.number(adjusted.value)} to {_tables.number(reweighted.value)}. "
        "MR-LATE gives too much weight to those "
        f"who answer. {other_estimators(first_stage)}"
    )
    return WarningText("effect-varies", AssumptionWarning, text)


def k_is_predicted(first_stage: LateFirstStage) -> bool:
    """Whether the controls and effects predict K, by an F test on sums that are at hand."""
    inverses, endog = 1 / implied_rates(first_stage), first_stage.endog
    squares = inverses**2 @ first_stage.indicator_means
    if first_stage.data.counts["both"]:
        both = first_stage.rows.total(lambda block: np.sum(block.w * (block.ta & block.tb)))
        squares += 2 * inverses.prod() * both / first_stage.residualizer.total_weight
    left = inverses @ first_stage.residualized.cross(endog, endog) @ inverses
    unexplained = left / first_stage.residualizer.total_weight / np.maximum(squares - 1, 1e-300)
    return _is_significant(first_stage, float(unexplained))


def instrument_is_predicted(first_stage: LateFirstStage) -> bool:
    """Whether the controls and effects predict the instrument, as they would not a random one."""
    rows, contrast, residualized = first_stage.rows, first_stage.contrast, first_stage.residualized

    def instrument(block: IVBlock) -> Floats:
        return first_stage.z(block) @ contrast

    if rows.weighted:
        mean = rows.total(lambda block: instrument(block).sum()) / rows.nobs
        residualizer = Residualizer(rows, first_stage.controls, _equal_weights)
        left = residualizer.residualize(lambda block: {"z": instrument(block)}).gram[0, 0]
    else:
        mean = residualized.means[residualized.at["z"]] @ contrast
        left = contrast @ first_stage.gram @ contrast
    total = rows.total(lambda block: np.sum((instrument(block) - mean) ** 2))
    return _is_significant(first_stage, left / total)


def _is_significant(first_stage: LateFirstStage, unexplained: float) -> bool:
    every = range(len(first_stage.design.fixed_effects))
    return _significance(first_stage, first_stage.residualizer, every, unexplained) < LEVEL


def _control(first_stage: LateFirstStage, number: int, block: IVBlock) -> Floats:
    return first_stage.controls(block)[:, number]


def _large_groups(first_stage: LateFirstStage) -> list[int]:
    """The numbers of the effects whose groups are not small."""
    design = first_stage.design
    effects = enumerate(design.fixed_effects)
    return [number for number, effect in effects if not are_small(effect.groups, design)]


def _equal_weights(block: IVBlock) -> None:
    """Unequal weights would spoil the F tests here, which only need to see a pattern."""


def _significance(
    first_stage: LateFirstStage,
    residualizer: Residualizer[IVBlock],
    fixed_effects: Iterable[int],
    unexplained: float,
) -> float:
    """The p-value of a regression's F, from the share of the variance that it leaves."""
    design = first_stage.design
    used = residualizer.rank + sum(design.fixed_effects[n].width - 1 for n in fixed_effects)
    left = design.nobs - 1 - used
    if min(used, left) <= 0:
        return 1.0
    return float(special.betainc(left / 2, used / 2, np.clip(unexplained, 0, 1)))


def _in_stratum(fitted: Values, edges: Floats, number: int, block: IVBlock) -> Mask:
    return edges.searchsorted(fitted(block)) == number

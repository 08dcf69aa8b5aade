"""A test for being known that depends on the outcome's own error.

Cut R, the outcome less its fitted controls and effects, into bins. For a bin's indicator B, let
ΔB be the instrument's coefficient, and ρ(B) the paper's estimate with B as the outcome. Under the
model ΔB = π·ρ(B) for every bin, with one π: the first stage of the true treatment. The left side
uses all rows and the right side the known ones, so they part if those are a selected few.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mrlate._typing import Floats, Integers, Mask
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.base._findings import HypothesisTest
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import tail_probability
from mrlate.iv._first_stage import IVBlock
from mrlate.late import _response
from mrlate.late._equations import LateFirstStage, OutcomeRegression
from mrlate.late._response import if_answers_are_wrong, other_estimators
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import dots
from mrlate.linear._residualize import Values

WARN_BELOW = 1e-3
_CAUSES = (
    "Being known depends on the outcome itself or on the instrument, or some answers are wrong."
)
_FIFTHS = np.arange(1, 5) / 5
_FEWEST_UNKNOWN = 10  # With none, both sides are the same.
_TA, _TB = np.array([0.0, 1, 0, 1]), np.array([0.0, 0, 1, 1])  # In the states Ta + 2·Tb.


class _Table(NamedTuple):
    """The instrument's coefficients (bins, 4 states), and their covariance in that order."""

    coefficients: Floats
    covariance: Floats
    n_unknown: int


class _Statistic(NamedTuple):
    stat: float
    df: int

    @property
    def pval(self) -> float:
        return float(special.chdtrc(self.df, self.stat))


class Specification:
    """The test, for one model. Its covariance is robust, or clustered as the fit's is."""

    def __init__(self, first_stage: LateFirstStage, cov_estimator: CovarianceEstimator) -> None:
        self.first_stage, self.rows = first_stage, first_stage.rows
        self.cov_estimator = cov_estimator

    def warning(self) -> WarningText | None:
        """If the test clearly fails. Strata only remove false alarms, so they can wait."""
        data = self.first_stage.data
        if not (data.has_every_outcome and data.n_unknown):
            return None
        if self._pooled is None or self._pooled.pval > 0.05 or not self.test.pval < WARN_BELOW:
            return None
        shown = f"{self.test.pval:.1g}" if self.test.pval > 1e-16 else "below 1e-16"
        text = f"The specification test fails (p {shown}), so the estimate is biased."
        return WarningText("specification-test", AssumptionWarning, f"{text} {self.test.advice}")

    def negative_share(self) -> WarningText | None:
        """If the instrument moves some outcomes' rows the wrong way (Kitagawa 2015)."""
        first_stage = self.first_stage
        if not (first_stage.data.has_every_outcome and self._moves_wrongly(self._pooled_table)):
            return None
        # The bins of a discrete outcome's R are steps in the controls, which an instrument that
        # depends on the controls can move by itself. The outcome's own bins must then agree.
        if _response.instrument_is_predicted(first_stage) and not self._moves_wrongly(
            self._table(_outcome)
        ):
            return None
        text = (
            "For some values of the outcome, the instrument moves the reported treatment the wrong "
            "way, so the estimate lies outside its own bounds. Some answers are wrong, or the "
            "instrument is not valid or changes who is known. "
        )
        advice = if_answers_are_wrong(self.first_stage)
        return WarningText("negative-share", AssumptionWarning, text + advice)

    def _moves_wrongly(self, table: _Table | None) -> bool:
        if table is None:
            return False
        moved = (table.coefficients * (_TA - _TB)).ravel()  # All should have their total's sign.
        squares = moved**2 / np.maximum(table.covariance.diagonal(), 1e-300)
        df = self.cov_estimator.for_checks.degrees_of_freedom(1)
        clear = tail_probability(squares, 1, df) < WARN_BELOW / 5
        return bool((clear & (moved / moved.sum() < -0.025)).any())

    @cached_property
    def test(self) -> HypothesisTest:
        """The test within strata of the probability of being known, or why there is none."""
        first_stage = self.first_stage
        null = "among compliers, being known is unrelated to the outcome's own error"
        report = partial(HypothesisTest, "Specification test", null)
        absent = partial(report, np.nan, np.nan)
        if not first_stage.data.n_unknown:
            return report(0.0, 1.0, 0, advice="There is nothing to test: no treatment is unknown.")
        if not first_stage.data.has_every_outcome:
            return absent(advice="The test does not apply: it needs every row's outcome.")
        names = _response.small_groups_that_predict(first_stage)
        if names:
            return absent(
                advice=f"The test does not apply: the small groups of {names[0]!r} predict being "
                "known, and it would then reject true models."
            )
        strata = _response.strata(first_stage)
        tables = (self._table(self._remainder, stratum) for stratum in strata)
        parts = [*map(self._statistic, tables)] if strata else [self._pooled]
        found = [part for part in parts if part is not None]
        if not found:
            return absent(
                advice="The test does not apply: there are too few unknown rows or clusters to "
                "give its moments a covariance."
            )
        total = _Statistic(sum(part.stat for part in found), sum(part.df for part in found))
        advice = "There is no evidence, at 5%, against the model."
        if total.pval < WARN_BELOW:
            advice = " ".join(
                [_CAUSES, other_estimators(first_stage), if_answers_are_wrong(first_stage)]
            )
        elif total.pval < 0.05:
            advice = (
                "This is weak evidence against the model. The test rejects too often where the "
                f"outcome takes few values, so it warns only below p = {WARN_BELOW:g}."
            )
        return report(total.stat, total.pval, total.df, advice=advice)

    @cached_property
    def _pooled(self) -> _Statistic | None:
        return self._statistic(self._pooled_table)

    @cached_property
    def _pooled_table(self) -> _Table | None:
        return self._table(self._remainder)

    @cached_property
    def _remainder(self) -> Values:
        """R (n,) with every row at its own weight, rounded so that ties stay ties."""
        regression = OutcomeRegression(self.first_stage, self.first_stage.residualized)
        columns = self.first_stage.residualized
        unit = (
            1e9 * np.sqrt(columns.residualizer.total_weight) / columns.spreads[columns.at["y"][0]]
        )

        def remainder(block: IVBlock) -> Floats:
            return np.rint((regression.residual(block) + regression.explained(block)) * unit)

        return self.rows.cached(remainder)

    def _statistic(self, table: _Table | None) -> _Statistic | None:
        if table is None or table.n_unknown < _FEWEST_UNKNOWN:
            return None
        coefficients, covariance, _ = table
        largest = _response.largest_first_stage(self.first_stage)
        stat, df = _least_wald(coefficients, covariance, largest), max(len(coefficients) - 2, 1)
        if self.cov_estimator.clusters:  # Through F and back, so that strata can be added.
            pval = self.cov_estimator.hotelling(df).pvalue(stat)
            stat = float(special.chdtri(df, max(pval, 1e-300)))
        return None if np.isnan(stat) else _Statistic(stat, df)

    def _table(
        self, binned: Values, stratum: Callable[[IVBlock], Mask] | None = None
    ) -> _Table | None:
        """The cells' indicators are only centred. Residualized, they fail true paired models."""
        instrument = _response.combined_instrument(self.first_stage)
        clusters = self.cov_estimator.clusters

        def inside(block: IVBlock) -> Mask | slice:
            return slice(None) if stratum is None else stratum(block)

        edges = np.unique(self.rows.quantiles([lambda b: binned(b)[inside(b)]], _FIFTHS)[0])
        size = 4 * len(edges) + 4

        def sums(block: IVBlock) -> tuple[Any, ...]:
            chosen, z, values = inside(block), instrument(block), binned(block)
            cells = block.ta + 2 * block.tb.view(np.int8)
            for edge in edges:
                cells += 4 * (values > edge).view(np.int8)
            cells, weighted_z, z = cells[chosen].astype(np.intp), (block.w * z)[chosen], z[chosen]
            by_cell = partial(np.bincount, cells, minlength=size)
            counts = by_cell()
            weights = counts if block.weights is None else by_cell(block.weights[chosen])
            ways = [replace(way, codes=way.codes[chosen]) for way in map(block.part_of, clusters)]
            scores = _score_sums(cells, size, weighted_z, weighted_z * z, ways)
            return counts, weights, by_cell(weighted_z), dots(weighted_z, z), scores

        counts, weights, moved, variation, scores = self.rows.total(sums)
        by_bin = counts.reshape(-1, 4)
        used, n_unknown = np.repeat(by_bin.any(axis=1), 4), by_bin[:, _TA == _TB].sum()
        if used.sum() < 8 or variation <= 0:
            return None
        centring = np.eye(size) - weights / weights.sum()
        coefficients = moved @ centring / variation
        loadings = np.vstack([centring, -coefficients])[:, used] / variation
        products = sum(each.T @ each for each in scores) if clusters else scores[0]
        return _Table(
            coefficients[used].reshape(-1, 4), loadings.T @ products @ loadings, n_unknown
        )


def _outcome(block: IVBlock) -> Floats:
    return block.y


def _score_sums(
    cells: Integers, size: int, weighted_z: Floats, square: Floats, clusters: list[Groups]
) -> tuple[Floats, ...]:
    """For w·z̃ in each cell, and w·z̃²: each set of clusters' totals, or else their cross-product."""
    if not clusters:
        products = np.diag(np.append(np.bincount(cells, weighted_z**2, size), dots(square, square)))
        products[-1, :-1] = products[:-1, -1] = np.bincount(cells, weighted_z * square, size)
        return (products,)
    tables = []
    for groups in clusters:
        table = np.bincount(
            cells * groups.count + groups.codes, weighted_z, (size + 1) * groups.count
        )
        table = table.astype(float, copy=False)  # It is of integers if the block has no such rows.
        table[-groups.count :] = groups.sums(square)
        tables.append(table.reshape(size + 1, -1).T)
    return tuple(tables)


def _least_wald(cells: Floats, covariance: Floats, largest: float) -> float:
    """The Wald statistic for ΔB = π·ρ(B), minimised over π; NaN if its covariance is singular."""
    bins, values = np.eye(len(cells))[:-1], cells.ravel()
    change = np.kron(bins, np.ones(4))
    effect, gradient, floors = 0.0, 0.0, []
    for sign, indicator in ((1, _TA), (-1, _TB)):
        in_all, by_bin = np.tile(indicator, len(cells)), np.kron(bins, indicator)
        first_stage = in_all @ values
        if not first_stage:
            return np.nan
        means = by_bin @ values / first_stage
        effect += sign * means
        gradient += sign * (by_bin - np.outer(means, in_all)) / first_stage
        floors.append(abs(first_stage) - 2 * np.sqrt(max(in_all @ covariance @ in_all, 0)))
    direction = np.sign(np.tile(_TA, len(cells)) @ values)
    low, high = np.arctan([min(max(*floors, 0), largest), largest])
    for zoom in range(4):  # In on the best π, which is the tangent of an angle.
        angles = np.linspace(low, high, 41)
        cos, sin = np.cos(angles)[:, None], direction * np.sin(angles)[:, None]
        moments = cos * (change @ values) - sin * effect
        slopes = cos[..., None] * change - sin[..., None] * gradient
        covariances = slopes @ covariance @ slopes.swapaxes(1, 2)
        if not zoom:
            roots = np.linalg.eigvalsh(covariances)
            if (roots[:, 0] <= 1e-10 * roots[:, -1]).any():
                return np.nan
        stats = (moments * np.linalg.solve(covariances, moments[..., None])[..., 0]).sum(axis=1)
        best = stats.argmin()
        low, high = angles[max(best - 1, 0)], angles[min(best + 1, 40)]
    return float(stats[best])

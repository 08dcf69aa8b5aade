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
from mrlate.base._findings import HypothesisTest
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.late import _response
from mrlate.late._adjust import OutcomeRegression
from mrlate.late._stage import Part, Stage
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import dots

WARN_BELOW = 1e-3
CAUSES = (
    "Being known depends on the outcome itself or on the instrument, or some marks are wrong. "
    "adjust=True cannot mend that. Report bounds(), which allows for wrong marks and for response "
    "that depends on the outcome, with the instrument's effect on the outcome."
)
_FIFTHS = np.arange(1, 5) / 5
_FEWEST_UNKNOWN = 10  # With none, both sides are the same.
_TA, _TB = np.array([0.0, 1, 0, 1]), np.array([0.0, 0, 1, 1])  # In the states Ta + 2·Tb.


class _Statistic(NamedTuple):
    stat: float
    df: int

    @property
    def pval(self) -> float:
        return float(special.chdtrc(self.df, self.stat))


class Specification:
    """The test, for one model. Its covariance is robust, or clustered as the fit's is."""

    def __init__(self, stage: Stage, cov_estimator: CovarianceEstimator) -> None:
        self.stage, self.cov_estimator, self.rows = stage, cov_estimator, stage.rows

    def fails(self) -> HypothesisTest | None:
        """The test, if it clearly fails. Strata only remove false alarms, so they can wait."""
        if not (self.stage.sample.complete and self.stage.sample.unknown):
            return None
        if self._pooled is None or self._pooled.pval > 0.05:
            return None
        test = self.test()
        return test if test.pval < WARN_BELOW else None

    def test(self) -> HypothesisTest:
        """The test within strata of the chance of being known, or why there is none."""
        stage = self.stage
        null = "among compliers, being known is unrelated to the outcome's own error"
        report = partial(HypothesisTest, "Specification test", null)
        absent = partial(report, np.nan, np.nan)
        if not stage.sample.unknown:
            return report(0.0, 1.0, 0, advice="There is nothing to test: no treatment is unknown.")
        if not stage.sample.complete:
            return absent(advice="The test does not apply: it needs every row's outcome.")
        if names := _response.small_groups_that_predict(stage):
            return absent(
                advice=f"The test does not apply: the small groups of {names[0]!r} predict being "
                "known, and it would then reject true models."
            )
        strata = _response.strata(stage)
        parts = [self._statistic(each) for each in strata] if strata else [self._pooled]
        if not (found := [part for part in parts if part is not None]):
            return absent(
                advice="The test does not apply: there are too few unknown rows or clusters to "
                "give its moments a covariance."
            )
        total = _Statistic(sum(part.stat for part in found), sum(part.df for part in found))
        advice = "There is no evidence, at 5%, against the model."
        if total.pval < WARN_BELOW:
            advice = CAUSES
        elif total.pval < 0.05:
            advice = (
                "This is weak evidence against the model. The test rejects too often where the "
                f"outcome takes few values, so it warns only below p = {WARN_BELOW:g}."
            )
        return report(total.stat, total.pval, total.df, advice=advice)

    @cached_property
    def _pooled(self) -> _Statistic | None:
        return self._statistic(None)

    @cached_property
    def _remainder(self) -> Callable[[Part], Floats]:
        """R with every row at its own weight, rounded so that ties stay ties."""
        stage, weight = self.stage, self.stage.residualizer.absorber.weight
        fit = OutcomeRegression(stage, stage.residualized)
        spread = np.sqrt(self.rows.total(lambda block: dots(block.w * block.y, block.y)) / weight)
        return self.rows.kept(lambda b: np.rint((fit.error(b) + fit.explained(b)) * (1e9 / spread)))

    def _statistic(self, stratum: Callable[[Part], Mask] | None) -> _Statistic | None:
        table = self._table(stratum)
        if table is None:
            return None
        coefficients, covariance = table
        stat = _least_wald(coefficients, covariance, _response.largest_first_stage(self.stage))
        df = max(len(coefficients) - 2, 1)
        if self.cov_estimator.clusters:  # Through F and back, so that strata can be added.
            pval = self.cov_estimator.hotelling(df).pvalue(stat)
            stat = float(special.chdtri(df, max(pval, 1e-300)))
        return None if np.isnan(stat) else _Statistic(stat, df)

    def _table(self, stratum: Callable[[Part], Mask] | None) -> tuple[Floats, Floats] | None:
        """The instrument's coefficient for each cell of bin and state, and their covariance.

        The indicators are centred, but not net: netting rejects true models that absorb pairs.
        """
        remainder, instrument = self._remainder, _response.combined_instrument(self.stage)

        def inside(block: Part) -> Mask | slice:
            return slice(None) if stratum is None else stratum(block)

        edges = np.unique(self.rows.quantiles([lambda b: remainder(b)[inside(b)]], _FIFTHS)[0])
        size = 4 * len(edges) + 4

        def sums(block: Part) -> tuple[Any, ...]:
            own, z = inside(block), instrument(block)
            cells = block.ta + 2 * block.tb.view(np.int8)
            for edge in edges:
                cells += 4 * (remainder(block) > edge).view(np.int8)
            cells, lever, z = cells[own].astype(np.intp), (block.w * z)[own], z[own]
            count = partial(np.bincount, cells, minlength=size)
            rows = count()
            first = rows, rows if block.weights is None else count(block.weights[own]), count(lever)
            ways = map(block.part_of, self.cov_estimator.clusters)
            clusters = [replace(groups, codes=groups.codes[own]) for groups in ways]
            scores = _score_sums(cells, size, lever, lever * z, clusters)
            return *first, dots(lever, z), scores

        rows, weights, moved, variation, scores = self.rows.total(sums)
        used = np.repeat(rows.reshape(-1, 4).any(axis=1), 4)
        if (
            used.sum() < 8
            or rows.reshape(-1, 4)[:, _TA == _TB].sum() < _FEWEST_UNKNOWN
            or variation <= 0
        ):
            return None
        centring = np.eye(size) - weights / weights.sum()
        coefficients = moved @ centring / variation
        loadings = np.vstack([centring, -coefficients])[:, used] / variation
        products = (
            sum(each.T @ each for each in scores) if self.cov_estimator.clusters else scores[0]
        )
        return coefficients[used].reshape(-1, 4), loadings.T @ products @ loadings


def _score_sums(
    cells: Integers, size: int, lever: Floats, square: Floats, clusters: list[Groups]
) -> tuple[Floats, ...]:
    """For w·z̃ in each cell, and w·z̃²: each set of clusters' totals, or else their cross-product."""
    if not clusters:
        products = np.diag(np.append(np.bincount(cells, lever**2, size), dots(square, square)))
        products[-1, :-1] = products[:-1, -1] = np.bincount(cells, lever * square, size)
        return (products,)
    tables = (np.bincount(cells * c.count + c.codes, lever, size * c.count) for c in clusters)
    return tuple(
        np.append(table, groups.sums(square)).reshape(size + 1, -1).T
        for table, groups in zip(tables, clusters, strict=True)
    )


def _least_wald(cells: Floats, covariance: Floats, largest: float) -> float:
    """The Wald statistic for ΔB = π·ρ(B), minimised over π; NaN if its covariance is singular."""
    bins, values = np.eye(len(cells))[:-1], cells.ravel()
    change = np.kron(bins, np.ones(4))
    effect, gradient, floors = 0.0, 0.0, []
    for sign, mark in ((1, _TA), (-1, _TB)):
        total, own = np.tile(mark, len(cells)), np.kron(bins, mark)
        if not (stage := total @ values):
            return np.nan
        means = own @ values / stage
        effect += sign * means
        gradient += sign * (own - np.outer(means, total)) / stage
        floors.append(abs(stage) - 2 * np.sqrt(max(total @ covariance @ total, 0)))
    direction = np.sign(np.tile(_TA, len(cells)) @ values)
    low, high = np.arctan([min(max(*floors, 0), largest), largest])
    for _ in range(4):  # Zoom in on the best π, which is the tangent of an angle.
        angles = np.linspace(low, high, 41)
        cos, sin = np.cos(angles)[:, None], direction * np.sin(angles)[:, None]
        moments = cos * (change @ values) - sin * effect
        slopes = cos[..., None] * change - sin[..., None] * gradient
        roots, vectors = np.linalg.eigh(slopes @ covariance @ slopes.swapaxes(1, 2))
        if (roots[:, 0] <= 1e-10 * roots[:, -1]).any():
            return np.nan
        stats = (np.einsum("pi,pij->pj", moments, vectors) ** 2 / roots).sum(axis=1)
        best = stats.argmin()
        low, high = angles[max(best - 1, 0)], angles[min(best + 1, 40)]
    return float(stats[best])

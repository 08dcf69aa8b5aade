"""The covariance estimator of one fit, which gives estimates their uncertainty.

`CovarianceEstimator.estimate` is the one place that chooses by ``cov_type``. An estimator tells it
what it has: influence values, a way to refit, or both. In shapes, k is the number of estimates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from mrlate._errors import EstimationError, InputError
from mrlate._typing import Floats, Integers
from mrlate.data._design import Design
from mrlate.data._groups import require_few_clusterings
from mrlate.data._rank import require_rows
from mrlate.inference import _sandwich, _small_sample
from mrlate.inference._directions import Directions
from mrlate.inference._estimate import Estimate, Reference, Wild, hotelling
from mrlate.inference._options import SMALL_SAMPLE, Options, textbook_kind
from mrlate.inference._resampling import Replicator, ResamplingPlan, in_batches
from mrlate.linear._blocks import Rows
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import cross, dots, times

T = TypeVar("T")

_SMALL_GROUPS = 8  # Rows on average, up to which splitting groups inflates errors by over 5%.


class BlockInfluence(NamedTuple):
    """Influence values that come block by block: ``of_block`` gives (n, k) for each of ``rows``."""

    rows: Rows[Any]
    of_block: Callable[[Any], Floats]

    def stacked(self) -> Floats:
        """All of them, (nobs, k)."""
        return self.rows.stacked(self.of_block)


# Each row's share of each estimate's error: (nobs, k) at once, or by block.
Influence = Floats | BlockInfluence


class Scores(NamedTuple):
    """What the small-sample errors need of k estimates: ``influence`` gives a block's (n, k)."""

    influence: Callable[[Any], Floats]
    directions: Directions

    def combined(self, matrix: Floats) -> "Scores":
        """Those of linear combinations (q, k) of the estimates."""
        influence, transposed = self.influence, matrix.T
        return Scores(lambda b: times(influence(b), transposed), self.directions.combined(matrix))

    @property
    def by_block(self) -> BlockInfluence:
        """The influence values, for any other errors."""
        return BlockInfluence(self.directions.rows, self.influence)


@dataclass(frozen=True)
class CovarianceEstimator:
    """The options of ``fit``, bound to the rows and clusters of a sample.

    Attributes
    ----------
    absorbed : bool
        Whether the model absorbs fixed effects, and so follows fixest's small-sample conventions.
    effective : float or None
        The effective number of clusters or, with weights and no clusters, of rows.
    split_effect : str
        A fixed effect whose small groups the draws would split.
    cautious : bool
        Whether t statistics take their degrees of freedom from the effective clusters.
    """

    options: Options
    nobs: int
    clusters: tuple[Groups, ...] = ()
    absorbed: bool = False
    effective: float | None = None
    split_effect: str = ""
    cautious: bool = False

    def __post_init__(self) -> None:
        require_few_clusterings(len(self.clusters))  # A scan reads its clusters by itself.
        for groups in self.clusters:
            if groups.count < 2:
                raise InputError(
                    f"All rows in use are in one cluster of {groups.name!r}, which leaves no "
                    "variation to measure. Cluster at a finer level."
                )
        if (self.resamples or self.kind == "wild") and len(self.clusters) > 1:
            name = "wild bootstrap" if self.kind == "wild" else self.kind
            raise InputError(
                f"The {name} resamples one set of clusters, not {len(self.clusters)}. "
                "Choose one, or leave cov_type= out for multi-way errors."
            )

    @classmethod
    def on(cls, design: Design, options: Options) -> "CovarianceEstimator":
        """Bind options to a design. A bootstrap of rows draws small absorbed groups whole."""
        bound = cls(options, design.nobs, design.clusters, bool(design.fixed_effects))
        every = (effect.groups for effect in design.fixed_effects if bound.resamples)
        small = [groups for groups in every if design.nobs <= _SMALL_GROUPS * groups.count]
        if small and bound.kind == "bootstrap" and not (design.clusters or options.textbook_rules):
            whole = max(small, key=lambda outer: sum(each.is_nested_in(outer) for each in small))
            bound = replace(bound, clusters=(whole,))
        split = (each.name for each in small if not any(map(each.is_nested_in, bound.clusters)))
        return replace(bound, split_effect=next(split, ""))

    def estimate(
        self,
        values: Floats,
        *,
        n_params: int | Integers = 0,
        influence: Influence | Callable[[], Influence] | None = None,
        directions: Callable[[], Directions] | None = None,
        unadjusted: Callable[[], Floats] | None = None,
        replicators: Sequence[Callable[[ResamplingPlan], Replicator]] = (),
        wild_tests: Callable[[Estimate], tuple[Wild | None, ...]] | None = None,
    ) -> Estimate:
        """Estimates with the covariance that the options ask for, or an error if it cannot be had.

        Parameters
        ----------
        values : (k,) array
            The estimates.
        n_params : int or (k,) array
            The K of the small-sample correction, for all estimates or for each.
        influence : array, BlockInfluence, or a function that returns one
            For robust, clustered and kernel errors, and those that go with the wild bootstrap.
        directions : callable
            For small-sample errors. Estimates that are not linear have none, and get the debiased
            textbook errors, with degrees of freedom from the effective clusters.
        unadjusted : callable
            Gives the large-sample covariance (k, k) under homoskedasticity.
        replicators : list of callable
            For the bootstrap and the jackknife. Each builds, from the plan of the draws, what
            repeats the next few of the estimates; as a rule there is one, from `refitting`.
        wild_tests : callable
            Gives the wild bootstrap's tests, from the clustered estimates.
        """
        if self.kind == "none":
            return Estimate(values)
        if self.resamples:
            return self._resampled(values, self._require(replicators or None))
        if self.kind == "unadjusted":
            return self._corrected(values, self._require(unadjusted)(), None, n_params)
        influence = self._require(influence)
        influence = influence() if callable(influence) else influence
        if self.is_small_sample and directions:
            return self._small_sample(values, self._by_block(influence), directions(), n_params)
        sandwich, fallback = self._sandwich(influence)
        estimate = self._corrected(values, sandwich, fallback, n_params)
        if self.kind == "wild":
            return replace(estimate, wild=self._require(wild_tests)(estimate))
        return estimate

    @property
    def kind(self) -> str:
        """The ``cov_type``, in its standard spelling."""
        return self.options.kind

    @property
    def is_small_sample(self) -> bool:
        """Whether the errors are those of `_small_sample`."""
        return self.kind == SMALL_SAMPLE

    @property
    def has_errors(self) -> bool:
        """Whether standard errors were asked for."""
        return self.kind != "none"

    @property
    def resamples(self) -> bool:
        """Whether the errors come from the draws of a bootstrap or a jackknife."""
        return self.kind in ("bootstrap", "jackknife")

    @property
    def debiased(self) -> bool:
        """Whether the small-sample correction applies."""
        if self.resamples or not self.has_errors:
            return False
        if self.options.debiased is None:
            return self.absorbed or self.is_small_sample
        return self.options.debiased

    @property
    def analytic(self) -> "CovarianceEstimator":
        """The nearest estimator that needs only influence values, and no draws."""
        if self.kind in (SMALL_SAMPLE, "robust", "clustered", "kernel"):
            return self
        debiased = self.options.debiased if self.kind == "wild" else None
        return replace(self, options=Options(textbook_kind(bool(self.clusters)), debiased))

    @property
    def without_resampling(self) -> "CovarianceEstimator":
        """The same or, in the place of a bootstrap or a jackknife, the `analytic` estimator."""
        return self.analytic if self.resamples else self

    @property
    def for_checks(self) -> "CovarianceEstimator":
        """`textbook`, debiased and `cautious`, so that few clusters raise no false alarm."""
        return replace(self, options=replace(self.textbook.options, debiased=True), cautious=True)

    @property
    def textbook(self) -> "CovarianceEstimator":
        """`analytic`, with the plain sandwich in the place of the small-sample errors."""
        if not self.is_small_sample:
            return self.analytic
        kind = textbook_kind(bool(self.clusters))
        return replace(self, options=replace(self.options, kind=kind, debiased=True))

    def with_effective_clusters(
        self, rows: Rows[Any], instrument: Callable[[Any], Floats] | None = None
    ) -> "CovarianceEstimator":
        """With the effective number of clusters, (Σγ)²/Σγ², where γ is a cluster's Σ (w z̃)².

        ``instrument`` gives a block's z̃, (n,), or several (n, k) of which the least counts.
        Without one, it is 1.
        """
        if not self.clusters and not rows.weighted:
            return self
        scale = max(rows.by_chunk(lambda chunk: [np.max(chunk.whole.w)])) if rows.weighted else 1

        def sums(block: Any) -> tuple[Floats, ...]:
            z = np.ones(len(block)) if instrument is None else instrument(block)
            squares = np.square(z.T * (block.w / scale)).T
            if not self.clusters:
                return (np.array([squares.sum(), squares @ squares]),)
            return tuple(block.part_of(groups).sums(squares) for groups in self.clusters)

        totals = rows.total(sums)
        if self.clusters:
            totals = tuple(np.array([gamma.sum(axis=0), dots(gamma, gamma)]) for gamma in totals)
        least = min(np.min(first**2 / second) for first, second in totals)
        return replace(self, effective=float(least))

    def with_bandwidth(self, influence: Callable[[], Floats]) -> "CovarianceEstimator":
        """With an automatic bandwidth settled on the main estimate's influence values, (nobs,)."""
        if self.kind != "kernel" or self.options.bandwidth is not None:
            return self
        bandwidth = _sandwich.automatic_bandwidth(influence(), self.options.kernel)
        return replace(self, options=replace(self.options, bandwidth=bandwidth))

    @property
    def plan(self) -> ResamplingPlan:
        """The draws of a bootstrap or a jackknife."""
        clusters = self.clusters[0] if self.clusters else None
        return ResamplingPlan(self.nobs, clusters, self.options.reps, self.options.seed)

    @property
    def fewest_clusters(self) -> int:
        """The number of clusters in the smallest set; 0 if there are none."""
        return min((groups.count for groups in self.clusters), default=0)

    def degrees_of_freedom(self, n_params: int) -> float:
        """Those of a t statistic in an equation with so many parameters; infinite for a normal."""
        if self.kind == "jackknife":
            return self.plan.units - 1
        if not self.debiased:
            return np.inf
        if not self.clusters:
            return float(self.nobs - n_params)
        if self.has_effective_df:
            return max(self.effective or self.fewest_clusters, 2) - 1.0
        return float(max(self._equal_clusters, 2) if self.cautious else self.fewest_clusters) - 1

    @property
    def has_effective_df(self) -> bool:
        """Whether the degrees of freedom allow for unequal clusters, as they do by default."""
        return self.is_small_sample or self.options.by_effective

    def reference(self, restrictions: int, df: float) -> Reference:
        """What to compare a Wald statistic with, given the least ``df`` of its t statistics."""
        if restrictions > 1 and self.is_small_sample:
            return self._with_df(restrictions, df)
        if restrictions == 1 or not self.clusters:
            return Reference(restrictions, df)
        plain = self.hotelling(restrictions)
        return plain._replace(scale=plain.scale / self._cluster_factor_left_in)

    def joint_test(self, estimate: Estimate, scores: Scores) -> tuple[float, Reference]:
        """The Wald statistic of several estimates, and its distribution by their directions."""
        rotation = _small_sample.standardised(scores.directions)
        scores, count = scores.combined(rotation), len(rotation)
        if self.is_small_sample and len(self.clusters) == 1:
            estimate = self.of_scores(rotation @ estimate.values, scores)
        return estimate.wald()[0], self._with_df(count, self.joint_df(scores.directions))

    def joint_df(self, directions: Directions) -> float:
        """Hotelling's degrees of freedom for a joint test of estimates with those directions."""
        directions = directions.combined(_small_sample.standardised(directions))
        return min(_small_sample.hotelling_df(directions, way) for way in self.clusters or (None,))

    def of_scores(self, values: Floats, scores: Scores, n_params: int = 0) -> Estimate:
        """`estimate`, for errors that need nothing but `Scores`."""
        return self.estimate(
            values,
            n_params=n_params,
            influence=scores.by_block,
            directions=lambda: scores.directions,
        )

    def _with_df(self, restrictions: int, eta: float) -> Reference:
        """Hotelling's distribution, which is that of a statistic with the factor G/(G − 1)."""
        if not self.clusters:
            return hotelling(restrictions, eta)
        if restrictions >= self.fewest_clusters - 1:
            return Reference(restrictions, np.nan)
        found, factor = hotelling(restrictions, eta), 1 - 1 / self.fewest_clusters
        return found._replace(scale=found.scale * factor / self._cluster_factor_left_in)

    @property
    def _cluster_factor_left_in(self) -> float:
        """What a G/(G − 1) in the variance has made of a Wald statistic."""
        has_factor = self.debiased or self.kind == "jackknife"
        return 1 - 1 / self.fewest_clusters if has_factor else 1.0

    def hotelling(self, restrictions: int) -> Reference:
        """For K restrictions and G clusters, W·(G − K)/(K·G) is F(K, G − K); NaN unless K < G.

        That W has no small-sample factor. Unequal clusters count as their effective number.
        """
        if restrictions >= self.fewest_clusters:
            return Reference(restrictions, np.nan)
        clusters = max(self._equal_clusters, restrictions + 1)
        return Reference(restrictions, clusters - restrictions, 1 - restrictions / clusters)

    def combined_covariance(
        self, scattered: sparse.csr_array, dense: Floats, loadings: Floats
    ) -> Floats:
        """The large-sample covariance for influence values ``[scattered, dense] @ loadings``.

        They are too many to hold, and draws play no part. Several sets of clusters give the sum of
        their covariances, which is positive semi-definite.
        """
        options = self.options
        kernel = (options.kernel, options.bandwidth or 0) if self.kind == "kernel" else None
        return _sandwich.combined(scattered, dense, loadings, self.clusters, kernel)

    @property
    def cluster_names(self) -> str:
        """Each set of clusters, with their number."""
        return " and ".join(f"{groups.name} ({groups.count:,})" for groups in self.clusters)

    def describe(self) -> str:
        """The estimator in words, for a summary."""
        options, clusters = self.options, self.cluster_names
        units = f"clusters of {clusters}" if clusters else "rows"
        if self.kind == "none":
            return "none"
        if self.kind == "bootstrap":
            return f"bootstrap over {units}, {options.reps:,} draws, seed {options.seed}"
        if self.kind == "jackknife":
            return f"jackknife over {units}"
        text = f"clustered by {clusters}" if clusters else self.kind
        if self.is_small_sample:
            return f"small-sample, {text if clusters else 'robust to heteroskedasticity'}"
        if self.kind == "kernel":
            text = f"{options.kernel} kernel, bandwidth {options.bandwidth:g}"
        text += ", debiased" if self.debiased else ", not debiased"
        if self.kind == "wild":
            text += f"; tests by wild bootstrap, {options.reps:,} draws, seed {options.seed}"
        return text

    @property
    def _equal_clusters(self) -> float:
        count = self.fewest_clusters
        return self.effective if self.effective and self.effective < 0.9 * count else count

    def _require(self, needed: T | None) -> T:
        if needed is None:
            raise InputError(
                f"This estimate cannot be given errors of cov_type={self.kind!r}. Choose another."
            )
        return needed

    def _small_sample(
        self, values: Floats, influence: BlockInfluence, directions: Directions, n_params: Any
    ) -> Estimate:
        if len(self.clusters) > 1:
            textbook = self.textbook.estimate(values, n_params=n_params, influence=influence).cov
            found = _small_sample.multi_way(influence.of_block, directions, self.clusters, textbook)
        else:
            clusters = self.clusters[0] if self.clusters else None
            found = _small_sample.measure(influence.of_block, directions, clusters)
        return Estimate(values, found.covariance).with_df(found.df)

    def _sandwich(self, influence: Influence) -> tuple[Floats, Floats | None]:
        """The large-sample covariance (k, k) and, with several sets of clusters, its fallback."""
        if self.kind == "kernel":
            whole = influence.stacked() if isinstance(influence, BlockInfluence) else influence
            options = self.with_bandwidth(lambda: whole[:, 0]).options
            return _sandwich.autocorrelated(whole, options.kernel, options.bandwidth or 0), None
        rows, of_block = self._by_block(influence)
        if self.clusters:
            sandwich, fallback = _sandwich.covariance(
                rows, of_block, self.clusters, self.debiased, smallest_count=self.absorbed
            )
            return sandwich, fallback if len(self.clusters) > 1 else None

        def squares(block: Any) -> Floats:
            values = of_block(block)
            return cross(values, values)

        return rows.total(squares), None

    def _by_block(self, influence: Influence) -> BlockInfluence:
        if isinstance(influence, BlockInfluence):
            return influence
        most = max((groups.count for groups in self.clusters), default=0)
        return BlockInfluence(Rows(len(influence), groups=most), lambda b: influence[b.rows])

    def _corrected(
        self, values: Floats, covariance: Floats, fallback: Floats | None, n_params: int | Integers
    ) -> Estimate:
        """Apply the small-sample correction, if any. The degrees of freedom are the first's."""
        if not self.debiased:
            return Estimate(values, covariance, fallback)
        counts = np.broadcast_to(n_params, len(values))
        require_rows(self.nobs, int(counts.max()))
        root = np.sqrt((self.nobs - bool(self.clusters)) / (self.nobs - counts))
        scale = np.outer(root, root)
        fallback = None if fallback is None else fallback * scale
        return Estimate(values, covariance * scale, fallback, df=self.degrees_of_freedom(counts[0]))

    def _resampled(
        self, values: Floats, replicators: Sequence[Callable[[ResamplingPlan], Replicator]]
    ) -> Estimate:
        plan, options, columns = self.plan, self.options, []
        for build in replicators:
            replicator = build(plan)
            batches = in_batches(
                replicator,
                plan.size,
                replicator.batch_size,
                n_jobs=options.n_jobs,
                progress=options.progress,
                label=self.kind.capitalize(),
            )
            draws = np.vstack(list(batches))
            draws[~np.isfinite(draws)] = np.nan
            if np.isfinite(values).any() and np.isfinite(draws).sum(axis=0).max() < 2:
                raise EstimationError(
                    f"The estimate exists in fewer than two of the {plan.size:,} {self.kind} "
                    "draws. The sample, or one of its groups, is too small to resample."
                )
            columns.append(draws)
        jackknife, df = self.kind == "jackknife", self.degrees_of_freedom(0)
        return Estimate(values, draws=np.hstack(columns), jackknife=jackknife, df=df)

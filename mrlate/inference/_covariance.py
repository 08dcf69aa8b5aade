"""The covariance rule of one fit, which turns influence values or draws into an `Estimate`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from mrlate._errors import EstimationError, InputError
from mrlate._typing import Floats, Integers
from mrlate._warnings import WarningText
from mrlate.data._design import Design
from mrlate.data._rank import require_rows
from mrlate.inference import _clustered, _sandwich
from mrlate.inference._cautions import cautions
from mrlate.inference._estimate import Estimate, Reference
from mrlate.inference._options import Options
from mrlate.inference._resampling import Refit, Replicator, ResamplingPlan, in_batches
from mrlate.linear._blocks import Rows
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import cross

_SMALL_GROUPS = 8  # Rows on average, up to which splitting groups inflates errors by over 5%.


@dataclass(frozen=True)
class CovarianceEstimator:
    """Options, bound to the rows and clusters of a sample.

    Attributes
    ----------
    absorbed : bool
        Whether the model absorbs effects, and so follows fixest's small-sample conventions.
    effective : float or None
        The effective number of clusters or, with weights and no clusters, of rows.
    split_effect : str
        An absorbed effect whose small groups the draws would split.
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
        for groups in self.clusters:
            if groups.count < 2:
                raise InputError(
                    f"All rows in use are in one cluster of {groups.name!r}, which leaves no "
                    "variation to measure. Cluster at a finer level."
                )
        if (self.resamples or self.kind == "wild") and len(self.clusters) > 1:
            raise InputError(
                f"The {self.label} resamples one set of clusters, not {len(self.clusters)}. "
                "Choose one, or use cov_type='clustered' for multi-way errors."
            )

    @classmethod
    def on(cls, design: Design, options: Options) -> "CovarianceEstimator":
        """Bind options to a design."""
        rule = cls(options, design.nobs, design.clusters, bool(design.fixed_effects))
        split = [
            groups.name
            for groups in (effect.groups for effect in design.fixed_effects if rule.resamples)
            if design.nobs <= _SMALL_GROUPS * groups.count
            and not any(map(groups.is_nested_in, design.clusters))
        ]
        return replace(rule, split_effect=split[0] if split else "").with_effective_clusters(
            design.rows(fixed_effects=False)
        )

    def with_effective_clusters(
        self, rows: Rows[Any], instrument: Callable[[Any], Floats | float] = lambda block: 1.0
    ) -> "CovarianceEstimator":
        """With the effective number of clusters, (Σγ)²/Σγ², where γ is a cluster's Σ (w z̃)²."""
        if not self.clusters and not rows.weighted:
            return self

        def sums(block: Any) -> tuple[Floats, ...]:
            squares = np.broadcast_to(np.square(block.w / scale * instrument(block)), len(block))
            own = (block.part_of(groups).sums(squares) for groups in self.clusters)
            return tuple(own) or (np.array([squares.sum(), squares @ squares]),)

        scale = max(rows.by_chunk(lambda own: [np.max(own.whole.w)])) if rows.weighted else 1
        found = rows.total(sums)
        totals = [(each.sum(), each @ each) for each in found] if self.clusters else found
        return replace(self, effective=min(float(first**2 / second) for first, second in totals))

    @property
    def kind(self) -> str:
        """The ``cov_type``, in its standard spelling."""
        return self.options.kind

    @property
    def label(self) -> str:
        """The ``cov_type`` in a sentence."""
        return "wild bootstrap" if self.kind == "wild" else self.kind

    @property
    def resamples(self) -> bool:
        """Whether the errors come from draws."""
        return self.kind in ("bootstrap", "jackknife")

    @property
    def debiased(self) -> bool:
        """Whether the small-sample correction applies."""
        if self.resamples or self.kind == "none":
            return False
        return self.absorbed if self.options.debiased is None else self.options.debiased

    @property
    def classical(self) -> "CovarianceEstimator":
        """Unadjusted errors on the same rows."""
        return CovarianceEstimator(Options("unadjusted"), self.nobs)

    @property
    def analytic(self) -> "CovarianceEstimator":
        """The nearest rule that needs no draws and allows for heteroskedasticity."""
        if self.kind in ("robust", "clustered", "kernel"):
            return self
        kind, wild = "clustered" if self.clusters else "robust", self.kind == "wild"
        return replace(self, options=Options(kind, self.options.debiased if wild else None))

    @property
    def for_checks(self) -> "CovarianceEstimator":
        """`analytic`, debiased and `cautious`, so that few clusters raise no false alarm."""
        return replace(self, options=replace(self.analytic.options, debiased=True), cautious=True)

    @property
    def fewest_clusters(self) -> int:
        """The number of clusters in the smallest set; 0 if there are none."""
        return min((groups.count for groups in self.clusters), default=0)

    @property
    def most_clusters(self) -> int:
        """The number of clusters in the largest set; 0 if there are none."""
        return max((groups.count for groups in self.clusters), default=0)

    def reference(self, restrictions: int, df: float) -> Reference:
        """What to compare a Wald statistic with, given the ``df`` of a single t statistic."""
        if restrictions == 1 or not self.clusters:
            return Reference(restrictions, df)
        plain = self.hotelling(restrictions)
        if self.debiased or self.kind == "jackknife":  # Take their G/(G − 1) out again.
            return plain._replace(scale=plain.scale / (1 - 1 / self.fewest_clusters))
        return plain

    def hotelling(self, restrictions: int) -> Reference:
        """For K restrictions and G clusters, W·(G − K)/(K·G) is F(K, G − K); NaN unless K < G.

        That W has no small-sample factor. Unequal clusters count as their effective number.
        """
        if restrictions >= self.fewest_clusters:
            return Reference(restrictions, np.nan)
        clusters = max(self._equal_clusters, restrictions + 1)
        return Reference(restrictions, clusters - restrictions, 1 - restrictions / clusters)

    @property
    def _equal_clusters(self) -> float:
        count = self.fewest_clusters
        return self.effective if self.effective and self.effective < 0.9 * count else count

    @property
    def cluster_names(self) -> str:
        """Each set of clusters, with their number."""
        return " and ".join(f"{groups.name} ({groups.count:,})" for groups in self.clusters)

    @property
    def plan(self) -> ResamplingPlan:
        """The draws of a bootstrap or jackknife."""
        clusters = self.clusters[0] if self.clusters else None
        return ResamplingPlan(self.nobs, clusters, self.options.reps, self.options.seed)

    def with_bandwidth(self, influence: Callable[[], Floats]) -> "CovarianceEstimator":
        """Settle an automatic bandwidth on the influence values of the main estimate."""
        if self.kind != "kernel" or self.options.bandwidth is not None:
            return self
        bandwidth = _sandwich.automatic_bandwidth(influence(), self.options.kernel)
        return replace(self, options=replace(self.options, bandwidth=bandwidth))

    def from_influence(
        self, values: Floats, influence: Floats, n_params: int | Integers
    ) -> Estimate:
        """Robust, clustered or kernel errors. ``n_params`` is K, for all estimates or for each."""
        if self.kind in ("clustered", "wild"):
            rows: Rows[Any] = Rows(len(influence), groups=self.most_clusters)
            return self.from_pass(values, rows, lambda block: influence[block.rows], n_params)
        if self.kind == "kernel":
            options = self.with_bandwidth(lambda: influence[:, 0]).options
            covariance = _sandwich.autocorrelated(influence, options.kernel, options.bandwidth or 0)
            return self.from_covariance(values, covariance, n_params)
        return self.from_covariance(values, influence.T @ influence, n_params)

    def from_pass(
        self,
        values: Floats,
        rows: Rows[Any],
        influence: Callable[[Any], Floats],
        n_params: int | Integers,
    ) -> Estimate:
        """The same, for influence values that come block by block."""
        if self.kind == "kernel":
            return self.from_influence(values, rows.stacked(influence), n_params)
        if not self.clusters:
            covariance = rows.total(lambda block: cross(own := influence(block), own))
            return self.from_covariance(values, covariance, n_params)
        both = _clustered.covariance(rows, influence, self.clusters, self.debiased, self.absorbed)
        return self.from_covariance(values, both[0], n_params, both[1])

    def from_covariance(
        self,
        values: Floats,
        covariance: Floats,
        n_params: int | Integers,
        fallback: Floats | None = None,
    ) -> Estimate:
        """Apply the small-sample rule to a large-sample covariance."""
        fallback = fallback if len(self.clusters) > 1 else None
        if not self.debiased:
            return Estimate(values, covariance, fallback)
        counts = np.broadcast_to(n_params, len(values))
        require_rows(self.nobs, int(counts.max()))
        root = np.sqrt((self.nobs - bool(self.clusters)) / (self.nobs - counts))
        scale = np.outer(root, root)
        clusters = max(self._equal_clusters, 2) if self.cautious else self.fewest_clusters
        df = clusters - 1 if self.clusters else self.nobs - counts[0]
        fallback = None if fallback is None else fallback * scale
        return Estimate(values, covariance * scale, fallback, df=float(df))

    def combined_covariance(
        self, scattered: sparse.csr_array, dense: Floats, loadings: Floats
    ) -> Floats:
        """The large-sample covariance for influence values ``[scattered, dense] @ loadings``.

        Draws play no part in it. Several sets of clusters give the sum of their covariances,
        which is positive semi-definite.
        """
        options = self.options
        kernel = (options.kernel, options.bandwidth or 0) if self.kind == "kernel" else None
        return _sandwich.combined(scattered, dense, loadings, self.clusters, kernel)

    def from_draws(self, values: Floats, replicator: Replicator) -> Estimate:
        """Bootstrap or jackknife errors."""
        plan, options = self.plan, self.options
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
                f"The estimate exists in fewer than two of the {plan.size:,} {self.kind} draws. "
                "The sample, or one of its groups, is too small to resample."
            )
        jackknife = self.kind == "jackknife"
        df = plan.units - 1 if jackknife else np.inf
        return Estimate(values, draws=draws, jackknife=jackknife, df=df)

    def from_refits(self, values: Floats, estimator: Callable[[Integers], Floats]) -> Estimate:
        """Bootstrap or jackknife errors, for a function of the number of copies of each row."""
        return self.from_draws(values, Refit(self.plan, estimator, len(values)))

    def describe(self) -> str:
        """The rule in words, for a summary."""
        options, clusters = self.options, self.cluster_names
        units = f"clusters of {clusters}" if clusters else "rows"
        if self.kind == "none":
            return "none"
        if self.kind == "bootstrap":
            return f"bootstrap over {units}, {options.reps:,} draws, seed {options.seed}"
        if self.kind == "jackknife":
            return f"jackknife over {units}"
        rule = f"clustered by {clusters}" if clusters else self.kind
        if self.kind == "kernel":
            rule = f"{options.kernel} kernel, bandwidth {options.bandwidth:g}"
        rule += ", debiased" if self.debiased else ", not debiased"
        if self.kind == "wild":
            rule += f"; tests by wild bootstrap, {options.reps:,} draws, seed {options.seed}"
        return rule

    def warnings(self, *estimates: Estimate) -> list[WarningText]:
        """What the user must know about the errors of the reported estimates."""
        return cautions(self, estimates)

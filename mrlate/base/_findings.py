"""What a test, a confidence set and a pair of bounds return."""

import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError
from mrlate._stored._format import Stored
from mrlate._typing import Floats
from mrlate.base._other_libraries import hinting
from mrlate.inference._covariance import CovarianceEstimator, Scores
from mrlate.inference._estimate import Estimate, Reference
from mrlate.report._tables import (
    decimals,
    df_text,
    implied_error,
    interval_text,
    number,
    pvalue_text,
    with_error,
)

WORST_CASE = "Worst-case bounds"


@dataclass(frozen=True, repr=False)
class HypothesisTest(Stored):
    """The outcome of a test.

    Attributes
    ----------
    name : str
        The test.
    null : str
        The hypothesis that was tested.
    stat : float
        The statistic.
    pval : float
        Its p-value.
    df : int or None
        The number of restrictions, where the test has one.
    table : DataFrame or None
        The estimates behind a joint test.
    advice : str
        What the outcome means for the analysis.
    f_stat, df_denom : float or None
        If the p-value is from an F distribution with ``df`` and ``df_denom`` degrees of freedom,
        the F statistic, which is ``stat`` rescaled.
    """

    if not TYPE_CHECKING:
        __getattr__ = hinting({})

    name: str
    null: str
    stat: float
    pval: float
    df: int | None = None
    table: pd.DataFrame | None = field(default=None, compare=False)
    advice: str = ""
    f_stat: float | None = None
    df_denom: float | None = None
    # The F, if it is not `f_stat`: textbook formulas have the Wald statistic per restriction.
    _f: float | None = None

    @classmethod
    def _of(
        cls, name: str, null: str, stat: float, reference: Reference, **others: Any
    ) -> "HypothesisTest":
        """The test of a Wald statistic against its distribution."""
        count, df, scale = reference
        if np.isfinite(df):
            others |= {"f_stat": float(scale * stat / count), "df_denom": float(df)}
        return cls(name, null, stat, reference.pvalue(stat), count, **others)

    def _as_f(self) -> "HypothesisTest":
        """The same test, with an F as its statistic."""
        return replace(self, name="F test", stat=self.fvalue, _f=self.fvalue)

    @property
    def _outcome(self) -> str:
        """The statistic under the name of its distribution, and the p-value."""
        shown = f"Statistic {decimals(self.stat)}"
        if self.df is not None:
            shown = f"chi2({self.df}) {decimals(self.stat)}"
        if self.name == "F test":
            shown = f"F({self.df}, inf) {decimals(self.stat)}"
        if self.f_stat is not None and self.df_denom is not None:
            shown = f"F({self.df}, {df_text(self.df_denom)}) {decimals(self.f_stat)}"
        return f"{shown}, p-value {pvalue_text(self.pval)}"

    @property
    def statistic(self) -> float:
        """``stat``, under statsmodels' name; also ``tvalue``."""
        return self.stat

    tvalue = statistic

    @property
    def fvalue(self) -> float:
        """The statistic as an F. For a Wald test, it is that of ``f_test``."""
        if self._f is not None:
            return self._f
        if self.name in ("F test", "t test"):
            return self.stat if self.df else self.stat**2
        return self.stat / (self.df or 1) if self.f_stat is None else self.f_stat

    @property
    def pvalue(self) -> float:
        """``pval``, under statsmodels' name."""
        return self.pval

    def __repr__(self) -> str:
        lines = [self.name, textwrap.fill(f"H0: {self.null}", 88)]
        if not np.ndim(self.stat):
            lines.append(self._outcome)
        if self.table is not None and len(self.table):
            lines += ["", _printed(self.table)]
        if self.advice:
            lines += ["", textwrap.fill(self.advice, 88)]
        return "\n".join(lines)


def _printed(table: pd.DataFrame) -> str:
    """A test's table, with each estimate to the digits that its error justifies."""
    forms = {"tstat": decimals, "z": decimals, "pvalue": pvalue_text}
    cells = table.astype(object)
    for name in forms.keys() & set(table):
        cells[name] = table[name].map(forms[name])
    names = ["estimate", "std_error", "lower", "upper"]
    if set(names) <= set(table):
        cells[names] = [with_error(*row) for row in table[names].to_numpy()]
    return cells.to_string(float_format=number)


def wald_test(
    estimate: Estimate,
    target: Floats,
    cov_estimator: CovarianceEstimator,
    name: str,
    null: str,
    scores: Scores | None = None,
) -> HypothesisTest:
    """Test that estimates equal ``target`` (k,). Their ``scores`` give the effective clusters."""
    count, clusters = len(target), cov_estimator.fewest_clusters
    reason = f"{count} restrictions cannot be tested with {clusters} clusters. Test fewer."
    too_many = HypothesisTest(name, null, np.nan, np.nan, count, advice=reason)
    if cov_estimator.clusters and count >= clusters:
        return too_many
    gaps = replace(estimate, values=estimate.values - target)
    stat, rank = gaps.wald()
    if rank < count and not gaps.std_errors.all():
        return replace(too_many, advice="What is zero by construction has no test. Leave it out.")
    if rank < count:
        raise InputError(
            f"The {count} restrictions have a covariance of rank {rank}: some repeat others, or "
            "there are too few clusters or draws. Test fewer."
        )
    if count == 1 and estimate.wild and estimate.wild[0]:
        advice = "The p-value comes from the wild cluster bootstrap."
        return HypothesisTest(name, null, stat, estimate.wild[0].pvalue(target[0]), 1, None, advice)
    if np.isnan(stat):
        return replace(too_many, advice="An estimate in the test has no standard error.")
    reference = cov_estimator.reference(count, estimate.df)
    if scores:
        stat, reference = cov_estimator.joint_test(gaps, scores)
    if np.isnan(reference.df):
        return too_many
    per_restriction = None if cov_estimator.is_small_sample else stat / count
    return HypothesisTest._of(name, null, stat, reference, _f=per_restriction)


@dataclass(frozen=True, repr=False)
class ConfidenceSet(Stored):
    """A set of values that may be empty, unbounded or in pieces. It supports ``in``.

    Attributes
    ----------
    intervals : tuple of (float, float)
        The closed pieces, from left to right.
    level : float
        The confidence level.
    """

    intervals: tuple[tuple[float, float], ...]
    level: float

    @classmethod
    def _between(cls, ends: Iterable[float], level: float) -> "ConfidenceSet":
        lower, upper = ends
        return cls(() if np.isnan(lower) else ((float(lower), float(upper)),), level)

    @property
    def lower(self) -> float:
        """The smallest value in the set; NaN if it is empty."""
        return self.intervals[0][0] if self.intervals else np.nan

    @property
    def upper(self) -> float:
        """The largest value in the set; NaN if it is empty."""
        return self.intervals[-1][1] if self.intervals else np.nan

    @property
    def is_empty(self) -> bool:
        """Whether every value was rejected."""
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        """Whether the set stops short of infinity on both sides."""
        return bool(np.isfinite(self.intervals).all())

    def __contains__(self, value: float) -> bool:
        return any(lower <= value <= upper for lower, upper in self.intervals)

    def __str__(self) -> str:
        return " or ".join(interval_text(*piece) for piece in self.intervals) or "empty"

    def __repr__(self) -> str:
        remark = "" if self.is_bounded else ", unbounded"
        return f"{100 * self.level:g}% confidence set: {self}{remark}"


@dataclass(frozen=True, repr=False)
class Bounds(Stored):
    """An estimated identified set. It supports ``in``, and unpacks as ``lower, upper``.

    Attributes
    ----------
    name : str
        What is bounded.
    lower, upper : float
        The estimated ends; NaN if the assumptions contradict the data.
    assumptions : tuple of str
        What the bounds rest on.
    confidence_set : ConfidenceSet or None
        The bounds widened for sampling error.
    table : DataFrame or None
        Bounds on the model's other parameters as well.
    kind : str
        Their name, by what they assume, such as ``"Worst-case bounds"``.
    """

    name: str
    lower: float
    upper: float
    assumptions: tuple[str, ...]
    confidence_set: ConfidenceSet | None = None
    table: pd.DataFrame | None = field(default=None, compare=False)
    kind: str = "Bounds"

    def __contains__(self, value: float) -> bool:
        return bool(self.lower <= value <= self.upper)

    def __iter__(self) -> Iterator[float]:
        return iter((self.lower, self.upper))

    def __repr__(self) -> str:
        wider, error = self.confidence_set, None
        if wider is not None:  # What it adds to the bounds is their sampling error.
            error = implied_error(wider.lower, wider.upper) - implied_error(*self)
        lines = [
            f"{self.kind} on {self.name}: {interval_text(self.lower, self.upper, error=error)}"
        ]
        if self.confidence_set is not None:
            lines.append(repr(self.confidence_set))
        if self.table is not None:
            others = self.table.iloc[1:].iterrows()
            for name, ends in others:
                which = name if name == WORST_CASE else f"Bounds on {name}"
                lines.append(f"{which}: {interval_text(*ends)}")
        items = (textwrap.fill(f"- {a}", 88, subsequent_indent="  ") for a in self.assumptions)
        return "\n".join([*lines, "Assumptions:", *items])

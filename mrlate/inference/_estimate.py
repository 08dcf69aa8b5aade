"""Estimates together with their uncertainty, whichever way that was measured."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy  # It loads scipy.optimize, which is slow, on first use.
from scipy import special

from mrlate._typing import Floats

# The values that a test does not reject, wherever on the real line they lie.

Pieces = tuple[tuple[float, float], ...]

# A grid for the whole real line, dense near zero, in units of a standard error.
_FAR = 10.0 ** np.arange(2, 9)
LINE = np.sort(np.concatenate([-_FAR, np.tan(np.linspace(-1.55, 1.55, 41)), _FAR]))


def accepted(
    excess: Callable[[float], float], centre: float, spread: float, is_costly: bool = False
) -> Pieces:
    """Where ``excess`` is not positive, as intervals. It takes spreads from the centre.

    If it ``is_costly``, only the turning points that are near zero for their depth are searched.
    """
    known = {float(distance): excess(distance) for distance in LINE}
    # A narrow piece, or a narrow gap, can hide between grid points around a turning point.
    for left, middle, right in zip(LINE, LINE[1:], LINE[2:], strict=False):
        sign = np.sign(known[middle])
        depths = [sign * (known[side] - known[middle]) for side in (left, right)]
        if min(depths) > 1e-6 and not (is_costly and abs(known[middle]) > max(depths)):
            turn = scipy.optimize.minimize_scalar(
                lambda at, sign=sign: sign * excess(at),
                bounds=(left, right),
                options={"xatol": (right - left) / 100 if is_costly else 1e-5},
            )
            known[float(turn.x)] = sign * turn.fun
    points = sorted(known)
    ends = [-np.inf] if known[points[0]] <= 0 else []
    for left, right in pairwise(points):
        if (known[left] <= 0) != (known[right] <= 0):
            ends.append(scipy.optimize.brentq(excess, left, right, xtol=1e-10))
    return placed(ends + [np.inf] * (len(ends) % 2), centre, spread)


def placed(ends: list[float], centre: float, spread: float) -> Pieces:
    """The intervals whose ends lie at those distances from a centre."""
    values = sorted(float(centre + spread * end) for end in ends)
    return tuple(zip(values[::2], values[1::2], strict=True))


# The wild cluster bootstrap test of one estimate, at every null value at once.


@dataclass(frozen=True)
class Wild:
    """The sample's t statistic and each draw's, as functions of the null value.

    With the null δ spreads from the estimate, t² = (a + bδ)² / (c + 2dδ + eδ²).

    Attributes
    ----------
    terms : iterable of array
        One for each of a to e, which begins with the sample's and goes on with the draws'. They
        may not be computed until they are read.
    """

    estimate: float
    spread: float
    terms: Iterable[Floats]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "terms": np.array([*self.terms])}

    def transformed(self, factor: float, shift: float) -> "Wild":
        """The test of ``factor`` times the estimate, plus ``shift``."""
        return replace(self, estimate=factor * self.estimate + shift, spread=factor * self.spread)

    def pvalue(self, null: float) -> float:
        """The share of statistics, the sample's among them, that are at least the sample's."""
        return self._share((null - self.estimate) / self.spread)

    def confidence_set(self, level: float) -> Pieces:
        """The null values whose p-value is above ``1 - level``."""
        size = 1 - level + 1e-12
        return accepted(lambda distance: size - self._share(distance), self.estimate, self.spread)

    def _share(self, distance: float) -> float:
        a, b, c, d, e = self.terms
        squares, variances = np.square(a + distance * b), c + distance * (2 * d + distance * e)
        # A draw whose weights are all alike ties with the sample, apart from rounding.
        return float(np.mean(squares * variances[0] >= (1 - 1e-9) * squares[0] * variances))


# Estimates.


@dataclass(frozen=True)
class Estimate:
    """A vector of estimates with a covariance, with draws, or with neither.

    Attributes
    ----------
    sandwich : array or None
        A covariance from influence values.
    fallback : array or None
        What replaces a multi-way ``sandwich`` that is not positive semi-definite.
    draws : array or None
        One row for each bootstrap or jackknife draw, with NaN where an estimate did not exist.
    df : float
        The degrees of freedom of the t distribution for tests; infinite for the normal.
    wild : tuple
        If not empty, each estimate's wild bootstrap test or None. Those tests then give the
        p-values and intervals. A combination of several estimates has none.
    own_df : (k,) array or None
        Each estimate's degrees of freedom, if they differ. ``df`` is then their least, and a
        combination has the least of its parts'.
    """

    values: Floats
    sandwich: Floats | None = None
    fallback: Floats | None = None
    draws: Floats | None = None
    jackknife: bool = False
    df: float = np.inf
    wild: tuple[Wild | None, ...] = ()
    own_df: Floats | None = None

    def __getitem__(self, positions: Any) -> "Estimate":
        return self.combined(np.atleast_2d(np.eye(len(self.values))[positions]))

    def combined(self, matrix: Floats) -> "Estimate":
        """Linear combinations of the estimates, one for each row of ``matrix``."""

        def times(rows: Floats) -> Floats:  # A NaN spreads only to the combinations that use it.
            absent = np.isnan(rows)
            return np.where(absent @ (matrix != 0).T, np.nan, np.where(absent, 0, rows) @ matrix.T)

        estimate = self
        if self.own_df is not None:
            estimate = self.with_df(
                np.where(matrix != 0, self.own_df, np.inf).min(1, initial=np.inf)
            )
        return replace(
            estimate,
            values=times(self.values),
            sandwich=None if self.sandwich is None else times(times(self.sandwich).T),
            fallback=None if self.fallback is None else times(times(self.fallback).T),
            draws=None if self.draws is None else times(self.draws),
            wild=tuple(map(self._wild_of, matrix)) if self.wild else (),
        )

    def with_df(self, own_df: Floats) -> "Estimate":
        """The same estimates, each with its own degrees of freedom."""
        return replace(self, df=float(np.nanmin(own_df, initial=np.inf)), own_df=own_df)

    @property
    def each_df(self) -> Floats:
        """Each estimate's degrees of freedom, (k,)."""
        return np.full(len(self.values), float(self.df)) if self.own_df is None else self.own_df

    def shifted(self, constants: Floats) -> "Estimate":
        """The estimates plus known numbers."""
        draws = None if self.draws is None else self.draws + constants
        wild = (w and w.transformed(1, c) for w, c in zip(self.wild, constants, strict=False))
        return replace(self, values=self.values + constants, draws=draws, wild=tuple(wild))

    def unmeasured(self, chosen: np.ndarray) -> "Estimate":
        """The same estimates, with no analytic errors for the chosen ones."""
        blank = np.where(chosen[:, None] | chosen, np.nan, 0)
        sandwich, fallback = (m if m is None else m + blank for m in (self.sandwich, self.fallback))
        return replace(self, sandwich=sandwich, fallback=fallback)

    @cached_property
    def repaired(self) -> bool:
        """Whether the multi-way covariance had to be replaced."""
        if self.sandwich is None or self.fallback is None:
            return False
        known = np.diag(self.fallback) > 0
        scale = np.sqrt(np.diag(self.fallback)[known])
        scaled = self.sandwich[np.ix_(known, known)] / np.outer(scale, scale)
        return bool(np.linalg.eigvalsh(scaled).min(initial=0) < -1e-10)

    @cached_property
    def cov(self) -> Floats:
        """The covariance, all NaN if none was asked for. Each entry uses the draws that it can."""
        covariance = self.fallback if self.repaired else self.sandwich
        if covariance is not None:
            return covariance
        if self.draws is None:
            return np.full((len(self.values),) * 2, np.nan)
        present = ~np.isnan(self.draws + self.values)
        shifted = np.where(present, self.draws - np.nan_to_num(self.values), 0)
        counts = present.T.astype(float) @ present
        counts[counts < 2] = np.nan
        sums = shifted.T @ present
        products = shifted.T @ shifted - sums * sums.T / counts
        return products * (counts - 1) / counts if self.jackknife else products / (counts - 1)

    @property
    def std_errors(self) -> Floats:
        """The standard errors."""
        return np.sqrt(np.maximum(np.diag(self.cov), 0))

    @property
    def tstats(self) -> Floats:
        """Each estimate over its standard error."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.values / self.std_errors

    @property
    def pvalues(self) -> Floats:
        """Two-sided p-values against zero."""
        pvalues = tail_probability(self.tstats**2, 1, self.each_df)
        for position, wild in enumerate(self.wild):
            pvalues[position] = wild.pvalue(0) if wild else pvalues[position]
        return pvalues

    def interval(self, level: float, method: str = "normal") -> Floats:
        """Confidence intervals, one row of (lower, upper) for each estimate."""
        if method == "normal" or self.draws is None:
            margin = t_quantile(level, self.each_df) * self.std_errors
            return np.column_stack([self.values - margin, self.values + margin])
        ends = np.full((len(self.values), 2), np.nan)
        for position, (value, draws) in enumerate(zip(self.values, self.draws.T, strict=True)):
            draws = draws[~np.isnan(draws)]
            if len(draws) < 2 or np.isnan(value):
                continue
            normal = special.ndtri(np.array([1 - level, 1 + level]) / 2)
            if method == "bc":
                below = np.mean(draws < value) + np.mean(draws == value) / 2
                normal += 2 * special.ndtri(np.clip(below, 0.5 / len(draws), 1 - 0.5 / len(draws)))
            ends[position] = np.quantile(draws, special.ndtr(normal))
        return ends

    def default_interval(self, level: float) -> Floats:
        """Percentile intervals after a bootstrap, the ends of a wild set, or Wald intervals."""
        ends = self.interval(level, "normal" if self.jackknife else "percentile")
        for position, wild in enumerate(self.wild):
            if wild:
                pieces = wild.confidence_set(level)
                ends[position] = pieces[0][0], pieces[-1][1]
        return ends

    def confidence_set(self, level: float, position: int = 0) -> Pieces:
        """One estimate's default interval, with any gaps that a wild bootstrap leaves."""
        wild = self.wild[position] if self.wild else None
        if wild:
            return wild.confidence_set(level)
        lower, upper = self.default_interval(level)[position]
        return () if np.isnan(lower) else ((float(lower), float(upper)),)

    def wald(self) -> tuple[float, int]:
        """The Wald statistic for all estimates being zero, and the rank of their covariance."""
        scale = self.std_errors
        if not (np.isfinite(self.cov).all() and np.isfinite(self.values).all()):
            return np.nan, len(scale)
        if self.values[scale == 0].any():
            return np.inf, len(scale)
        scale = np.where(scale > 0, scale, 1)
        roots, vectors = np.linalg.eigh(self.cov / np.outer(scale, scale))
        kept = roots > 1e-11
        scores = vectors[:, kept].T @ (self.values / scale)
        return float(np.sum(scores**2 / roots[kept])), int(kept.sum())

    def _wild_of(self, combination: Floats) -> Wild | None:
        (used,) = combination.nonzero()
        wild = self.wild[used[0]] if len(used) == 1 else None
        return wild and wild.transformed(float(combination[used[0]]), 0)


class Reference(NamedTuple):
    """The distribution of a Wald statistic: once it is scaled, χ², or F if ``df`` is finite."""

    restrictions: int
    df: float
    scale: float = 1.0

    def pvalue(self, stat: float) -> float:
        """The chance of a larger statistic."""
        return float(tail_probability(self.scale * stat, self.restrictions, self.df))

    def critical(self, level: float) -> float:
        """The statistic whose p-value is ``1 - level``."""
        return critical_value(level, self.restrictions, self.df) / self.scale


def hotelling(restrictions: int, eta: float) -> Reference:
    """Hotelling's T², with η at least q: W·(η − q + 1)/(ηq) is F(q, η − q + 1)."""
    eta = max(eta, restrictions)
    return Reference(restrictions, eta - restrictions + 1, 1 - (restrictions - 1) / eta)


def tail_probability(stat: Any, restrictions: int, df: Any) -> Any:
    """The p-value of a Wald statistic: from χ², or from F where ``df`` is finite."""
    from_f = special.fdtrc(restrictions, df, stat / restrictions)
    return np.where(np.isinf(df), special.chdtrc(restrictions, stat), from_f)[()]


def t_quantile(level: float, df: Any) -> Any:
    """How many standard errors a confidence interval reaches to either side."""
    share = (1 + level) / 2
    return np.where(np.isinf(df), special.ndtri(share), special.stdtrit(df, share))


def critical_value(level: float, restrictions: int, df: float) -> float:
    """The value at which `tail_probability` is ``1 - level``."""
    if np.isinf(df):
        return float(special.chdtri(restrictions, 1 - level))
    if restrictions == 1:
        return float(t_quantile(level, df) ** 2)
    return float(restrictions * special.fdtri(restrictions, df, level))

"""What is left of an estimate whose draws are not kept."""

from dataclasses import dataclass, field, replace

import numpy as np

from mrlate._errors import InputError
from mrlate._stored._absent import Absent
from mrlate._stored._state import attributes
from mrlate._typing import Floats
from mrlate.inference._estimate import Estimate
from mrlate.inference._inversion import Pieces, placed
from mrlate.inference._wild import Wild

# The confidence levels that are worked out beforehand, where others would need what is removed.
LEVELS = (0.8, 0.9, 0.95, 0.99)

_NO_DRAWS = (
    "This needs the draws, which remove_data() left out: a jackknife's describe single rows or "
    "clusters, and a bootstrap's may be too many. Intervals remain at the levels 0.8, 0.9, 0.95 "
    "and 0.99. For the rest, use the results from before remove_data()."
)


@dataclass(frozen=True)
class Condensed(Estimate):
    """An estimate with the covariance that its draws gave, and their intervals at `LEVELS`.

    Attributes
    ----------
    ends : dict
        The intervals (k, 2), by level and method.
    ragged : bool
        Whether some estimates failed in draws where others did not. The covariance of their
        combinations then does not follow from theirs.
    """

    ends: dict[tuple[float, str], Floats] = field(default_factory=dict)
    ragged: bool = False

    @classmethod
    def of(cls, estimate: Estimate) -> "Condensed":
        """Take from the draws what can be kept."""
        assert estimate.draws is not None
        methods = () if estimate.jackknife else ("percentile", "bc")
        ends = {(level, way): estimate.interval(level, way) for level in LEVELS for way in methods}
        failed = np.isnan(estimate.draws[:, ~np.isnan(estimate.values)])
        held = attributes(estimate)
        held.update(sandwich=estimate.cov, draws=Absent(_NO_DRAWS))
        return cls(**held, ends=ends, ragged=bool((failed != failed[:, :1]).any()))

    def combined(self, matrix: Floats) -> Estimate:
        """Linear combinations, by a matrix (q, k). Only picking out estimates keeps intervals."""
        alone = np.count_nonzero(matrix, axis=1) == 1
        if self.ragged and not alone.all():
            raise InputError(_NO_DRAWS)
        picks = alone.all() and (matrix.sum(axis=1) == 1).all()
        ends = {}
        if picks:
            ends = {key: kept[matrix.argmax(axis=1)] for key, kept in self.ends.items()}
        combined = Estimate.combined(replace(self, draws=None, ends=ends), matrix)
        return replace(combined, draws=self.draws)

    def interval(self, level: float, method: str = "normal") -> Floats:
        """Confidence intervals (k, 2), if they were kept or need no draws."""
        if method == "normal":
            return super().interval(level, method)
        key = round(level, 12), method
        if key not in self.ends:
            raise InputError(_NO_DRAWS)
        return self.ends[key]


@dataclass(frozen=True)
class CondensedWild(Wild):
    """A wild test with its p-value against zero, and its sets at `LEVELS`, in units of spreads."""

    zero: tuple[float, float] = (np.nan, np.nan)  # Its distance, and its p-value.
    sets: dict[float, Pieces] = field(default_factory=dict)

    @classmethod
    def of(cls, wild: Wild) -> "CondensedWild":
        """Take from the draws what can be kept."""
        sets = {level: Wild(0, 1, wild.terms).confidence_set(level) for level in LEVELS}
        zero = -wild.estimate / wild.spread, wild.pvalue(0)
        return cls(wild.estimate, wild.spread, np.empty(0), zero, sets)

    def pvalue(self, null: float) -> float:
        """The p-value, if it was kept."""
        distance, pvalue = self.zero
        if not np.isclose((null - self.estimate) / self.spread, distance, rtol=1e-12, atol=0):
            raise InputError(_NO_DRAWS)
        return pvalue

    def confidence_set(self, level: float) -> Pieces:
        """The set, if it was kept."""
        pieces = self.sets.get(round(level, 12))
        if pieces is None:
            raise InputError(_NO_DRAWS)
        return placed([end for piece in pieces for end in piece], self.estimate, self.spread)

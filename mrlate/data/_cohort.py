"""The rows of a study whether or not they have an outcome, for the analysis of attrition."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from mrlate._errors import InputError, MRLATEError
from mrlate._formula import Factor, Term, term_name
from mrlate._typing import Mask
from mrlate._warnings import quietly
from mrlate.data._design import Design, Sample
from mrlate.data._groups import read_clusters
from mrlate.data._source import OUTCOME, Reading, Source

ON_A_SCAN = "It needs all rows at once. Read the model's columns into a frame."
_FEWEST_ROWS = 10
_ODDS_RATIO = 5


@dataclass(frozen=True)
class Cohort:
    """Every row that has the instruments, the controls, the effects, a weight and a cluster.

    Attributes
    ----------
    nobs, n_missing : int
        How many there are, and how many of them lack the outcome.
    design : Design or None
        With NaN for a missing outcome or treatment, and no treatment unless it is binary.
    left_out : tuple of str
        The controls, effects and weights that are missing along with the outcome.
    reason : str
        Why there is no design.
    """

    nobs: int
    n_missing: int
    design: Design | None = None
    left_out: tuple[str, ...] = ()
    reason: str = ""

    @classmethod
    def counted(cls, nobs: int, sample: Sample, reason: str, n_kept: int = 0) -> "Cohort | None":
        """From a fit's counts alone, if it dropped or kept any rows without an outcome."""
        reasons = sample.dropped.items()
        dropped = sum(count for why, count in reasons if why.startswith("missing outcome"))
        return cls(nobs + dropped, dropped + n_kept, reason=reason) if dropped + n_kept else None


def goes_with(gaps: Mask, missing: Mask) -> bool:
    """Whether a column's gaps are those of a follow-up: largely where the outcome is missing."""
    both = np.count_nonzero(gaps & missing)
    if both < max(_FEWEST_ROWS, 0.1 * np.count_nonzero(missing)):
        return False
    neither, only_gaps, only_missing = (
        np.count_nonzero(rows) for rows in (~gaps & ~missing, gaps & ~missing, ~gaps & missing)
    )
    return bool(both * neither > _ODDS_RATIO * only_gaps * only_missing)


def read_cohort(source: Source, clusters: Any, design: Design) -> Cohort | None:
    """The cohort behind a fit's design, or None if no outcome is missing."""
    keeps_rows = source.missing_outcome == "keep" or OUTCOME in source.may_lack
    n_kept = design.total(_count_missing) if keeps_rows else 0
    counted = Cohort.counted(design.nobs, design.sample, ON_A_SCAN, n_kept)
    if not design.in_memory or not (counted or (keeps_rows and design.sample.dropped)):
        return counted
    try:
        with quietly():
            cohort = _read(source, clusters)
        if cohort and cohort.design:
            _require_same_rows(cohort.design, design)
    except MRLATEError as error:
        return counted and replace(counted, reason=str(error))
    return cohort


def _require_same_rows(whole: Design, fitted: Design) -> None:
    """A model holds a view of the caller's data, which may have been edited since."""
    now = whole.sample.spread(whole.outcome.values[:, 0])[fitted.sample.used]
    then = fitted.outcome.values[:, 0]
    # A transform such as scale() may have learned from other rows, but it keeps the order.
    if not np.array_equal(np.sign(np.diff(now)), np.sign(np.diff(then)), equal_nan=True):
        raise InputError("The data have changed since the model was built. Build it again.")


def _count_missing(design: Design) -> int:
    return int(np.isnan(design.outcome.values).sum())


def _read(source: Source, clusters: Any) -> Cohort | None:
    is_binary = source.treatment != "regressors"
    source = replace(
        source,
        extras={},
        treatment="partial",
        add_intercept=True,
        missing_outcome="drop",
        may_lack=(OUTCOME,),
    )
    reading = Reading(source, source.frame)
    gaps = _gaps(reading)
    missing = reduce(np.logical_or, (gaps[f] for role, f in reading.roles if role == "outcome"))
    assigned = np.ones(len(missing), dtype=bool)
    for role, factor in reading.roles:
        if role in ("instrument", "judge"):
            assigned &= ~gaps[factor]
    if not missing.any():
        return None

    def is_late(rows: Mask) -> bool:
        return goes_with(rows[assigned], missing[assigned])

    ways = read_clusters(clusters, source.frame)
    lost = [f"cluster {way.name!r}" for way in ways if is_late(way.codes < 0)]
    if not missing[assigned].any():
        lost = ["instrument"]
    if lost:
        reason = f"The rows without an outcome lack the {lost[0]} too. Fill it in for them."
        return Cohort(len(missing), int(missing.sum()), reason=reason)
    source, left_out = _at_baseline(source, {factor for factor in gaps if is_late(gaps[factor])})
    if source.weights is not None and is_late(~(reading.extras["weight"].values > 0)):
        source, left_out = replace(source, weights=None), (*left_out, "the weights")
    design = replace(_built(source, clusters, is_binary), recipe=None, warnings=())
    n_missing = _count_missing(design)
    return Cohort(design.nobs, n_missing, design, left_out) if n_missing else None


def _built(source: Source, clusters: Any, is_binary: bool) -> Design:
    """The design, without the endogenous regressors unless they are one binary treatment."""
    if is_binary:
        return source.build(clusters)
    if len(source.formula.treatment) == 1:
        with suppress(MRLATEError):  # It may take other values than 0 and 1.
            return source.build(clusters)
    return replace(source, formula=replace(source.formula, treatment=())).build(clusters)


def _gaps(reading: Reading) -> dict[Factor, Mask]:
    """Where each factor is missing, (n,)."""
    nobs = len(reading.frame)
    gaps = {f: np.broadcast_to(each.missing, nobs) for f, each in reading.variables.items()}
    return gaps | {factor: levels.codes < 0 for factor, levels in reading.levels.items()}


def _at_baseline(source: Source, late: set[Factor]) -> tuple[Source, tuple[str, ...]]:
    """The source without the controls and effects that use some factors; and their names."""
    formula = source.formula

    def kept(terms: Iterable[Term]) -> tuple[Term, ...]:
        return tuple(term for term in terms if late.isdisjoint(term))

    effects = tuple(e for e in formula.fixed_effects if late.isdisjoint(e.factors + e.slopes))
    names = [term_name(t) for t in formula.controls + formula.modifiers if not late.isdisjoint(t)]
    names += [effect.text for effect in formula.fixed_effects if effect not in effects]
    formula = replace(
        formula,
        controls=kept(formula.controls),
        modifiers=kept(formula.modifiers),
        fixed_effects=effects,
    )
    return replace(source, formula=formula), tuple(map(repr, dict.fromkeys(names)))

"""Line up the influence values of several fits, by the labels of their rows and clusters."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrlate._errors import InputError
from mrlate._typing import Floats, Integers
from mrlate.data._columns import Columns
from mrlate.data._design import Design, Sample
from mrlate.data._groups import as_text
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.linear._groups import Groups

_KEEP_INDEX = (
    "Fit every model on one frame with a unique index, and take subgroups as data[mask], without "
    "reset_index(); in polars or Arrow, give the other rows a weight of zero. Let a name mean the "
    "same column in every fit."
)
_FEWEST_CHANGES = 20  # A column in order, or one that alternates, agrees with any other such.


class FitInfluence(NamedTuple):
    """Each row's influence on a fit's estimates, and columns by which its rows can be recognised.

    Attributes
    ----------
    keys : Columns
        If two fits disagree about one of these on a row, it is not the same row.
    others : Columns
        A loop may give these names to other values, so they count only where there is doubt.
    """

    values: Floats
    keys: Columns
    others: Columns

    @classmethod
    def on(cls, design: Design, values: Floats) -> "FitInfluence":
        """For a design's rows, which are recognised by their instruments and treatment."""
        keys = design.instruments.joined(design.treatment)
        return cls(values, keys, design.outcome.joined(design.controls))


class Member(NamedTuple):
    """What is needed of one fit."""

    influence: FitInfluence
    sample: Sample
    cov_estimator: CovarianceEstimator


def stacked(members: Mapping[str, Member]) -> tuple[Floats, Sample, CovarianceEstimator]:
    """The influence values, zero where a fit lacks a row; the rows in any fit; and their rule."""
    index, places = _common_index(members)
    used = np.zeros(len(index), dtype=bool)
    for own in places.values():
        used[own] = True
    rows = {name: (np.cumsum(used) - 1)[own] for name, own in places.items()}
    for first, second in combinations(members, 2):
        _require_same_rows({name: (members[name], rows[name]) for name in (first, second)})
    blocks = []
    for name, member in members.items():
        blocks.append(np.zeros((used.sum(), member.influence.values.shape[1])))
        blocks[-1][rows[name]] = member.influence.values
    return (
        np.hstack(blocks),
        Sample(index, used),
        _shared_cov_estimator(members, rows, int(used.sum())),
    )


def _common_index(members: Mapping[str, Member]) -> tuple[pd.Index, dict[str, Integers]]:
    samples = {name: member.sample for name, member in members.items()}
    first, *others = (sample.index for sample in samples.values())
    if all(first.equals(index) for index in others):
        return first, {name: np.flatnonzero(sample.used) for name, sample in samples.items()}
    for name, sample in samples.items():
        if not sample.index.is_unique or _kind(sample.index) != _kind(first):
            fault = "is of another kind" if sample.index.is_unique else "has repeated labels"
            raise InputError(f"The rows cannot be matched: {name}'s index {fault}. {_KEEP_INDEX}")
    if any(member.cov_estimator.kind == "kernel" for member in members.values()):
        raise InputError("Kernel errors need one order of rows. Fit every model on the same frame.")
    index = first.append(others).unique()
    return index, {name: index.get_indexer(s.index[s.used]) for name, s in samples.items()}


def _kind(index: pd.Index) -> list[tuple[object, bool]]:
    levels = (index.get_level_values(level) for level in range(index.nlevels))
    return [(level.name, pd.api.types.is_numeric_dtype(level)) for level in levels]


def _require_same_rows(pair: Mapping[str, tuple[Member, Integers]]) -> None:
    """Labels that were numbered afresh match rows that are not the same, which the data show."""
    (first, own), (second, other) = pair.values()
    places = np.full(max(own.max(), other.max()) + 1, -1)
    places[other] = np.arange(len(other))
    here = np.flatnonzero(places[own] >= 0)
    there = places[own[here]]

    def shared(a: Columns, b: Columns) -> dict[str, tuple[Floats, Floats]]:
        return {
            name: (a.values[here, a.names.index(name)], b.values[there, b.names.index(name)])
            for name in a.names
            if name in b.names
        }

    columns = shared(first.influence.keys, second.influence.keys)
    indexes = first.sample.index, second.sample.index
    positions = all(index.equals(pd.RangeIndex(len(index))) for index in indexes)
    renumbered = positions and len(indexes[0]) != len(indexes[1])
    changes = (np.count_nonzero(np.abs(a[2:] - a[:-2]) > 0) for a, _ in columns.values())
    if renumbered or (positions and max(changes, default=0) < _FEWEST_CHANGES):
        columns |= shared(first.influence.others, second.influence.others)
    differing = [name for name, (a, b) in columns.items() if not _agree(a, b)]
    if differing or (renumbered and not columns):
        why = f"differ in {differing[0]!r}" if differing else "share no column"
        raise InputError(
            f"The rows of {' and '.join(pair)} cannot be matched: those with the same label "
            f"{why}, so they may be different rows. {_KEEP_INDEX}"
        )


def _agree(first: Floats, second: Floats) -> bool:
    """Whether they rank the rows alike, since a transform may have learned from other rows."""
    if np.array_equal(first, second, equal_nan=True):
        return True
    present = ~np.isnan(first + second)
    first, second = first[present], second[present]
    return bool((np.diff(second[np.lexsort((second, first))]) >= 0).all())


def _shared_cov_estimator(
    members: Mapping[str, Member], rows: Mapping[str, Integers], nobs: int
) -> CovarianceEstimator:
    """The covariance that all fits share, on all their rows, with no draws."""
    cov_estimators = {name: member.cov_estimator.analytic for name, member in members.items()}
    (leader, first), *others = cov_estimators.items()
    for name, cov_estimator in others:
        if (cov_estimator.kind, len(cov_estimator.clusters)) != (first.kind, len(first.clusters)):
            raise InputError(
                f"The errors cannot be matched: {leader}'s are {first.describe()}, and {name}'s "
                f"{cov_estimator.describe()}. Fit every model with the same clusters= and "
                "cov_type=."
            )
    ways = zip(
        *(sorted(r.clusters, key=lambda g: g.name) for r in cov_estimators.values()), strict=True
    )
    clusters = tuple(
        _clusters(dict(zip(cov_estimators, way, strict=True)), rows, nobs) for way in ways
    )
    bandwidth = max(
        cov_estimator.options.bandwidth or 0 for cov_estimator in cov_estimators.values()
    )
    options = replace(first.options, debiased=False, bandwidth=bandwidth, controls=False)
    effective = min(cov_estimator.effective or np.inf for cov_estimator in cov_estimators.values())
    return CovarianceEstimator(
        options, nobs, clusters, effective=effective if effective < np.inf else None
    )


def _clusters(ways: Mapping[str, Groups], rows: Mapping[str, Integers], nobs: int) -> Groups:
    """One partition of all rows, from each fit's labels."""
    first = next(iter(ways.values()))
    for name, groups in ways.items():
        if not groups.labels:
            raise InputError(f"{name} was stored without its clusters' labels. Fit it again.")
    labels = {name: as_text(groups.labels[0]) for name, groups in ways.items()}
    known, codes = pd.Index(np.concatenate([*labels.values()])).unique(), np.full(nobs, -1)
    for name, groups in ways.items():
        own, earlier = known.get_indexer(labels[name])[groups.codes], codes[rows[name]]
        differ = ((earlier >= 0) & (earlier != own)).any()
        if differ or (groups.name != first.name and (earlier < 0).any()):
            raise InputError(
                f"The clusters cannot be matched: {name}'s ({groups.name!r}) are not those of "
                f"{next(iter(ways))} ({first.name!r}). Cluster every fit on the same column."
            )
        codes[rows[name]] = own
    return Groups.from_codes(first.name, codes)

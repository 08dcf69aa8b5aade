"""Line up the influence values of several fits, by the labels of their rows and clusters."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrlate._errors import InputError
from mrlate._typing import Floats, Integers
from mrlate.data._coding import Columns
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
    values : (nobs, k) array
        The influence values.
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
        """For a design's rows, which are recognised by their instruments and treatment.

        A leave-out instrument does not count, since it depends on the sample and the controls.
        """
        are_given = [not name.startswith("leave_out(") for name in design.instruments.names]
        keys = design.instruments.select(np.array(are_given, dtype=bool)).joined(design.treatment)
        return cls(values, keys, design.outcome.joined(design.controls))


class Member(NamedTuple):
    """What `stacked` needs of one fit."""

    influence: FitInfluence
    sample: Sample
    cov_estimator: CovarianceEstimator


def stacked(members: Mapping[str, Member]) -> tuple[Floats, Sample, CovarianceEstimator]:
    """The fits' influence values, the rows in any fit, and their shared covariance estimator.

    The values are (rows in any fit, estimates of all fits), and zero where a fit lacks a row.
    """
    index, places = _common_index(members)
    used = np.zeros(len(index), dtype=bool)
    for positions in places.values():
        used[positions] = True
    nobs, numbers = int(used.sum()), np.cumsum(used) - 1
    rows = {name: numbers[positions] for name, positions in places.items()}
    for pair in _pairs_to_compare(members, rows, nobs):
        _require_same_rows({name: (members[name], rows[name]) for name in pair})
    ends = np.cumsum([member.influence.values.shape[1] for member in members.values()])
    values = np.zeros((nobs, ends[-1]), order="F")
    for (name, member), part in zip(members.items(), np.hsplit(values, ends[:-1]), strict=True):
        part[rows[name]] = member.influence.values
    return values, Sample(index, used), _shared_cov_estimator(members, rows, nobs)


def _common_index(members: Mapping[str, Member]) -> tuple[pd.Index, dict[str, Integers]]:
    """The labels of all fits' rows, and where each fit's rows in use (nobs,) are among them."""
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


def _pairs_to_compare(
    members: Mapping[str, Member], rows: Mapping[str, Integers], nobs: int
) -> list[tuple[str, ...]]:
    """Each fit with the larger one that holds most of its rows: of all, and for each column."""
    names, having = list(members), defaultdict(list)
    for name in sorted(members, key=lambda name: -len(rows[name])):
        _, keys, others = members[name].influence
        for column in {None, *keys.names, *others.names}:
            having[column].append(names.index(name))
    pairs = set()
    for numbers in {tuple(each) for each in having.values() if len(each) > 1}:
        holders = np.full(nobs, -1)
        for number in numbers:
            own = rows[names[number]]
            earlier = holders[own]
            counts = np.bincount(earlier + 1)[1:]
            if counts.any():
                pairs.add(tuple(sorted((number, int(counts.argmax())))))
            holders[own[earlier < 0]] = number
    return [tuple(names[number] for number in pair) for pair in sorted(pairs)]


def _require_same_rows(pair: Mapping[str, tuple[Member, Integers]]) -> None:
    """Labels that were numbered afresh match rows that are not the same, which the data show."""
    (first, first_rows), (second, second_rows) = pair.values()
    places = np.full(max(first_rows.max(), second_rows.max()) + 1, -1)
    places[second_rows] = np.arange(len(second_rows))
    here = np.flatnonzero(places[first_rows] >= 0)
    there = places[first_rows[here]]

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
    cov_estimators = {name: member.cov_estimator.textbook for name, member in members.items()}
    (leader, first), *others = cov_estimators.items()
    for name, cov_estimator in others:
        if (cov_estimator.kind, len(cov_estimator.clusters)) != (first.kind, len(first.clusters)):
            raise InputError(
                f"The errors cannot be matched: {leader}'s are {first.describe()}, and {name}'s "
                f"{cov_estimator.describe()}. Fit every model with the same clusters= and "
                "cov_type=."
            )
    # Each fit's ways of clustering, in the order of their names.
    ways = {name: sorted(cov_estimators[name].clusters, key=attrgetter("name")) for name in members}
    clusters = tuple(
        _clusters({name: ways[name][number] for name in members}, rows, nobs)
        for number in range(len(first.clusters))
    )
    bandwidth = max(estimator.options.bandwidth or 0 for estimator in cov_estimators.values())
    options = replace(first.options, debiased=False, bandwidth=bandwidth, controls=False)
    effective = min(estimator.effective or np.inf for estimator in cov_estimators.values())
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
    known = pd.Index(np.concatenate([*labels.values()])).unique()
    codes = np.full(nobs, -1)
    for name, groups in ways.items():
        of_fit = known.get_indexer(labels[name])[groups.codes]
        earlier = codes[rows[name]]
        differ = ((earlier >= 0) & (earlier != of_fit)).any()
        if differ or (groups.name != first.name and (earlier < 0).any()):
            raise InputError(
                f"The clusters cannot be matched: {name}'s ({groups.name!r}) are not those of "
                f"{next(iter(ways))} ({first.name!r}). Cluster every fit on the same column."
            )
        codes[rows[name]] = of_fit
    return Groups.from_codes(first.name, codes)

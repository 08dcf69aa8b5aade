"""Read the columns that partition the rows: clusters and the levels of fixed effects."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mrlate._errors import InputError
from mrlate._limits import MOST_CLUSTERINGS
from mrlate._typing import Integers, Mask
from mrlate._warnings import WarningText
from mrlate.data import _values
from mrlate.data._frame import Frame, split_columns
from mrlate.data._values import extent_of
from mrlate.linear._groups import Groups


class Labelling(NamedTuple):
    """Each row's group, numbered in the order of the labels, with gaps, and -1 for missing.

    ``codes`` is (n,), for all rows of a frame. ``labels`` has the number or the text that each code
    stands for.
    """

    name: str
    codes: Integers
    labels: np.ndarray | pd.Index
    warnings: list[WarningText]

    def groups(self, rows: Mask) -> Groups:
        """The partition of some rows."""
        codes = self.codes if rows.all() else self.codes[rows]
        return Groups.from_codes(self.name, codes, self.labels)


def read_groups(column: pd.Series, name: str, counts: Integers | None = None) -> Labelling:
    """Read the labels as they are stored: long identifiers do not survive conversion to floats.

    ``counts`` says how many rows each one stands for, if they are distinct and none is missing.
    """
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufb":
        labelling = number_groups(column, name)
        values = _values.normalise(column).to_numpy()
        about_codes = _values.about_numbers(
            values, name, extent=_ends(labelling), ids=True, counts=counts
        )
        return labelling._replace(warnings=[*about_codes, *labelling.warnings])
    if column.dtype.kind in "iu" and column.notna().any():
        present = column.notna().to_numpy()
        integers = pd.Series(column[present].to_numpy(f"{column.dtype.kind}8"))
        dense = read_groups(integers, name, counts)
        codes = np.full(len(column), -1)
        codes[present] = dense.codes
        return dense._replace(codes=codes)
    # Where pandas sorts without Python's help, it spares `_ranked` most of its work.
    is_quick = column.dtype == "category" or getattr(column.dtype, "storage", "") == "pyarrow"
    codes, stored = _values.factorize(column, sort=is_quick)
    labels, is_text = stored, _values.is_trimmed_text(stored)
    if not is_text:
        labels = [_values.readable(label) for label in stored]
        _values.refuse_lookalikes(labels, name)
    if "." in labels:
        raise InputError(
            f"{name!r} holds '.', which would be a group of its own. If it means missing, "
            "read the file with na_values='.'."
        )
    warnings: list[WarningText] = []
    if not is_text or re.search(r"\n[-+.\d]", "\n".join(["", *labels])):
        numbers = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").to_numpy(float)
        warnings += _values.about_numbers(numbers[codes[codes >= 0]], name, ids=True, counts=counts)
    ranks, ordered = _ranked(labels, is_text)
    warnings += _values.about_labels(ordered, name)  # In whatever order the rows are.
    texts = np.array(ordered, dtype=object) if is_text else as_text(ordered)
    return Labelling(name, np.append(ranks, -1)[codes], texts, warnings)


def _ranked(labels: list[Any], are_distinct: bool) -> tuple[Integers, list[Any]]:
    """Each label's place among the distinct ones in their order, and those."""
    if are_distinct:
        order = sorted(range(len(labels)), key=labels.__getitem__)
        return np.argsort(order), [*map(labels.__getitem__, order)]
    rank = {label: place for place, label in enumerate(_values.sorted_labels([*{*labels}]))}
    return np.array([rank[label] for label in labels], dtype=np.intp), list(rank)


def number_groups(column: pd.Series, name: str) -> Labelling:
    """The groups of a column of numpy's numbers, with a warning if their type may merge some."""
    values = _values.normalise(column).to_numpy()
    extent, warnings = extent_of(values), []
    if values.dtype == float and extent[1] > 2 ** (np.finfo(column.dtype).nmant + 1):
        warnings.append(
            _values.rounded_ids(
                f"{name!r} is stored as {column.dtype}, which rounds ids as long as these, so "
                "groups may have been merged. Read it as text or as integers, with dtype=.",
            )
        )
    return Labelling(name, *_number_codes(values, *extent), warnings)


def _ends(labelling: Labelling) -> tuple[float, float] | None:
    labels = labelling.labels
    return (float(labels[0]), float(labels[-1])) if len(labels) else None


def as_text(labels: Iterable[Any]) -> np.ndarray:
    """Labels in the one spelling by which those of two frames are matched."""
    return np.array([_values.text_of(label) for label in labels], dtype=object)


def _number_codes(values: np.ndarray, low: float, high: float) -> tuple[Integers, Any]:
    """Whole numbers in a small range are their own codes, which needs no hashing or sorting."""
    small = high - low <= 4 * len(values) and abs(low) < 2**62
    if small and (values.dtype != float or np.array_equal(np.trunc(values), values)):
        codes = np.subtract(values, int(low), dtype=np.intp, casting="unsafe")
        return codes, pd.RangeIndex(int(low), int(high) + 1)
    return pd.factorize(values, sort=True)


def crossed(name: str, parts: list[Groups]) -> Groups:
    """The partition into rows that share a group in every part, with its labels in each."""
    if len(parts) == 1:
        return replace(parts[0], name=name)
    whole = reduce(Groups.crossed, parts)
    members = np.empty(whole.count, dtype=np.intp)
    members[whole.codes] = np.arange(len(whole.codes))
    return replace(whole, name=name, labels=tuple(p.labels[0][p.codes[members]] for p in parts))


def has_singletons(groups: Groups) -> bool:
    """Whether any row is alone in its group. Where groups are large, the first rows show it."""
    heads = groups.codes[: 24 * groups.count], groups.codes
    return all(np.bincount(codes, minlength=groups.count).min() < 2 for codes in heads)


def read_clusters(
    clusters: Any, frame: Frame, in_use: Callable[[], Mask] | None = None
) -> list[Labelling]:
    """Each way of clustering. Labels for the rows ``in_use`` are enough."""
    if clusters is None:
        return []
    if isinstance(clusters, str):
        if clusters not in frame and "+" in clusters:
            raise InputError(f"For several sets of clusters, list them: {clusters.split('+')}.")
        ways = [clusters]
    elif isinstance(clusters, list | tuple) and _lists_ways(clusters, frame):
        ways = list(clusters)
    else:
        columns = split_columns(clusters, "clusters")
        if isinstance(clusters, pd.Series | pd.DataFrame):
            ways = columns
        else:
            ways = [pd.Index(column, tupleize_cols=False) for column in columns]
    if not ways:
        raise InputError("clusters= is empty. Name a column, or leave the argument out.")
    require_few_clusterings(len(ways))
    columns = [frame.aligned(way, "clusters", in_use) for way in ways]
    return [read_groups(c, "cluster" if c.name is None else str(c.name)) for c in columns]


def require_few_clusterings(count: int) -> None:
    """Refuse more sets of clusters than a covariance can be built from."""
    if count > MOST_CLUSTERINGS:
        raise InputError(
            f"clusters= gives {count:,} sets of clusters, and may give at most {MOST_CLUSTERINGS}. "
            "Give each set as one column of labels, and leave out any that is nested in another."
        )


def _lists_ways(clusters: list[Any] | tuple[Any, ...], frame: Frame) -> bool:
    """Whether a list holds names or columns, and not one label for each row."""
    are_labels = len(clusters) in (len(frame), len(frame.whole)) or (
        len(clusters) > MOST_CLUSTERINGS
        and isinstance(clusters[0], str)
        and clusters[0] not in frame
    )
    return not are_labels and all(isinstance(way, str) or np.ndim(way) == 1 for way in clusters)

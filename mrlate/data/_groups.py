"""Read the columns that partition the rows: clusters and the levels of fixed effects."""

from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError
from mrlate._typing import Integers
from mrlate.data._frame import Frame, split_columns
from mrlate.data._types import factorize, refuse_lookalikes, sorted_labels
from mrlate.linear._groups import Groups


def group_codes(column: pd.Series) -> Integers:
    """Number the groups in the order of their labels, with gaps, and -1 for a missing one.

    The labels are read as stored, because long identifiers do not survive conversion to floats.
    """
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufb":
        return _number_codes(column.to_numpy())
    codes, labels = factorize(column)
    refuse_lookalikes(labels, column.name)
    if "." in labels:
        raise InputError(
            f"{column.name!r} holds '.', which would be a group of its own. If it means missing, "
            "read the file with na_values='.'."
        )
    rank = {label: position for position, label in enumerate(sorted_labels(labels))}
    return np.array([*(rank[label] for label in labels), -1])[codes]


def _number_codes(values: np.ndarray) -> Integers:
    """Whole numbers in a small range are their own codes, which needs no hashing or sorting."""
    low, high = values.min().item(), values.max().item()
    if high - low <= 4 * len(values) and abs(low) < 2**62:
        codes = np.subtract(values, int(low), dtype=np.intp, casting="unsafe")
        if values.dtype.kind != "f" or np.array_equal(np.trunc(values), values):
            return codes
    return pd.factorize(values, sort=True)[0]


def has_singletons(groups: Groups) -> bool:
    """Whether any row is alone in its group. Where groups are large, the first rows show it."""
    heads = groups.codes[: 24 * groups.count], groups.codes
    return all(np.bincount(codes, minlength=groups.count).min() < 2 for codes in heads)


def read_clusters(clusters: Any, frame: Frame) -> list[tuple[str, Integers]]:
    """The name and the group codes of each way of clustering."""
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
        labelled = isinstance(clusters, pd.Series | pd.DataFrame)
        ways = columns if labelled else [pd.Index(column) for column in columns]
    if not ways:
        raise InputError("clusters= is empty. Name a column, or leave the argument out.")
    columns = [frame.aligned(way, "clusters") for way in ways]
    return [("cluster" if c.name is None else str(c.name), group_codes(c)) for c in columns]


def _lists_ways(clusters: list[Any] | tuple[Any, ...], frame: Frame) -> bool:
    """Whether a list holds names or columns, and not one label for each row."""
    return len(clusters) != len(frame) and all(
        isinstance(way, str) or np.ndim(way) == 1 for way in clusters
    )

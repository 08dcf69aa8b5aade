"""Find labels in an index that several threads share."""

from threading import Lock

import pandas as pd

from mrlate._typing import Integers

# pandas fills an index's hash table on first use. Before pandas 3, a second thread can read it
# half full, and then takes the labels for duplicates.
_LOCK = Lock()


def positions_among(labels: pd.Index, some: pd.Index | Integers) -> Integers:
    """Where each of ``some`` (m,) is among the unique ``labels``; -1 if it is not there."""
    with _LOCK:
        return labels.get_indexer(some)

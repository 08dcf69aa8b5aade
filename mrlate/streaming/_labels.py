"""Turn a column's codes into its labels, in one order for all blocks and files."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, plain
from mrlate._warnings import InputWarning, WarningText
from mrlate.data._coding import MAX_COLUMNS

_CODES = "scan(..., convert_categoricals=False)"


class ValueLabels:
    """One column's labels. Files are matched by label, as they are when pandas joins them.

    Parameters
    ----------
    tables : dict
        For each file, by its name, the label of each code.
    """

    def __init__(self, name: str, tables: Mapping[str, Mapping[int, str]]) -> None:
        self._name, self._tables = name, tables
        pairs = {pair for table in tables.values() for pair in _unique_labels(table).items()}
        self._is_recoded = len({label for _, label in pairs}) < len(pairs)
        agree = not self._is_recoded and len(dict(pairs)) == len(pairs)
        # With the other files' labels among its categories, a chunk shows their order too.
        self._shared = dict(pairs) if agree and len(pairs) <= MAX_COLUMNS else {}
        self._labelled_codes = pd.Index(list({code for table in tables.values() for code in table}))
        self._seen: dict[str, dict[Any, Any]] = defaultdict(dict)  # What each file's codes became.

    def applied(self, codes: pd.Series, file: str) -> pd.Series:
        """A chunk's labels as an ordered category. A code without a label stays as it is."""
        if codes.dtype.kind not in "iuf":
            return codes
        table = self._tables[file]
        positions, distinct = pd.factorize(codes)
        for code in distinct[distinct.isin(self._labelled_codes)].tolist():
            self._seen[file][plain(code)] = table.get(code, plain(code))
        if not table:
            return codes
        self._require_distinct(file)
        used = {code: table.get(code, plain(code)) for code in distinct.tolist()}
        known = self._shared or _unique_labels(table)
        shown = set(used.values())
        unused = {code: label for code, label in known.items() if label not in shown}
        in_order = sorted([*used.items(), *unused.items()], key=_code_of)
        categories = pd.Index([label for _, label in in_order], dtype=object)
        places = categories.get_indexer(pd.Index(list(used.values()), dtype=object))
        labels = pd.Categorical.from_codes(np.append(places, -1)[positions], categories, True)
        return pd.Series(labels, codes.index)

    def warnings(self) -> Iterator[WarningText]:
        """The warning that a code was read in two ways, once every row has been seen."""
        first: dict[Any, tuple[Any, str]] = {}
        for file, seen in self._seen.items():
            for code, label in seen.items():
                other, other_file = first.setdefault(code, (label, file))
                are_labels = isinstance(label, str) and isinstance(other, str)
                if label == other or (are_labels and self._is_recoded):
                    continue
                yield WarningText(
                    "labels-differ",
                    InputWarning,
                    f"The code {code} of {self._name!r} has {_described(other)} in {other_file} "
                    f"but {_described(label)} in {file}, so those rows were kept apart. If a code "
                    f"means the same in every file, read the codes, with {_CODES}.",
                )
                return

    def _require_distinct(self, file: str) -> None:
        counts = Counter(self._seen[file].values())
        for label, count in counts.items():
            if count > 1:
                raise InputError(
                    f"Several codes of {self._name!r} have the label {label!r} in {file}, so it "
                    f"cannot tell them apart. Read the codes, with {_CODES}."
                )


def _unique_labels(table: Mapping[int, str]) -> dict[int, str]:
    """The codes whose label no other has."""
    counts = Counter(table.values())
    return {int(code): label for code, label in table.items() if counts[label] == 1}


def _code_of(pair: tuple[Any, Any]) -> Any:
    return pair[0]


def _described(label: Any) -> str:
    return f"the label {label!r}" if isinstance(label, str) else "no label"

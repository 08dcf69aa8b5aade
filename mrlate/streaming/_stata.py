"""Read a Stata file's codes, and find which labels belong to them."""

import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import pandas as pd

from mrlate._errors import require_flag
from mrlate.data._types import readable
from mrlate.streaming._compression import opened
from mrlate.streaming._formats import Format

_MOST_CELLS = 2**23


class Stata(Format):
    """A Stata file. pandas would label each block by itself, so `ValueLabels` does it instead."""

    options = ("convert_categoricals",)

    def __init__(self, path: Path, convert_categoricals: bool = True) -> None:
        self._path = path
        self._is_labelled = require_flag("convert_categoricals", convert_categoricals)
        with opened(path) as file, pd.read_stata(file, iterator=True) as reader:
            self.names = [*reader.variable_labels()]

    def frames(
        self, columns: list[str], rows: int, text: Collection[str]
    ) -> Iterator[pd.DataFrame]:
        """The columns. Whole rows pass through memory, so a wide file gives fewer at a time."""
        rows = min(rows, max(_MOST_CELLS // len(self.names), 1))
        settings = {"columns": columns, "chunksize": rows, "convert_categoricals": False}
        with opened(self._path) as file, pd.read_stata(file, **settings) as reader:
            for frame in reader:
                if not len(frame):
                    return
                yield frame.reset_index(drop=True)

    def labels(self, columns: list[str]) -> Mapping[str, Mapping[int, str]]:
        """The label of each code, for those of the columns that have labels."""
        if not self._is_labelled:
            return {}
        set_names = dict(zip(self.names, self._set_names(), strict=True))
        named = [name for name in columns if set_names.get(name)]
        if not named:
            return {}
        with opened(self._path) as file, pd.read_stata(file, iterator=True) as reader:
            sets = reader.value_labels()
        return {name: sets[set_names[name]] for name in named if set_names[name] in sets}

    def _set_names(self) -> list[str]:
        """The name of each column's set of labels, for which pandas has no public name."""
        count = len(self.names)
        with opened(self._path) as file:
            header = file.read(1024 + 400 * count)
        tagged = re.search(b"<value_label_names>(.*)</value_label_names>", header, re.DOTALL)
        if tagged:  # Stata 13 and later.
            start, width = tagged.start(1), len(tagged[1]) // count
        else:
            start, width = _place_of_set_names(header[0], count)
        fields = (header[at : at + width] for at in range(start, start + count * width, width))
        return [readable(field.partition(b"\0")[0]) for field in fields]


def _place_of_set_names(version: int, count: int) -> tuple[int, int]:
    """Where they begin in a file of Stata 12 or before, and the bytes of each."""
    header = {102: 40, 103: 42, 104: 42, 105: 60}.get(version, 109)
    name = 33 if version > 108 else 9
    display_format = 49 if version > 113 else 12 if version > 104 else 7
    sort_order = 2 * (count + 1)
    return header + count * (1 + name + display_format) + sort_order, name

"""Read the files of a scan one after another, and say which were left out or repeated."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from mrlate._errors import InputError, counted, listing, suggestion
from mrlate._warnings import InputWarning, WarningText, warn
from mrlate.data._frame import why_absent
from mrlate.linear._sums import total_of
from mrlate.streaming._arrow import as_chunks, reading
from mrlate.streaming._checksum import Checksum
from mrlate.streaming._chunks import Chunk, Runner
from mrlate.streaming._csv import CSV
from mrlate.streaming._formats import Format, Parquet
from mrlate.streaming._labels import ValueLabels
from mrlate.streaming._paths import find
from mrlate.streaming._scan import Reader
from mrlate.streaming._stata import Stata

_FORMATS: dict[str, type[Format]] = {"Parquet": Parquet, "CSV": CSV, "Stata": Stata}
_NO_KEY = ("__HIVE_DEFAULT_PARTITION__", "NULL")
_FEW_ROWS = 100  # Two partitions with fewer may be alike by chance.
_CELLS_AT_ONCE = 2**20


class Files(Reader):
    """Files as they are now. Their columns are matched by name."""

    def __init__(self, source: Any, options: dict[str, Any]) -> None:
        given = source if isinstance(source, list | tuple) else [source]
        if not given:
            raise InputError("scan() was given an empty list of files. Check the pattern.")
        searches = [find(each) for each in given]
        paths = [(path, _FORMATS[name]) for found in searches for path, name in found.files.items()]
        known = [name for _, kind in paths for name in kind.options]
        for name in options.keys() - known:
            choices = dict.fromkeys(["block_rows", "cache", "progress", *known])
            raise InputError(f"These files have no option {name!r}. {suggestion(name, choices)}")
        self._files = [_File(path, kind, options) for path, kind in paths]
        _parse_keys(self._files, options.get("dtype"))
        self.names = [*dict.fromkeys(name for file in self._files for name in file.names)]
        self.n_files = len(paths)
        self.guesses_types = all(kind is CSV for _, kind in paths)
        self._labels: dict[str, ValueLabels | None] = {}
        skipped = {path for found in searches for path in found.skipped} - dict(paths).keys()
        self._warnings = [*_about_skipped(sorted(skipped)), *self._about_repeated_paths()]
        warn(*self._warnings)

    def __str__(self) -> str:
        first, more = self._files[0], len(self._files) - 1
        return f"{first} and {counted(more, 'more file')}" if more else str(first)

    def why_absent(self, name: str) -> str:
        """A sentence on why the files may lack a column."""
        return why_absent(name, self.names, self._files[0].format.first_rows)

    def runner(self, columns: list[str], rows: int, text: Collection[str]) -> Runner:
        """Each pass opens the files again."""
        for file in self._files:
            file.require(columns)
        labels = self._labels_of(columns)

        def chunks() -> Iterator[Chunk]:
            for number, file in enumerate(self._files):
                frames = file.frames(columns, rows, text, labels)
                for chunk in as_chunks(frames, str(file), file.format.remedy):
                    yield chunk._replace(file=number)

        return Runner(chunks)

    def warnings(self, columns: list[str], contents: Mapping[int, Checksum]) -> list[WarningText]:
        """Those about files that were left out, empty or repeated, and about their labels."""
        found = [*self._warnings, *self._about_copies(contents)]
        empty = [
            str(file.path) for number, file in enumerate(self._files) if number not in contents
        ]
        if empty:
            found.append(
                WarningText(
                    "empty-file",
                    InputWarning,
                    f"There are no rows in {listing(empty)}. If there should be, write it again.",
                )
            )
        for labels in self._labels_of(columns).values():
            found += labels.warnings()
        return found

    def _labels_of(self, columns: list[str]) -> dict[str, ValueLabels]:
        """The labels of those columns that have any in some file."""
        new = [name for name in columns if name not in self._labels]
        of_files = {str(file): file.labels(new) for file in self._files} if new else {}
        for name in new:
            tables = {file: labels.get(name, {}) for file, labels in of_files.items()}
            self._labels[name] = ValueLabels(name, tables) if any(tables.values()) else None
        return {name: labels for name, labels in self._labels.items() if labels and name in columns}

    def _about_repeated_paths(self) -> Iterator[WarningText]:
        times = Counter(file.real_path for file in self._files)
        repeated = [str(path) for path, count in times.items() if count > 1]
        if repeated:
            yield _repeated(repeated, "List each file once, and no link to it.")

    def _about_copies(self, contents: Mapping[int, Checksum]) -> Iterator[WarningText]:
        """Files with the rows of another, in any order and format, or of all the others."""
        alike: dict[Any, dict[Path, _File]] = defaultdict(dict)
        for number, checksum in contents.items():
            file = self._files[number]
            keys = str(file.keys) if checksum.rows < _FEW_ROWS else ""
            alike[checksum, keys][file.real_path] = file
        copies: list[tuple[_File, _File]] = []
        for files in alike.values():
            copies += _copies_among(list(files.values()))
        if copies:
            copy, original = copies[0]
            remedy = f"{copy} has the same rows as {original}. Leave out the copies."
            yield _repeated([str(copy.path) for copy, _ in copies], remedy)
            return
        whole = total_of(contents.values())
        for number, checksum in contents.items():
            if len(contents) > 2 and checksum.rows >= _FEW_ROWS and checksum + checksum == whole:
                remedy = "It has the same rows as the other files together. Scan it alone."
                yield _repeated([str(self._files[number].path)], remedy)


class _File:
    """One file. A folder such as ``year=2020`` adds a column, as in Hive's layout."""

    def __init__(self, path: Path, kind: type[Format], options: dict[str, Any]) -> None:
        self.path, self.real_path = path, path.resolve()
        with reading(str(self), kind.remedy):
            self._state = self._stat()
            if not self._state[0]:
                raise InputError(f"The file {self} is empty. Write it again, or leave it out.")
            self.format = kind(path, **{k: v for k, v in options.items() if k in kind.options})
        self.keys: dict[str, Any] = {}
        for folder in path.parts[:-1]:
            key, equals, value = map(unquote, folder.partition("="))
            if equals and key not in self.format.names:
                self.keys[key] = value
        self.names = [*self.format.names, *self.keys]

    def __str__(self) -> str:
        return repr(str(self.path))

    def require(self, columns: list[str]) -> None:
        for name in columns:
            if self.names.count(name) > 1:
                raise InputError(f"{self} has several columns named {name!r}. Keep one of them.")
            if name not in self.names:
                raise InputError(
                    f"{self} has no column {name!r}, as other files do. "
                    f"{why_absent(name, self.names, self.format.first_rows)}"
                )

    def labels(self, columns: list[str]) -> Mapping[str, Mapping[int, str]]:
        with reading(str(self), self.format.remedy):
            return self.format.labels(columns)

    def frames(
        self,
        columns: list[str],
        rows: int,
        text: Collection[str],
        labels: Mapping[str, ValueLabels],
    ) -> Iterator[pd.DataFrame]:
        self._require_unchanged()
        keys = {name: value for name, value in self.keys.items() if name in columns}
        for frame in self.format.frames([c for c in columns if c not in keys], rows, text):
            added = {name: pd.Series(value, frame.index) for name, value in keys.items()}
            for name in labels.keys() - keys:
                added[name] = labels[name].applied(frame[name], str(self))
            yield pd.DataFrame({**frame, **added}, columns=columns, copy=False)
        self._require_unchanged()

    def checksum(self, columns: list[str]) -> Checksum | None:
        """Of the rows in some columns; None if those cannot be read, or hold lists."""
        frames = self.frames(columns, _CELLS_AT_ONCE // len(columns) + 1, (), {})
        try:
            return total_of(Checksum.of(chunk.value) for chunk in as_chunks(frames, str(self)))
        except InputError:
            return None

    def _stat(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def _require_unchanged(self) -> None:
        if self._stat() != self._state:
            raise InputError(
                f"The file {self} has changed since scan() was called. Wait until it is written, "
                "and call scan() again."
            )


def _parse_keys(files: list[_File], dtype: Any) -> None:
    """Make a key's values integers if they all are, unless ``dtype`` asks for text."""
    values = defaultdict(set)
    for file in files:
        for key, value in file.keys.items():
            values[key].add(value)
    parsed: dict[tuple[str, str], Any] = {}
    for key, texts in values.items():
        asked = dtype.get(key) if isinstance(dtype, Mapping) else None
        is_whole = all(re.fullmatch("-?[0-9]+", text) for text in texts.difference(_NO_KEY))
        convert = int if is_whole and not pd.api.types.is_string_dtype(asked) else str
        for text in texts:
            parsed[key, text] = float("nan") if text in _NO_KEY else convert(text)
    for file in files:
        file.keys = {key: parsed[key, text] for key, text in file.keys.items()}


def _copies_among(files: list[_File]) -> Iterator[tuple[_File, _File]]:
    """Each copy with its original. These agree in the model's columns, and the others decide."""
    if len(files) < 2:
        return
    shared = set.intersection(*(set(file.format.names) for file in files))
    originals: dict[Checksum | None, _File] = {}
    for file in files:
        original = originals.setdefault(file.checksum(sorted(shared)), file)
        if original is not file:
            yield file, original


def _repeated(paths: list[str], remedy: str) -> WarningText:
    return WarningText(
        "repeated-file",
        InputWarning,
        f"The rows of {listing(paths, 3)} count more than once. {remedy}",
    )


def _about_skipped(paths: list[Path]) -> Iterator[WarningText]:
    if paths:
        yield WarningText(
            "skipped-file",
            InputWarning,
            f"The scan leaves out {listing(map(str, paths))}, for being hidden, of another format, "
            "or spelt in another case than the pattern. If there are rows of the data there, list "
            "it too, as in scan([folder, path]); if not, move it, or list the files that you want.",
        )

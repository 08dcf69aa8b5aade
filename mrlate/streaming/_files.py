"""Find the files of a scan, and read them one after another."""

import glob
import os
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from mrlate._errors import InputError, counted, listing, suggestion
from mrlate._warnings import InputWarning, WarningText, warn
from mrlate.data._frame import why_absent
from mrlate.streaming._arrow import as_chunks, reading
from mrlate.streaming._chunks import Chunk, Runner
from mrlate.streaming._formats import FORMATS, format_of


class Files:
    """The `Reader` of files as they are now. Their columns are matched by name."""

    def __init__(self, source: Any, options: dict[str, Any]) -> None:
        given = source if isinstance(source, list | tuple) else [source]
        if not given:
            raise InputError("scan() was given an empty list of files. Check the pattern.")
        self._files = [_File(path, options) for pattern in given for path in _paths(pattern)]
        times = Counter(str(file.path.resolve()) for file in self._files)
        repeated = [path for path, count in times.items() if count > 1]
        if repeated:
            warn(
                WarningText(
                    "repeated-file",
                    InputWarning,
                    f"The rows of {listing(repeated)} count more than once. List each file once.",
                )
            )
        known = [name for file in self._files for name in file.format.options]
        for name in options.keys() - known:
            choices = dict.fromkeys(["block_rows", "cache", "progress", *known])
            raise InputError(f"These files have no option {name!r}. {suggestion(name, choices)}")
        self.names = [*dict.fromkeys(name for file in self._files for name in file.names)]
        self._reported = False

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

        def chunks() -> Iterator[Chunk]:
            sizes = dict.fromkeys(self._files, 0)
            for file in self._files:
                for chunk in as_chunks(file.frames(columns, rows, text), str(file), file.remedy):
                    sizes[file] += chunk.rows
                    yield chunk
            empty = [str(file.path) for file, size in sizes.items() if not size]
            if empty and any(sizes.values()) and not self._reported:
                self._reported = True
                warn(
                    WarningText(
                        "empty-file",
                        InputWarning,
                        f"There are no rows in {listing(empty)}. If there should be, write it "
                        "again.",
                    )
                )

        return Runner(chunks)


class _File:
    """One file. A folder such as ``year=2020`` adds a column, as in Hive's layout."""

    def __init__(self, path: Path, options: dict[str, Any]) -> None:
        self.path = path
        kind = format_of(path)
        if kind is None:
            raise InputError(
                f"Cannot tell the format of {self}. scan() reads {', '.join(FORMATS)}; for "
                "others, give it a polars LazyFrame or a DuckDB relation."
            )
        self.remedy = kind.remedy
        with reading(str(self), remedy=self.remedy):
            self._state = self._stat()
            if not self._state[0]:
                raise InputError(f"The file {self} is empty. Write it again, or leave it out.")
            self.format = kind(path, **{k: v for k, v in options.items() if k in kind.options})
        self._keys = {}
        for folder in path.parts[:-1]:
            key, equals, value = folder.partition("=")
            if equals and key not in self.format.names:
                self._keys[key] = _parsed(value)
        self.names = [*self.format.names, *self._keys]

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

    def frames(
        self, columns: list[str], rows: int, text: Collection[str]
    ) -> Iterator[pd.DataFrame]:
        self._require_unchanged()
        keys = {name: value for name, value in self._keys.items() if name in columns}
        for frame in self.format.frames([c for c in columns if c not in keys], rows, text):
            yield frame.assign(**keys)[columns] if keys or [*frame] != columns else frame
        self._require_unchanged()

    def _stat(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def _require_unchanged(self) -> None:
        if self._stat() != self._state:
            raise InputError(
                f"The file {self} has changed since scan() was called. Wait until it is written, "
                "and call scan() again."
            )


def _paths(given: Any) -> list[Path]:
    """The files that a path, a folder or a pattern stands for."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"A list for scan() must hold paths, not a {type(given).__name__}.")
    text = os.fspath(given)
    if "://" in text:
        raise InputError(f"scan() reads local files. Open {text!r} with polars, DuckDB or Dask.")
    path = Path(text).expanduser().absolute()
    if path.is_file():
        return [path]
    if path.is_dir():
        matches = [path]
    else:
        names = glob.glob(os.path.expanduser(text), recursive=True)
        matches = [Path(name).absolute() for name in names]
    files: set[Path] = set()
    for match in matches:
        if match.is_dir():
            inside = (file for file in match.rglob("*") if format_of(file) and not file.is_dir())
            files.update(file for file in inside if not _is_hidden(file.relative_to(match)))
        elif format_of(match) or not _is_hidden(Path(match.name)):
            files.add(match)
    if not files:
        raise InputError(
            f"There is no Parquet, CSV or Stata file at {text!r}. Check the path, which is taken "
            f"from the folder {os.getcwd()!r}."
        )
    if len({*map(format_of, files)} - {None}) > 1:
        raise InputError(
            f"{text!r} holds files of several formats, which may be copies of each other. "
            "Choose with a pattern, such as '*.parquet', or list the files."
        )
    return sorted(files)


def _is_hidden(path: Path) -> bool:
    """Whether it is bookkeeping, such as Spark's _SUCCESS and _temporary."""
    return any(part.startswith(("_", ".")) and "=" not in part for part in path.parts)


def _parsed(value: str) -> Any:
    if value in ("__HIVE_DEFAULT_PARTITION__", "NULL"):
        return float("nan")
    return int(value) if value.removeprefix("-").isdecimal() else unquote(value)

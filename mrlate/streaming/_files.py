"""Find the files that a path, a folder or a pattern stands for, and say which are left out.

`glob` and ``pyarrow.dataset`` would pass over dead links and locked folders without a word.
"""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from mrlate._errors import InputError, listing
from mrlate._warnings import InputWarning, WarningText
from mrlate.streaming._chunks import Stamp, contents, reading

_FORMATS = {"parquet": "Parquet", "parq": "Parquet", "pq": "Parquet", "dta": "Stata"}
_FORMATS |= {"csv": "CSV", "tsv": "CSV"}
_TEXT = {"txt": "CSV", "dat": "CSV", "tab": "CSV", "psv": "CSV"}  # If there is nothing else.
_SUFFIX = re.compile(r"\.(\w+?)(\.tar)?(\.(gz|gzip|bz2|xz|zip|zst|snappy))?$")
# The bookkeeping of Spark and of desktops, and the notes and programs that lie beside data.
_NO_DATA = re.compile(
    r"_success|_(common_)?metadata|\._.*|\.ds_store|(readme|licen[cs]e)(\.txt)?|thumbs\.db"
    r"|.*\.(crc|md5?|sha\d*|rst|pdf|docx?|html?|png|jpe?g|log|smcl|ya?ml|toml|py|ipynb|r|do|sql|sh)"
)
_VERSIONED = {  # Such a table's folders hold its old versions too.
    "_delta_log": ("a Delta", "polars.scan_delta(path)"),
    "metadata/*.metadata.json*": ("an Iceberg", "polars.scan_iceberg(table)"),
    ".hoodie": ("a Hudi", "the list of its current files"),
}
_NO_KEY = "__HIVE_DEFAULT_PARTITION__", "NULL"
_FEW_ROWS = 20  # Two files with fewer may well be alike by chance.


def find(source: Any) -> tuple[list[Path], str, list[WarningText]]:
    """The files, the name of their format, and a warning if others there may hold data."""
    given = source if isinstance(source, list | tuple) else [source]
    if not given:
        raise InputError("scan() was given an empty list of files. Check the pattern.")
    files: list[tuple[Path, str]] = []
    others: set[Path] = set()
    for each in given:
        if not isinstance(each, str | os.PathLike):
            raise InputError(f"A list for scan() must hold paths, not a {type(each).__name__}.")
        with reading(repr(os.fspath(each)), "Mend that link or folder, or list the files."):
            found, met = _search(os.fspath(each))
        files += found.items()
        others.update(met)
    paths, formats = [path for path, _ in files], sorted({name for _, name in files})
    if len(formats) > 1:
        raise InputError(
            f"The files have several formats, {listing(formats)}, and may be copies of each other. "
            "Choose one with a pattern, such as '*.parquet', or convert the others."
        )
    repeated = [str(path) for path, times in Counter(map(Path.resolve, paths)).items() if times > 1]
    if repeated:
        raise InputError(
            f"The rows of {listing(repeated, 3)} would count more than once. List each file once, "
            "and no link to it."
        )
    return paths, formats[0], [*_about_skipped(sorted(others.difference(paths)))]


def _search(text: str) -> tuple[dict[Path, str], list[Path]]:
    """The files to read, each with its format; and all that may hold data."""
    if "://" in text:
        raise InputError(f"scan() reads local files. Open {text!r} with polars, DuckDB or Dask.")
    path = Path(text).expanduser().absolute()
    root = next(folder for folder in (path, *path.parents) if folder.exists())
    pattern = path.relative_to(root).parts  # Brackets in the name of a folder that exists are kept.
    met = sorted(set(_matches(root, pattern)))
    if not path.is_file():
        _refuse_versioned_tables(met)
        met = [file for file in met if not _NO_DATA.fullmatch(file.name.lower())]
    shown = [file for file in met if _is_meant(file.relative_to(root).parts, pattern)]
    suffixes = {file: (_SUFFIX.search(file.name.lower()) or "..")[1] for file in shown}
    for formats in _FORMATS, _TEXT:
        if found := {file: formats[end] for file, end in suffixes.items() if end in formats}:
            return found, met
    raise InputError(
        f"There is no file named like .parquet, .csv or .dta at {text!r}. Check the path, which is "
        f"taken from the folder {os.getcwd()!r}, and spell out names that begin with '_' or '.'. "
        "For other names and formats, scan a polars LazyFrame or a DuckDB relation."
    )


def _matches(path: Path, pattern: Sequence[str]) -> Iterator[Path]:
    """The files below a path that match a pattern in any case. A folder stands for all in it."""
    if not path.is_dir():
        path.stat()  # A link that leads nowhere raises.
        if set(pattern) <= {"**"}:
            yield path
        return
    part, *rest = pattern or ["**"]
    if part == "**" and rest:
        yield from _matches(path, rest)
    for entry in path.iterdir():
        if fnmatch(entry.name.lower(), part.lower()):
            yield from _matches(entry, pattern if part == "**" else rest)


def _is_meant(names: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether the names on a path have the pattern's case, and are hidden only if it says so."""
    spelt_out = [part for part in pattern if part.startswith(("_", "."))]
    hidden = [name for name in names if name.startswith(("_", ".")) and "=" not in name]
    if not all(any(fnmatch(name, part) for part in spelt_out) for name in hidden):
        return False
    return all(any(fnmatch(name, part) for name in names) for part in pattern)


def _refuse_versioned_tables(paths: list[Path]) -> None:
    for folder in sorted({folder for path in paths for folder in path.parents}):
        for log, (kind, reader) in _VERSIONED.items():
            if any(folder.glob(log)):
                raise InputError(
                    f"{str(folder)!r} is {kind} table, whose files include rows that were since "
                    f"replaced or deleted. Only its log says which, so give scan() {reader}."
                )


def partition_keys(paths: list[Path], dtype: Any) -> list[dict[str, Any]]:
    """Each file's columns from folders such as ``year=2020``: integers if all are, or text."""
    pairs = ([folder.split("=", 1) for folder in p.parent.parts if "=" in folder] for p in paths)
    keys = [{unquote(key): unquote(text) for key, text in own} for own in pairs]
    texts = {k for own in keys for k, text in own.items() if not _is_whole_or_missing(text)}
    if isinstance(dtype, Mapping):
        texts.update(key for key in dtype if pd.api.types.is_string_dtype(dtype[key]))

    def value(key: str, text: str) -> Any:
        return float("nan") if text in _NO_KEY else text if key in texts else int(text)

    return [{key: value(key, text) for key, text in own.items()} for own in keys]


def _is_whole_or_missing(text: str) -> bool:
    return text in _NO_KEY or bool(re.fullmatch("-?[0-9]+", text))


def _about_skipped(paths: list[Path]) -> Iterator[WarningText]:
    if paths:
        yield WarningText(
            "skipped-file",
            InputWarning,
            f"The scan leaves out {listing(map(str, paths))}, for being hidden, of another format, "
            "or spelt in another case than the pattern. If there are rows of the data there, list "
            "it too, as in scan([folder, path]); if not, move it, or list the files that you want.",
        )


def about_copies(stamps: Sequence[Stamp]) -> Iterator[WarningText]:
    """The warning that a file has the rows of another, or of all the others together."""
    of_file = defaultdict(list)
    for stamp in stamps:
        of_file[stamp.source].append(stamp)
    originals: dict[tuple[int, int], str] = {}
    whole = contents(stamps)
    for file, own in of_file.items():
        original = originals.setdefault(contents(own), file)
        if len(of_file) > 2 and contents(own + own) == whole:
            original = "the other files together"
        if original != file and contents(own)[0] >= _FEW_ROWS:
            yield WarningText(
                "repeated-file",
                InputWarning,
                f"{file} has the same rows as {original}, in the columns that the model uses. If "
                "it is a copy, its rows count twice and the errors are too small: leave it out, "
                "and any other copies.",
            )
            return

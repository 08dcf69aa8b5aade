"""Find the files that a path, a folder or a pattern stands for, and those that it passes over.

`glob` and ``pyarrow.dataset`` cannot serve, since neither says what it leaves out.
"""

import codecs
import os
import re
import stat
from collections.abc import Iterator, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, NamedTuple

from mrlate._errors import InputError
from mrlate.streaming._arrow import reading
from mrlate.streaming._compression import opened, suffixes

_BY_SUFFIX = {
    **dict.fromkeys((".parquet", ".parq", ".pq"), "Parquet"),
    **dict.fromkeys((".csv", ".tsv"), "CSV"),
    ".dta": "Stata",
}
_OTHER_TABLES = (".txt", ".dat", ".tab", ".psv")
# The bookkeeping of Spark and of desktops, and the notes and programs that lie beside data.
_NO_DATA = re.compile(
    r"_(common_)?metadata|\._.*|(readme|licen[cs]e)(\.txt)?|thumbs\.db|desktop\.ini"
    r"|.*\.(crc|md5?|sha\d*|rst|pdf|docx?|html?|png|jpe?g|log|smcl|ya?ml|toml|py|ipynb|r|do|sql|sh)"
)


class Found(NamedTuple):
    """The files to read, each with the name of its format; and what else may hold data."""

    files: dict[Path, str]
    skipped: list[Path]


def find(given: Any) -> Found:
    """What one path stands for."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"A list for scan() must hold paths, not a {type(given).__name__}.")
    text = os.fspath(given)
    if "://" in text:
        raise InputError(f"scan() reads local files. Open {text!r} with polars, DuckDB or Dask.")
    with reading(repr(text), "Check the path, or list the files that you want."):
        path = Path(text).expanduser()
        if path.is_file():
            return Found({path.absolute(): _format_of_named(path)}, [])
        search = _Search()
        start = Path(path.anchor).absolute()
        paths = sorted(set(search.matches(start, path.parts[bool(path.anchor) :])))
        _refuse_versioned_tables(paths)
        files = _with_formats(paths)
        others = [path for path in paths if path not in files and _may_hold_data(path)]
    if not files:
        raise InputError(
            f"There is no Parquet, CSV or Stata file at {text!r}. Check the path, which is taken "
            f"from the folder {os.getcwd()!r}. Names that begin with '_' or '.' must be spelt out."
        )
    if len(set(files.values())) > 1:
        raise InputError(
            f"{text!r} holds files of several formats, which may be copies of each other. "
            "Choose with a pattern, such as '*.parquet', or list the files."
        )
    return Found(files, sorted({*others, *search.skipped}))


class _Search:
    """A walk through the folders, which follows links and notes the data that it leaves out."""

    def __init__(self) -> None:
        self.skipped: list[Path] = []

    def matches(
        self, path: Path, parts: Sequence[str], above: tuple[Path, ...] = ()
    ) -> Iterator[Path]:
        """The files below a path that match the rest of a pattern. A folder stands for all in it.

        ``above`` are the real folders that ``**`` has passed through, to which a link may return.
        """
        mode = _mode_of(path)
        if not stat.S_ISDIR(mode):
            if stat.S_ISREG(mode) and set(parts) <= {"**"}:
                yield path
            return
        part, *rest = parts or ["**"]
        if not re.search(r"[*?[]", part):
            yield from self.matches(path / part, rest)
        elif part != "**":
            for entry in self._entries(path, part, rest):
                yield from self.matches(entry, rest)
        elif path.resolve() not in above:
            above = (*above, path.resolve())
            for entry in self._entries(path, "*", [part, *rest]):
                yield from self.matches(entry, [part, *rest], above)
            if rest:
                yield from self.matches(path, rest)

    def _entries(self, folder: Path, pattern: str, rest: Sequence[str]) -> Iterator[Path]:
        """Those that match one part of a pattern. Brackets stand for themselves if they can."""
        names = os.listdir(folder)
        literal = pattern.replace("[", "[[]")
        if any(fnmatch(name, literal) for name in names):
            pattern = literal
        for name in names:
            is_hidden = name.startswith(("_", ".")) and name[0] != pattern[0]
            is_key = name.startswith("_") and "=" in name
            if fnmatch(name, pattern) and (is_key or not is_hidden):
                yield folder / name
            elif fnmatch(name.lower(), pattern.lower()) and self._holds_data(folder / name, rest):
                self.skipped.append(folder / name)

    def _holds_data(self, path: Path, rest: Sequence[str]) -> bool:
        """Whether a path that is passed over has data files for the rest of the pattern."""
        search = _Search()
        try:
            for file in search.matches(path, rest):
                if _may_hold_data(file) and (
                    _format_of(file) or suffixes(file)[0] in _OTHER_TABLES
                ):
                    return True
        except (OSError, InputError):
            return True
        return bool(search.skipped)


def _mode_of(path: Path) -> int:
    """What kind of file it is; 0 if there is none. Path's own tests may hide a lack of access."""
    try:
        return path.stat().st_mode
    except (FileNotFoundError, NotADirectoryError) as error:
        if path.is_symlink():
            raise InputError(
                f"The link {str(path)!r} leads nowhere, so rows may be missing. Mount its disk, "
                "or remove it."
            ) from error
        return 0


def _with_formats(paths: list[Path]) -> dict[Path, str]:
    """The data files among them. Text of any other name counts only if there is nothing else."""
    formats = {path: _format_of(path) for path in paths}
    known = {path: name for path, name in formats.items() if name}
    return known or {path: "CSV" for path in paths if _may_hold_data(path) and _is_text(path)}


def _format_of(path: Path) -> str | None:
    """The format that a file's name shows, or else its first bytes."""
    suffix, _ = suffixes(path)
    if suffix in _BY_SUFFIX and not path.name.startswith("._"):
        return _BY_SUFFIX[suffix]
    if not _may_hold_data(path):
        return None
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"PAR1"):
        return "Parquet"
    return "Stata" if start.startswith(b"<stata_dta>") else None


def _format_of_named(path: Path) -> str:
    known = _format_of(path)
    if known or _is_text(path):
        return known or "CSV"
    raise InputError(
        f"Cannot tell the format of {str(path)!r}. scan() reads Parquet, CSV and Stata files; for "
        "others, give it a polars LazyFrame or a DuckDB relation."
    )


def _may_hold_data(path: Path) -> bool:
    return not _NO_DATA.fullmatch(path.name.lower()) and path.stat().st_size > 0


def _is_text(path: Path) -> bool:
    with opened(path) as file:
        start = file.read(1024)
    return b"\0" not in start or start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))


def _refuse_versioned_tables(paths: list[Path]) -> None:
    """Such a table's folders also hold its old versions, and only its log tells them apart."""
    for folder in sorted({folder for path in paths for folder in path.parents}):
        if os.path.isdir(folder / "_delta_log"):
            kind, reader = "a Delta", "polars.scan_delta(path)"
        elif os.path.isdir(folder / ".hoodie"):
            kind, reader = "a Hudi", "the list of its current files"
        elif os.path.isdir(folder / "metadata") and any(folder.glob("metadata/*.metadata.json*")):
            kind, reader = "an Iceberg", "polars.scan_iceberg(table)"
        else:
            continue
        raise InputError(
            f"{str(folder)!r} is {kind} table, whose files include rows that were since replaced "
            f"or deleted. Only its log says which, so give scan() {reader}."
        )

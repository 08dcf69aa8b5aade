"""The public `scan`."""

import os
from collections.abc import Collection, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from mrlate._errors import InputError, MissingExtraError, require_count, require_flag, suggestion
from mrlate._warnings import WarningText
from mrlate.data._frame import NotInMemory
from mrlate.streaming._checksum import Checksum
from mrlate.streaming._chunks import Runner

BLOCK_ROWS = 2**18


class Reader:
    """One kind of source. ``str()`` names it.

    Attributes
    ----------
    guesses_types : bool
        Whether it makes each chunk's types out of text.
    is_exact : bool
        Whether its floats are the same in every pass, to the last bit.
    """

    names: list[str]
    n_files = 0
    guesses_types = False
    is_exact = True

    def why_absent(self, name: str) -> str:
        """A sentence on why it may lack a column."""
        return suggestion(name, self.names)

    def runner(self, columns: list[str], rows: int, text: Collection[str]) -> Runner:
        """What runs passes on pandas frames of so many rows, with ``text`` left unparsed."""
        raise NotImplementedError

    def warnings(self, columns: list[str], contents: Mapping[int, Checksum]) -> list[WarningText]:
        """Those about the source, after a pass over the columns found each file's ``contents``."""
        return []


class Scan(NotInMemory):
    """What `scan` returns. It holds no rows, and is only to be given as ``data``."""

    def __init__(self, source: Any, reader: Reader, settings: dict[str, Any]) -> None:
        self._source, self._reader, self._settings = source, reader, settings

    def __repr__(self) -> str:
        return f"<scan of {self._reader}, {len(self._reader.names):,} columns>"

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(scan, **self._settings), (self._source,)


def scan(
    source: Any,
    *,
    block_rows: int = BLOCK_ROWS,
    cache: bool | str | os.PathLike[str] = True,
    progress: bool | None = None,
    **options: Any,
) -> Scan:
    """Data that are too large for memory, to give as ``data`` to `MRLATE.from_formula`.

    The fit reads the columns that it uses, a block at a time, and gives the answer that it would
    give in memory. It needs the extra ``scan``, or ``dask``.

    Parameters
    ----------
    source : path, list of paths, LazyFrame, DuckDB relation or Dask DataFrame
        A path is a Parquet, CSV or Stata file, a folder of them, or a pattern such as
        ``"claims/*.parquet"``. A Dask frame's passes run on its workers.
    block_rows : int, default 262,144
        The most rows to hold at once. It changes no result.
    cache : bool or path, default True
        Where the model's columns wait between passes, at 8 bytes a value: in a nameless temporary
        file, in one in the given folder, or on a Dask cluster's workers. With False nothing is
        kept, and every pass reads the source again, which is slower.
    progress : bool, optional
        Whether to show a bar. By default a long fit does, in a terminal or a notebook.
    **options
        For CSV files, ``sep``, ``decimal``, ``thousands``, ``encoding``, ``na_values``,
        ``keep_default_na``, ``dtype`` and ``skiprows``; for Stata files, ``convert_categoricals``.
        They mean what they do in pandas.

    Returns
    -------
    object
        The ``data`` for `MRLATE.from_formula`, whose ``weights`` and ``clusters`` must then be
        names of columns.

    Examples
    --------
    >>> import tempfile, mrlate
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mrlate.datasets.load_401k().to_parquet(f"{folder}/pensions.parquet")
    ...     formula = "nettfa ~ inc + age + marr + fsize + [p401k ~ e401k]"
    ...     results = mrlate.MRLATE.from_formula(formula, mrlate.scan(folder)).fit()
    >>> results.params.round(4).to_dict()
    {'p401k': 8.4055}
    """
    if not isinstance(cache, str | os.PathLike):
        cache = require_flag("cache", cache)
    else:
        cache = Path(cache).expanduser().absolute()
        if not cache.is_dir():
            raise InputError(f"cache={str(cache)!r} is not a folder. Make it first.")
    settings = {
        "block_rows": require_count("block_rows", block_rows),
        "cache": cache,
        "progress": None if progress is None else require_flag("progress", progress),
    }
    return Scan(source, _reader(source, options), settings | options)


scan.__module__ = "mrlate"  # So that a pickle names nothing internal.


def _reader(source: Any, options: dict[str, Any]) -> Reader:
    try:
        import_module("pyarrow")
    except ImportError as error:
        raise MissingExtraError(
            "scan() needs pyarrow, which comes with the extra 'scan' (mrlate[scan]). Run "
            'pip install pyarrow, or pip install ".[scan]" in a clone of mrlate.'
        ) from error
    from mrlate.streaming import _dask, _files, _queries

    if isinstance(source, Scan):
        raise InputError("This is a scan already. Give it as data= itself.")
    if isinstance(source, str | os.PathLike | list | tuple):
        return _files.Files(source, options)
    library = type(source).__module__.lstrip("_").split(".")[0]
    kind = type(source).__name__
    readers: dict[tuple[str, str], Any] = {
        ("polars", "LazyFrame"): _queries.Polars,
        ("duckdb", "DuckDBPyRelation"): _queries.DuckDB,
        ("dask", "DataFrame"): _dask.DaskFrame,
        ("dask_expr", "DataFrame"): _dask.DaskFrame,
    }
    if (library, kind) not in readers:
        raise InputError(
            "scan() takes paths of files, a polars LazyFrame, a DuckDB relation or a Dask "
            f"DataFrame, not {library}'s {kind}. A frame in memory needs no scan."
        )
    if options:
        raise InputError(f"{min(options)}= is an option for files. Set it where {library} reads.")
    return readers[library, kind](source)

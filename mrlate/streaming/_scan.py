"""The public `scan`."""

import os
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from mrlate._errors import InputError, MissingExtraError, require_count, require_flag
from mrlate._warnings import WarningText, warn
from mrlate.data._frame import NotInMemory, why_absent
from mrlate.streaming._chunks import Chunks, Passes

BLOCK_ROWS = 2**18


class Reader:
    """One kind of source, with the ``names`` of its columns. ``str()`` says ``what`` it is."""

    what: str
    names: list[str]
    n_files = 0
    is_slow = True  # Whether reading it twice would cost more than to keep a copy.
    first_rows: Sequence[tuple[Any, ...]] = ()
    warnings: Sequence[WarningText] = ()

    def __str__(self) -> str:
        return self.what

    def why_absent(self, name: str) -> str:
        """A sentence on why it may lack a column."""
        return why_absent(name, self.names, self.first_rows)

    def chunks(self, columns: list[str], rows: int, passes: Passes) -> Chunks:
        """Some of its columns, as pandas frames of at most so many rows."""
        raise NotImplementedError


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
        Where the model's columns wait between passes, at 8 bytes a value: in temporary files, which
        may be in a given folder, or on a Dask cluster's workers. With False nothing is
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
    reader = _reader(source, options)
    warn(*reader.warnings)
    return Scan(source, reader, settings | options)


scan.__module__ = "mrlate"  # So that a pickle names nothing internal.


def _reader(source: Any, options: dict[str, Any]) -> Reader:
    try:
        import_module("pyarrow")
    except ImportError as error:
        raise MissingExtraError(
            "scan() needs pyarrow, which comes with the extra 'scan' (mrlate[scan]). Run "
            'pip install pyarrow, or pip install ".[scan]" in a clone of mrlate.'
        ) from error
    from mrlate.streaming._readers import DaskFrame, Files, Query

    if isinstance(source, Scan):
        raise InputError("This is a scan already. Give it as data= itself.")
    if isinstance(source, str | os.PathLike | list | tuple):
        return Files(source, options)
    library = type(source).__module__.lstrip("_").split(".")[0]
    kind = type(source).__name__
    is_dask = library in ("dask", "dask_expr") and kind == "DataFrame"
    if not (is_dask or kind in ("LazyFrame", "DuckDBPyRelation")):
        raise InputError(
            "scan() takes paths of files, a polars LazyFrame, a DuckDB relation or a Dask "
            f"DataFrame, not {library}'s {kind}. A frame in memory needs no scan."
        )
    if options:
        raise InputError(f"{min(options)}= is an option for files. Set it where {library} reads.")
    return DaskFrame(source) if is_dask else Query(source, library)

"""Scans of Parquet files, each in a process of its own so that its resident memory is known."""

import logging
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import mrlate
from tests.benchmarks._harness import Measure, agree, report

CONTROLS = [f"x{k}" for k in range(10)]
FORMULA = f"y ~ {' + '.join(CONTROLS)} + [t ~ z] | firm + market"
MOST_MEGABYTES = 1500


@cache
def _folder():
    return tempfile.TemporaryDirectory()


def write(count, folder=None):
    """Files of a million rows, with effects of 10,000 and 1,000 levels."""
    paths = [Path(folder or _folder().name) / f"{number:03}.parquet" for number in range(count)]
    for number, path in enumerate(paths):
        if not path.exists():
            random = np.random.default_rng([1, number])
            data = mrlate.simulate.missing_treatment(10**6, seed=number)[["y", "t", "z"]]
            data[CONTROLS] = random.standard_normal((10**6, 10))
            data[["firm", "market"]] = random.integers([10_000, 1000], size=(10**6, 2))
            data["y"] += 0.1 * data[CONTROLS].sum(axis=1)
            data.to_parquet(path, use_dictionary=["t", "z", "firm", "market"])
    return [*map(str, paths)]


def fitted(data, summary=False, **options):
    results = mrlate.MRLATE.from_formula(FORMULA, data).fit(clusters="firm", **options)
    if summary:
        results.summary()
    return results.tidy().iloc[0, :2].to_numpy()


def held(files, **options):
    return fitted(pd.read_parquet(files), **options)


def scanned(files, cache=True, **options):
    return fitted(mrlate.scan(files, cache=cache), **options)


def through_polars(files, **options):
    import polars as pl

    return scanned(pl.scan_parquet(files), **options)


def through_duckdb(files, **options):
    import duckdb

    duckdb.execute("SET enable_progress_bar = false")
    return scanned(duckdb.read_parquet(files), **options)


def on_workers(files, workers, **options):
    """The answer and the seconds; and the megabytes that crossed the loopback interface."""
    import dask.dataframe as dd
    import psutil
    from distributed import Client, LocalCluster

    def sent():
        cards = psutil.net_io_counters(pernic=True)
        return sum(card.bytes_sent for name, card in cards.items() if name in ("lo", "lo0"))

    logging.disable(logging.INFO)  # pyfixest turns it on for every library.
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **settings) as own,
        Client(own),
    ):
        before = sent()
        found = _timed(scanned, dd.read_parquet(files), options)
        return replace(found, megabytes=(sent() - before) / 1e6)


def _timed(work, files, options):
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    answer = work(files, **options)
    return Measure(answer, time.perf_counter() - start, _peak_megabytes())


def _peak_megabytes():
    if (status := Path("/proc/self/status")).exists():  # getrusage would count the parent's too.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def alone(work, files, **options):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_timed, work, files, options).result()


def scan_parquet():
    files, peer = write(20), "reading them, and fitting in memory"
    for label, options in (
        ("with `checks=False`", {"checks": False}),
        ("with its summary", {"summary": True}),
        ("with its checks", {}),
    ):
        ours, theirs = (alone(work, files, **options) for work in (scanned, held))
        agree(ours.answer, theirs.answer, 1e-8)
        yield report(f"Scan of 20,000,000 rows, {label}", peer, ours, theirs, 2, cost=True)
        yield ours.megabytes < MOST_MEGABYTES
    large = alone(scanned, write(100))
    yield report("Scan of 100,000,000 rows", "the scan of 20,000,000", large, ours, 5.5, cost=True)
    yield large.megabytes < MOST_MEGABYTES


def scan_sources():
    files = write(20)
    theirs = alone(scanned, files, checks=False)
    for label, work, options in (
        ("Scan with `cache=False`", scanned, {"cache": False}),
        ("Scan through polars", through_polars, {}),
        ("Scan through DuckDB", through_duckdb, {}),
    ):
        ours = alone(work, files, checks=False, **options)
        agree(ours.answer, theirs.answer, 1e-8)
        yield report(label, "the scan of the files", ours, theirs, None, cost=True)


def scan_workers():
    """Here the megabytes are those that travel."""
    for count in 10, 20:
        two, one = (on_workers(write(count), workers) for workers in (2, 1))
        agree(two.answer, one.answer, 1e-8)
        yield report(f"{count},000,000 rows on two Dask workers", "one worker", two, one, None)


def scan_categories():
    """Each file has ids of its own, as a category or as text."""
    data = mrlate.simulate.missing_treatment(10**6, seed=1)[["y", "t", "z"]]
    data["person"] = [f"p{row // 5}" for row in range(len(data))]
    folders = [Path(_folder().name) / kind for kind in ("category", "string")]
    for folder in folders:
        folder.mkdir()
        for start in range(0, len(data), 10**4):
            part = data[start : start + 10**4].astype({"person": folder.name})
            part.to_parquet(folder / f"{start}.parquet")
    ours, theirs = (alone(by_person, folder) for folder in folders)
    agree(ours.answer, theirs.answer, 1e-8)
    yield report(
        "100 files with differing categories", "the same as text", ours, theirs, 2.5, cost=True
    )


def by_person(folder):
    model = mrlate.MRLATE.from_formula("y ~ [t ~ z] | person", mrlate.scan(folder))
    return model.fit(checks=False).tidy().iloc[0, :2].to_numpy()


CASES = [scan_parquet, scan_sources, scan_workers, scan_categories]

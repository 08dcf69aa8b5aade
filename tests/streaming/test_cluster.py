"""A Dask frame on two worker processes."""

import logging
import os
import pickle
from functools import partial

import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from mrlate import InputError, scan
from mrlate.streaming._workers import OnWorkers
from tests.streaming.tools import assert_same, assert_same_summary, fit, written

FORMULA = "y ~ age + plan + [t ~ z] | person + year"


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as own,
    ):
        yield own


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({"adjust": True, "weights": "w"}, {"cov_type": "wild", "clusters": "state", "seed": 1}),
        ({"interact": "age"}, {"clusters": ["county", "year"], "checks": False}),
    ],
)
def test_the_workers_give_the_summary_of_the_frame(client, data, files, model, options):
    scanned = fit(FORMULA, scan(dd.read_parquet(files), progress=True), model, **options)
    assert_same_summary(scanned, fit(FORMULA, data, model, **options))


def test_only_sums_come_back(client, data, tmp_path, monkeypatch):
    sizes, total = [], OnWorkers.total

    def measured(self, work, bar):
        found = total(self, work, bar)
        sizes[-1] += len(pickle.dumps(found))
        return found

    monkeypatch.setattr(OnWorkers, "total", measured)
    for copies in 1, 20:
        sizes.append(0)
        files = written(pd.concat([data] * copies), tmp_path / str(copies))
        fit(
            "y ~ age + [t ~ z] | year",
            scan(dd.read_parquet(files)),
            clusters="county",
            checks=False,
        )
    assert sizes[1] < 1.1 * sizes[0] < 100_000


def test_each_partition_stays_on_its_worker(client, data, tmp_path):
    files = written(data, tmp_path, cuts=[0.1, 0.2, 0.3, 0.4, 0.5])
    results = fit("y ~ age + [t ~ z]", scan(dd.read_parquet(files)), checks=False)
    parts = results._design.chunks.runner._parts
    before = dict(client.who_has(parts))
    assert all(len(holders) == 1 for holders in before.values())
    results.specification_test()
    assert dict(client.who_has(parts)) == before


def test_a_workers_error_keeps_its_words(client, files):
    with pytest.raises(InputError, match=r"must be 1, 0 or missing.*partition \d"):
        fit("y ~ [code ~ z]", scan(dd.read_parquet(files)))


def _dies_once(frame, flag, reads):
    """Ends its process on the second reading of the source, while the chunks are being kept."""
    with open(reads, "a") as file:
        file.write(".")
    if len(frame) > 10 and os.path.getsize(reads) > 5 and not flag.exists():
        flag.touch()
        os._exit(1)
    return frame


def _dies_at_work(work, flag, chunk):
    if not flag.exists():
        flag.touch()
        os._exit(1)
    return work(chunk)


def test_losing_workers_changes_nothing(client, data, files, tmp_path, monkeypatch):
    """One dies as it reads, and another in a later pass, with the chunks that it kept."""
    flag, later, passes, total = tmp_path / "died", tmp_path / "later", [], OnWorkers.total

    def interrupted(self, work, bar):
        passes.append(work)
        if len(passes) == 6:
            client.wait_for_workers(2, timeout=60)
            return total(self, partial(_dies_at_work, work, later), bar)
        return total(self, work, bar)

    monkeypatch.setattr(OnWorkers, "total", interrupted)
    frame = dd.read_parquet(files)
    frame = frame.map_partitions(_dies_once, flag, tmp_path / "reads", meta=frame._meta)
    formula, options = "y ~ age + [t ~ z] | county + year", {"clusters": "state", "checks": False}
    assert_same(fit(formula, scan(frame), **options), fit(formula, data, **options))
    assert flag.exists()
    assert later.exists()
    assert len(passes) > 6


def test_the_summary_outlives_the_client(client, data, files):
    with Client(client.scheduler.address):
        results = fit("y ~ [t ~ z]", scan(dd.read_parquet(files)), checks=False)
    assert_same_summary(results, fit("y ~ [t ~ z]", data, checks=False))

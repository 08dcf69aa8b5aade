"""A Dask frame on two worker processes."""

import logging
import os
import pickle
import re
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from mrlate import InputError, scan
from mrlate.streaming import _chunks
from tests.streaming.tools import assert_same, assert_same_summary, fit, written

FORMULA = "y ~ age + plan + [t ~ z] | person + year"
THREADS = [{"scheduler": "threads", "num_workers": count} for count in (1, 4)]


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
    sizes, total = [], _chunks._on_dask

    def measured(*arguments):
        found = total(*arguments)
        sizes[-1] += len(pickle.dumps(found))
        return found

    monkeypatch.setattr(_chunks, "_on_dask", measured)
    for copies in 5, 40:
        sizes.append(0)
        files = written(pd.concat([data] * copies), tmp_path / str(copies))
        fit(
            "y ~ age + [t ~ z] | year",
            scan(dd.read_parquet(files)),
            clusters="county",
            checks=False,
        )
    assert sizes[1] < 1.1 * sizes[0] < 100_000


def test_the_number_of_workers_changes_no_bit(client, data, tmp_path):
    source = scan(dd.read_parquet(written(data, tmp_path, cuts=np.arange(1, 9) / 9)))
    one, *_ = client.nthreads()
    found = []
    for settings in {}, {"annotations": {"workers": [one]}}, *THREADS:
        with dask.config.set(settings):
            found.append(fit(FORMULA, source, clusters="state", checks=False).tidy())
    assert all(each.equals(found[0]) for each in found)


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


def _dies_at_work(work, flag, part):
    if not flag.exists():
        flag.touch()
        os._exit(1)
    return work(part)


def test_losing_workers_changes_nothing(client, data, files, tmp_path, monkeypatch):
    """One dies as it reads, and another in a later pass, with the chunks that it kept."""
    flag, later, passes, total = tmp_path / "died", tmp_path / "later", [], _chunks._on_dask

    def interrupted(work, parts, scheduler):
        passes.append(work)
        if len(passes) == 6:
            client.wait_for_workers(2, timeout=60)
            return total(partial(_dies_at_work, work, later), parts, scheduler)
        return total(work, parts, scheduler)

    monkeypatch.setattr(_chunks, "_on_dask", interrupted)
    frame = dd.read_parquet(files)
    frame = frame.map_partitions(_dies_once, flag, tmp_path / "reads", meta=frame._meta)
    formula, options = "y ~ age + [t ~ z] | county + year", {"clusters": "state", "checks": False}
    assert_same(fit(formula, scan(frame), **options), fit(formula, data, **options))
    assert flag.exists()
    assert later.exists()
    assert len(passes) > 6


def test_only_results_without_data_outlive_the_client(client, data, files):
    with Client(client.scheduler.address):
        source = scan(dd.read_parquet(files))
        results, bare = fit("y ~ [t ~ z]", source, checks=False), fit("y ~ [t ~ z]", source)
        bare = bare.remove_data()
    in_memory = str(fit("y ~ [t ~ z]", data).summary())  # It alone can test attrition.
    assert str(bare.summary()) == re.sub("; equal attrition: .*", "", in_memory)
    with pytest.raises(InputError, match=r"closed or restarted.*remove_data"):
        results.specification_test()

"""A Dask client that is not the default one, or that is restarted."""

import logging

import dask
import dask.dataframe as dd
import pytest
from distributed import Client, LocalCluster

from mrlate import InputError, scan
from tests.streaming.tools import SMALL, assert_fits_like, close, fit


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **settings) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        yield own


def test_a_restart_that_loses_the_rows_is_named(client, rows):
    with client.as_current():
        results = fit(SMALL, scan(dd.from_pandas(rows, 2)), checks=False)
        client.restart()
        with pytest.raises(InputError, match="closed or restarted"):
            results.specification_test()


def test_a_client_need_not_be_the_default(client, rows):
    with dask.config.set(scheduler=client):
        results = assert_fits_like(scan(dd.from_pandas(rows, 2), progress=True), rows)
    assert results._design.chunks.scheduler == client.get
    close(results.specification_test().stat, fit(SMALL, rows).specification_test().stat)


def test_a_frame_must_be_fitted_by_the_client_that_keeps_it(client, rows):
    source = scan(client.persist(dd.from_pandas(rows, 2)))
    with pytest.raises(InputError, match="must be the default one"):
        fit(SMALL, source)
    with client.as_current():
        assert_fits_like(source, rows)

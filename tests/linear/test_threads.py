"""Passes run on threads, and no result depends on their number."""

import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import mrlate
from mrlate.linear import _blocks
from tests.helpers import fit, numbers, quiet


def test_results_come_in_order_from_other_threads():
    with threadpool_limits(2, "blas"):
        found = [*_blocks.in_order(lambda k: (k, threading.current_thread()), range(50))]
    assert [k for k, _ in found] == [*range(50)]
    assert threading.main_thread() not in {thread for _, thread in found}


@pytest.mark.parametrize(
    ("effects", "clusters"), [("", None), ("| site", "site"), ("| site + wave", ["site", "wave"])]
)
def test_one_thread_and_four_agree_to_the_last_bit(monkeypatch, effects, clusters):
    monkeypatch.setattr(_blocks, "BLOCK_ROWS", 500)
    data = mrlate.simulate.sites(6000, seed=1).assign(wave=np.arange(6000) % 35)
    answers = []
    for count in (1, 4):
        with threadpool_limits(count, "blas"):
            results = quiet(fit, f"y ~ x {effects} | t ~ z", data, clusters=clusters)
            answers.append([*np.ravel(numbers(results)), *results.controls.to_numpy().ravel()])
    assert answers[0] == answers[1]

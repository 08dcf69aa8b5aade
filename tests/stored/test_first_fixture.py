"""Results that an earlier release pickled open whole, and their methods still work."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mrlate import simulate

FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("results_format_*.pickle.gz"))
NEW_SURVEY = simulate.linked_surveys(1, 5, seed=0)[1].assign(
    age=[0.2, 0.25, 0.3, 0.35, 0.4], religion=["Hindu", "other"] * 2 + ["Hindu"]
)
PROBES = {
    "late": lambda r: [
        r.alternatives().head(4),
        # The p-value as it then was, before joint tests allowed for the number of clusters.
        stats.f((test := r.balance_test()).df, r._estimate.df).sf(test.stat / test.df),
        list(r.bounds()),
        r.first_stage,
    ],
    "misclassified": lambda r: [r.bounds().table, r.test_rates(0.1, 0.1).stat, r.second_moments],
    "minimum_biased": lambda r: [r.windows, r.diagnostics(), r.propensity, r.draws],
    "shares": lambda r: [r.predict(NEW_SURVEY), r.flatness_test().stat],
    "bootstrap": lambda r: [r.draws],
}


def readings(name, results):
    """What the results give, as plain lists. A fixture stores these beside them."""
    parts = [results.tidy(), results.cov, results.sample, *PROBES[name](results)]
    return [np.asarray(part, dtype=float).tolist() for part in parts]


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.name)
def test_stored_results(path):
    stored = pickle.loads(gzip.decompress(path.read_bytes()))
    for name, results in stored["results"].items():
        for now, then in zip(readings(name, results), stored["readings"][name], strict=True):
            assert_allclose(now, then, rtol=1e-7, atol=1e-10)
        assert repr(float(results.params.iloc[0])) in results.summary.as_csv()
        assert results.model.endog_names.split()[0] in str(results.summary)
    bands, params = stored["bands"]
    assert bands.params.tolist() == params

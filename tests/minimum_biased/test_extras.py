"""KV, CF, the Edgeworth versions and the window correction, against a peer and a known truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.minimum_biased import designs, peer
from tests.minimum_biased.designs import fit, selected, truth

ESTIMANDS = ["ate", "att", "atu"]


def unchecked(data, **model):
    return fit(data.attrs["formula"], data, checks=False, **model)


@pytest.mark.parametrize("estimand", ESTIMANDS)
@pytest.mark.parametrize("interact", [False, True])
def test_they_are_those_of_the_peer(estimand, interact):
    data = selected(1, 1500, push=0.6, spread=0.3, slope=0.5, gain=lambda u: u**2 / 2)
    data["w"] = 1 + data.index % 4
    model = {"estimand": estimand, "interact": interact, "weights": "w", "theta": 0.2}
    results = unchecked(data, extra=("KV", "CF", "EE"), correction="window", **model)
    theirs, bias = peer.extras(data, ["x1", "x2"], ["z"], estimand, interact)
    assert_allclose(results.params[list(theirs)], list(theirs.values()), rtol=1e-5)

    p_star = results.diagnostics().loc["p_star-EE", "estimate"]
    least = np.abs(bias(np.linspace(0.02, 0.98, 2000))).min()
    assert abs(bias(np.array([p_star]))[0]) <= least + 1e-4
    centred = unchecked(data, p_star=p_star, **model)
    assert results.params["MB-EE(0.2)"] == pytest.approx(centred.params["MB(0.2)"])

    p, (lower, upper) = results.propensity, results.windows.iloc[1][["lower", "upper"]]
    target = data["w"] * {"ate": 1, "att": data["t"], "atu": 1 - data["t"]}[estimand]
    for plain, corrected, rows in [
        ("IPW", "IPW-BC-EE", p.between(0.02, 0.98)),
        ("MB-EE(0.2)", "MB-BC-EE(0.2)", p.between(lower - 1e-12, upper + 1e-12)),
    ]:
        own = np.average(bias(p.to_numpy()), weights=target * rows)
        assert results.params[plain] - results.params[corrected] == pytest.approx(own, abs=1e-5)


@pytest.mark.parametrize("estimand", ESTIMANDS)
@pytest.mark.parametrize(
    ("design", "name"), [(designs.for_kv, "KV"), (designs.for_cf, "CF"), (designs.for_ee, "BVN-EE")]
)
def test_each_recovers_the_effect_where_bvn_fails(design, name, estimand):
    data = design(1, 100_000)
    errors = unchecked(data, extra=name[-2:], estimand=estimand).params - truth(data, estimand)
    assert abs(errors[name]) < 0.08
    assert abs(errors["BVN"]) > 0.16


def test_mb_ee_finds_the_propensity_without_bias():
    errors = unchecked(designs.for_ee(1, 200_000), extra="EE", theta=0.1).params - 1
    assert abs(errors["MB-EE(0.1)"]) < 0.08
    assert abs(errors["MB(0.1)"]) > 0.16


@pytest.mark.parametrize("sign", [1, -1])
def test_among_several_zeros_mb_ee_takes_the_one_with_the_rows(sign):
    """The bias is zero at h = ±1, and most rows are on one side."""
    data = selected(1, 50_000, push=0.8, error=lambda u: (u**3 - 3 * u) / 4)
    data["t"] = data["t"] if sign > 0 else 1 - data["t"]
    p_star = unchecked(data, extra="EE", selection_on_gains=False).diagnostics()["estimate"]
    assert p_star["p_star-EE"] == pytest.approx(0.5 + sign * 0.341, abs=0.03)


def test_the_window_correction_removes_the_bias_that_the_published_one_leaves():
    data = designs.for_windows(1, 300_000)
    published, own = (unchecked(data, correction=c).params - 1 for c in ("paper", "window"))
    assert (published.filter(like="MB-BC").abs() > 0.15).all()
    assert (own.filter(like="-BC").abs() < 0.03).all()

"""What ImputedIV refuses, and what it warns of."""

import sys

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsClassifier

import mrlate
from mrlate import ImputedIV, MRLATEError
from mrlate.datasets import load_401k
from tests.designs import PLAIN
from tests.helpers import assert_same, quiet
from tests.imputed.designs import at_random, without_overlap
from tests.imputed.test_estimator import fit


def codes(formula, data, **options):
    return [warning.code for warning in quiet(fit, formula, data, **options).warnings]


def test_an_arm_left_blank_is_refused():
    data = load_401k()
    data["p401k"] = data["p401k"].mask(data["e401k"] == 0)
    with pytest.raises(mrlate.InputError, match=r"'p401k'.*one arm of 'e401k'.*a blank means 0"):
        fit("nettfa ~ inc + age + [p401k ~ e401k]", data)
    arms = at_random(1, 900, arms=3)
    with pytest.raises(mrlate.InputError, match="a blank means 0"):
        fit("y ~ [d ~ C(z)]", arms.assign(d=arms["d"].mask(arms["z"] == 1)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "unadjusted"}, "Leave cov_type= out"),
        ({"predictors": "I(d.fillna(0))"}, "built from the treatment"),
        ({"predictors": "copy"}, "predictor copy is missing in every row whose"),
        ({"predictors": "nothing"}, "'nothing' is missing in every row"),
        ({"predictors": "typo"}, "typo"),
        ({"predictors": []}, "predictors= takes terms"),
        ({"learner": LinearRegression()}, "predict_proba"),
        ({"learner": KNeighborsClassifier}, "classifier"),
        ({"learner": KNeighborsClassifier(5000)}, "KNeighborsClassifier failed"),
        ({"seed": -1}, "seed"),
        ({"missing_outcome": "keep"}, "'impute'"),
    ],
)
def test_bad_arguments_are_named(options, message):
    data = at_random(1, 300)
    with pytest.raises(MRLATEError, match=message):
        fit(PLAIN, data.assign(copy=data["d"], nothing=np.nan), **options)


@pytest.mark.parametrize("odds", [0.5, np.nan, "2", [], [[1, 2], [3]]])
def test_bad_odds_are_refused(odds):
    with pytest.raises(mrlate.InputError, match="odds"):
        fit(PLAIN, at_random(1, 300)).sensitivity(odds)


def test_a_learner_needs_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    with pytest.raises(ImportError, match="extra 'ml'"):
        fit(PLAIN, at_random(1, 300), learner=object())


def test_a_scan_is_pointed_to_mrlate(tmp_path):
    at_random(1, 300).to_csv(tmp_path / "rows.csv", index=False)
    with pytest.raises(mrlate.InputError, match="MRLATE"):
        ImputedIV.from_formula(PLAIN, mrlate.scan(tmp_path / "rows.csv"))


@pytest.mark.parametrize("where", ["control", "outcome", "arm"])
def test_rows_that_are_never_known_draw_a_warning_whose_bounds_cover(where):
    for seed in range(5):
        results = quiet(fit, PLAIN, without_overlap(seed, where))
        assert "no-overlap" in [warning.code for warning in results.warnings]
        assert 1 in results.bounds().confidence_set


def test_response_in_small_groups_is_found_only_where_it_is():
    for seed in range(6):
        assert codes(f"{PLAIN} | g", at_random(seed, group_size=2)) == []
        together = at_random(seed, 8000, group_size=4, together=1)
        assert codes(f"{PLAIN} | g", together) == ["response-in-groups"]


def test_a_heavy_tail_does_not_stop_the_logits():
    data = at_random(2, 600)
    data["y"] = np.exp(3 * data["y"])
    assert np.isfinite(quiet(fit, PLAIN, data).std_errors.item())


@pytest.mark.parametrize("scale", [1e-200, 1e100])
def test_the_scale_of_equal_weights_changes_nothing(scale):
    data = at_random(3, 600)
    assert_same(fit(PLAIN, data, weights=np.full(600, scale)), fit(PLAIN, data), 1e-6)

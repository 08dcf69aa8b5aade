from functools import partial

import numpy as np
import pytest

import mrlate
from mrlate import InputError, MRLATEWarning
from tests.conftest import make_survey
from tests.helpers import assert_same, fit, quiet, textbook

FORMULA = "y ~ x1 + [t ~ z]"


@pytest.mark.parametrize(
    ("alias", "plain"),
    [
        ({"cov_type": "HC0"}, {}),
        ({"cov_type": "HC1"}, {"debiased": True}),
        ({"cov_type": "heteroskedastic"}, {}),
        ({"cov_type": "homoskedastic"}, {"cov_type": "unadjusted"}),
        ({"cov_type": "cluster", "clusters": ["g"]}, {"clusters": "g"}),
    ],
)
def test_aliases(survey, alias, plain):
    assert_same(textbook(FORMULA, survey, **alias), textbook(FORMULA, survey, **plain))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "robsut"}, "Did you mean 'robust'"),
        ({"cov_type": "clustered"}, "needs clusters="),
        ({"cov_type": "robust", "clusters": "g"}, "does not use clusters="),
        ({"cluster": "g"}, "Did you mean 'clusters'"),
        ({"reps": 100}, "does not use reps="),
        ({"bandwidth": 3}, "does not use bandwidth="),
        ({"cov_type": "jackknife", "seed": 1}, "does not use seed="),
        ({"cov_type": "bootstrap", "debiased": True}, "does not use debiased="),
        ({"cov_type": "bootstrap", "reps": 1}, "reps must be"),
        ({"cov_type": "bootstrap", "clusters": ["g", "h"]}, "one set of clusters"),
        ({"cov_type": "HC0", "debiased": True}, "contradicts"),
        ({"debiased": "False"}, "True or False"),
        ({"clusters": np.zeros(1200)}, "one cluster"),
    ],
)
def test_an_option_that_cannot_be_used_is_an_error(survey, options, message):
    with pytest.raises(InputError, match=message):
        fit(FORMULA, survey, **options)


def test_few_clusters_warn(survey):
    with pytest.warns(MRLATEWarning, match="only 4 clusters.*default errors"):
        textbook(FORMULA, survey, clusters="k")


@pytest.mark.parametrize("debiased", [False, True])
def test_a_multi_way_covariance_is_repaired_and_says_so(debiased):
    repaired, again = 0, partial(quiet, fit, FORMULA, debiased=debiased)
    for seed in range(20):
        data = make_survey(200, seed).assign(a=np.arange(200) % 2, b=np.arange(200) // 100)
        results = again(data, clusters=["a", "b"])
        assert results.std_errors["t"] > 0
        if "covariance of 't' was not positive semi-definite" in " ".join(str(results).split()):
            one_way = sum(again(data, clusters=way).cov.iloc[0, 0] for way in "ab")
            assert results.cov.iloc[0, 0] == pytest.approx(one_way)
            small = again(data.assign(y=data["y"] / 1e6), clusters=["a", "b"])
            assert 1e12 * small.cov.iloc[0, 0] == pytest.approx(one_way)
            repaired += 1
    assert repaired


def test_the_automatic_bandwidth_is_reported(survey):
    results = fit(FORMULA, survey, cov_type="kernel")
    bandwidth = int(str(results).split("bandwidth ")[1].split(",")[0])
    assert_same(results, fit(FORMULA, survey, cov_type="kernel", bandwidth=bandwidth))


def test_a_level_given_by_name_means_the_same_everywhere(survey):
    results = textbook("y ~ x1 + [t ~ z]", survey)
    lower, upper = results.conf_int(level=0.4).iloc[0]
    assert upper - lower == pytest.approx(2 * 0.5244005 * results.std_errors["t"])
    tables = results.tidy(level=0.4), mrlate.compare([results], level=0.4).tidy()
    assert [[*table.iloc[0][["lower", "upper"]]] for table in tables] == [[lower, upper]] * 2
    assert results.confidence_set(level=0.4).intervals == ((lower, upper),)
    assert results.anderson_rubin_set(level=0.4).level == 0.4
    assert results.bounds(level=0.4).confidence_set.level == 0.4


def test_a_level_that_can_only_be_alpha_is_refused(survey):
    results = fit("y ~ x1 + [t ~ z]", survey)
    for method in results.tidy, results.anderson_rubin_set, results.bounds, results.conf_int:
        with pytest.raises(mrlate.InputError, match=r"5% interval.*level=0\.95"):
            method(level=0.05)
    assert results.conf_int(0.05).equals(results.conf_int())


def test_a_numpy_string_is_no_flag(survey):
    with pytest.raises(InputError, match="must be True or False"):
        textbook("y ~ x1 + [t ~ z]", survey, adjust=np.str_("False"))
    assert "adjusted for" in str(textbook("y ~ x1 + [t ~ z]", survey, adjust=np.True_))

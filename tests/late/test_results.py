"""What the results say, and when they warn."""

import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mrlate import MRLATE, EstimationError, InputError, MRLATEWarning
from mrlate.simulate import missing_treatment
from tests.helpers import assert_same, fit, quiet, textbook

FORMULA = "y ~ x1 + [t ~ z]"


def test_both_libraries_names(survey):
    results = fit(FORMULA, survey)
    assert results.bse.equals(results.std_errors)
    assert results.tvalues.equals(results.tstats)
    assert results.cov.equals(results.cov_params())
    assert (results.model.endog_names, results.model.exog_names) == ("y", ["t"])
    assert str(results.summary) == str(results.summary()) == repr(results)
    assert fit("y ~ x1 + [t_a + t_b ~ z]", survey).params.index.tolist() == ["t_a"]


def test_a_level_or_an_alpha_means_what_its_author_meant(survey):
    results = textbook(FORMULA, survey)
    expected = results.params["t"] + np.array([-1, 1]) * 1.6448536269514722 * results.bse["t"]
    for interval in (
        results.conf_int(0.9),
        results.conf_int(0.1),
        results.conf_int(level=0.9),
        results.conf_int(alpha=0.1),
    ):
        assert_allclose(interval.loc["t", ["lower", "upper"]], expected)
    for bad in ({"level": 95}, {"level": 0.9, "alpha": 0.1}, {"method": "percentile"}):
        with pytest.raises(InputError):
            results.conf_int(**bad)


def test_results_cannot_be_changed(survey):
    results = fit(FORMULA, survey)
    before = str(results)
    with pytest.raises(dataclasses.FrozenInstanceError):
        results.params = None
    for copy in (results.params, results.cov, results.sample, results.equations):
        copy.iloc[0] = copy.iloc[-1] * 0 if copy.ndim == 2 else copy.dtype.type(0)
    survey.loc[:, "y"] = 0.0
    assert str(results) == before


def test_later_changes_to_the_frame_do_not_reach_a_model_or_its_results(survey):
    model = MRLATE.from_formula(FORMULA, survey, weights="w")
    results = model.fit()
    before = results.alternatives()
    survey.loc[:600, ["y", "x1", "w"]] = 1.0
    assert_same(model.fit(), results)
    pd.testing.assert_frame_equal(results.alternatives(), before)


def test_pickles_work_and_hold_no_unused_column(survey):
    survey["secret"] = "do not store me"
    results = fit("y ~ x1 + [t ~ z] | k", survey, clusters="g")
    stored = pickle.dumps(results)
    assert b"secret" not in stored
    assert b"do not store me" not in stored
    assert str(pickle.loads(stored)) == str(results)
    assert pickle.loads(stored).alternatives().equals(results.alternatives())


def test_the_summary_has_what_a_referee_asks_for(survey):
    survey.loc[:4, "x1"] = np.nan
    results = textbook(FORMULA, survey, clusters="g")
    text = str(results.summary)
    for expected in (
        f"{results.params['t']:.2f}",
        f"{results.conf_int().loc['t', 'upper']:.2f}",
        f"{results.complier_means['untreated']:.2f}",
        f"{results.first_stage['f_stat'].iloc[1]:.2f}",
        f"{results.counts['unknown']:,}",
        f"{results.controls.loc['x1', 'std_error']:.2g}",
        "5 missing control: x1",
        "clustered by g (60), not debiased",
    ):
        assert expected in text
    assert max(map(len, text.split("\n"))) <= 80
    assert len(text.split("\n")) <= 32 + len(results.controls)


def test_names_stay_text_in_every_format(survey):
    survey["=a_b & 5% <b>"] = survey["t"]
    summary = fit("y ~ [`=a_b & 5% <b>` ~ z]", survey).summary
    assert r"=a\_b \& 5\% \textless{}b\textgreater{}" in summary.as_latex()
    assert "<b>" not in summary.as_html()
    assert "\n'=a_b & 5% <b>," in summary.as_csv()


def test_a_weak_instrument_warns_and_points_to_the_remedy():
    with pytest.warns(MRLATEWarning, match="weak.*anderson_rubin_set") as caught:
        results = fit("y ~ [t ~ z]", missing_treatment(1000, first_stage=0.25, seed=3))
    assert caught[0].filename.endswith("helpers.py")
    assert "anderson_rubin_set()" in str(results.summary)


def test_a_second_report_mistaken_for_the_untreated_is_refused(survey):
    with pytest.raises(InputError, match=r"same sign.*agreement\(t_a, d\)"):
        fit("y ~ [t_a + d ~ z]", survey, checks=False)
    results = quiet(
        fit, "y ~ [t_a + t_b ~ z]", survey.assign(t_b=survey["t_b"].mask(survey["k"] == 0, 1))
    )
    assert results.counts["both"] == survey["t_a"][survey["k"] == 0].sum()
    assert "Given as both" in str(results.summary)


def test_a_first_stage_of_exactly_zero_is_refused():
    data = pd.DataFrame({"y": range(8), "d": [0, 1] * 4, "z": [0, 0, 1, 1] * 2})
    with pytest.raises(EstimationError, match="not identified"):
        fit("y ~ [d ~ z]", data)


def test_estimates_alone(survey):
    results = fit(FORMULA, survey, cov_type="none")
    assert results.params.equals(fit(FORMULA, survey).params)
    assert results.std_errors.isna().all()
    assert "n/a" in str(results)
    with pytest.raises(InputError, match="needs standard errors"):
        results.balance_test()


def test_the_main_job():
    run = [sys.executable, "-W", "error::UserWarning", "-m", "mrlate"]
    output = subprocess.run(run, capture_output=True, text=True, check=True).stdout
    assert "Compliers, treated" in output
    means = [float(line.split()[-3]) for line in output.splitlines()[-3:]]
    assert means == pytest.approx([8.4, 7.5, 14.0], abs=0.3)  # MR-LATE, dropped, and counted as 0.
    assert "Worst-case bounds" in output


def test_a_robust_f_that_rests_on_one_row_does_not_hide_a_weak_instrument(survey):
    survey["arm"] = survey["k"].mask(survey.index == 0, 9)
    with pytest.warns(MRLATEWarning, match="weak: the effective F"):
        assert textbook("y ~ [d ~ C(arm)]", survey).first_stage["f_stat"].min() > 10


def test_a_perfect_first_stage_has_an_infinite_f(survey):
    results = fit("y ~ x1 + [t ~ z]", survey.assign(t=survey["z"]))
    assert np.isposinf(results.first_stage["f_stat"]).all()

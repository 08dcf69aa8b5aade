import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mrlate import InputError, MRLATEWarning, agreement, recode, threshold

nan = np.nan


def test_agreement_matches_reports_by_label():
    survey = pd.Series(["yes", "no", "yes", None], list("abcd"))
    record = pd.Series([1, 0, 0, 1], list("dcba"))
    expected = pd.Series([1, 0, nan, nan], list("abcd"))
    pd.testing.assert_series_equal(agreement(survey, record), expected)


def test_a_band_takes_half_of_its_rows_from_each_side():
    marks = threshold(np.arange(100.0), 30, band=0.1)
    assert_array_equal(np.flatnonzero(marks.isna()), np.arange(25, 35))
    assert_array_equal(threshold([1, 2, 3, nan], 2, band=0), [0, 1, 1, nan])


@given(st.integers(0, 1000), st.floats(0, 0.3))
def test_tied_scores_stay_together(seed, band):
    scores = pd.Series(np.random.default_rng(seed).integers(20, size=200))
    marks = threshold(scores, 10, band=band).fillna(0.5)
    assert (marks.groupby(scores).nunique() == 1).all()
    assert marks[scores.sort_values().index].is_monotonic_increasing
    assert (marks == 0.5).sum() <= band * 200 + 1


def test_recode_reads_values_and_labels():
    labels = pd.Series([" Enrolled", "never", "Refused", None], dtype="category")
    assert_array_equal(recode(labels, treated="enrolled", untreated=["Never"]), [1, 0, nan, nan])
    with pytest.warns(MRLATEWarning, match="did not find 4"):
        assert_array_equal(recode([1, 2, 3], treated=[1, 4], untreated=[2]), [1, 0, nan])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: agreement([1, 0]), "two or more"),
        (lambda: agreement([1, 0], [1, 2]), "recode"),
        (lambda: agreement([1, 0], [1, 0, 1]), "3 values"),
        (lambda: threshold([1, 2]), "cutoff"),
        (lambda: threshold([1, 2], 1, band=10), "0.1 for 10%"),
        (lambda: threshold([1, 2], lower=2, upper=1), "upper"),
        (lambda: threshold(range(100), 0.5), "leaves a group empty"),
        (lambda: recode([1, 2], treated=[1], untreated=[1, 2]), "both"),
        (lambda: recode([1, 2], treated=["1"], untreated=[2]), "cannot find"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_float32_score_at_the_cutoff_is_treated():
    scores = pd.Series([0.6, 0.7, 0.8], dtype="float32")
    assert threshold(scores, 0.7, band=0).tolist() == [0, 1, 1]
    assert_array_equal(threshold(scores, lower=0.7, upper=0.8), [0, nan, 1])

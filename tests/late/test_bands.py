import numpy as np
import pytest
from linearmodels import IV2SLS

from mrlate import InputError, band_sensitivity
from tests.helpers import assert_same, fit


@pytest.fixture
def scored(survey):
    return survey.assign(score=survey["d"] + 0.4 * survey["x2"])


def test_each_band_is_mrlate_on_a_threshold(scored):
    scored.loc[:20, "x1"], scored.loc[30:40, "score"] = np.nan, np.nan
    options = {"weights": "w", "clusters": "g"}
    bands = band_sensitivity("y ~ x1 + [score ~ z] | h", scored, cutoff=0.5, **options)
    assert bands.tidy().index.tolist() == [0, 0.01, 0.05, 0.1]
    for band, results in bands.results.items():
        formula = f"y ~ x1 + [threshold(score, 0.5, band={band}) ~ z] | h"
        assert_same(results, fit(formula, scored, **options))
        row, scores = bands.tidy().loc[band], scored.loc[results.sample, "score"]
        inside = scores.between(row["lower_threshold"], row["upper_threshold"], inclusive="left")
        assert inside.sum() + 11 == row["unknown"]


def test_no_band_is_plain_iv(scored):
    theirs = IV2SLS.from_formula("y ~ 1 + [I(1 * (score >= 0.5)) ~ z]", scored).fit()
    ours = band_sensitivity("y ~ [score ~ z]", scored, cutoff=0.5)
    assert ours.params[0] == pytest.approx(theirs.params.iloc[-1])


def test_the_summary_and_the_plot_show_the_table(scored):
    bands = band_sensitivity("y ~ [score ~ z]", scored, cutoff=0.5, bands=[0.2, 0])
    assert f"{bands.params[0.2]:.2f}" in str(bands)
    assert bands.plot().lines[-1].get_ydata().tolist() == bands.params.sort_index().tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"cutoff": 50}, "score's units"), ({"cutoff": 0.5, "bands": [10]}, "0.1 for 10%")],
)
def test_bad_arguments(scored, options, message):
    with pytest.raises(InputError, match=message):
        band_sensitivity("y ~ [score ~ z]", scored, **{"bands": [0.1], **options})


def test_several_outcomes_are_each_fitted_on_their_own_rows(scored):
    scored["other"] = (scored["y"] > 0).astype(float).mask(scored.index < 50)
    options = {"cutoff": 0.5, "bands": (0, 0.1), "clusters": "g", "adjust": True}
    both = band_sensitivity("y + other ~ x1 + [score ~ z] | h", scored, **options)
    for outcome in ("y", "other"):
        alone = band_sensitivity(f"{outcome} ~ x1 + [score ~ z] | h", scored, **options)
        assert both.tidy().loc[outcome].equals(alone.tidy())
        assert f"{alone.params[0.1]:.2f}" in str(both)
    assert [text.get_text() for text in both.plot().get_legend().texts] == ["y", "other"]

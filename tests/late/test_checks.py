"""Each warning about the model fires where it is due, is quiet elsewhere, and leads somewhere."""

from functools import partial

import numpy as np
import pytest

from mrlate import MRLATE, ImputedIV, InputError, MRLATEWarning
from mrlate.datasets import load_401k
from mrlate.simulate import missing_treatment
from tests import designs
from tests.helpers import assert_same, fit, quiet
from tests.late import awkward
from tests.late.advice import follow, kinds
from tests.replications.adjusted import DESIGNS, PANEL, PLAIN, SILENT, SITES
from tests.replications.checks import FAILING, NO_CONTROLS, SOUND, zero_or_one


@pytest.mark.parametrize(
    ("design", "formula", "due"),
    [
        (DESIGNS["Sites, `tilt=0`"][0], SITES, set()),
        (DESIGNS["Sites, `tilt=0.3`"][0], SITES, {"adjustment-needed"}),
        (DESIGNS["… in pairs, `size=2`"][0], SITES, {"adjustment-needed"}),
        (awkward.linear_control, PLAIN, {"adjustment-needed"}),
        (awkward.irrelevant_control, PLAIN, set()),
        (awkward.complier_slope, PLAIN, {"response-varies"}),
        (awkward.income_in_levels, PLAIN, {"response-varies"}),
    ],
)
def test_one_piece_of_advice_leads_to_the_truth(design, formula, due):
    fits = [follow(formula, design(seed)) for seed in range(6)]
    assert sum(kinds(first.warnings) == due for first, _ in fits) >= 5
    assert all(len(first.warnings) <= 1 for first, _ in fits)
    assert not any(
        kinds(last.warnings) & {"adjustment-needed", "response-varies"} for _, last in fits
    )
    assert abs(sum((last.params["d"] - 1) / last.bse["d"] for _, last in fits)) < 3 * np.sqrt(6)


@pytest.mark.parametrize("kind", SILENT)
def test_a_warning_both_ways(kind):
    due, clean, formula = SILENT[kind]
    said = {
        design: [kinds(quiet(fit, formula, design(seed)).warnings) for seed in range(6)]
        for design in (due, clean)
    }
    assert sum(kind in each for each in said[due]) >= 5
    assert not any(kind in each for each in said[clean])
    assert sum(map(bool, said[clean])) <= 1


# The checks have less power in these two, whose rates are in the replications.
SUBTLE = {"Dose, the same", "Two groups, by year and treatment"}


@pytest.mark.parametrize("name", FAILING)
def test_a_failing_design_warns(name):
    design, model, *_ = FAILING[name]
    fits = [quiet(model.fit, MRLATE, design(seed), adjust=True) for seed in range(8)]
    assert sum(bool(kinds(each.warnings)) for each in fits) >= (3 if name in SUBTLE else 6)


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_design_is_quiet(name):
    design, model = SOUND[name]
    fits = [quiet(model.fit, MRLATE, design(seed), adjust=True) for seed in range(10)]
    assert sum(bool(each.warnings) for each in fits) <= 1


@pytest.mark.parametrize("treatment", ["d", "d_true"])
def test_a_discrete_outcome_in_a_discontinuity_is_quiet_unless_answers_are_wrong(treatment):
    data = zero_or_one(1).eval(f"d = {treatment}")
    assert not NO_CONTROLS.fit(MRLATE, data, adjust=True).warnings
    wrong = data.assign(d=data["d"].mask((data["y"] == 0) & (data["z"] == 1), 0))
    assert kinds(quiet(NO_CONTROLS.fit, MRLATE, wrong, adjust=True).warnings)


def test_small_crossed_groups_in_a_trial_are_not_taken_for_trends():
    assert not fit(f"{PLAIN} | a + b", awkward.grouped(1, "crossed"), adjust=True).warnings
    weighted = awkward.grouped(1, "crossed", spread=0.7)
    assert not fit(f"{PLAIN} | a + b", weighted, adjust=True, weights="w").warnings


def test_another_fault_does_not_hide_the_advice_to_adjust():
    data = designs.discontinuity(1, by="x", n=40_000)
    assert kinds(quiet(designs.DISCONTINUITY.fit, MRLATE, data).warnings) == {"adjustment-needed"}
    data = designs.trial(1, by="x", n=20_000)
    data["d"] = data["d"].mask(data["z"] == 0, 0)
    assert kinds(quiet(fit, PLAIN, data).warnings) == {"coded-arm", "adjustment-needed"}


def test_the_advice_to_interact_says_whose_effect_that_is():
    data = designs.varying_effect(1, by="x", takeup=0.7)
    (warning,) = quiet(fit, PLAIN, data, adjust=True).warnings
    assert "over everyone's 'x', not over the compliers'" in warning


def test_bounds_in_a_difference_in_differences():
    results = quiet(fit, PANEL, awkward.difference_in_differences(1, 1000))
    with pytest.warns(MRLATEWarning, match="bounds may exclude"):
        results.bounds()
    assert "groups or periods" in results.bounds(misreporting=False).assumptions[-1]
    by_error = quiet(designs.STAGGERED.fit, MRLATE, designs.staggered(1, by="error"))
    assert "only through the treatment" in by_error.bounds(misreporting=False).assumptions[-1]


def test_two_endogenous_regressors_in_the_401k_data():
    data = load_401k()
    for name, half in {"m": data["marr"], "w": 1 - data["marr"]}.items():
        data[f"d{name}"], data[f"z{name}"] = data["p401k"] * half, data["e401k"] * half
    results = quiet(fit, "nettfa ~ marr + [dm + dw ~ zm + zw]", data)
    assert "two endogenous regressors" in results.warnings[0]


def test_the_advice_for_a_coded_arm_finds_the_effect():
    data = designs.one_sided(1, 50_000)
    (warning,) = quiet(fit, PLAIN, data, adjust=True).warnings
    assert "ImputedIV with its sensitivity()" in warning
    assert "complete cases" in warning
    assert designs.TRIAL.fit(ImputedIV, data).params.item() == pytest.approx(1, abs=0.06)


def test_the_remedy_for_a_score_that_contains_the_instrument():
    formula = "y ~ baseline + [threshold(score, 0, band=0.3) ~ z]"
    fits = [quiet(fit, formula, awkward.scored(seed), adjust=True) for seed in range(8)]
    assert not any("score-contains-instrument" in kinds(results.warnings) for results in fits)
    assert np.mean([results.params.item() for results in fits]) == pytest.approx(1, abs=0.12)


def test_checks_can_be_skipped_and_change_no_number():
    data = DESIGNS["Sites, `tilt=0.8`"][0](1)
    checked, unchecked = quiet(fit, SITES, data), fit(SITES, data, checks=False)
    assert checked.warnings
    assert not unchecked.warnings
    assert_same(checked, unchecked, 1e-14)


class TestMissingOutcomes:
    @pytest.fixture
    def data(self):
        data = missing_treatment(200_000, seed=1)
        return data.assign(y=data["y"].mask(data["t"].isna()), whole=data["y"])

    def test_keeping_them_gives_the_estimate_that_they_would_have(self, data):
        kept = fit("y ~ [t ~ z]", data, missing_outcome="keep")
        assert kept.nobs == len(data)
        assert_same(kept, fit("whole ~ [t ~ z]", data))
        assert abs(kept.params["t"] - 1) < 3 * kept.bse["t"]

    def test_dropping_them_is_biased_and_says_so(self, data):
        with pytest.warns(MRLATEWarning, match='missing_outcome="keep"'):
            assert fit("y ~ [t ~ z]", data).params["t"] > 1.15

    def test_the_warning_counts_what_it_would_recover_and_is_quiet_if_that_is_little(self, data):
        x = data["whole"].mask(data["y"].isna() & (data.index % 2 == 0)) * 0 + data.index % 7
        with pytest.warns(MRLATEWarning, match=f"recovers {x.count() - data['y'].count():,} rows"):
            fit("y ~ x + [t ~ z]", data.assign(x=x))
        assert not fit("y ~ x + [t ~ z]", data.assign(x=x.mask(data["y"].isna()))).warnings

    @pytest.mark.parametrize("adjust", [False, True])
    def test_a_known_treatment_without_an_outcome_is_unknown(self, survey, adjust):
        gone = survey.index % 7 == 0
        keep = partial(fit, "y ~ x1 + [t ~ z] | g", missing_outcome="keep", adjust=adjust)
        first = keep(survey.assign(y=survey["y"].mask(gone)), checks=False)
        both = survey.assign(y=survey["y"].mask(gone), t=survey["t"].mask(gone))
        assert_same(first, keep(both, checks=False))
        assert first.counts["unknown"] == both["t"].isna().sum()
        assert "needs every row's outcome" in str(first.summary())

    def test_another_value_is_refused(self, survey):
        with pytest.raises(InputError, match="'keep'"):
            fit("y ~ [t ~ z]", survey, missing_outcome="fill")


def test_an_arm_that_is_all_blank_has_no_bounds_and_one_remedy():
    data = designs.trial(1)
    results = quiet(fit, PLAIN, data.assign(d=data["d"].where(data["z"] == 1)), adjust=True)
    assert results.warnings[0].code == "same-sign"
    assert "fill it in" in results.warnings[0]
    assert "ImputedIV" not in results.warnings[0]
    assert "could have given" not in " ".join(str(results.summary()).split())
    with pytest.raises(InputError, match="missing in every row of one arm"):
        results.bounds(misreporting=False)

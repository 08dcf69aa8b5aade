"""Each warning about the model fires where it is due, is quiet elsewhere, and leads somewhere."""

from functools import partial

import numpy as np
import pytest

from mrlate import MRLATE, ImputedIV, InputError, LinearIV, MRLATEWarning, compare
from mrlate.datasets import load_401k
from mrlate.simulate import missing_treatment
from tests import designs
from tests.helpers import assert_same, fit, quiet
from tests.late import awkward
from tests.late.advice import follow, kinds
from tests.late.designs import weak
from tests.replications.adjusted import DESIGNS, PANEL, PLAIN, REFUSED, SILENT, SITES, is_refused
from tests.replications.checks import FAILING, NO_CONTROLS, SOUND, zero_or_one


@pytest.mark.parametrize(
    ("design", "formula", "due"),
    [
        (DESIGNS["Sites, `tilt=0`"][0], SITES, set()),
        (DESIGNS["Sites, `tilt=0.3`"][0], SITES, set()),
        (DESIGNS["… in pairs, `size=2`"][0], SITES, set()),
        (awkward.linear_control, PLAIN, set()),
        (awkward.irrelevant_control, PLAIN, set()),
        (awkward.complier_slope, PLAIN, {"response-varies"}),
        (awkward.income_in_levels, PLAIN, {"response-varies"}),
    ],
)
def test_one_piece_of_advice_leads_to_the_truth(design, formula, due):
    fits = [follow(formula, design(seed)) for seed in range(6)]
    assert sum(kinds(first.warnings) == due for first, _ in fits) >= 5
    assert all(len(first.warnings) <= 1 for first, _ in fits)
    assert not any("response-varies" in kinds(last.warnings) for _, last in fits)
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


@pytest.mark.parametrize("name", REFUSED)
def test_two_treatments_are_refused_and_two_sides_of_one_are_not(name):
    design, formula = REFUSED[name]
    assert all(is_refused(formula, design(seed, apart=True)) for seed in range(6))
    assert not any(is_refused(formula, design(seed, apart=False)) for seed in range(6))


# The checks have less power in these two, whose rates are in the replications.
SUBTLE = {"Dose, the same", "Two groups, by year and treatment"}


@pytest.mark.parametrize("name", FAILING)
def test_a_failing_design_warns(name):
    design, model, *_ = FAILING[name]
    fits = [quiet(model.fit, MRLATE, design(seed)) for seed in range(8)]
    assert sum(bool(kinds(each.warnings)) for each in fits) >= (3 if name in SUBTLE else 6)


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_design_is_quiet(name):
    design, model = SOUND[name]
    fits = [quiet(model.fit, MRLATE, design(seed)) for seed in range(10)]
    assert sum(bool(each.warnings) for each in fits) <= 1


@pytest.mark.parametrize("treatment", ["d", "d_true"])
def test_a_discrete_outcome_in_a_discontinuity_is_quiet_unless_answers_are_wrong(treatment):
    data = zero_or_one(1).eval(f"d = {treatment}")
    assert not NO_CONTROLS.fit(MRLATE, data).warnings
    wrong = data.assign(d=data["d"].mask((data["y"] == 0) & (data["z"] == 1), 0))
    assert kinds(quiet(NO_CONTROLS.fit, MRLATE, wrong).warnings)


def test_small_crossed_groups_in_a_trial_are_not_taken_for_trends():
    assert not fit(f"{PLAIN} | a + b", awkward.grouped(1, "crossed")).warnings
    weighted = awkward.grouped(1, "crossed", spread=0.7)
    assert not fit(f"{PLAIN} | a + b", weighted, weights="w").warnings


def test_the_advice_to_interact_says_whose_effect_that_is():
    data = designs.varying_effect(1, by="x", takeup=0.7)
    (warning,) = quiet(fit, PLAIN, data).warnings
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
    with pytest.raises(InputError, match="For two treatments, use LinearIV"):
        fit("nettfa ~ marr + [dm + dw ~ zm + zw]", data, checks=False)


def test_the_advice_for_a_coded_arm_finds_the_effect():
    data = designs.one_sided(1, 50_000)
    (warning,) = quiet(fit, PLAIN, data).warnings
    assert "ImputedIV with its sensitivity()" in warning
    assert "complete cases" in warning
    assert designs.TRIAL.fit(ImputedIV, data).params.item() == pytest.approx(1, abs=0.06)


def test_the_remedy_for_a_score_that_contains_the_instrument():
    formula = "y ~ baseline + [threshold(score, 0, band=0.3) ~ z]"
    fits = [quiet(fit, formula, awkward.scored(seed)) for seed in range(8)]
    assert not any("score-contains-instrument" in kinds(results.warnings) for results in fits)
    assert np.mean([results.params.item() for results in fits]) == pytest.approx(1, abs=0.12)


def test_checks_can_be_skipped_and_change_no_number():
    data = awkward.complier_slope(1)
    checked, unchecked = quiet(fit, PLAIN, data), fit(PLAIN, data, checks=False)
    assert checked.warnings
    assert not unchecked.warnings
    assert_same(checked, unchecked, 1e-14)


class TestMissingOutcomes:
    @pytest.fixture
    def data(self):
        data = missing_treatment(200_000, seed=1)
        return data.assign(y=data["y"].mask(data["t"].isna()), whole=data["y"])

    def test_keeping_them_gives_the_estimate_that_they_would_have(self, data):
        kept = quiet(fit, "y ~ [t ~ z]", data, missing_outcome="keep")
        assert kept.nobs == len(data)
        assert_same(kept, fit("whole ~ [t ~ z]", data))
        assert abs(kept.params["t"] - 1) < 3 * kept.bse["t"]

    def test_the_alternatives_say_where_they_drop_the_kept_rows(self, survey):
        data = survey.assign(y=survey["y"].mask(survey.index % 7 == 0))
        kept, dropped = (
            fit("y ~ x1 + [t ~ z]", data, missing_outcome=way, checks=False).alternatives()
            for way in ("keep", "drop")
        )
        for name in ("MR-LATE", "IV, unknown as untreated"):
            np.testing.assert_allclose(
                kept.loc[f"{name}, missing outcomes dropped"], dropped.loc[name]
            )
        assert kept.loc["IV, complete cases"].equals(dropped.loc["IV, complete cases"])
        assert kept.loc["MR-LATE", "nobs"] == len(data)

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


def test_an_arm_that_is_all_blank_is_refused_with_one_remedy():
    data = designs.trial(1)
    with pytest.raises(InputError, match=r"missing in every row of one arm.*fill it in"):
        fit(PLAIN, data.assign(d=data["d"].where(data["z"] == 1)), checks=False)


def test_first_stages_of_one_sign_are_refused_only_beyond_chance():
    found = [quiet(fit, "y ~ [t ~ z]", weak(seed, first_stage=0)) for seed in range(60)]
    assert sum(results.first_stage["estimate"].prod() > 0 for results in found) > 3
    assert all(
        [each.code for each in results.warnings][-1] == "weak-instrument" for results in found
    )


def test_a_weak_instrument_gets_its_set_in_the_summary_and_a_mark_in_tables():
    for first_stage, is_weak in (0.15, True), (2, False):
        data = weak(1, first_stage=first_stage)
        for model in MRLATE, LinearIV:
            results = quiet(model.from_formula("y ~ [t ~ z]", data).fit, checks=False)
            words = f"Anderson-Rubin set {results.anderson_rubin_set()}"
            assert (words in " ".join(str(results).split())) == is_weak
        results = fit("y ~ [t ~ z]", data, checks=False)
        assert ("†" in str(compare([results]))) == is_weak


def test_bounds_widen_where_being_known_depends_on_the_arm():
    for seed in range(5):
        data = designs.answers_by_arm(seed, gap=0.25)
        bounds = quiet(fit, PLAIN, data).bounds(nondifferential=True)
        assert 1 in bounds.confidence_set
        assert "may be false here" in bounds.assumptions[-1]

"""ImputedIV, its sensitivity and its warnings; and the bounds for a missing treatment."""

import os
from functools import partial

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier

from mrlate import MRLATE, ImputedIV
from tests import designs
from tests.designs import DISCONTINUITY, DOSE, PLAIN, STAGGERED, TRIAL, Model
from tests.imputed.designs import (
    at_an_end,
    at_random,
    blank_wave,
    by_cells,
    by_site,
    by_village,
    with_controls,
    without_overlap,
)
from tests.replications._tools import cell, percent, reading, repeat, show

REASONS = {
    "By the outcome and the arm": (designs.answers_by_outcome, TRIAL),
    "By the arm": (designs.answers_by_arm, TRIAL),
    "By the outcome, among those offered": (designs.one_sided, TRIAL),
    "By a control that the effect varies with": (designs.varying_effect, TRIAL),
    "By the cohort, in a dose design": (partial(designs.dose, by="trend_both"), DOSE),
    "Not at random: the treated have twice the odds": (
        partial(designs.answers_by_outcome, odds=2),
        TRIAL,
    ),
    "Not at random: a discontinuity": (partial(designs.discontinuity, by="error"), DISCONTINUITY),
    "Not at random: staggered adoption": (partial(designs.staggered, by="error"), STAGGERED),
    "Not at random: by the treatment alone": (designs.trial, TRIAL),
}


def imputed_reasons(reps=400):
    rows = []
    for name, (design, model) in REASONS.items():

        def experiment(seed, design=design, model=model):
            data = design(seed)
            late, imputed = model.fit(MRLATE, data), model.fit(ImputedIV, data)
            bounds = imputed.sensitivity(2).tidy().iloc[0]
            covers = bounds["conf_lower"] <= 1 <= bounds["conf_upper"]
            return reading("late", late) | reading("imputed", imputed) | {**bounds, "in": covers}

        draws = repeat(experiment, reps)
        means = draws.mean()
        rows.append(
            {
                "Who is known": name,
                "Adjusted MR-LATE": cell(draws, "late"),
                "`ImputedIV`": cell(draws, "imputed"),
                "At odds of 2": f"[{means['lower']:.2f}, {means['upper']:.2f}], {means['in']:.0%}",
            }
        )
    show(f"Reasons for being missing, {reps:,} replications", rows)


def _case(model=TRIAL, arguments=(), **settings):
    return partial(at_random, **settings), model, dict(arguments)


CLUSTERED, GROUPED = Model(clusters="g"), Model(f"{PLAIN} | g")
FEW_CLUSTERS = partial(_case, CLUSTERED, n=1200, clusters=12)
AWKWARD = {
    "300 rows": _case(n=300),
    "30 controls": _case(Model(with_controls(30)), controls=30),
    "Both": _case(Model(with_controls(30)), n=300, controls=30),
    "Informative weights": _case(Model(weights="w"), weights=True),
    "100 clusters": _case(CLUSTERED, clusters=100),
    "… bootstrap": _case(CLUSTERED, {"fit": {"cov_type": "bootstrap", "seed": 1}}, clusters=100),
    "12 clusters, wild": FEW_CLUSTERS({"fit": {"cov_type": "wild", "reps": 399, "seed": 1}}),
    "… jackknife": FEW_CLUSTERS({"fit": {"cov_type": "jackknife"}}),
    "Eight arms": _case(Model("y ~ x + [d ~ C(z)]"), arms=8),
    "A report with gaps, in `predictors=`": _case(TRIAL, {"predictors": "report"}, report=True),
    "Thresholds in response, with boosting": _case(
        TRIAL,
        {"learner": HistGradientBoostingClassifier(max_iter=30), "fit": {"seed": 1}},
        curved=True,
    ),
    "Absorbed pairs": _case(GROUPED, group_size=2),
    "Groups of 40 that differ in response": _case(GROUPED, group_size=40, together=1),
    "**Due:** pairs that differ in response": _case(GROUPED, group_size=2, together=1),
    "**Due:** the same in fives": _case(GROUPED, group_size=5, together=1),
    "**Due:** high outcomes are never known": (
        partial(without_overlap, where="outcome"),
        TRIAL,
        {},
    ),
    "**Due:** 3% of one arm is known": (partial(without_overlap, where="arm"), TRIAL, {}),
}


def imputed_coverage(reps=200):
    rows = []
    for name, (design, model, arguments) in AWKWARD.items():

        def experiment(seed, design=design, model=model, arguments=arguments):
            results = model.fit(ImputedIV, design(seed), **arguments)
            codes = [warning.code for warning in results.warnings]
            warned = {code: code in codes for code in ("no-overlap", "response-in-groups")}
            return reading("ImputedIV", results) | warned

        draws = repeat(experiment, reps)
        warned = {f"`{code}` (%)": percent(draws[code]) for code in draws.columns[2:]}
        rows.append({"Design": name, "`ImputedIV`": cell(draws, "ImputedIV"), **warned})
    show(f"Awkward designs, {reps:,} replications", rows)


VILLAGES, CELLS = Model("y ~ [d ~ z]", clusters="village"), "y ~ a + b + [d ~ z]"
MANY = " + ".join(f"x{k}" for k in range(30))
HARD = {
    "Response and compliance follow the cells of two dummies": (by_cells, Model(CELLS)),
    "… 600 rows": (partial(by_cells, n=600), Model(CELLS)),
    "… the product of two of 32 controls": (
        partial(by_cells, graded=True, others=30),
        Model(CELLS.replace("a +", f"{MANY} + a +")),
    ),
    "… villages of 40, which are the clusters": (by_village, VILLAGES),
    "… of 10": (partial(by_village, size=10), VILLAGES),
    "… of 4": (partial(by_village, size=4), VILLAGES),
    "… each arm of 40 absorbed sites": (by_site, Model("y ~ [d ~ z] | site")),
    "… the same with `C(site)`": (by_site, Model("y ~ C(site) + [d ~ z]")),
    "Whole villages are unknown": (partial(by_village, whole=True), VILLAGES),
    "An absorbed wave has no known treatment": (blank_wave, Model("y ~ [d ~ z] | wave")),
    "… no outcome": (partial(blank_wave, column="y"), Model("y ~ [d ~ z] | wave")),
}


def imputed_hard(reps=400):
    rows = []
    for name, (design, model) in HARD.items():

        def experiment(seed, design=design, model=model):
            results = model.fit(ImputedIV, design(seed))
            return reading("ImputedIV", results) | {"warned": bool(results.warnings)}

        draws = repeat(experiment, reps)
        warned = percent(draws["warned"])
        rows.append({"Design": name, "`ImputedIV`": cell(draws, "ImputedIV"), "Warns (%)": warned})
    show(f"Hard designs, {reps:,} replications", rows)


def imputed_bounds(reps=1000):
    rows = []
    for name, settings in {
        "Effect 1": {},
        "No effect": {"effect": 0},
        "Weak first stage": {"first_stage": 0.2},
        "… with errors that correlate at 0.95": {
            "first_stage": 0.2,
            "correlation": 0.95,
            "hidden": 0.01,
        },
    }.items():

        def experiment(seed, settings=settings):
            found = {}
            for end in ("least", "greatest", "exclusion"):
                data = at_an_end(seed, end, **settings)
                if end == "exclusion":
                    bounds = TRIAL.fit(MRLATE, data).bounds(misreporting=False)
                else:
                    bounds = TRIAL.fit(ImputedIV, data).bounds()
                found[end] = settings.get("effect", 1) in bounds.confidence_set
            return found

        rows.append({"Design": name, **repeat(experiment, reps).apply(percent)})
    show(f"Coverage with the true first stage at an end, {reps:,} replications", rows)


def imputed_oregon():
    """The Oregon Health Insurance Experiment's survey, from the CSV file that OREGON names."""
    if "OREGON" not in os.environ:
        print("\nSet OREGON to the path of the twelve-month survey to replicate its figures.")
        return
    data = pd.read_csv(os.environ["OREGON"])
    model = Model("doc_any_12m ~ C(numhh_list) + [ins_ohp_12m ~ treatment]", None, "household_id")
    imputed, late = model.fit(ImputedIV, data, missing_outcome="drop"), model.fit(MRLATE, data)
    found = {
        "`ImputedIV`, and its error": [*imputed.params, *imputed.std_errors],
        "Worst case": [*imputed.bounds()],
        "By exclusion": [*late.bounds(misreporting=False)],
        "With misreporting": [*late.bounds()],
    }
    show("Oregon", [{name: np.round(values, 6).tolist() for name, values in found.items()}])


CASES = [imputed_reasons, imputed_coverage, imputed_hard, imputed_bounds, imputed_oregon]

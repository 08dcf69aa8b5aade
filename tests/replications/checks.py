"""MR-LATE's checks in trials, discontinuities and differences in differences; and their advice."""

from functools import partial

import numpy as np

from mrlate import MRLATE, ImputedIV, datasets
from tests import designs
from tests.designs import DISCONTINUITY, DOSE, STAGGERED, TRIAL, TRIPLE, Model
from tests.late import awkward
from tests.late.advice import kinds
from tests.replications._tools import cell, percent, reading, repeat, show


def _by(design, reason):
    return partial(design, by=reason)


def _binary(seed):
    data = designs.answers_by_arm(seed)
    return data.assign(y=1.0 * (data["y"] > 0.5))


def _treated_only(seed):
    """The estimate is then at one end of its bounds."""
    data = designs.staggered(seed)
    hidden = np.random.default_rng([seed, 1]).random(len(data)) < 0.4 * data["d_true"]
    return data.assign(d=data["d_true"].mask(hidden))


FAILING = {  # A design, its model, and its LATE if that is not 1.
    "Discontinuity, by the outcome's error": (_by(designs.discontinuity, "error"), DISCONTINUITY),
    "Staggered adoption, the same": (_by(designs.staggered, "error"), STAGGERED),
    "Dose, the same": (_by(designs.dose, "error"), DOSE),
    "Dose, by cohort and treatment": (_by(designs.dose, "trend"), DOSE),
    "Dose, by cohort": (_by(designs.dose, "trend_both"), DOSE),
    "Two groups, by year and treatment": (_by(designs.two_trends, "trend"), STAGGERED),
    "Trial, by a control that the effect varies with": (designs.varying_effect, TRIAL),
    "… by treatment too, and take-up varies": (
        partial(designs.varying_effect, by="x", takeup=0.7),
        TRIAL,
        1.229,
    ),
    "Trial, by arm": (designs.answers_by_arm, TRIAL),
    "… with a 0/1 outcome": (_binary, TRIAL, 0.249),
    "Trial, a control arm coded 0": (designs.one_sided, TRIAL),
}
SOUND = {
    "Discontinuity, by the running variable": (_by(designs.discontinuity, "trend"), DISCONTINUITY),
    "Discontinuity, by a control": (_by(designs.discontinuity, "x"), DISCONTINUITY),
    "Staggered adoption, by a control": (_by(designs.staggered, "x"), STAGGERED),
    "… only the treated go missing": (_treated_only, STAGGERED),
    "Dose, by a control": (_by(designs.dose, "x"), DOSE),
    "Two groups with trends in take-up": (designs.two_trends, STAGGERED),
    "Triple differences, by a control": (_by(designs.triple_differences, "x"), TRIPLE),
    "Shift-share, by a control": (_by(designs.shift_share, "x"), STAGGERED),
    "Four arms": (partial(awkward.arms, n=6000, count=4), Model("y ~ x + [d ~ C(arm)]")),
}


def _covers(ends, truth):
    return ends[0] <= truth <= ends[1]


def checks_failing(reps=100):
    rows = []
    for name, (design, model, *late) in FAILING.items():

        def experiment(seed, design=design, model=model, truth=late[0] if late else 1):
            data = design(seed)
            results, imputed = model.fit(MRLATE, data), model.fit(ImputedIV, data)
            found = reading("MR-LATE", results, truth)
            return found | {
                "said": kinds(results.warnings),
                "Missed in silence": not (found["MR-LATE covers"] or kinds(results.warnings)),
                "`ImputedIV`": _covers(imputed.conf_int().iloc[0].to_numpy(), truth),
                "At odds of 3": _covers(imputed.sensitivity(3).tidy().to_numpy()[0, 2:], truth),
                "Bounds": truth in results.bounds(misreporting=False).confidence_set,
            }

        draws = repeat(experiment, reps)
        shares = draws.iloc[:, 3:].apply(percent)
        usual = f"`{draws['said'].explode().mode()[0]}`"
        rows.append({"Known": name, "MR-LATE": cell(draws, "MR-LATE"), "Warning": usual, **shares})
    show(f"Designs in which MR-LATE fails, {reps:,} replications", rows)


def _hidden(data, treatment, seed):
    unknown = np.random.default_rng(seed).random(len(data)) < 0.3
    return data.assign(d=data[treatment].fillna(0).mask(unknown))


def zero_or_one(seed):
    """A discontinuity with an outcome of 0 or 1."""
    data = designs.discontinuity(seed, n=40_000)
    return data.assign(y=(data["y"] > 0.5) * 1)


NO_CONTROLS = DISCONTINUITY._replace(formula="y ~ r + r:z + [d ~ z]")


def checks_sound(reps=200):
    unknown_effect = {
        "Discontinuity with a 0/1 outcome": (zero_or_one, NO_CONTROLS),
        "401(k) data, hidden at random": (
            partial(_hidden, datasets.load_401k(), "p401k"),
            Model("nettfa ~ inc + age + marr + fsize + [d ~ e401k]"),
        ),
        "Illinois gym visits, the same": (
            partial(_hidden, datasets.load_illinois("admin"), "hra_c_yr1"),
            Model("gym_0816_0717 ~ male + [d ~ treat]"),
        ),
    }
    rows = []
    for name, (design, model) in (SOUND | unknown_effect).items():

        def experiment(seed, design=design, model=model):
            results = model.fit(MRLATE, design(seed))
            return reading("MR-LATE", results) | {"warns": bool(results.warnings)}

        draws = repeat(experiment, reps)
        estimate = "" if name in unknown_effect else cell(draws, "MR-LATE")
        rows.append({"Known": name, "MR-LATE": estimate, "Any warning": percent(draws["warns"])})
    show(f"Sound designs, {reps:,} replications", rows)


CASES = [checks_failing, checks_sound]

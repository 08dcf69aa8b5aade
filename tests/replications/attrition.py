"""Missing outcomes: the bounds of attrition(), its warning, and ImputedIV."""

from functools import partial

import numpy as np

from mrlate import ImputedIV, LinearIV
from tests.designs import PLAIN, TRIAL, Model, attrition
from tests.imputed.designs import both_gaps, dropping_out, with_a_midline
from tests.replications._tools import cell, percent, reading, repeat, show

LOWEST = partial(attrition, by="lowest")


def _binary(seed):
    """Only those with a 0 answer because they are treated. The effect on the others is 0."""
    data = attrition(seed, "nothing").fillna({"y": 0})
    luck = np.random.default_rng([seed, 1]).random(len(data))
    y = 1.0 * (data["y"] - data["d"] * (data["y"] != 0) > 0)
    return data.assign(y=y.where(luck < 0.6 + 0.3 * data["d"] * (1 - y)))


def _with(design, **columns):
    return lambda seed: design(seed).assign(**columns)


def _paired(seed, design=LOWEST):
    data = design(seed).sort_values("z")
    return data.assign(pair=data.groupby("z").cumcount())


# Each design, how it is fitted, and the effect among the compliers who are seen either way.
AT_AN_END = {
    "The lowest leave, unless treated": (LOWEST, TRIAL, 1),
    "The lowest leave if treated, and lack the treatment": (
        partial(LOWEST, gap=-0.5, both=True),
        TRIAL,
        1,
    ),
    "Equal attrition, at random": (partial(attrition, by="nothing"), TRIAL, 1),
    "Equal attrition, of the lowest": (partial(LOWEST, gap=0), TRIAL, 1),
    "Nearly equal attrition": (partial(LOWEST, gap=0.1), TRIAL, 1),
    "400 rows": (partial(LOWEST, n=400), TRIAL, 1),
    "A weak first stage": (partial(LOWEST, push=0.2), TRIAL, 1),
    "A 0/1 outcome": (_binary, TRIAL, 0),
    "12 clusters": (partial(LOWEST, n=1200, clusters=12), Model(clusters="g"), 1),
    "Weights": (_with(LOWEST, w=lambda rows: np.exp(rows["x"] / 2)), Model(weights="w"), 1),
    "Absorbed pairs": (_paired, Model(f"{PLAIN} | pair"), 1),
}


def attrition_bounds(reps=500):
    rows = []
    for name, (design, model, truth) in AT_AN_END.items():

        def experiment(seed, design=design, model=model, truth=truth):
            results = model.fit(LinearIV, design(seed))
            late, codes = results.attrition().late, [each.code for each in results.warnings]
            found = {"warned": "differential-attrition" in codes}
            if late is None:
                return found
            return found | {
                "lower": late.lower,
                "upper": late.upper,
                "in": truth in late.confidence_set,
            }

        draws = repeat(experiment, reps)
        rows.append(
            {
                "Design": name,
                "Median bounds": "[{lower:.2f}, {upper:.2f}]".format(**draws.median()),
                "Covers (%)": percent(draws["in"].dropna()),
                "No bounds (%)": percent(draws["in"].isna()),
                "Warns (%)": percent(draws["warned"]),
            }
        )
    show(f"Bounds on the LATE with the truth at an end, {reps:,} replications", rows)


OBSERVED = partial(attrition, by="observed")
PANEL = Model("y ~ x + [d ~ z] | person + wave", clusters="person")
# Each design, how it is fitted, and the model's other arguments.
AT_RANDOM = {
    "By nothing": (partial(attrition, by="nothing"), TRIAL, {}),
    "By the treatment, the arm and a control": (OBSERVED, TRIAL, {}),
    "… 400 rows": (partial(OBSERVED, n=400), TRIAL, {}),
    "… 40 clusters": (partial(OBSERVED, clusters=40), Model(clusters="g"), {}),
    "… weights": (_with(OBSERVED, w=lambda rows: np.exp(rows["x"] / 2)), Model(weights="w"), {}),
    "… absorbed pairs": (partial(_paired, design=OBSERVED), Model(f"{PLAIN} | pair"), {}),
    "… and 30% lack the treatment, by chance": (
        _with(OBSERVED, d=lambda rows: rows["d"].mask(rows.index % 10 < 3)),
        TRIAL,
        {},
    ),
    "Some lack the treatment, some the outcome, some both": (both_gaps, TRIAL, {}),
    "All who lack one lack both": (partial(both_gaps, apart=False), TRIAL, {}),
    "By a midline, in `predictors=`": (with_a_midline, TRIAL, {"predictors": "midline"}),
    "A panel, by the person's effect": (dropping_out, PANEL, {}),
    "… with the treatment too": (partial(dropping_out, both=True), PANEL, {}),
    "**Not at random:** by the error": (partial(attrition, by="error"), TRIAL, {}),
}


def attrition_imputed(reps=500):
    rows = []
    for name, (design, model, arguments) in AT_RANDOM.items():

        def experiment(seed, design=design, model=model, arguments=arguments):
            results = model.fit(ImputedIV, data := design(seed), **arguments)
            dropped = model.fit(ImputedIV, data, {"checks": False}, missing_outcome="drop")
            warned = {"warned": "no-overlap" in [each.code for each in results.warnings]}
            return reading("filled", results) | reading("dropped", dropped) | warned

        draws = repeat(experiment, reps)
        cells = {"Dropped": cell(draws, "dropped"), "Filled in": cell(draws, "filled")}
        rows.append({"Who is seen": name, **cells, "`no-overlap` (%)": percent(draws["warned"])})
    show(f"ImputedIV with missing outcomes, {reps:,} replications", rows)


CASES = [attrition_bounds, attrition_imputed]

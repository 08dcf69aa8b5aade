"""Intervals and joint tests with few or unequal clusters, and with small absorbed groups."""

from functools import partial

import numpy as np

from mrlate import MRLATE, ImputedIV, LinearIV, ValidatedIV
from mrlate.simulate import sites
from tests.designs import Model
from tests.helpers import fit
from tests.inference.designs import few_adopters, paired_villages, two_ways, villages
from tests.late import awkward
from tests.replications._tools import percent, repeat, show

PLAIN = "y ~ x + [d ~ z]"
VILLAGES = Model(clusters="village")


def _weighted(rng, known):
    data = villages(rng, 20, 1.0, known=known)
    return data.assign(w=rng.lognormal(0, 0.7, len(data)), year=rng.integers(5, size=len(data)))


def _arms(rng, known):
    data = villages(rng, 24, 0.5, known=known)
    return data.assign(z2=data["z"] * (data["village"] % 2))


DESIGNS = {
    "6 villages": (partial(villages, count=6), VILLAGES),
    "15, log sizes with spread 1": (partial(villages, count=15, spread=1), VILLAGES),
    "30, one with half of the rows": (partial(villages, count=30, largest=0.5), VILLAGES),
    "40, of which 3 assigned": (partial(villages, count=40, assigned=3), VILLAGES),
    "200": (partial(villages, count=200), VILLAGES),
    "20 pairs, absorbed": (paired_villages, Model(f"{PLAIN} | pair", clusters="village")),
    "4 of 20 states adopt": (few_adopters, Model(f"{PLAIN} | state + year", clusters="state")),
    "… with a trend for each": (
        few_adopters,
        Model(f"{PLAIN} | state[year] + year", clusters="state"),
    ),
    "50 firms and 6 years, two ways": (two_ways, Model(clusters=["firm", "year"])),
    "20, weights, a crossing effect": (_weighted, Model(f"{PLAIN} | year", "w", "village")),
    "24, two instruments": (_arms, Model("y ~ x + [d ~ z + z2]", clusters="village")),
}


def _fits(design, model, seed):
    """Each estimator on one sample, with the treatment unknown as that estimator assumes."""

    def sample(known):
        return design(np.random.default_rng(seed), known=known)

    whole, options = sample((1, 1)), {"checks": False}
    wrong = np.random.default_rng([seed, 1]).random(len(whole)) < 0.1
    checked = sample((0.3, 0.3)).assign(flag=np.abs(whole["d"] - wrong))
    return {
        "Clustered": model.fit(LinearIV, whole, {**options, "cov_type": "clustered"}),
        "`LinearIV`": model.fit(LinearIV, whole, options),
        "`MRLATE`": model.fit(MRLATE, sample((0.6, 0.9)), options),
        "`ImputedIV`": model.fit(ImputedIV, sample((0.7, 0.7)), options),
        "`ValidatedIV`": model.fit(ValidatedIV, checked, options, proxy="flag"),
    }


def clusters_default(reps=500):
    rows = []
    for name, (design, model) in DESIGNS.items():

        def experiment(seed, design=design, model=model):
            fits = _fits(design, model, seed)
            found = {key: 1 in results.confidence_set() for key, results in fits.items()}
            estimate, lower, upper = fits["`LinearIV`"].tidy().iloc[-1, [0, 4, 5]]
            found["Set"] = fits["`MRLATE`"].anderson_rubin_test(1).pval > 0.05
            return found | {"miss": abs(estimate - 1), "margin": (upper - lower) / 2}

        draws = repeat(experiment, reps)
        length = draws.pop("margin").median() / draws.pop("miss").quantile(0.95)
        rows.append({"Clusters": name, **draws.apply(percent), "Length": f"{length:.2f}"})
    show(f"Coverage of 95% intervals (%), {reps:,} replications", rows)


def clusters_resampled(reps=200):
    rows = []
    for name, (design, model) in DESIGNS.items():
        if not isinstance(model.clusters, str):
            continue

        def experiment(seed, design=design, model=model):
            data = design(np.random.default_rng(seed), known=(0.6, 0.9))
            kinds = {
                "Jackknife": {"cov_type": "jackknife"},
                "Wild": {"cov_type": "wild", "reps": 399, "seed": seed},
            }
            fits = {k: model.fit(MRLATE, data, {**v, "checks": False}) for k, v in kinds.items()}
            return {key: each.wald_test([[1]], [1]).pval > 0.05 for key, each in fits.items()}

        rows.append({"Clusters": name, **repeat(experiment, reps).apply(percent)})
    show(f"Coverage of MR-LATE's other intervals (%), {reps:,} replications", rows)


def clusters_joint(reps=500):
    rows = []
    for count, spread, controls in [(25, 0.0, 12), (25, 1.0, 12), (30, 0.0, 10), (12, 0.5, 4)]:

        def experiment(seed, count=count, spread=spread, controls=controls):
            rows = awkward.villages(seed, count, spread)
            data, terms = awkward.with_noise(rows, controls - 1, seed)
            formula = f"y ~ {terms} + [d ~ z]"
            results = fit(formula, data, clusters="village")
            slopes = fit(formula, data, interact=terms, clusters="village", checks=False)
            tests = {
                "`balance_test`": results.balance_test(),
                "`specification_test`": results.specification_test(),
                "`wald_test` of the slopes": slopes.wald_test(np.eye(controls + 1)[1:]),
            }
            warns = any(warning.code != "weak-instrument" for warning in results.warnings)
            return {k: test.pval < 0.05 for k, test in tests.items()} | {"A check warns": warns}

        row = {"Clusters": count, "Spread of log sizes": spread, "Controls": controls}
        rows.append({**row, **repeat(experiment, reps).apply(percent)})
    show(f"True models rejected at 5% (%), {reps:,} replications", rows)


def clusters_restrictions(reps=500):
    rows = []
    for name, (design, model) in DESIGNS.items():

        def experiment(seed, design=design, model=model):
            random = np.random.default_rng(seed)
            data = design(random, known=(1, 1))
            data["skewed"] = random.lognormal(0, 2, len(data))
            formula = model.formula.replace("x +", "x + skewed +")
            results = model._replace(formula=formula).fit(LinearIV, data, {"checks": False})
            nulls = {"Two": "d = 1, x = 1", "With a skewed control": "d = 1, x = 1, skewed = 0"}
            return {key: results.wald_test(null).pval < 0.05 for key, null in nulls.items()}

        rows.append({"Clusters": name, **repeat(experiment, reps).apply(percent)})
    show(f"True restrictions rejected at 5% (%), {reps:,} replications", rows)


def clusters_small_groups(reps=200):
    rows = []
    for size in (2, 4, 8, 16):

        def experiment(seed, size=size):
            data = sites(1600, size=size, seed=seed)
            again = partial(fit, "y ~ x + [t ~ z] | site", data, checks=False)
            drawn = again(cov_type="bootstrap", reps=199, seed=seed)
            ratio = drawn.bse["t"] / again(clusters="site").bse["t"]
            return {"ratio": ratio, "covers": 1 in drawn.confidence_set()}

        draws = repeat(experiment, reps)
        cells = {"Error over the default's": f"{draws['ratio'].median():.2f}"}
        rows.append({"Rows in a group": size, **cells, "Covers (%)": percent(draws["covers"])})
    show(f"The bootstrap with small absorbed groups, {reps} replications", rows)


def clusters_weights(reps=500):
    rows = []
    for spread in (0.5, 1.0, 1.5, 2.5, 3.5):

        def experiment(seed, spread=spread):
            weights = np.random.default_rng([seed, 1]).lognormal(0, spread, 3000)
            data = sites(3000, tilt=0, seed=seed)
            again = partial(fit, "y ~ x + [t ~ z]", data, weights=weights, checks=False)
            robust = again(cov_type="robust")
            return {
                "Default covers": 1 in again().confidence_set(),
                "Robust covers": 1 in robust.confidence_set(),
                "Robust warns": bool(robust.warnings),
            }

        rows.append({"Spread of log weights": spread, **repeat(experiment, reps).apply(percent)})
    show(f"Intervals under unequal weights (%), {reps:,} replications", rows)


CASES = [
    clusters_default,
    clusters_resampled,
    clusters_joint,
    clusters_restrictions,
    clusters_small_groups,
    clusters_weights,
]

"""Intervals and joint tests with few or unequal clusters, and with small absorbed groups."""

from functools import partial

import numpy as np

from mrlate.simulate import sites
from tests.helpers import fit
from tests.late.awkward import villages, with_noise
from tests.replications._tools import percent, repeat, show

PLAIN = "y ~ x + [d ~ z]"


def _paired(seed):
    """z varies within pairs, which lie within 20 villages, and the effect varies between those."""
    data = sites(2000, size=2, tilt=0.8, seed=seed).rename(columns={"d": "true", "t": "d"})
    data["village"] = data["site"] % 20
    gains = 0.5 * np.random.default_rng([seed, 1]).normal(size=20)
    return data.assign(y=data["y"] + data["true"] * gains[data["village"]])


def _weighted(seed):
    data, random = villages(seed, 20, 1.0), np.random.default_rng([seed, 1])
    return data.assign(
        w=random.lognormal(0, 0.7, len(data)), year=random.integers(5, size=len(data))
    )


def _arms(seed):
    data = villages(seed, 21, 0.5)
    return data.assign(z2=data["z"] * (data["village"] % 4 == 1))


DESIGNS = {
    "8, log sizes with spread 1": (partial(villages, clusters=8, spread=1.0), PLAIN),
    "15, the same": (partial(villages, clusters=15, spread=1.0), PLAIN),
    "30, the same": (partial(villages, clusters=30, spread=1.0), PLAIN),
    "30, equal": (partial(villages, clusters=30), PLAIN),
    "50, spread 1.5": (partial(villages, clusters=50, spread=1.5), PLAIN),
    "50, of which 3 assigned": (partial(villages, clusters=50, assigned=3), PLAIN),
    "80, equal": (partial(villages, clusters=80), PLAIN),
    "20, with pairs absorbed, adjusted": (_paired, f"{PLAIN} | site", {"adjust": True}),
    "20, spread 1, weights, a crossing effect": (_weighted, f"{PLAIN} | year", {"weights": "w"}),
    "21, spread 0.5, two instruments": (_arms, "y ~ x + [d ~ z + z2]"),
}


def clusters_intervals(reps=1000):
    rows = []
    for name, (design, formula, *more) in DESIGNS.items():

        def experiment(seed, design=design, formula=formula, more=more):
            data, options = design(seed), dict(*more, clusters="village", checks=False)
            wild = fit(formula, data, cov_type="wild", reps=399, seed=seed, **options)
            clustered = fit(formula, data, **options)
            found = {"Clustered": clustered, "Wild": wild}
            if not options.get("adjust"):  # Its jackknife is a whole fit for each cluster.
                found["Jackknife"] = fit(formula, data, cov_type="jackknife", **options)
            widths = [np.ptp(each.conf_int().to_numpy()) for each in (wild, clustered)]
            return {
                **{k: each.wald_test([[1]], [1]).pval > 0.05 for k, each in found.items()},
                "Warns": any("much too small" in note for note in clustered.warnings),
                "G*": wild.effective_clusters,
                "width": widths[0] / widths[1],
            }

        draws = repeat(experiment, reps)
        shares = {
            k: percent(draws[k]) if k in draws else ""
            for k in ("Clustered", "Jackknife", "Wild", "Warns")
        }
        rows.append(
            {
                "Clusters": name,
                "G*": f"{draws['G*'].median():.1f}",
                **shares,
                "Wild width": f"{draws['width'].median():.2f}",
            }
        )
    show(f"Coverage of 95% intervals (%), {reps:,} replications", rows)


def clusters_joint(reps=600):
    rows = []
    for count, spread, controls in [(25, 0.0, 12), (25, 1.0, 12), (30, 0.0, 10), (12, 0.5, 4)]:

        def experiment(seed, count=count, spread=spread, controls=controls):
            data, terms = with_noise(villages(seed, count, spread), controls - 1, seed)
            formula = f"y ~ {terms} + [d ~ z]"
            results = fit(formula, data, clusters="village")
            slopes = fit(formula, data, interact=terms, clusters="village", checks=False)
            tests = {
                "`balance_test`": results.balance_test(),
                "`specification_test`": results.specification_test(),
                "`wald_test` of the slopes": slopes.wald_test(np.eye(controls + 1)[1:]),
            }
            said = [note for note in results.warnings if "much too small" not in note]
            return {k: test.pval < 0.05 for k, test in tests.items()} | {
                "A check warns": bool(said)
            }

        row = {"Clusters": count, "Spread of log sizes": spread, "Controls": controls}
        rows.append({**row, **repeat(experiment, reps).apply(percent)})
    show(f"True models rejected at 5% (%), {reps:,} replications", rows)


def clusters_small_groups(reps=30):
    rows = []
    for size in (2, 4, 8, 16):

        def experiment(seed, size=size):
            data = sites(1600, size=size, tilt=0, seed=seed)
            again = partial(fit, "y ~ x + [t ~ z] | site", data, checks=False)
            draws = partial(again, cov_type="bootstrap", reps=99, seed=seed)
            errors = {"Rows": draws(), "Groups": draws(clusters="site")}
            return {
                k: each.bse["t"] / again(clusters="site").bse["t"] for k, each in errors.items()
            }

        rows.append({"Rows in a group": size, **repeat(experiment, reps).median().round(2)})
    show(f"The bootstrap's error over the clustered one, by what is drawn, {reps} samples", rows)


def clusters_weights(reps=1000):
    rows = []
    for spread in (0.5, 1.0, 1.5, 2.5, 3.5):

        def experiment(seed, spread=spread):
            weights = np.random.default_rng([seed, 1]).lognormal(0, spread, 3000)
            data = sites(3000, tilt=0, seed=seed)
            results = fit("y ~ x + [t ~ z]", data, weights=weights, checks=False)
            warns = any("few rows in charge" in note for note in results.warnings)
            return {"Warns": warns, "Covers": results.wald_test([[1]], [1]).pval > 0.05}

        rows.append({"Spread of log weights": spread, **repeat(experiment, reps).apply(percent)})
    show(f"Robust intervals under unequal weights (%), {reps:,} replications", rows)


CASES = [clusters_intervals, clusters_joint, clusters_small_groups, clusters_weights]

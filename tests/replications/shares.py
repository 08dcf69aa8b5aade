"""The resource shares, and the path from them to the effect, on the synthetic surveys."""

import numpy as np

from mrlate.simulate import linked_surveys
from tests.replications._tools import percent, repeat, show
from tests.shares import designs
from tests.shares.pipeline import bands, fit, true_params

WIDTHS = (0, 0.05, 0.1, 0.2, 0.3)


def shares_coverage(reps=400):
    def experiment(seed):
        spending, _ = linked_surveys(n_health=1, seed=seed)
        table = fit(spending.attrs["formula"], spending).tidy()
        return dict((table["estimate"] - true_params(spending)) / table["std_error"])

    errors, rows = repeat(experiment, reps), []
    for function in dict.fromkeys(name for name, _ in errors):
        own = errors[[name for name in errors if name[0] == function]]
        covered = (own.abs() < 1.959964).mean()
        rows.append(
            {
                "Function": f"`{function}`",
                "Largest bias, in standard errors": f"{own.mean().abs().max():.2f}",
                "Mean coverage (%)": percent(covered),
                "Range over its 18 terms": f"{percent(covered.min())} to {percent(covered.max())}",
            }
        )
    show(f"Resource shares with 17 covariates, {reps:,} replications", rows)


def shares_errors(reps=300):
    by_village, draws = {"clusters": "village"}, {"cov_type": "bootstrap", "reps": 149}
    rows = []
    for name, villages, options, count in [
        ("Robust, ignoring 60 clusters", 60, {}, reps),
        ("Clustered, 60 clusters", 60, by_village, reps),
        ("Bootstrap", None, draws, reps // 3),
        ("Bootstrap, 60 clusters", 60, draws | by_village, reps // 3),
    ]:

        def experiment(seed, villages=villages, options=options):
            seeded = options | ({"seed": seed} if "reps" in options else {})
            data = designs.households(seed, villages=villages)
            ends = fit(designs.FORMULA, data, factors="law", **seeded).conf_int()
            return dict(designs.TRUTH.between(ends["lower"], ends["upper"]))

        covered = repeat(experiment, count).mean()
        rows.append(
            {
                "Errors": name,
                "Replications": count,
                "Mean coverage (%)": percent(covered),
                "Range over parameters": f"{percent(covered.min())} to {percent(covered.max())}",
            }
        )
    show("Resource shares with a distribution factor, under other errors", rows)


def shares_bands(reps=100):
    def experiment(seed):
        return dict(bands(*linked_surveys(seed=seed), WIDTHS, cov_type="none").params)

    draws = repeat(experiment, reps)
    statistics = {"Mean": np.mean, "Standard deviation": np.std}
    rows = [
        {"Band": name, **{f"{band:.0%}": f"{statistic(draws[band]):.3f}" for band in WIDTHS}}
        for name, statistic in statistics.items()
    ]
    show(f"The effect by band, where the truth is 1, {reps:,} replications", rows)


CASES = [shares_coverage, shares_errors, shares_bands]

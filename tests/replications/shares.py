"""The resource shares, and the path from them to the effect, on the synthetic surveys."""

import numpy as np

from mrlate.simulate import linked_surveys
from tests.replications._tools import percent, repeat, show
from tests.shares import designs
from tests.shares.pipeline import bands, fit, scored, true_params, with_drawn_cutoffs

WIDTHS = (0, 0.1, 0.3)


def shares_coverage(reps=200):
    def experiment(seed):
        spending, _ = linked_surveys(n_health=1, seed=seed)
        table = fit(spending.attrs["formula"], spending, cov_type="robust").tidy()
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
        ("Default, ignoring 60 clusters", 60, {}, reps),
        ("Default, 60 clusters", 60, by_village, reps),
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
        both = linked_surveys(seed=seed)
        fits = {f"Band {band:.0%}": each for band, each in bands(*both, WIDTHS).results.items()}
        health = scored(*both)
        for spread in (0.02, 0.04, 0.06):
            fits[f"Cutoffs drawn with spread {spread}"] = with_drawn_cutoffs(health, spread, seed)
        known = health.assign(score=health["true_share"])
        fits["… 0.04, and the true shares"] = with_drawn_cutoffs(known, 0.04, seed)
        return {name: (each.params.iloc[0], each.bse.iloc[0]) for name, each in fits.items()}

    rows = []
    for name, draws in repeat(experiment, reps).items():
        effects, errors = np.transpose(draws.tolist())
        rows.append(
            {
                "Treatment": name,
                "Mean": f"{effects.mean():.2f}",
                "Standard deviation": f"{effects.std():.2f}",
                "Coverage (%)": percent(np.abs(effects - 1) < 1.959964 * errors),
            }
        )
    show(f"The effect of a predicted share, where the truth is 1, {reps:,} replications", rows)


CASES = [shares_coverage, shares_errors, shares_bands]

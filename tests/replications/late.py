"""Calvi, Lewbel and Tommasi (2022), and the coverage of MR-LATE's intervals."""

from pathlib import Path

import numpy as np
import pandas as pd

from mrlate import asymptotic_bias
from mrlate.simulate import missing_treatment
from tests.designs import answers_by_arm
from tests.helpers import fit
from tests.late import designs
from tests.replications._tools import beside, percent, repeat, show

RATES = [0, 0.01, 0.05, 0.1, 0.2]
TABLE_2 = {  # The mean and standard deviation of 200 replications.
    "1. OLS, true treatment": (2.205, 0.048),
    "2. IV, true treatment": (1.008, 0.230),
    "3. IV, unknown as untreated": (1.704, 0.475),
    "4. IV, complete cases": (1.220, 0.225),
    "5. MR-LATE": (0.975, 0.301),
    "6. As 3, with 5% wrong marks": (1.872, 0.537),
    "7. As 4, with 5% wrong marks": (1.329, 0.250),
    "8. As 5, with 5% wrong marks": (1.133, 0.349),
}


def bias_tables():
    """Ours and the paper's, each indexed by panel and p1b, with a column for each p0a."""
    path = Path(__file__).parents[1] / "fixtures" / "calvi_lewbel_tommasi.csv"
    paper = pd.read_csv(path, index_col=["table", "right", "p1b"])
    bias = pd.concat(asymptotic_bias(p1a=p, p0b=p, p0a=RATES, p1b=RATES) for p in (0.9, 0.8, 0.7))
    bias = bias.reset_index().pivot(index=["p1a", "p1b"], columns="p0a")
    tables = {"1": "gain", "A6": "iv", "A7": "mrlate"}
    return {
        table: (bias[column].loc[paper.loc[table].index].astype(float), paper.loc[table])
        for table, column in tables.items()
    }


def late_bias():
    rows = []
    for table, (ours, paper) in bias_tables().items():
        equal = np.abs(ours.to_numpy() - paper.to_numpy()) <= 0.0005 + 1e-12
        row = {"Table": table, "Cells equal to three decimals": f"{equal.sum()} of {equal.size}"}
        for right, wrong in [(0.9, 0.01), (0.9, 0.2), (0.8, 0.05), (0.7, 0.1)]:
            pair = ours.loc[(right, wrong), wrong], paper.loc[(right, wrong), str(wrong)]
            row[f"{right} right, {wrong} wrong"] = beside(*pair, 0, 3, 0.00051)
        rows.append(row)
    show("Tables 1, A6 and A7", rows)


def late_simulation(reps=2000):
    def experiment(seed):
        def estimates(formula, data):
            return (
                fit(formula, data, adjust=False, cov_type="none")
                .alternatives()["estimate"]
                .to_numpy()
            )

        right, wrong = (missing_treatment(p0a=p, p1b=p, seed=seed) for p in (0, 0.05))
        found = [*estimates("y ~ [d ~ z]", right)[[1, 0]]]
        for data in (right, wrong):
            found += [*estimates("y ~ [t_a + t_b ~ z]", data)[[3, 2, 0]]]
        return dict(zip(TABLE_2, found, strict=True))

    draws, error = repeat(experiment, reps), np.sqrt(1 / 200 + 1 / reps)
    rows = [
        {
            "Column": name,
            "Mean": beside(draws[name].mean(), mean, error * spread, 3),
            "Standard deviation": beside(draws[name].std(), spread, error * spread / 2**0.5, 3),
        }
        for name, (mean, spread) in TABLE_2.items()
    ]
    show(f"Table 2, {reps:,} replications", rows)


def _covers(results, truth=1.0):
    lower, upper = results.conf_int().iloc[0]
    return lower <= truth <= upper


def late_coverage(reps=2000):
    cases = {
        "Default": (None, {}),
        "Robust": (None, {"cov_type": "robust"}),
        "Bootstrap, 399 draws": (None, {"cov_type": "bootstrap", "reps": 399, "seed": 1}),
        "Kernel": (None, {"cov_type": "kernel"}),
        "Default, 200 clusters": (200, {"clusters": "cluster"}),
        "Clustered": (200, {"clusters": "cluster", "cov_type": "clustered"}),
        "Cluster bootstrap": (200, {"clusters": "cluster", "cov_type": "bootstrap", "seed": 1}),
        "Jackknife, 200 clusters": (200, {"clusters": "cluster", "cov_type": "jackknife"}),
    }

    def experiment(seed):
        data = {count: missing_treatment(clusters=count, seed=seed) for count in (None, 200)}
        return {
            name: _covers(fit("y ~ [t_a + t_b ~ z]", data[count], **options))
            for name, (count, options) in cases.items()
        }

    draws = repeat(experiment, reps)
    rows = [{"Errors": name, "Coverage (%)": percent(draws[name])} for name in cases]
    show(f"Coverage in the paper's design, {reps:,} replications", rows)


def late_covariates(reps=2000):
    rows = []
    for selection, assignment in [(0.8, 0), (0.8, 0.2), (0, 0), (0, 0.2)]:

        def experiment(seed, selection=selection, assignment=assignment):
            data = designs.covariate(seed, selection=selection, assignment=assignment)
            plain, repaired = (
                fit("y ~ x + [t ~ z]", data, adjust=False, interact=w) for w in (None, "x")
            )
            return {
                "plain": plain.params["t"],
                "repaired": repaired.params["t"],
                "covers": _covers(repaired),
                "rejects": plain.balance_test().pval < 0.05,
            }

        draws = repeat(experiment, reps)
        rows.append(
            {
                "Observed": f"Φ(0.3 + {selection}x)",
                "P(z = 1)": f"0.5 + {assignment}x",
                "Plain": f"{draws['plain'].mean():.3f}",
                "`interact=`": f"{draws['repaired'].mean():.3f}",
                "Its coverage (%)": percent(draws["covers"]),
                "Balance test rejects (%)": percent(draws["rejects"]),
            }
        )
    show(f"Missingness that depends on a covariate, {reps:,} replications", rows)


def late_weak(reps=1000):
    rows = []
    for first_stage in (0.02, 0.135, 0.535):

        def experiment(seed, first_stage=first_stage):
            results = fit("y ~ [t ~ z]", designs.weak(seed, first_stage=first_stage))
            found = results.anderson_rubin_set()
            return {
                "f": results.first_stage["f_stat"].iloc[0],
                "Wald covers (%)": _covers(results),
                "Anderson–Rubin covers (%)": 1 in found,
                "Unbounded (%)": not found.is_bounded,
            }

        draws = repeat(experiment, reps)
        rows.append({"Mean F": f"{draws.pop('f').mean():.1f}", **draws.apply(percent)})
    show(f"Weak instruments, {reps:,} replications", rows)


def late_bounds(reps=500):
    rows = []
    cases = {
        "None": (0, 0),
        "10%, unrelated to the outcome": (0.1, 0),
        "15%, towards treated if the outcome is high": (0.15, 1),
        "15%, towards treated if the outcome is low": (0.15, -1),
    }
    for name, rates in cases.items():

        def experiment(seed, rates=rates):
            results = fit("y ~ [t ~ z]", designs.misreported(seed, 5000, *rates))
            return {
                "Wald covers (%)": _covers(results),
                "Bounds' interval covers (%)": 1 in results.bounds().confidence_set,
            }

        rows.append({"Wrong reports": name, **repeat(experiment, reps).apply(percent)})
    show(f"Bounds, {reps:,} replications", rows)


def late_bounds_by_arm(reps=200):
    rows = []
    for gap, n in [(0.05, 20_000), (0.15, 4000), (0.15, 20_000), (0.25, 20_000), (-0.15, 20_000)]:

        def experiment(seed, gap=gap, n=n):
            bounds = fit("y ~ x + [d ~ z]", answers_by_arm(seed, gap, n)).bounds()
            widened = "may be false" in bounds.assumptions[-1]
            return {"Widened (%)": widened, "Covers (%)": 1 in bounds.confidence_set}

        rows.append({"Gap": gap, "Rows": f"{n:,}", **repeat(experiment, reps).apply(percent)})
    show(f"Bounds when being known depends on the arm, {reps:,} replications", rows)


CASES = [
    late_bias,
    late_simulation,
    late_coverage,
    late_covariates,
    late_weak,
    late_bounds,
    late_bounds_by_arm,
]

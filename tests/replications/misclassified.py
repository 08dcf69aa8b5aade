"""DiTraglia and García-Jimeno (2017), and coverage beyond their design."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from mrlate.simulate import misclassified_treatment
from tests.misclassified import designs
from tests.replications._tools import beside, percent, repeat, show

CELLS = [
    *[(0.0, 0.0, 0.25), (0.0, 0.0, 1), (0.0, 0.0, 3), (0.0, 0.2, 0.5), (0.1, 0.0, 2)],
    *[(0.1, 0.1, 0), (0.1, 0.1, 1), (0.1, 0.2, 3), (0.2, 0.1, 0.75), (0.2, 0.2, 1.5)],
    *[(0.3, 0.1, 2), (0.3, 0.3, 3)],
]
PAPER = {"identify": "moments", "cov_type": "robust"}
METHODS = {"Robust": "robust", "GMM": "gmm", "Hybrid": "hybrid"}
COLUMNS = {
    1: "1. No GMM interval (%)",
    2: "2. GMM covers (%)",
    3: "3. GMM width",
    4: "4. Region covers (%)",
    5: "5. Robust covers (%)",
    6: "6. Robust width",
    7: "7. Hybrid covers (%)",
    8: "8. Hybrid width",
}


def _interval(results, method, truth):
    """Whether it covers, and its width. As in the paper, one that does not exist has none."""
    lower, upper = results.conf_int(method=method).loc["t"]
    return lower <= truth <= upper, np.nan_to_num(upper - lower)


def _against(draws, paper, table):
    """A percentage or a median width, with the simulation error of ours and of the paper's."""
    scale = np.sqrt(1 / len(draws) + 1 / (10_000 if table == 4 else 2000))
    if "width" in COLUMNS[table]:
        spread = draws.quantile(0.6) - draws.quantile(0.4)  # 0.2 over the density at the median.
        return beside(draws.median(), paper, 2.5 * spread * scale, 2, 0.005)
    rate, digits = (100 * draws.mean() + paper) / 2, int(table == 4)
    error = np.sqrt(rate * (100 - rate)) * scale
    return beside(100 * draws.mean(), paper, error, digits, 0.5 * 10**-digits)


def misclassified_tables(reps=1000):
    path = Path(__file__).parents[1] / "fixtures" / "ditraglia_garcia_jimeno.csv"
    paper, tables, default = pd.read_csv(path, index_col=[0, 1, 2]), [], []
    for number, (alpha0, alpha1, effect) in enumerate(CELLS):

        def experiment(seed, rates=(alpha0, alpha1), effect=effect):
            data = misclassified_treatment(
                effect=effect, alpha0=rates[0], alpha1=rates[1], seed=seed
            )
            results = designs.fit("y ~ [t ~ z]", data, statistic="paper", **PAPER)
            found = {1: np.isnan(results.params["t"]), 4: results.test_rates(*rates).pval >= 0.025}
            for table, method in {2: "gmm", 5: "robust", 7: "hybrid"}.items():
                found[table], found[table + 1] = _interval(results, method, effect)
            ours = designs.fit("y ~ [t ~ z]", data, **PAPER)
            found["covers"], found["width"] = _interval(ours, "robust", effect)
            found["region"] = ours.test_rates(*rates).pval >= 0.025
            return found

        draws, cell = (
            repeat(experiment, reps, number * reps),
            {"α₀, α₁, β": f"{alpha0:g}, {alpha1:g}, {effect:g}"},
        )
        theirs = paper[str(effect)].xs((alpha0, alpha1), level=[1, 2])
        tables.append(cell | {COLUMNS[t]: _against(draws[t], theirs[t], t) for t in COLUMNS})
        default.append(
            cell
            | {
                "97.5% region covers (%)": percent(draws["region"]),
                "Interval covers (%)": percent(draws["covers"]),
                "Median width": f"{draws['width'].median():.2f}",
                "With the paper's statistic": f"{draws[6].median():.2f}",
            }
        )
    show(f"Tables 1 to 8, {reps:,} replications", tables)
    show("The default statistic on the same data", default)


def misclassified_defaults(reps=100):
    rows = []
    for name, design in designs.OUTCOMES.items():
        truth = design(0, 2_000_000)["effect"].mean()

        def experiment(seed, design=design, truth=truth):
            data = design(seed)
            fit = partial(designs.fit, designs.PLAIN, data, reps=1000)
            default, is_binary = fit(identify=None), data["y"].nunique() == 2
            return {
                "Default": _interval(default, "robust", truth),
                '`"moments"`': (np.nan,) * 2 if is_binary else _interval(fit(), "robust", truth),
                "error": default.params["t"] - truth,
            }

        found, row = repeat(experiment, reps), {"Outcome": name, "Effect": f"{truth:.2f}"}
        for column in found.columns[:2]:
            covers, widths = np.array(found[column].tolist(), float).T
            text = f"{covers.mean():.0%}, {np.median(widths):.2f}"
            row[column] = "refused" if np.isnan(covers).all() else text
        errors = found["error"].dropna()
        row["Estimate given (%)"] = percent(found["error"].notna())
        rows.append(row | {"Its median bias": f"{errors.median():.2f}" if len(errors) else ""})
    show(f"Coverage and median width of the interval, {reps:,} replications", rows)


def misclassified_controls(reps=40):
    rows = []
    for size in (2, 10, 25, 50, 75):

        def experiment(seed, size=size):
            data = designs.small_groups(seed, size)
            fits = {
                label: designs.fit(f"{designs.PLAIN} | g", data, identify=identify, reps=1000)
                for label, identify in {"Default": None, '`"bounds"`': "bounds"}.items()
            }
            return {label: _interval(results, "robust", 10)[0] for label, results in fits.items()}

        rows.append({"Rows in a group": size, **repeat(experiment, reps).apply(percent)})
    show(f"Coverage (%) with small absorbed groups, {reps:,} replications", rows)


def misclassified_coverage(reps=100):
    rows = []
    for design in [*designs.CASES, designs.small, designs.large]:

        def experiment(seed, design=design):
            results, truth = design(seed)
            return {
                "Interval covers (%)": _interval(results, "robust", truth)[0],
                "95% region covers (%)": results.test_rates(0.1, 0.15).pval >= 0.05,
                "Bounds' interval covers (%)": truth in results.bounds().confidence_set,
            }

        name = design.__name__.replace("_", " ").capitalize()
        rows.append({"Design": name, **repeat(experiment, reps).apply(percent)})
    show(f"Coverage beyond the paper's design, {reps:,} replications", rows)


def _coverage(results, rates=(0.1, 0.15)):
    found = {name: _interval(results, method, 2)[0] for name, method in METHODS.items()}
    _, lower, upper = results.signal()
    return found | {
        "Region": results.test_rates(*rates).pval >= 0.05,
        "1 − α₀ − α₁": lower <= 1 - sum(rates) + 1e-9 and 1 - sum(rates) - 1e-9 <= upper,
    }


def misclassified_errors(reps=200):
    def independent(seed):
        return designs.grouped(seed, np.arange(1000))

    equal = partial(designs.unequal_clusters, spread=0, n=2000)
    by_g, draws = {"clusters": "g"}, {"cov_type": "bootstrap", "reps": 149}
    rows = []
    for name, design, options, share in [
        ("α₀ known", independent, {"rates": (0.1, None)}, 1),
        ("α₁ known", independent, {"rates": (None, 0.15)}, 1),
        ("30 clusters, spread 1", partial(designs.unequal_clusters, count=30, spread=1), by_g, 1),
        ("50 clusters, spread 1.5", designs.unequal_clusters, by_g, 1),
        ("Two-way, 50 by 50", designs.two_way, {"clusters": ["g", "h"]}, 1),
        ("Jackknife, 50 clusters", equal, {"cov_type": "jackknife", **by_g}, 2),
        ("Bootstrap", independent, draws, 2),
        ("Bootstrap, 50 clusters", equal, draws | by_g, 2),
    ]:

        def experiment(seed, design=design, options=options):
            data = design(seed)
            return _coverage(designs.fit(designs.PLAIN, data, seed=seed, checks=False, **options))

        covered = repeat(experiment, reps // share).apply(percent)
        rows.append({"Covers (%)": name, "Replications": reps // share, **covered})
    show("Known rates, and other kinds of errors", rows)


def misclassified_weights(reps=100):
    rows = []
    for effect, rates, take_up in [
        (1, (0.1, 0.1), (0.15, 0.85)),
        (2, (0.05, 0.05), (0.15, 0.85)),
        (3, (0.1, 0.2), (0.15, 0.85)),
        (2, (0.02, 0.1), (0, 0.7)),
    ]:

        def experiment(seed, design=(effect, rates, take_up), rates=rates):
            data = designs.heavy_rows(seed, *design)
            quick = {"reps": 1000, "grid_step": 0.1, "checks": False}
            results = designs.fit(designs.PLAIN, data, weights="w", **quick)
            points = {
                "True rates": rates,
                "Both 0.1 too high": np.add(rates, 0.1),
                "Both 0": (0, 0),
            }
            return {name: results.test_rates(*point).pval < 0.05 for name, point in points.items()}

        cell = {"α₀, α₁, β": f"{rates[0]}, {rates[1]}, {effect}", "Take-up": take_up}
        rows.append(cell | dict(repeat(experiment, reps).apply(percent)))
    show(f"Rejections (%) at 5% under unequal weights, {reps:,} replications", rows)


def misclassified_warnings(reps=100):
    rows = []
    for name, (formula, design, truth) in (designs.DOUBTFUL | designs.SOUND).items():

        def experiment(seed, formula=formula, design=design, truth=truth or np.nan):
            results = designs.fit(formula, design(seed), reps=1000)
            return {
                "Warned (%)": "cannot be expected" in " ".join(results.warnings),
                "Robust covers (%)": _interval(results, "robust", truth)[0],
                "Bounds' interval covers (%)": truth in results.bounds().confidence_set,
            }

        found = repeat(experiment, reps).apply(percent)
        rows.append(
            {"Design": name, **found, **dict.fromkeys([] if truth else found.index[1:], "")}
        )
    show(f"The warning about higher moments, {reps:,} replications", rows)


CASES = [misclassified_tables, misclassified_defaults, misclassified_controls]
CASES += [misclassified_coverage, misclassified_errors]
CASES += [misclassified_weights, misclassified_warnings]

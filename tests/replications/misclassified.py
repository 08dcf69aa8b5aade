"""DiTraglia and García-Jimeno (2017), and coverage beyond their design."""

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
            results = designs.fit("y ~ [t ~ z]", data, statistic="paper")
            found = {1: np.isnan(results.params["t"]), 4: results.test_rates(*rates).pval >= 0.025}
            for table, method in {2: "gmm", 5: "robust", 7: "hybrid"}.items():
                found[table], found[table + 1] = _interval(results, method, effect)
            ours = designs.fit("y ~ [t ~ z]", data)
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


def misclassified_coverage(reps=400):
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


CASES = [misclassified_tables, misclassified_coverage]

"""Repeat a simulation on all cores, and print its outcome beside the paper's."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed


def repeat(experiment, reps, first_seed=0):
    """A frame of what `experiment(seed)` returns, as a dict, for each of `reps` seeds."""

    def some(seeds):
        warnings.simplefilter("ignore")
        return [experiment(int(seed)) for seed in seeds]

    seeds = np.array_split(first_seed + np.arange(reps), 8)
    return pd.DataFrame([row for rows in Parallel(-1)(map(delayed(some), seeds)) for row in rows])


def show(title, rows):
    """Print a list of dicts as a Markdown table."""
    header = list(rows[0])
    lines = [header, ["---"] * len(header), *([str(row[key]) for key in header] for row in rows)]
    print(f"\n### {title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def beside(ours, paper, error, digits, rounding=0.0):
    """Ours with the paper's in parentheses; in bold if they are over 3 standard errors apart."""
    text = f"{ours:.{digits}f} ({paper:.{digits}f})"
    return text if abs(ours - paper) <= 3 * error + rounding else f"**{text}**"


def percent(flags):
    return f"{100 * np.mean(flags):.1f}"


def reading(name, results, truth=1):
    """A fit's estimate, and whether its interval covers the truth."""
    lower, upper = results.conf_int().iloc[0]
    return {name: results.params.iloc[0], f"{name} covers": lower <= truth <= upper}


def cell(draws, name):
    """The mean, the standard deviation and the coverage of some readings."""
    estimates, covers = draws[name], draws[f"{name} covers"]
    return f"{estimates.mean():.2f} ({estimates.std():.2f}), {covers.mean():.0%}"

"""The leave-out instrument."""

import os
from functools import partial

import pandas as pd

from mrlate import MRLATE, ImputedIV
from tests import designs
from tests.designs import JUDGES, Model
from tests.replications._tools import cell, percent, reading, repeat, show

BY_DEFENDANT, WEIGHTED = JUDGES._replace(clusters="defendant"), JUDGES._replace(weights="w")
DESIGNS = {
    "400 judges of eight cases": (designs.judges, JUDGES),
    "… whose records differ": (partial(designs.judges, records=0.2), JUDGES),
    "… clustered by judge": (designs.judges, JUDGES._replace(clusters="judge")),
    "Log caseloads with a spread of 1.5": (partial(designs.caseloads, spread=1.5), JUDGES),
    "Defendants with two cases, clustered": (
        partial(designs.caseloads, repeat=2, spread=1, n=6400),
        BY_DEFENDANT,
    ),
    "… not clustered": (partial(designs.caseloads, repeat=2, spread=1, n=6400), JUDGES),
    "Log weights with a spread of 0.5": (partial(designs.caseloads, weights=0.5), WEIGHTED),
    "… of 1.3": (partial(designs.caseloads, weights=1.3), WEIGHTED),
    "100 judges of 16 cases": (
        partial(designs.judges, courts=1, each=100, cases=16),
        Model("y ~ x + [d ~ leave_out(judge)]"),
    ),
}


def judges_coverage(reps=500):
    rows = []
    for name, (design, model) in DESIGNS.items():

        def experiment(seed, design=design, model=model):
            data = design(seed)
            late, imputed = model.fit(MRLATE, data), model.fit(ImputedIV, data)
            return (
                reading("late", late) | reading("imputed", imputed) | {"warns": bool(late.warnings)}
            )

        draws = repeat(experiment, reps)
        cells = {"MR-LATE": cell(draws, "late"), "Warns (%)": percent(draws["warns"])}
        rows.append({"Design": name, **cells, "`ImputedIV`": cell(draws, "imputed")})
    show(f"Judges, {reps:,} replications", rows)


def judges_patents():
    """Farre-Mensa, Hegde and Ljungqvist's (2020) examiners, from the file that PATENTS names."""
    if "PATENTS" not in os.environ:
        print("\nSet PATENTS to the path of the examiners' CSV file to replicate its figures.")
        return
    data, rows = pd.read_csv(os.environ["PATENTS"]), []
    model = Model("ln_total_patents_appl ~ [dallowed ~ leave_out(examiner)] | ind_year")
    for sample in (data[:1000], data):
        results = model.fit(MRLATE, sample)
        rows.append({"Rows": len(sample), "Kept": results.nobs, "Estimate": results.params.item()})
    show("Patent examiners", rows)


CASES = [judges_coverage, judges_patents]

"""The leave-out instrument."""

import os
from functools import partial

import pandas as pd

from mrlate import MRLATE, EstimationError, ImputedIV, LinearIV, bootstrap
from tests import designs
from tests.designs import JUDGES, Model
from tests.iv.designs import docket, same_mix
from tests.replications._tools import cell, percent, reading, repeat, show

WAYS = ["defendant", "day"]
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
    "Shocks by defendant and by day, clustered by both": (
        partial(docket, judges=400, shared=WAYS, known=0.9),
        JUDGES._replace(clusters=WAYS),
    ),
    "400 judges of eight cases, who differ little": (
        partial(docket, judges=400, spread=0.4, known=0.9),
        JUDGES,
    ),
    "100 judges of eight cases, all alike": (partial(docket, spread=0, known=0.9), JUDGES),
    "Each is dealt the same mix of cases": (same_mix, JUDGES),
    "… whose kinds matter less": (partial(same_mix, gap=0.5), JUDGES),
}


def _readings(design, model, seed):
    data, found = design(seed), {}
    for estimator in MRLATE, ImputedIV:
        try:
            results, name = model.fit(estimator, data), estimator.__name__
        except EstimationError:
            return {"refused": True}
        found |= reading(name, results)
        found[f"{name} warns"] = bool(results.warnings)
        found[f"{name} accepts"] = results.anderson_rubin_test(1).pval > 0.05
    return found | {"refused": False}


def judges_coverage(reps=500):
    rows = []
    for label, (design, model) in DESIGNS.items():
        draws = repeat(partial(_readings, design, model), reps)
        row = {"Design": label, "Refused (%)": percent(draws["refused"])}
        draws = draws[~draws["refused"]].infer_objects()
        for name in "MRLATE", "ImputedIV":
            row[f"`{name}`"] = row[f"Set of `{name}`"] = ""
            if len(draws):
                row[f"`{name}`"] = cell(draws, name)
                row[f"Set of `{name}`"] = f"{draws[f'{name} accepts'].mean():.0%}"
        rows.append(row | {"Warns (%)": percent(draws["MRLATE warns"]) if len(draws) else ""})
    show(f"Judges, {reps:,} replications", rows)


def judges_bootstrap(reps=100):
    """`mrlate.bootstrap` of rows, around a fit that builds its instrument in every draw."""

    def effect(data):
        return JUDGES.fit(LinearIV, data, {"cov_type": "none", "checks": False}).params["d"]

    def experiment(seed):
        results = bootstrap(effect, docket(seed, judges=200, cases=10), reps=99, seed=seed)
        spreads = {"centre": results.draws.median().item(), "error": results.std_errors.item()}
        return reading("effect", results) | spreads

    draws = repeat(experiment, reps)
    row = {"Estimate": cell(draws, "effect"), "Draws' centre": f"{draws['centre'].mean():.2f}"}
    show(f"{reps} bootstraps", [row | {"Median error": f"{draws['error'].median():.2f}"}])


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


CASES = [judges_coverage, judges_bootstrap, judges_patents]

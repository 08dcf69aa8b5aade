"""Millimet and Tchernis (2008), and the coverage of the bootstrap."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from mrlate import MRLATEError
from mrlate.minimum_biased._probit import least_biased
from mrlate.simulate import selected_treatment
from tests.minimum_biased import designs
from tests.minimum_biased.designs import fit, overlapping
from tests.replications._tools import beside, percent, repeat, show

SHOWN = ["0.5", "0/0", "0.3/0.5"]
GRID = 0.005  # The paper's radii come from a grid of 0.01, which adds this on average.


def _column(table, column, reps, first_seed):
    rho0, rho_gain = (*map(float, column.split("/")), None)[:2]
    true_p_star = least_biased(rho0, rho_gain or 0, "ate")

    def experiment(seed):
        data = selected_treatment(design=table % 5 or 5, rho0=rho0, rho_gain=rho_gain, seed=seed)
        model = {"selection_on_gains": rho_gain is not None, **designs.PAPER}
        try:
            results = fit(data.attrs["formula"], data, **model)
            found = {"p_star": results.p_star, "true p_star": true_p_star}
            if table == 6:
                results = fit(data.attrs["formula"], data, p_star=true_p_star, **model)
        except MRLATEError:
            return {}
        radii = {f"radius({theta:g})": r + GRID for theta, r in results.windows["radius"].items()}
        # Where θ cannot be reached, the paper's means fit a radius of 1, and so IPW.
        biases = results.params.fillna(results.params["IPW"]) - 1
        return {**found, **biases, **results.selection, **pd.Series(radii).fillna(1)}

    return repeat(experiment, reps, first_seed)


def minimum_biased_tables(reps=500):
    path = Path(__file__).parents[1] / "fixtures" / "millimet_tchernis.csv"
    paper, digest, apart = pd.read_csv(path, index_col=[0, 1]), [], []
    for table, theirs in paper.groupby(level="table"):
        theirs, cells = theirs.droplevel("table"), {}
        for number, column in enumerate(theirs):
            draws = _column(table, column, reps, number * reps)
            for row, value in theirs[column].dropna().items():
                error = draws[row].std() * np.sqrt(1 / draws[row].count() + 1 / 500)
                rounding = 0.0025 if row.endswith("p_star") else 0.0005
                cells[row, column] = text = beside(draws[row].mean(), value, error, 3, rounding)
                if text.startswith("**"):
                    apart.append({"Table": table, "Row": row, "Column": column, "Cell": text})
        for row in theirs.index:
            own = [text for (name, _), text in cells.items() if name == row]
            agree = f"{sum(not text.startswith('**') for text in own)} of {len(own)}"
            shown = {column: cells.get((row, column), "") for column in SHOWN}
            digest.append({"Table": table, "Row": row, **shown, "Cells that agree": agree})
    show(f"Tables 1 to 6, {reps:,} replications", digest)
    show("Cells that differ", apart or [{"Cell": "none"}])


def minimum_biased_coverage(reps=200):
    rows = []
    for estimand, clusters in [("ate", None), ("att", None), ("atu", None), ("ate", 100)]:

        def experiment(seed, estimand=estimand, clusters=clusters):
            draws = {"cov_type": "bootstrap", "reps": 199, "seed": seed}
            data, by = overlapping(seed, clusters=clusters), clusters and "cluster"
            results = fit("y ~ x + [t ~ z]", data, estimand=estimand, clusters=by, **draws)
            ends = results.conf_int().loc[["OLS", "BVN", "IPW", "IPW-BC"]]
            ends = pd.concat([ends, results.conf_int().iloc[[4, 5, 8]]]) - 1
            ends = pd.concat([ends, results.diagnostics().iloc[:2]])
            return dict((ends["lower"] <= 0) & (ends["upper"] >= 0))

        name = estimand.upper() + (", 100 clusters" if clusters else "")
        rows.append({"Covers (%)": name, **repeat(experiment, reps).apply(percent)})
    show(f"Bootstrap intervals under unconfoundedness, {reps:,} replications", rows)


def _covers(table, truth=1):
    return (table["lower"] <= truth) & (table["upper"] >= truth)


def minimum_biased_defaults(reps=100):
    shown, rows = ["BVN", "IPW-BC", "MB-BC(0.25)"], []
    for name, design in {
        "The paper's first": lambda seed: selected_treatment(rho0=0.5, seed=seed),
        "Constant effect": partial(designs.selected, n=1000),
        "Constant effect, excluded variable": partial(designs.selected, n=1000, push=0.8),
        "Varying effect": partial(designs.selected, n=1000, slope=1),
        "Varying effect, excluded variable": partial(designs.selected, n=1000, slope=1, push=0.8),
        "Rare categories, excluded variable": designs.with_categories,
    }.items():
        for label, model in {"Default": {}, "The paper's": designs.PAPER}.items():

            def experiment(seed, design=design, model=model):
                data, draws = design(seed), {"cov_type": "bootstrap", "reps": 199, "seed": seed}
                try:
                    results = fit(data.attrs["formula"], data, theta=0.25, **model, **draws)
                except MRLATEError:
                    return {}
                # A weighted estimate is the effect for the rows in its window.
                windows = [(0, 1), (0.02, 0.98), results.windows.iloc[0][["lower", "upper"]]]
                inside = [results.propensity.between(*ends) for ends in windows]
                truths = [data["effect"][rows].mean() for rows in inside]
                table = results.tidy().loc[shown]
                covers = _covers(table, truths).astype(float).where(table["estimate"].notna())
                return dict(pd.concat({"error": table["estimate"] - truths, "covers": covers}))

            found = repeat(experiment, reps)
            errors, covers = ({n: found[part, n] for n in shown} for part in ("error", "covers"))
            cells = {
                n: f"{errors[n].mean():.2f} ({errors[n].std():.2f}), {covers[n].mean():.0%}"
                for n in shown
            }
            refused = percent(errors["BVN"].isna())
            rows.append({"Design": name, "Options": label, **cells, "Refused (%)": refused})
    show(f"Bias (spread) and coverage under the defaults, {reps:,} replications", rows)


def minimum_biased_default_draws(reps=200):
    def experiment(seed):
        data = designs.selected(seed, 600, push=0.8)
        model = {"theta": 0.25, "checks": False}
        results = fit(data.attrs["formula"], data, cov_type="bootstrap", seed=seed, **model)
        estimated = _covers(results.conf_int().loc[["BVN", "IPW-BC", "MB-BC(0.25)"]])
        assumed = _covers(results.sensitivity(0.5).droplevel("rho"))
        return dict(pd.concat({"Estimated": estimated, "Assumed": assumed}))

    covered = repeat(experiment, reps)
    rows = [
        {"Selection": kind, **{name: percent(covered[k, name]) for k, name in covered if k == kind}}
        for kind in ("Estimated", "Assumed")
    ]
    show(f"Coverage (%) with 500 draws, under selection, {reps:,} replications", rows)


def minimum_biased_extras(reps=50, bootstrapped=40):
    rows = []
    for design, extra, names in [
        (designs.for_kv, "KV", ["BVN", "KV"]),
        (designs.for_cf, "CF", ["BVN", "CF"]),
        (designs.for_ee, "EE", ["BVN", "BVN-EE", "MB(0.1)", "MB-EE(0.1)"]),
    ]:
        model = {"extra": extra, "theta": 0.1, "checks": False}

        def errors(seed, design=design, model=model):
            data = design(seed)
            return {
                (estimand, name): value - designs.truth(data, estimand)
                for estimand in ("ate", "att", "atu")
                for name, value in fit(
                    data.attrs["formula"], data, estimand=estimand, **model
                ).params.items()
            }

        def coverage(seed, design=design, model=model):
            data, draws = design(seed, 1000), {"cov_type": "bootstrap", "reps": 99, "seed": seed}
            return dict(_covers(fit(data.attrs["formula"], data, **draws, **model).conf_int()))

        found, covered = repeat(errors, reps), repeat(coverage, bootstrapped)
        for name in names:
            # A window's ATT and ATU are those of its own rows.
            shown = ["ate"] if "MB" in name else ["ate", "att", "atu"]
            biases = {f"{e.upper()} bias": "" for e in ("ate", "att", "atu")}
            biases |= {f"{e.upper()} bias": f"{found[e, name].mean():.3f}" for e in shown}
            spread = {"ATE's spread": f"{found['ate', name].std():.2f}"}
            cell = {"Design": f"`{design.__name__}`", "Estimator": name}
            rows.append(cell | biases | spread | {"ATE covers (%)": percent(covered[name])})
    show(f"The extra estimators, {reps:,} and {bootstrapped:,} replications", rows)


def minimum_biased_windows(reps=200):
    rows = []
    for correction in ("paper", "window"):

        def experiment(seed, correction=correction):
            data = designs.for_windows(seed)
            results = fit(data.attrs["formula"], data, correction=correction, checks=False)
            return dict(results.params.filter(like="-BC") - 1)

        biases = repeat(experiment, reps).mean().map("{:.3f}".format)
        rows.append({"Bias": f'`correction="{correction}"`', **biases})
    show(f"The two corrections, {reps:,} replications", rows)


def minimum_biased_warnings(reps=100):
    def given(design, model):
        def experiment(seed):
            data = design(seed)
            codes = {each.code for each in fit(data.attrs["formula"], data, **model).warnings}
            return {code: code in codes for code in designs.FAULTY}

        return repeat(experiment, reps)

    clean = [given(*case) for case in designs.CLEAN.values()]
    rows = [
        {
            "Warning": name,
            "In its design (%)": percent(given(*case)[name]),
            "In the worst clean design (%)": percent(max(each[name].mean() for each in clean)),
        }
        for name, case in designs.FAULTY.items()
    ]
    show(f"How often each warning is given, {reps:,} replications", rows)


CASES = [minimum_biased_tables, minimum_biased_defaults, minimum_biased_coverage]
CASES += [minimum_biased_default_draws]
CASES += [minimum_biased_extras, minimum_biased_windows, minimum_biased_warnings]

"""Everything public that can be pickled, on samples small enough to keep in a fixture."""

import tempfile
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
from sklearn.tree import DecisionTreeClassifier

import mrlate
from mrlate import MRLATE, MinimumBiased, MisclassifiedIV, ResourceShares, ValidatedIV, simulate
from tests.conftest import make_survey
from tests.minimum_biased.designs import overlapping
from tests.stored.values import COLUMNS

ROWS = 120
CUTOFF = 0.3  # A variable of the caller's, which formulas name.
DRAWS = {"cov_type": "bootstrap", "reps": 12, "seed": 1}
COVARIANCES = {
    "robust": {},
    "debiased": {"debiased": True},
    "unadjusted": {"cov_type": "unadjusted"},
    "clustered": {"clusters": "g"},
    "two-way": {"clusters": ["g", "k"]},
    "kernel": {"cov_type": "kernel"},
    "parzen": {"cov_type": "kernel", "kernel": "parzen", "bandwidth": 3},
    "jackknife": {"cov_type": "jackknife"},
    "cluster jackknife": {"cov_type": "jackknife", "clusters": "g"},
    "bootstrap": DRAWS,
    "cluster bootstrap": {**DRAWS, "clusters": "g"},
    "none": {"cov_type": "none"},
}


def _small(data):
    """Few rows and few digits, with clusters, weights and a category."""
    row = np.arange(len(data))
    region = np.array(["north", "south", "east"])[row % 7 % 3]
    return data.round(2).assign(g=row % 12, k=row // 24, w=1 + row % 5 / 4, region=region)


def _fits(kind, model, covariances, **options):
    return {f"{kind}, {name}": model.fit(**COVARIANCES[name], **options) for name in covariances}


def _late():
    data = _small(make_survey(ROWS, seed=3))
    data.loc[[3, 50], "x1"] = np.nan
    data["report"] = data["t"].map({1: "yes", 0: "no"}).fillna("refused")
    data["score"] = (data["t"].fillna(0.5) + data["x2"] / 5).round(2)
    plain = "y ~ x1 + [t ~ z]"
    model = MRLATE.from_formula(plain, data)
    found = {"late model": model, **_fits("late", model, COVARIANCES)}
    for name, (formula, arguments) in {
        "no controls": ("y ~ [t ~ z]", {}),
        "weights": (plain, {"weights": "w"}),
        "two marks": ("y ~ x1 + [t_a + t_b ~ z]", {}),
        "instruments": ("y ~ x1 + [t ~ z + z2]", {}),
        "one effect": ("y ~ x1 | g | t ~ z", {}),
        "slopes": ("y ~ x1 + [t ~ z] | g + k[x2]", {"weights": "w", "drop_singletons": False}),
        "crossed effects": ("y ~ x1 + [t ~ z] | k^region", {}),
        "interact": (plain, {"interact": "x2"}),
        "categories": ("y ~ C(k) + region + center(age) + [t ~ z]", {}),
        "recode": ("y ~ x1 + [recode(report, treated='yes', untreated='no') ~ z]", {}),
        "threshold": ("y ~ x1 + [threshold(score, CUTOFF, 0.1) ~ z]", {}),
    }.items():
        model = MRLATE.from_formula(formula, data, **arguments)
        found |= {f"late model, {name}": model, f"late, {name}": model.fit(clusters="g")}
    found["late, with controls"] = found["late model, categories"].fit(controls=True)
    found["late, with controls and slopes"] = found["late model, slopes"].fit(controls=True)
    cubed = lambda x: x**3  # noqa: E731, F841
    gaps = data.assign(g=data["g"].mask(data["g"] == 0))  # The formula is then evaluated again.
    model = MRLATE.from_formula("y ~ np.log(age) + cubed(x2) + [t ~ z]", gaps)
    found |= {"late model, functions": model, "late, functions": model.fit()}
    model = MRLATE(data["y"], data[["x1", "x2"]], data["t"], data["z"], weights=data["w"])
    found |= {"late model, arrays": model, "late, arrays": model.fit()}
    days = pd.date_range("2020-01-01", periods=ROWS, name="day")
    for name, frame in {
        "text index": data.set_axis([f"id{row}" for row in range(ROWS)]),
        "shuffled index": data.set_axis(np.arange(ROWS) * 7 % ROWS),
        "dates": data.set_axis(days),
        "zoned dates": data.set_axis(days.tz_localize("Europe/Rome")),
        "periods": data.set_axis(days.to_period("D")),
        "MultiIndex": data.assign(day=days).set_index(["region", "day"]),
        "polars": pl.DataFrame(
            {name: data[name].to_numpy() for name in ("y", "x1", "t", "z", "g")}
        ),
    }.items():
        model = MRLATE.from_formula(plain, frame)
        found |= {f"late model, {name}": model, f"late, {name}": model.fit()}
    types = pd.DataFrame(COLUMNS).take(np.arange(ROWS) % 3).set_axis(data.index)
    found["late model, every type of column"] = MRLATE.from_formula(plain, data.join(types))
    scored = "y ~ x1 + [score ~ z]"
    found["bands"] = mrlate.band_sensitivity(scored, data, cutoff=0.5, bands=(0, 0.2))
    found["bands, bootstrap"] = mrlate.band_sensitivity(
        scored, data, cutoff=0.5, bands=0.1, **DRAWS
    )
    wild = {"cov_type": "wild", "clusters": "g", "reps": 39, "seed": 1}
    model = MRLATE.from_formula(f"{plain} | k", data, adjust=True)
    found |= {"late model, adjusted": model, **_fits("late, adjusted", model, ["clustered"])}
    found["late, judges"] = MRLATE.from_formula("y ~ x1 + [t ~ leave_out(g) + z]", data).fit()
    found["late, two reports"] = MRLATE.from_formula("y ~ [agreement(t, x1 > -1) ~ z]", data).fit()
    found["late, wild"] = model.fit(**wild)
    found["late, outcomes kept"] = MRLATE.from_formula(
        "x1 ~ [t ~ z]", data, missing_outcome="keep"
    ).fit()
    data["x3"] = data["y"].mask(data["x2"] > 0.5)
    found["late, attrition"] = MRLATE.from_formula("x3 ~ x1 + [d ~ z]", data).fit(clusters="g")
    found["attrition"] = found["late, attrition"].attrition()
    found["bands, several outcomes"] = mrlate.band_sensitivity(
        "y + x2 ~ x1 + [score ~ z]", data, cutoff=0.5, bands=0.1, adjust=True
    )
    found["bootstrap"] = mrlate.bootstrap(lambda rows: rows["y"].mean(), data, reps=12, seed=1)
    found["bootstrap, clusters"] = mrlate.bootstrap(
        lambda rows: rows[["y", "x2"]].mean(), data, reps=12, seed=1, clusters="g"
    )
    return found


def _misclassified():
    # The test's covariance is large. It compresses well if the outcome has few values.
    data = _small(simulate.misclassified_treatment(2 * ROWS, effect=3, seed=1))
    data = data.assign(y=(data["y"] / 2).round().clip(-1, 1), odd=data["k"] % 2)
    quick, plain = {"grid_step": 0.05, "reps": 200}, "y ~ [t ~ z]"
    model = MisclassifiedIV.from_formula(plain, data)
    found = {
        "misclassified model": model,
        **_fits("misclassified", model, ["robust", "cluster jackknife"], **quick),
        **_fits("misclassified", model, ["bootstrap", "none"], grid_step=0.05),
        "misclassified, paper": model.fit(statistic="paper", seed=2, **quick),
    }
    for name, (formula, arguments) in {
        "exogenous": (plain, {"identify": "exogenous"}),
        "bounds": (plain, {"identify": "bounds"}),
        "no false positives": (plain, {"rates": "no_false_positives"}),
        "no false negatives": (plain, {"rates": "no_false_negatives"}),
        "equal": (plain, {"rates": "equal"}),
        "known rate": (plain, {"rates": (0.1, None)}),
        "weights and effects": ("y ~ [t ~ z] | odd", {"weights": 1 + data["odd"]}),
    }.items():
        model = MisclassifiedIV.from_formula(formula, data, **arguments)
        found[f"misclassified, {name}"] = model.fit(**quick)
    return found


def _minimum_biased():
    data, plain = _small(overlapping(1, ROWS)), "y ~ x + [t ~ z]"
    model = MinimumBiased.from_formula(plain, data)
    found = {
        "minimum-biased model": model,
        **_fits("minimum-biased", model, ["bootstrap", "cluster bootstrap", "none"]),
    }
    for name, (formula, arguments) in {
        "att": (plain, {"estimand": "att", "theta": 0.3}),
        "atu": (plain, {"estimand": "atu", "weights": "w"}),
        "interact": (plain, {"interact": True}),
        "no gains": ("y ~ x + [t ~ 1]", {"selection_on_gains": False}),
        "p_star": (plain, {"p_star": 0.4}),
        "window": (plain, {"window": (0.3, 0.7)}),
        "extras": (plain, {"extra": ("KV", "CF", "EE"), "correction": "window", "trim": 0.05}),
    }.items():
        model = MinimumBiased.from_formula(formula, data, **arguments)
        found[f"minimum-biased, {name}"] = model.fit(**DRAWS)
    return found


def _shares():
    spending = simulate.linked_surveys(ROWS, 1, seed=1)[0]
    data = _small(spending).assign(**spending[["w_women", "w_men", "age"]].round(4))
    data["home"] = np.where(data["rural"], "village", "town")
    model = ResourceShares.from_formula("w_women + w_men ~ age", data, expenditure="total")
    covariances = ["robust", "unadjusted", "two-way", "kernel", "cluster jackknife", "bootstrap"]
    found = {"shares model": model, **_fits("shares", model, [*covariances, "none"])}
    for name, terms in {
        "categories": "C(religion, Sum) + home",
        "spline": "bs(age, df=3)",
        "stateful": "center(age) + poly(age, 1):rural",
        "np.log": "np.log(age)",
        "constant": "I(age > CUTOFF)",
        "threshold": "threshold(age, CUTOFF, 0)",
        "recode": "recode(home, treated='village', untreated='town')",
    }.items():
        formula = f"w_women + w_men ~ {terms}"
        model = ResourceShares.from_formula(formula, data, expenditure="total", weights="w")
        found[f"shares, {name}"] = model.fit()
    factors = {"expenditure": "total", "distribution_factors": "rural"}
    model = ResourceShares.from_formula("w_women + w_men ~ age", data, **factors)
    found |= {"shares model, factors": model, "shares, factors": model.fit()}
    return found


def _validated():
    data = _small(simulate.validated_treatment(2 * ROWS, probability=(0.3, 0.6), seed=1))
    data["score"] = data["score"].mask(data["g"] == 3)
    design = {"proxy": ["flag", "score"], "probability": "chance", "weights": "w"}
    model = ValidatedIV.from_formula("y ~ x + [d ~ z] | k", data, **design)
    return {
        "validated model": model,
        **_fits("validated", model, ["robust", "two-way", "cluster bootstrap", "none"]),
        "validated, wild": model.fit(cov_type="wild", clusters="g", reps=39, seed=1),
    }


def _imputed():
    data = _small(simulate.nonresponse(2 * ROWS, on_outcome=0.5, seed=1))
    formula, given = "y ~ x + [d ~ z] | k", {"predictors": "earlier", "weights": "w"}
    model = mrlate.ImputedIV.from_formula(formula, data, **given)
    learned = mrlate.ImputedIV.from_formula(
        formula, data, learner=DecisionTreeClassifier(max_depth=2)
    )
    found = _fits("imputed", model, ["robust", "cluster bootstrap", "none"])
    gaps = data.assign(y=data["y"].mask(data["g"] < 3))
    return found | {
        "imputed model, outcomes": mrlate.ImputedIV.from_formula(formula, gaps, **given),
        "imputed, outcomes": mrlate.ImputedIV.from_formula(formula, gaps, **given).fit(),
        "imputed model": model,
        "imputed, learner": learned.fit(seed=1),
        "imputed, sensitivity": found["imputed, robust"].sensitivity(),
    }


def _linear():
    data = _small(make_survey(ROWS, seed=4))
    ols = mrlate.LinearIV.from_formula("y ~ x1 + z | k", data, weights="w")
    model = mrlate.LinearIV.from_formula("y ~ x1 + [d + age ~ z + z2 + k]", data)
    found = {"linear model": model, **_fits("linear", model, ["robust", "cluster bootstrap"])}
    found |= _fits("linear", model, ["clustered", "two-way"])
    found["linear, OLS, clustered"] = ols.fit(clusters="g")
    found["linear, OLS"] = ols.fit(cov_type="wild", clusters="g", reps=39, seed=1)
    found["linear, joint"] = mrlate.joint([ols.fit(), ols.fit(debiased=False)], keep="z", seed=1)
    origin = mrlate.LinearIV.from_formula("y ~ 0 + x1 + [d ~ z + z2]", data, subset=data["x2"] > -1)
    spanned = mrlate.LinearIV.from_formula("y ~ x1 + I(k % 2) + C(k) + [d ~ z + z:k]", data)
    found["linear model, subset through the origin"] = origin
    found["linear, subset through the origin"] = origin.fit()
    found["linear, not identified"] = spanned.fit(cov_type="robust")
    found["linear, F test"] = found["linear, not identified"].f_statistic
    return found


def _scanned():
    with tempfile.TemporaryDirectory() as folder:
        _small(make_survey(ROWS, seed=3)).to_parquet(f"{folder}/rows.parquet")
        model = MRLATE.from_formula("y ~ x1 + [t ~ z] | k", mrlate.scan(folder), adjust=True)
        fits = model.fit(clusters="g"), model.fit(cov_type="wild", clusters="g", reps=39, seed=1)
    return {f"without rows: scanned, {fit.cov_type}": fit.remove_data() for fit in fits}


def _findings(found):
    late, misclassified = found["late, robust"], found["misclassified, robust"]
    summary = late.summary
    summary.add_extra_txt(["A note of the caller's."])
    errors = ["MRLATEError", "InputError", "FormulaError", "EstimationError", "MRLATEWarning"]
    errors += ["AssumptionWarning", "InputWarning", "InferenceWarning", "OmissionWarning"]
    both = mrlate.joint({"A": found["late, clustered"], "B": found["late, interact"]}, seed=1)
    return {
        "joint": both,
        "joint, without rows": both.remove_data(),
        "joint, in rows": mrlate.compare(both, layout="rows", caption="Effects", label="tab:a"),
        "table of arms": mrlate.compare(late.missingness()),
        "comparison": mrlate.compare({"A": late, "B": found["late, interact"]}, stars=True),
        "grid": mrlate.compare({"y": {"A": late, "B": found["late, clustered"]}}, rows={"C": 1}),
        "stacked moments": late.gmm,
        "summary": summary,
        "test": late.wald_test(),
        "test with a table": late.balance_test(),
        "test of exogeneity": late.wu_hausman(),
        "confidence set": late.anderson_rubin_set(),
        "bounds": late.bounds(),
        "bounds with a table": misclassified.bounds(),
        "rate region": misclassified.rate_region(),
        "model's description": found["late, slopes"].model,
        **{name: getattr(mrlate, name)("The message.") for name in errors},
    }


@cache
def everything():
    """Each object under its name."""
    found = (
        _late()
        | _misclassified()
        | _minimum_biased()
        | _shares()
        | _validated()
        | _imputed()
        | _linear()
    )
    kinds = ["late, slopes", "late, jackknife", "misclassified, robust", "minimum-biased, att"]
    kinds += ["shares, stateful", "bands, bootstrap", "bootstrap", "late, wild"]
    kinds += ["late, with controls", "late, attrition"]
    kinds += ["validated, robust", "imputed, robust", "linear, OLS"]
    removed = {f"without rows: {name}": found[name].remove_data() for name in kinds}
    return found | removed | _scanned() | _findings(found)

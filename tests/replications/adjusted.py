"""The adjusted estimator and the checks of MR-LATE, in designs where its assumptions bend."""

from functools import partial

import numpy as np
from scipy.stats import rankdata

from mrlate import InputError
from mrlate.datasets import load_401k
from mrlate.simulate import sites
from tests.helpers import fit
from tests.late import awkward, designs
from tests.late.advice import follow, kinds
from tests.replications._tools import cell, percent, reading, repeat, show

PLAIN, SPLINE = "y ~ x + [d ~ z]", "y ~ bs(x, df=5) + [d ~ z]"
SITES, TWO, PANEL = (f"{PLAIN} | {effects}" for effects in ("site", "a + b", "unit + period"))


def _sites(seed, **settings):
    return sites(seed=seed, **settings).drop(columns="d").rename(columns={"t": "d"})


def _weighted(seed, **settings):
    data = _sites(seed, **settings)
    return data.assign(w=np.random.default_rng([seed, 1]).lognormal(0, 0.7, len(data)))


def _grouped(kind, **settings):
    return partial(awkward.grouped, kind=kind, **settings)


DESIGNS = {  # Each is a simulator, a formula and any options.
    "Sites, `tilt=0`": (partial(_sites, tilt=0), SITES),
    "Sites, `tilt=0.3`": (partial(_sites, tilt=0.3), SITES),
    "Sites, `tilt=0.8`": (partial(_sites, tilt=0.8), SITES),
    "… with `opposite=True`": (partial(_sites, tilt=0.8, opposite=True), SITES),
    "… in pairs, `size=2`": (partial(_sites, tilt=0.8, size=2), SITES),
    "A control that predicts being known, but not the outcome": (awkward.irrelevant_control, PLAIN),
    "A control with another slope among compliers": (awkward.complier_slope, PLAIN),
    "Income in levels, where its log matters": (awkward.income_in_levels, PLAIN),
    "No remedy: `tilt=0.8, takeup=0.8`": (partial(_sites, tilt=0.8, takeup=0.8), SITES),
    "No remedy: pairs with `opposite=True`": (
        partial(_sites, tilt=0.8, size=2, opposite=True),
        SITES,
    ),
    "No remedy: a difference in differences": (awkward.difference_in_differences, PANEL),
}
GROUPS = {
    "2,000 people in 6 years": (_grouped("panel"), TWO),
    "Threes nested in twelves": (_grouped("nested"), TWO),
    "2,000 workers in 400 firms": (_grouped("workers"), TWO),
    "Two crossed effects, in fours": (_grouped("crossed"), TWO),
    "Sites, weighted": (partial(_weighted, tilt=0.8), SITES, {"weights": "w"}),
    "Pairs, weighted": (partial(_weighted, tilt=0.8, size=2), SITES, {"weights": "w"}),
    "People in years, weighted": (_grouped("panel", spread=0.7), TWO, {"weights": "w"}),
    "Crossed fours, weighted": (_grouped("crossed", spread=0.7), TWO, {"weights": "w"}),
    "800 rows in fours, as `C(site)`": (
        partial(_sites, n=800, tilt=0.8, size=4),
        "y ~ x + C(site) + [d ~ z]",
    ),
}


def _table(title, cases, reps, remedied=()):
    rows = []
    for name, (design, formula, *more) in cases.items():

        def experiment(seed, design=design, formula=formula, more=more):
            options = dict(*more)
            data = design(seed)
            first, last = follow(formula, data, **options)
            papers = fit(formula, data, adjust=False, checks=False, **options)
            found = reading("Paper's", papers) | reading("Adjusted", first)
            if design in remedied:
                found |= reading("With the remedy", fit(SPLINE, data, interact="x", checks=False))
            return found | reading("Following the advice", last) | {"said": kinds(first.warnings)}

        draws = repeat(experiment, reps // 4 if formula == PANEL else reps)
        names = [
            "Paper's",
            "Adjusted",
            *["With the remedy"] * bool(remedied),
            "Following the advice",
        ]
        said = draws["said"].explode().value_counts() / len(draws)
        row = {"Design": name} | {
            each: cell(draws, each) if each in draws else "" for each in names
        }
        rows.append(
            row | {"Warnings": ", ".join(f"{k} {100 * v:.3g}%" for k, v in said.items()) or "none"}
        )
    show(f"{title}, {reps:,} replications", rows)


def late_adjusted(reps=200):
    remedied = awkward.irrelevant_control, awkward.complier_slope, awkward.income_in_levels
    _table("Controls and effects", DESIGNS, reps, remedied)


def late_groups(reps=200):
    _table("Small groups, several effects and weights", GROUPS, reps)


def _driven(**settings):
    return partial(awkward.outcome_driven, n=6000, **settings)


def _recoded(seed, instrument):
    data = awkward.outcome_driven(seed, 6000)
    return data.assign(z=instrument(data))


CLUSTERED = {"clusters": "village"}
TRUE_MODELS = {
    "A normal outcome": (_driven(), SITES),
    "Sites and x predict being known": (_driven(tilt=0.8, steep=0.5), SITES),
    "Pairs absorbed": (_driven(size=2), SITES),
    "A 0/1 outcome": (_driven(outcome="binary"), SITES),
    "A 0/1 outcome, no controls": (_driven(outcome="binary"), "y ~ [d ~ z]"),
    "A 0/1 outcome; sites predict being known": (_driven(outcome="binary", tilt=0.8), SITES),
    "A 0/1 outcome, pairs absorbed": (_driven(outcome="binary", size=2), SITES),
    "A count": (_driven(outcome="count"), SITES),
    "Mostly zeros": (_driven(outcome="zeros"), SITES),
    "The instrument reversed and rescaled": (
        partial(_recoded, instrument=lambda d: 7 - 3 * d["z"]),
        SITES,
    ),
    "Three arms": (partial(awkward.arms, n=6000), "y ~ x + [d ~ C(arm)]"),
    "Log-normal weights": (partial(_weighted, n=6000, tilt=0), SITES, {"weights": "w"}),
    "12 clusters": (awkward.villages, PLAIN, CLUSTERED),
    "30 unequal clusters": (partial(awkward.villages, clusters=30, spread=1.0), PLAIN, CLUSTERED),
    "Fault: a 0/1 outcome; x steeply predicts being known": (
        _driven(outcome="binary", steep=2),
        SITES,
    ),
    "Fault: a 0/1 outcome; pairs predict being known": (
        _driven(outcome="binary", size=2, tilt=0.8),
        SITES,
    ),
}
FALSE_MODELS = {
    "**Power:** known with Φ(0.3 + 0.6 × the error)": (
        partial(awkward.outcome_driven, strength=0.6),
        SITES,
    ),
    "**Power:** the same, pairs absorbed": (
        partial(awkward.outcome_driven, strength=0.6, size=2),
        SITES,
    ),
}


def late_specification(reps=400):
    rows = []
    for name, (design, formula, *more) in (TRUE_MODELS | FALSE_MODELS).items():

        def experiment(seed, design=design, formula=formula, more=more):
            options = dict(*more)
            results = fit(formula, design(seed), **options)
            pval, said = results.specification_test().pval, kinds(results.warnings)
            return {
                "Rejects at 5% (%)": pval < 0.05,
                "Warns (%)": "specification-test" in said,
                "Does not apply (%)": np.isnan(pval),
                "Any check warns (%)": bool(said),
            }

        rows.append({"Design": name, **repeat(experiment, reps).apply(percent)})
    show(f"The specification test, {reps:,} replications", rows)


def late_arms(reps=400):
    rows = []
    cases = [(count, n, 0) for count in (3, 4) for n in (2000, 20_000)] + [
        (3, 2000, 0.8),
        (4, 20_000, 0.8),
    ]
    for count, n, tilt in cases:

        def experiment(seed, count=count, n=n, tilt=tilt):
            formula = "y ~ x + [d ~ C(arm)]" + " | pair" * bool(tilt)
            data = awkward.arms(seed, n, count, tilt=tilt)
            results = fit(formula, data, checks=False)
            return {"Covers (%)": results.anderson_rubin_test(1).pval >= 0.05}

        row = {
            "Arms": count,
            "Rows": f"{n:,}",
            "Absorbed": "Pairs" if tilt else "",
        }
        rows.append({**row, **repeat(experiment, reps).apply(percent)})
    show(f"Anderson–Rubin with several instruments, {reps:,} replications", rows)


def _two_treatments(seed, apart):
    data = awkward.arms(seed, 4000).assign(
        half=lambda rows: rows["x"] > 0, z=lambda rows: rows["arm"] > 0
    )
    marks = (data["true"] * half for half in (data["half"], ~data["half"]))
    a, b = marks if apart else (data["d"] == 1, data["d"] == 0)
    return data.assign(a=a, b=b, z1=data["z"] & data["half"], z2=data["z"] & ~data["half"])


def _rivals(seed, apart):
    """Each arm draws people to one of two programmes, partly from the other."""
    data = awkward.arms(seed, 3000)
    if not apart:
        return data.assign(a=data["d"] == 1, b=data["d"] == 0)
    taste = np.random.default_rng([seed, 1]).random(len(data))
    to_a, to_b = np.array([[0, 0.4, -0.15], [0, -0.15, 0.4]])[:, data["arm"]]
    return data.assign(a=taste < 0.2 + to_a, b=taste > 0.8 - to_b)


def _leaky(seed, direct):
    data = awkward.outcome_driven(seed, 6000, outcome="binary")
    kept = np.random.default_rng([seed, 1]).random(len(data)) >= direct * (1 - data["z"])
    return data.assign(y=data["y"] * kept, d=data["true"])


def _wrong_reports(seed, wrong):
    data = designs.misreported(seed, 10_000, wrong, -1)
    return data.assign(d=data["t"].fillna(0))


def _banded(seed, contains):
    return awkward.scored(seed, 4000, contains, noise=0.5)


BANDED = "y ~ [threshold(score, 0, band=0.1) ~ z]"
SILENT = {  # A design in which a warning is due, one in which it is not, and their formula.
    "response-trends": (
        partial(awkward.difference_in_differences, units=1000),
        partial(awkward.difference_in_differences, units=1000, decline=0, treated_known=0.6),
        PANEL,
    ),
    "coded-arm": (awkward.one_sided, partial(awkward.one_sided, coded=False), PLAIN),
    "score-contains-instrument": (*(partial(_banded, contains=c) for c in (True, False)), BANDED),
    "impossible-mean": (partial(_leaky, direct=0.9), partial(_leaky, direct=0), PLAIN),
    "negative-share": (
        partial(_wrong_reports, wrong=0.3),
        partial(_wrong_reports, wrong=0),
        "y ~ [d ~ z]",
    ),
}


REFUSED = {  # The same for two columns that are not the two sides of one treatment.
    "Each moved by its own instrument": (_two_treatments, "y ~ half + [a + b ~ z1 + z2]"),
    "Rival programmes": (_rivals, "y ~ [a + b ~ C(arm)]"),
}


def is_refused(formula, data):
    try:
        fit(formula, data, checks=False)
    except InputError:
        return True
    return False


def late_warnings(reps=200):
    rows = []
    for kind, (due, clean, formula) in SILENT.items():

        def experiment(seed, kind=kind, due=due, clean=clean, formula=formula):
            said = [kinds(fit(formula, design(seed)).warnings) for design in (due, clean)]
            return {
                "Fires when due (%)": kind in said[0],
                "Fires when not (%)": kind in said[1],
                "Any check fires when not (%)": bool(said[1]),
            }

        rows.append({"Warning": kind, **repeat(experiment, reps).apply(percent)})
    show(f"The other warnings, {reps:,} replications", rows)
    rows = []
    for name, (design, formula) in REFUSED.items():

        def refusals(seed, design=design, formula=formula):
            due, clean = (is_refused(formula, design(seed, apart)) for apart in (True, False))
            return {"Refused when due (%)": due, "Refused when not (%)": clean}

        rows.append({"Two treatments": name, **repeat(refusals, reps).apply(percent)})
    show(f"Refusals, {reps:,} replications", rows)


def late_score(reps=200):
    cases = {
        "Treatment plus noise": ("", {"contains": False}),
        "The index that decides treatment": ("", {}),
        "… adjusted for the index at z = 0": ("baseline + ", {}),
    }
    rows = []
    for name, (control, settings) in cases.items():

        def experiment(seed, control=control, settings=settings):
            data, found = awkward.scored(seed, **settings), {}
            for band in (0, 0.1, 0.3):
                formula = f"y ~ {control}[threshold(score, 0, band={band}) ~ z]"
                results = fit(formula, data, checks=False)
                found |= reading(f"Band {band:.0%}", results)
            return found

        draws = repeat(experiment, reps)
        rows.append({"Score": name, **{each: cell(draws, each) for each in draws.columns[::2]}})
    show(f"A score that contains the instrument, {reps:,} replications", rows)


def late_401k(reps=200):
    data, formula = load_401k(), "nettfa ~ inc + age + marr + fsize + [p401k ~ e401k]"
    richer = np.where(data["p401k"], 0.1 + 0.5 * rankdata(data["inc"]) / len(data), 0.1)
    rows = []
    for name, chance in {"Richer participants more often": richer, "30% at random": 0.3}.items():

        def experiment(seed, chance=chance):
            hidden = np.random.default_rng(seed).random(len(data)) < chance
            results = fit(formula, data.assign(p401k=data["p401k"].mask(hidden)))
            found = results.alternatives()["estimate"].iloc[[-1, 0, 2]]
            return {**found, "said": bool(kinds(results.warnings))}

        draws = repeat(experiment, reps)
        warned = percent(draws.pop("said"))
        cells = {
            column: f"{draws[column].mean():.1f} ({draws[column].std():.1f})" for column in draws
        }
        rows.append({"Hidden": name, **cells, "A check warns (%)": warned})
    show(f"The 401(k) data, where the full data give 8.41, {reps:,} seeds", rows)


CASES = [
    late_adjusted,
    late_groups,
    late_specification,
    late_arms,
    late_warnings,
    late_score,
    late_401k,
]

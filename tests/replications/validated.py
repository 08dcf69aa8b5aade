"""ValidatedIV: bias, coverage, precision, the plan of checks and the warnings."""

import numpy as np

from mrlate import MRLATEError
from tests.replications._tools import percent, repeat, show
from tests.validated import designs


def _draws(design, reps):
    """The errors, the coverage and the warnings in each sample that is not refused."""

    def experiment(seed):
        data, options = design(seed)
        try:
            results, effect = designs.fit(data, **options), data.attrs["effect"]
        except MRLATEError:
            return {"refused": True}
        table, test = results.alternatives(), results.anderson_rubin_test
        errors, notes = table["estimate"] - effect, " ".join(results.warnings)
        return {
            "refused": False,
            "error": errors.iloc[0],
            "proxy": errors.iloc[1],
            "checked": errors.iloc[-1],
            "wald": table["lower"].iloc[0] <= effect <= table["upper"].iloc[0],
            "robust": test(effect).pval >= 0.05,
            "unbounded": test(1e12).pval >= 0.05,
            "warned": any(text in notes for text in designs.WARNINGS.values()),
            **{name: text in notes for name, text in designs.WARNINGS.items()},
        }

    draws = repeat(experiment, reps)
    return draws[~draws["refused"]].infer_objects()


def validated_coverage(reps=300):
    rows = []
    for name, design in designs.SOUND.items():
        draws = _draws(design, reps)
        rows.append(
            {
                "Design": name,
                "Bias": f"{draws['error'].mean():.3f}",
                "Spread": f"{draws['error'].std():.3f}",
                "Covers (%)": percent(draws["wald"]),
                "Set covers (%)": percent(draws["robust"]),
                "Warned or refused (%)": percent(1 - (~draws["warned"]).sum() / reps),
                "Proxy's bias": f"{draws['proxy'].mean():.2f}",
                "Checked rows' spread": f"{draws['checked'].std():.2f}",
            }
        )
    show(f"Sound designs, {reps:,} replications", rows)


def validated_useless(reps=400):
    rows = []
    for name, design in designs.WITHOUT_A_PROXY.items():
        draws = _draws(design, reps)
        ours, theirs = (f"{np.sqrt((draws[k] ** 2).mean()):.3f}" for k in ("error", "checked"))
        cells = {"ValidatedIV": ours, "Checked rows": theirs, "Covers (%)": percent(draws["wald"])}
        rows.append({"Design": name, **cells})
    show(f"Root mean squared errors with a useless proxy, {reps:,} replications", rows)


def validated_fragile(reps=300):
    rows = []
    for name, design in designs.FRAGILE.items():
        draws = _draws(design, reps)
        columns = {
            "Interval covers (%)": draws["wald"],
            "Set covers (%)": draws["robust"],
            "Unbounded (%)": draws["unbounded"],
            "Told to use the set (%)": draws["set"],
            "Interval misses, untold (%)": ~draws["wald"] & ~draws["set"],
        }
        rows.append({"Design": name, **{key: percent(each) for key, each in columns.items()}})
    show(f"Few checks, {reps:,} replications", rows)


def validated_warnings(reps=100):
    rows = []
    for name, (design, warning) in designs.FAULTY.items():
        draws = _draws(design, reps)
        cells = {"Warned (%)": percent(draws[warning]), "Covers (%)": percent(draws["wald"])}
        rows.append({"Design": name, **cells})
    show(f"Faulty designs, {reps:,} replications", rows)


def validated_plans(reps=300):
    rows = []
    for name, design in {
        "Rows": {},
        "Flagged rows more often": {"probability": np.array([0.02, 0.1])},
        "Rows within 100 clusters": {"clusters": 100},
        "Whole clusters, of 1,000": {"clusters": 1000, "whole_clusters": True},
    }.items():

        def experiment(seed, design=design):
            fits, chance = {}, design.get("probability", 0.05)
            for factor in (1, 4):
                changed = {**designs.DIFFERENTIAL, **design, "probability": factor * chance}
                data, options = designs.simulated(seed, effect=2, **changed)
                fits[factor] = designs.fit(data, checks=False, **options)
            everything = designs.fit(data.eval("d = truth"), probability=None, **options)
            plan = fits[1].plan_checks([4 * fits[1].n_checked, len(data)])["std_error"]
            estimates = (each.params.iloc[0] for each in (*fits.values(), everything))
            return dict(enumerate([fits[1].std_errors.iloc[0], *plan, *estimates]))

        draws = repeat(experiment, reps)
        pairs = (f"{draws[i].mean():.3f} ({draws[i + 3].std():.3f})" for i in range(3))
        columns = ["As checked", "Four times the checks", "All rows"]
        rows.append({"Checks": name, **dict(zip(columns, pairs, strict=True))})
    show(f"The planned error, and the estimates' spread, {reps:,} replications", rows)


CASES = [validated_coverage, validated_useless, validated_fragile]
CASES += [validated_warnings, validated_plans]

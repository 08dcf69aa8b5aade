"""Every public feature on a small and a large input, to find what grows faster than the rows.

The members of results are found by inspection, so a new one is timed without being listed here.
"""

import copy
import inspect
import pickle
import tempfile
import time
import tracemalloc
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import polars as pl
import pyarrow as pa

import mrlate
from mrlate import MRLATE, ImputedIV, LinearIV, simulate
from tests.iv.designs import docket

SMALL, LARGE = 20_000, 160_000
NOTABLE = 0.1  # Seconds on the large input. Quicker work is too noisy to judge, and is not shown.
IV, LATE = "y ~ x + x2 + C(kind) + [truth ~ z]", "y ~ x + x2 + C(kind) + [d ~ z]"
DRAWS = {"reps": 50, "seed": 1}


def trial(n):
    """People, firms and villages grow in number with the rows. The other groups do not."""
    random, row = np.random.default_rng(7), np.arange(n)
    data = simulate.validated_treatment(n, seed=7)
    person = row // 8
    firm = np.where(random.random(n) < 0.15, random.integers(n // 100, size=n), row // 100)
    groups = {"person": person, "year": row % 8, "firm": firm, "village": row // 40}
    groups |= {"state": person % 37, "kind": random.integers(6, size=n)}
    data = data.assign(**groups, x2=random.lognormal(size=n), w=random.uniform(1, 3, n))
    data["checked"], data["d"] = data["d"], data["truth"].where(random.random(n) < 0.8)
    data["y2"], data["z2"] = data["y"].where(random.random(n) < 0.9), data["z"] * data["x"]
    return data.assign(name=data["person"].map("person {}".format))


def fit(model, formula, data, *, built=(), **options):
    return lambda: model.from_formula(formula, data, **dict(built)).fit(**options)


def estimators(data):
    """The fits whose every member is timed."""
    n = len(data)
    spending, _ = simulate.linked_surveys(n, 1, seed=7)
    reports, selected = (
        make(n, seed=7) for make in (simulate.misclassified_treatment, simulate.selected_treatment)
    )
    on_covariates = f"y ~ {' + '.join(selected.filter(like='x'))} + [t ~ 1]"
    return {
        "MRLATE": fit(MRLATE, LATE, data),
        "MRLATE, panel": fit(MRLATE, f"{LATE} | person + year", data, clusters="village"),
        "MRLATE, interact": fit(MRLATE, LATE, data, built={"interact": "x", "weights": "w"}),
        "MRLATE, judges": fit(
            MRLATE, "y ~ x + [d ~ leave_out(judge)] | court", docket(7, n // 20, 20, known=0.9)
        ),
        "LinearIV": fit(LinearIV, "y2 ~ x + C(kind) + [truth ~ z + z2]", data, clusters="state"),
        "LinearIV, firms": fit(LinearIV, f"{IV} | person + firm", data, clusters="firm"),
        "ImputedIV": fit(ImputedIV, LATE.replace("y ~", "y2 ~"), data, clusters="village"),
        "ValidatedIV": fit(
            mrlate.ValidatedIV, "y ~ x + [checked ~ z] | state", data, built={"proxy": "score"}
        ),
        "MisclassifiedIV": fit(mrlate.MisclassifiedIV, "y ~ [t ~ z]", reports),
        "MinimumBiased": fit(mrlate.MinimumBiased, on_covariates, selected, **DRAWS),
        "ResourceShares": fit(
            mrlate.ResourceShares,
            "w_women + w_men ~ age + hindu",
            spending,
            built={"expenditure": "total"},
        ),
    }


def members(name, results, data):
    """Each public member that needs no argument, on a copy that has cached nothing."""

    def read(member):
        value = getattr(copy.copy(results), member)
        return str(value()) if inspect.ismethod(value) or member == "summary" else value

    for member in dir(type(results)):
        found = inspect.getattr_static(type(results), member)
        if not member.startswith("_") and not (inspect.isfunction(found) and _needs_more(found)):
            yield f"{name}: {member}", partial(read, member)
    for kind in getattr(results, "_plot_kinds", [])[1:]:
        yield f"{name}: plot({kind!r})", partial(results.plot, kind)
    yield f"{name}: pickle", lambda: pickle.loads(pickle.dumps(results))
    yield f"{name}: compare", lambda: mrlate.compare([copy.copy(results)]).as_latex()
    if hasattr(results, "resids") and "judges" not in name:
        yield f"{name}: predict(data)", lambda: copy.copy(results).predict(data=data)


def _needs_more(method):
    _, *parameters = inspect.signature(method).parameters.values()
    return any(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters)


def others(data, folder):
    """The covariances, the sources of data, and the functions."""
    covariances = {
        "kernel": {"cov_type": "kernel"},
        "two ways": {"clusters": ["person", "firm"]},
        "wild": {"cov_type": "wild", "clusters": "state", "seed": 1},
        "jackknife of rows": {"cov_type": "jackknife"},
        "jackknife of villages": {"cov_type": "jackknife", "clusters": "village"},
        "bootstrap of rows": {"cov_type": "bootstrap", **DRAWS},
        "bootstrap of villages": {"cov_type": "bootstrap", "clusters": "village", **DRAWS},
    }
    for effects in "", " | person + year", " | state":
        for label, options in covariances.items():
            if not (effects and label == "kernel"):
                yield f"MRLATE{effects}, {label}", fit(MRLATE, LATE + effects, data, **options)
                yield f"LinearIV{effects}, {label}", fit(LinearIV, IV + effects, data, **options)
    data.to_parquet(path := f"{folder}/{len(data)}.parquet")
    sources = {
        "polars": pl.from_pandas(data),
        "Arrow": pa.Table.from_pandas(data),
        "a scan": mrlate.scan(path),
    }
    for label, source in sources.items():
        yield f"MRLATE on {label}", fit(MRLATE, f"{LATE} | name", source, clusters="name")
    yield "Splines", fit(LinearIV, "y ~ bs(x, df=6) * C(kind) + poly(x2, 3) + [truth ~ z]", data)
    yield "Slopes by group", fit(MRLATE, f"{LATE} | person[year] + year", data)
    yield "Arrays", lambda: LinearIV(*(data[c] for c in ("y", ["x", "x2"], "truth", "z"))).fit()
    bands = "y ~ x + [score ~ z] | state"
    yield (
        "band_sensitivity",
        lambda: mrlate.band_sensitivity(bands, data, cutoff=0.5, bands=[0, 0.1]),
    )
    yield "bootstrap", lambda: mrlate.bootstrap(lambda rows: rows["y"].mean(), data, **DRAWS)
    fits = [fit(MRLATE, LATE, data[data["state"] != k], clusters="name")() for k in range(5)]
    yield "joint", lambda: mrlate.joint(fits, seed=1)
    yield "coefplot", lambda: mrlate.coefplot(fits)
    yield "agreement", lambda: mrlate.agreement(data["d"], data["flag"])
    yield "threshold", lambda: mrlate.threshold(data["score"], 0.5, band=0.1)
    yield "recode", lambda: mrlate.recode(data["kind"], treated=[0, 1], untreated=[2, 3, 4, 5])
    for name in set(simulate.__all__) - {"monte_carlo", "staggered_adoption"}:
        size = {"size": len(data) // 12} if name == "sites" else {}
        make = partial(getattr(simulate, name), seed=1, **size)
        yield f"simulate.{name}", make if size else partial(make, len(data))


def features(n, folder):
    data = trial(n)
    for name, work in estimators(data).items():
        yield f"{name}: fit", work
        yield from members(name, work(), data)
    yield from others(data, folder)


def cost(work):
    """Seconds, and the peak of memory in MB; None for what is refused, as `sargan` may be."""
    try:
        start = time.process_time()
        work()
        seconds = time.process_time() - start
    except mrlate.MRLATEError:
        return None
    finally:
        plt.close("all")
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return seconds, peak


def sweep():
    """Eight times the rows may take twice that in time or memory. More is flagged."""
    with tempfile.TemporaryDirectory() as folder:
        small = {name: cost(work) for name, work in features(SMALL, folder)}
        for name, work in features(LARGE, folder):
            found = small[name] and cost(work)
            if not found or found[0] < NOTABLE:
                continue
            time_, memory = np.divide(found, np.maximum(small[name], [NOTABLE / 10, 1]))
            is_steep = max(time_, memory) > 2 * LARGE / SMALL
            print(
                f"| {name} | on {SMALL:,} rows | {found[0]:.3g} s, {found[1]:,.0f} MB "
                f"| {small[name][0]:.3g} s, {small[name][1]:,.0f} MB "
                f"| {time_:.1f}x the time, {memory:.1f}x the memory "
                f"| {'**faster than the rows**' * bool(is_steep)} |",
                flush=True,
            )
            yield not is_steep


CASES = [sweep]

"""Claims with every awkward feature at once, and a comparison of two fits."""

import re
import warnings

import numpy as np
import pandas as pd

import mrlate
from mrlate import MRLATE

SMALL = "y ~ x + [t ~ z]"


def small(n=400, seed=0):
    """A few columns, with 12 groups ``g``."""
    random = np.random.default_rng(seed)
    data = mrlate.simulate.missing_treatment(n, seed=seed)[["y", "t", "z"]].astype(float)
    data = data.assign(x=random.standard_normal(n), g=random.integers(12, size=n))
    return data.assign(y=data["y"] + data["x"] + np.sin(data["g"])).round(4)


def claims(n=2400, seed=0):
    """Sorted by state and county, so that most blocks see few levels."""
    random = np.random.default_rng(seed)
    data = mrlate.simulate.missing_treatment(n, seed=seed)[["y", "t", "z"]].astype(float)
    county = np.sort(random.integers(120, size=n))
    data = data.assign(
        county=county,
        state=np.array([f"S{number:02}" for number in range(40)])[county // 3],
        year=random.integers(2015, 2021, size=n),
        person=random.integers(n // 3, size=n),
        plan=np.array(["gold", "bronze", "silver"])[np.sort(random.integers(3, size=n))],
        age=random.uniform(20, 70, n),
        far=1e7 + random.standard_normal(n),
        w=random.lognormal(0, 0.5, n) * (random.random(n) > 0.01),
        arm=(data["z"] * random.integers(1, 3, size=n)).astype(int),
        code=data["t"].map({1: 1, 0: 2}).fillna(-9).astype(int),
        record=data["t"].where(random.random(n) > 0.1, 0),
        score=data["t"].fillna(0.5) + random.normal(0, 0.15, n),
    )
    data["y"] += 0.02 * data["age"] + (data["far"] - 1e7) + np.sin(county) + 1e4
    for name, share in (("y", 0.02), ("age", 0.03), ("state", 0.005)):
        data[name] = data[name].mask(random.random(n) < share)
    return data


def written(data, folder, kind="parquet", cuts=(0.1, 0.55)):
    """The rows in several files of unequal size."""
    ends = [0, *(int(cut * len(data)) for cut in cuts), len(data)]
    return saved([data[a:b] for a, b in zip(ends, ends[1:], strict=False)], folder, kind)  # noqa: RUF007


def saved(parts, folder, kind="parquet"):
    folder.mkdir(exist_ok=True)
    for number, part in enumerate(parts):
        path = folder / f"part{number}.{kind}"
        if kind == "dta":
            part.to_stata(path, write_index=False)
        else:
            getattr(part, f"to_{kind}")(path, index=False)
    return str(folder / f"*.{kind}")


def fit(formula, data, model=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mrlate.MRLATEWarning)
        return MRLATE.from_formula(formula, data, **(model or {})).fit(**options)


def close(first, second):
    if isinstance(first, pd.DataFrame | pd.Series):
        assert first.index.tolist() == second.index.tolist()
    np.testing.assert_allclose(np.asarray(first, float), np.asarray(second, float), 1e-8, 1e-10)


def assert_same(scanned, held):
    """Estimates, errors, counts and warnings."""
    for name in ("params", "std_errors", "equations", "nobs", "df_resid", "counts", "dropped"):
        close(getattr(scanned, name), getattr(held, name))
    close(scanned.first_stage, held.first_stage)
    close(scanned.conf_int(), held.conf_int())
    assert sorted(scanned.warnings) == sorted(held.warnings)


def assert_same_summary(scanned, held):
    assert_same(scanned, held)
    # A scan has no test of attrition.
    own = re.compile(r"^(Scanned|No outcome) .*\n( .*\n)*", re.MULTILINE)
    assert own.sub("", str(scanned.summary())) == own.sub("", str(held.summary()))


def assert_fits_like(source, frame, formula=SMALL, codes=(), **options):
    """The numbers and warnings of the frame, and otherwise only warnings with the given codes."""
    scanned, held = (fit(formula, each, checks=False, **options) for each in (source, frame))
    for name in ("params", "std_errors", "nobs", "dropped"):
        close(getattr(scanned, name), getattr(held, name))
    assert sorted(w for w in scanned.warnings if w.code not in codes) == sorted(held.warnings)
    assert {w.code for w in scanned.warnings} >= set(codes)
    return scanned

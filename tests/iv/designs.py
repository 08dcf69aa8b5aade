"""Hard designs for the leave-out instrument. The effect is 1, and OLS is far above it."""

import numpy as np
import pandas as pd


def docket(seed, judges=100, cases=8, each=10, spread=0.8, shared=(), known=1.0):
    """Courts have `each` judges, whose leniency has a `spread`.

    A defendant has two neighbouring cases, and a day two others of the same judge. Those of them
    that are `shared` have a shock in common, which moves the decision and the outcome.
    """
    random, row = np.random.default_rng(seed), np.arange(judges * cases)
    x, s, e = random.normal(size=(3, len(row)))
    judge = row // cases
    ids = {"defendant": row // 2, "day": judge * cases + row % (cases // 2)}
    if shared:
        s = sum(random.normal(size=len(row))[ids[name]] for name in shared) / len(shared) ** 0.5
    d = 1.0 * (spread * random.normal(size=judges)[judge] + s > 0)
    seen = np.where(random.random(len(row)) < known, d, np.nan)
    columns = {"y": d + 0.3 * x + s + 0.2 * e, "d": seen, "x": x, "judge": judge}
    return pd.DataFrame(columns | ids).assign(court=judge // each)


def same_mix(seed, judges=100, cases=20, gap=0.8):
    """Judges are alike, and half of each one's cases are grave, which the model does not know."""
    random, row = np.random.default_rng(seed), np.arange(judges * cases)
    (x, e), grave = random.normal(size=(2, len(row))), row % 2
    d = 1.0 * (random.random(len(row)) < 0.5 + gap * (grave - 0.5))
    columns = {"y": d + 2 * grave + e, "d": d, "x": x, "grave": grave}
    return pd.DataFrame(columns).assign(judge=row // cases, court=row // (10 * cases))

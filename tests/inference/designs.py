"""Designs with few, unequal or paired clusters.

Each takes a Generator, and gives the outcome y, the treatment d, the instrument z and a control x.
The effect is 1. `known` is the chance that the treated, and the untreated, have d recorded.
"""

import numpy as np
import pandas as pd


def _frame(rng, z, shock, known=(1, 1), **columns):
    s, u, v, x = rng.normal(size=(4, len(z)))
    d = -1 + 2 * z + s + u >= 0
    seen = rng.random(len(z)) < np.where(d, *known)
    return pd.DataFrame(
        {"y": d + x + s + v + shock, "d": np.where(seen, d, np.nan), "z": z, "x": x, **columns}
    )


def villages(rng, count=10, spread=0.0, assigned=None, largest=None, n=2000, known=(1, 1)):
    """Cluster by village. Sizes are lognormal; `largest` is one village's share of the rows."""
    share = rng.lognormal(0, spread, count)
    if largest:
        share[0] = share[1:].sum() * largest / (1 - largest)
    village = np.repeat(np.arange(count), np.maximum(2, n * share / share.sum()).astype(int))
    z = 1 * (rng.permutation(count) < (assigned or count // 2))[village]
    return _frame(rng, z, 0.6 * rng.normal(size=count)[village], known, village=village)


def paired_villages(rng, pairs=20, size=20, known=(1, 1)):
    """Absorb pair, and cluster by village."""
    village = np.arange(2 * pairs * size) // size
    return _frame(
        rng,
        village % 2,
        rng.normal(size=2 * pairs)[village],
        known,
        village=village,
        pair=village // 2,
    )


def few_adopters(rng, states=20, adopt=4, years=10, each=10, known=(1, 1)):
    """Absorb state and year, and cluster by state."""
    rows = np.arange(states * years * each)
    state, year = rows // (years * each), rows % years
    drift = 0.3 * rng.normal(size=(states, years)).cumsum(axis=1)[state, year]
    return _frame(
        rng, 1 * ((state < adopt) & (year >= years // 2)), drift, known, state=state, year=year
    )


def two_ways(rng, firms=50, years=6, each=2, known=(1, 1)):
    """Cluster by firm and year."""
    rows = np.arange(firms * years * each)
    firm, year = rows // (years * each), rows % years
    lean, shock = (rng.normal(size=firms)[firm] + rng.normal(size=years)[year] for _ in range(2))
    return _frame(
        rng, 1 * (lean + rng.normal(size=len(rows)) > 0), shock, known, firm=firm, year=year
    )

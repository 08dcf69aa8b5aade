"""The main job on real data: ``python -m mrlate``."""

import textwrap

import numpy as np
import pandas as pd

from mrlate import MRLATE
from mrlate.datasets import load_401k

_FORMULA = "nettfa ~ 1 + inc + age + marr + fsize + [p401k ~ e401k]"
_SEED = 0


def _main() -> None:
    data = load_401k()
    full = MRLATE.from_formula(_FORMULA, data).fit()
    chance = np.where(data["p401k"] == 1, 0.4, 0.1)
    hidden = np.random.default_rng(_SEED).random(len(data)) < chance
    results = MRLATE.from_formula(_FORMULA, data.assign(p401k=data["p401k"].mask(hidden))).fit()
    benchmark = full.alternatives().iloc[[0]].set_axis(["IV, full data (nothing hidden)"])
    introduction = (
        "The effect of 401(k) participation on net financial assets, in thousands of dollars, with "
        "eligibility as the instrument (1991 SIPP; Abadie 2003). The data are real, and complete. "
        "For this demonstration, participation is hidden at random for 40% of participants and "
        f"10% of the others (seed {_SEED}): {hidden.sum():,} of {len(data):,} rows."
    )
    print(textwrap.fill(introduction, 80), results.summary(), sep="\n\n", end="\n\n")
    print(pd.concat([benchmark, results.alternatives()]).round(3).to_string())
    print("\nOther hidden rows give other numbers; the first notebook averages over 200 seeds.")


if __name__ == "__main__":
    _main()

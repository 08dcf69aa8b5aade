"""The main job on real data: ``python -m mrlate``."""

import textwrap

import numpy as np
import pandas as pd

from mrlate import MRLATE
from mrlate.datasets import load_401k

_FORMULA = "nettfa ~ 1 + inc + age + marr + fsize + [p401k ~ e401k]"
_SEEDS = 300


def _hidden(data: pd.DataFrame, seed: int) -> pd.DataFrame:
    probability = 0.1 + 0.3 * data["p401k"]
    hidden = np.random.default_rng(seed).random(len(data)) < probability
    return data.assign(p401k=data["p401k"].mask(hidden))


def _estimates(data: pd.DataFrame) -> pd.Series:
    results = MRLATE.from_formula(_FORMULA, data).fit(checks=False)
    methods = ["MR-LATE", "IV, complete cases", "IV, unknown as untreated"]
    return results.alternatives()["estimate"][methods]


def _main() -> None:
    data = load_401k()
    full = MRLATE.from_formula(_FORMULA, data).fit().params.iloc[0]
    introduction = (
        "The effect of 401(k) participation on net financial assets, in thousands of dollars, with "
        "eligibility as the instrument (1991 SIPP; Abadie 2003). The data are real and complete, "
        f"and IV on them gives {full:.2f}. For this demonstration, participation is hidden for 10% "
        "of non-participants and 40% of participants. With one seed:"
    )
    results = MRLATE.from_formula(_FORMULA, _hidden(data, 3)).fit()
    print(textwrap.fill(introduction, 80), results.summary(), sep="\n\n", end="\n\n", flush=True)
    draws = pd.DataFrame([_estimates(_hidden(data, seed)) for seed in range(_SEEDS)])
    table = pd.DataFrame({"mean": draws.mean(), "bias": draws.mean() - full, "spread": draws.std()})
    print(f"One seed may be lucky. Over {_SEEDS} seeds, against the full data's {full:.2f}:\n")
    print(table.round(2).to_string())


if __name__ == "__main__":
    _main()

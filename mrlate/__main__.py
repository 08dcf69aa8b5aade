"""The main job on real data: ``python -m mrlate``."""

import textwrap

import numpy as np
import pandas as pd

from mrlate import MRLATE
from mrlate._warnings import quietly
from mrlate.datasets import load_401k

_FORMULA = "nettfa ~ 1 + inc + age + marr + fsize + [p401k ~ e401k]"
_SEEDS = 50


def _hidden(data: pd.DataFrame, seed: int) -> pd.DataFrame:
    probability = 0.1 + 0.5 * data["p401k"] * data["inc"].rank(pct=True)
    hidden = np.random.default_rng(seed).random(len(data)) < probability
    return data.assign(p401k=data["p401k"].mask(hidden))


def _estimates(data: pd.DataFrame) -> dict[str, float]:
    models = {
        "MR-LATE, adjusted": MRLATE.from_formula(_FORMULA, data, adjust=True),
        "MR-LATE, not adjusted": MRLATE.from_formula(_FORMULA, data),
        "IV, complete cases": MRLATE.from_formula(_FORMULA, data.dropna(subset="p401k")),
    }
    return {k: m.fit(cov_type="none", checks=False).params.iloc[0] for k, m in models.items()}


def _main() -> None:
    data = load_401k()
    full = MRLATE.from_formula(_FORMULA, data).fit().params.iloc[0]
    introduction = (
        "The effect of 401(k) participation on net financial assets, in thousands of dollars, with "
        "eligibility as the instrument (1991 SIPP; Abadie 2003). The data are real and complete, "
        f"and IV on them gives {full:.2f}. For this demonstration, participation is hidden for 10% "
        "of non-participants, and for 10% to 60% of participants, the more often the richer they "
        "are. With one seed:"
    )
    with quietly():  # The summary shows any warning.
        results = MRLATE.from_formula(_FORMULA, _hidden(data, 0), adjust=True).fit()
    print(textwrap.fill(introduction, 80), results.summary(), sep="\n\n", end="\n\n", flush=True)
    draws = pd.DataFrame([_estimates(_hidden(data, seed)) for seed in range(_SEEDS)])
    table = pd.DataFrame({"mean": draws.mean(), "bias": draws.mean() - full, "spread": draws.std()})
    print(f"One seed may be lucky. Over {_SEEDS} seeds, against the full data's {full:.2f}:\n")
    print(table.round(2).to_string())


if __name__ == "__main__":
    _main()

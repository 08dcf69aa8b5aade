"""A small survey with one covariate, one distribution factor and perhaps villages."""

import numpy as np
import pandas as pd

FORMULA = "w_women + w_men ~ x"
TRUTH = pd.Series(
    {
        ("share[w_women]", "Intercept"): 0.42,
        ("share[w_women]", "x"): 0.03,
        ("share[w_women]", "law"): 0.08,
        ("delta[w_women]", "Intercept"): 7.0,
        ("delta[w_women]", "x"): 0.3,
        ("delta[w_men]", "Intercept"): 7.5,
        ("delta[w_men]", "x"): -0.2,
        ("beta", "Intercept"): -0.7,
        ("beta", "x"): 0.02,
    }
).rename_axis(["function", "term"])


def households(seed, n=900, villages=None):
    """A village has one law, and shares a third of the variance of everything else."""
    random, village = np.random.default_rng(seed), np.arange(n) % (villages or n)
    common = random.standard_normal((4, village.max() + 1))[:, village]
    x, wealth, *errors = (common + np.sqrt(2) * random.standard_normal((4, n))) / np.sqrt(3)
    data = pd.DataFrame({"Intercept": 1, "x": x, "law": village % 2, "village": village})
    functions = {
        name: data[own.index.get_level_values(1)] @ own.to_numpy()
        for name, own in TRUTH.groupby("function")
    }
    data["total"], share = np.exp(7.6 + 0.5 * wealth), functions["share[w_women]"]
    for name, own, error in zip(("w_women", "w_men"), (share, 1 - share), errors, strict=True):
        level = functions[f"delta[{name}]"] + functions["beta"] * np.log(own * data["total"])
        data[name] = own * level + 0.1 * error
    return data.drop(columns="Intercept").assign(true_share=share)

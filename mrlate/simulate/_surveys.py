"""Two synthetic surveys shaped like those of Calvi, Lewbel and Tommasi (2022), section 7."""

import numpy as np
import pandas as pd

from mrlate._errors import require_number
from mrlate.simulate._random import Draws

_STATES, _COHORTS = 29, 35

# Each term's coefficients in the woman's share R, δ for women, δ for men, and β, for budget shares
# in percent. δ and β are the paper's Table A10. R's slopes are 0.3 of its, so that many households
# lie near one half. The reform takes the place of owning land.
_COEFFICIENTS = pd.DataFrame.from_dict(
    {
        "Intercept": (0.4600, 6.723, 7.065, -0.699),
        "one_child": (0.0208, 0.00055, -0.244, 0.0299),
        "two_children": (0.0075, -0.0777, -0.242, -0.0223),
        "three_children": (0.0121, -0.451, -0.452, 0.00759),
        "girls": (0.0007, -0.319, -0.351, 0.0379),
        "age_gap": (0.0089, 2.552, 1.998, -0.221),
        "age": (-0.1356, 1.865, 1.519, -0.125),
        "child_age": (-0.0831, 0.511, 0.881, -0.206),
        "hindu": (0.0312, 1.260, 0.803, -0.113),
        "caste": (-0.0063, 0.0666, 0.103, -0.0310),
        "woman_school": (0.0165, -0.390, -0.388, 0.0536),
        "man_school": (0.0131, 0.113, -0.0934, 0.0139),
        "rural": (-0.0024, 1.202, 1.409, -0.152),
        "north": (-0.0232, 0.0041, 0.814, -0.0253),
        "east": (0.0269, -0.129, -0.445, 0.0431),
        "north_east": (0.0591, -1.668, -2.212, 0.168),
        "south": (-0.0176, 1.026, 0.746, -0.0817),
        "reform": (0.0900, 0.0, 0.0, 0.0),
    },
    orient="index",
    columns=["share[w_women]", "delta[w_women]", "delta[w_men]", "beta"],
)


def linked_surveys(
    n_spending: int = 7700, n_health: int = 21_000, *, effect: float = 1.0, seed: int | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate a survey of spending, and one of health in which the treatment is never observed.

    Every number is synthetic. A woman is treated if her share of resources exceeds her household's
    own threshold, which is 0.5 on average and lower where her health is better anyway. A reform
    raises the share of young Hindu women in half of the states.

    Parameters
    ----------
    n_spending, n_health : int, default 7700 and 21000
        The number of households in each survey.
    effect : float, default 1
        The true effect of the treatment on ``bmi``.
    seed : int, optional
        The same seed gives the same data.

    Returns
    -------
    spending : DataFrame
        Clothing's budget shares in percent, ``w_women`` and ``w_men``, and ``total`` expenditure.
        Its ``attrs`` hold the true ``formula`` and, as a dict, the true ``params``.
    health : DataFrame
        The outcome ``bmi``, and the true treatment ``d``.

    Notes
    -----
    Both have the 17 covariates (ages in hundreds of years), among them the instrument ``reform``;
    ``state``, ``cohort`` and ``religion``; the cohort's powers ``t`` to ``t4``; and the woman's
    ``true_share``.
    """
    require_number("effect", effect, -1e6, 1e6)
    draws = Draws(n_spending, seed)
    spending, functions = _households(draws)
    logs = 7.6 + 0.5 * np.clip(draws.normal(), -2.5, 2.5)
    noise = np.exp(0.12 * draws.correlated([[1, 0.8], [0.8, 1]]) - 0.12**2 / 2)
    share = spending["true_share"]
    for name, persons_share, factor in zip(
        ("w_women", "w_men"), (share, 1 - share), noise, strict=True
    ):
        level = functions[f"delta[{name}]"] + functions["beta"] * (np.log(persons_share) + logs)
        spending[name] = persons_share * level * factor
    spending["total"] = np.exp(logs)
    spending.attrs["formula"] = f"w_women + w_men ~ {' + '.join(_COEFFICIENTS.index[1:])}"
    spending.attrs["params"] = _COEFFICIENTS.to_dict()

    draws = Draws(n_health, int(draws.random.integers(2**63)))
    health, _ = _households(draws)
    confounder = draws.normal()
    threshold = 0.5 + 0.04 * (0.98 * draws.normal() - 0.2 * confounder)
    health["d"] = (health["true_share"] >= threshold).astype(int)
    place = 0.1 * draws.random.standard_normal(_STATES)[health["state"]]
    background = 21 + place + 0.1 * health["t"] + 0.3 * confounder
    health["bmi"] = background + effect * health["d"] + draws.normal()
    return spending, health


def _households(draws: Draws) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The covariates, and the four functions of them."""
    random, n = draws.random, draws.n
    state, cohort = random.integers(_STATES, size=n), random.integers(_COHORTS, size=n)
    children = random.choice([1, 2, 3, 4], n, p=[0.25, 0.4, 0.2, 0.15])
    hindu = draws.event(0.75)
    regions = ("north", "east", "north_east", "south")
    data = pd.DataFrame(
        {
            "one_child": children == 1,
            "two_children": children == 2,
            "three_children": children == 3,
            "girls": random.binomial(children, 0.5) / children,
            "age_gap": 0.05 + 0.03 * draws.normal(),
            "age": (49 - cohort) / 100,
            "child_age": random.uniform(0.01, 0.14, n),
            "hindu": hindu,
            "caste": draws.event(0.65),
            "woman_school": draws.event(0.2),
            "man_school": draws.event(0.3),
            "rural": draws.event(0.65),
            **{name: state % 5 == number for number, name in enumerate(regions)},
            "reform": hindu * (state % 2) * (cohort >= 8 + state % 13),
        }
    ).astype(float)
    functions = data @ _COEFFICIENTS.drop("Intercept") + _COEFFICIENTS.loc["Intercept"]
    trend = cohort / (_COHORTS // 2) - 1
    groups = {"state": state, "cohort": cohort, "religion": np.where(hindu, "Hindu", "other")}
    powers = {"t": trend, "t2": trend**2, "t3": trend**3, "t4": trend**4}
    return data.assign(**groups, **powers, true_share=functions["share[w_women]"]), functions

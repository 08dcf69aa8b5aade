"""Designs for the tests and the replications. Each gives data, and arguments for `fit`."""

from functools import partial

import numpy as np
from scipy.special import ndtr

from mrlate import ValidatedIV
from mrlate.simulate import validated_treatment

PLAIN = "y ~ x + [d ~ z]"
_wild = {"cov_type": "wild", "reps": 399, "seed": 1}
USELESS = {"false_positives": 0.5, "false_negatives": 0.5}
DIFFERENTIAL = {"on_outcome": 0.6, "on_instrument": -0.5}


def fit(data, formula=PLAIN, *, proxy="flag", probability="chance", weights=None, **options):
    model = ValidatedIV.from_formula(
        formula, data, proxy=proxy, probability=probability, weights=weights
    )
    return model.fit(**options)


def _stream(seed):
    return np.random.default_rng([seed, 1])


def simulated(seed, n=10_000, options=None, **design):
    data = validated_treatment(n, seed=seed, **design)
    data.attrs["effect"] = design.get("effect", 1)
    return data, ({"clusters": "cluster"} if "clusters" in design else {}) | (options or {})


def rechecked(data, chance, seed):
    """The data with another draw of the checked rows."""
    lots = np.random.default_rng([seed, 2]).random(len(data))
    return data.assign(chance=chance, d=data["truth"].where(lots < chance))


def checked_by_outcome(seed):
    data, _ = simulated(seed, **DIFFERENTIAL)
    return rechecked(data, 0.02 + 0.1 * ndtr(data["y"] - 1), seed), {}


def scores_with_gaps(seed):
    """The flag is missing for high outcomes, and the score at random."""
    data, _ = simulated(seed, **DIFFERENTIAL)
    data["flag"] = data["flag"].where(data["y"] < 1.5)
    data["score"] = data["score"].where(_stream(seed).random(len(data)) < 0.7)
    return data, {"proxy": ["flag", "score"]}


def large_effects(seed, groups=50, take_up=0.0, options=None, **design):
    """Absorbed effects with ten times the error's spread. They may move take-up as well."""
    data, random = simulated(seed, **design)[0], _stream(seed)
    data["g"] = random.integers(groups, size=len(data))
    level, lean = 10 * random.standard_normal(groups), random.integers(2, size=groups)
    truth = np.where(random.random(len(data)) < take_up, lean[data["g"]], data["truth"])
    data["y"] += level[data["g"]] + data.attrs["effect"] * (truth - data["truth"])
    data = rechecked(data.assign(truth=truth), data["chance"], seed)
    return data, {"formula": f"{PLAIN} | g"} | (options or {})


def many_controls(seed, **design):
    data, _ = simulated(seed, **design)
    data["k"] = _stream(seed).integers(60, size=len(data))
    return data, {"formula": "y ~ x + C(k) + [d ~ z]"}


def weighted(seed):
    data, _ = simulated(seed, **DIFFERENTIAL)
    return data.assign(w=np.exp(0.7 * _stream(seed).standard_normal(len(data)))), {"weights": "w"}


def rare_offer(seed, **design):
    """One row in ten has the offer."""
    data, _ = simulated(seed, 18_000, **design)
    return data[(data["z"] == 0) | (_stream(seed).random(len(data)) < 1 / 9)], {}


def several_instruments(seed, **design):
    data, _ = simulated(seed, **design)
    data["arm"] = data["z"] * _stream(seed).integers(1, 4, size=len(data))
    return data, {"formula": "y ~ x + [d ~ C(arm)]"}


def unequal_clusters(seed):
    """A fifth of 300 clusters are checked whole. Their log sizes have a spread near 1."""
    data, options = simulated(
        seed, 30_000, clusters=300, whole_clusters=True, probability=0.2, **DIFFERENTIAL
    )
    random = _stream(seed)
    kept = 0.2 * np.exp(random.standard_normal(300))
    return data[random.random(len(data)) < kept[data["cluster"]]], options


def few_clusters(seed):
    """The instrument is assigned to six of twelve clusters, and rows are checked within them."""
    data, _ = simulated(seed, 8000, clusters=12, probability=0.1, **DIFFERENTIAL)
    return data[data["z"] == data["cluster"] % 2], {"clusters": "cluster", **_wild}


def two_way(seed):
    data, _ = simulated(seed, clusters=250, whole_clusters=True, probability=0.2, **DIFFERENTIAL)
    data["h"] = _stream(seed).integers(60, size=len(data))
    return data, {"clusters": ["h", "cluster"]}


_whole = partial(simulated, whole_clusters=True, **DIFFERENTIAL)
_errs = partial(simulated, **DIFFERENTIAL)
_draws = {"cov_type": "bootstrap", "reps": 399, "seed": 1}
SOUND = {
    "Errors unrelated to anything": partial(simulated, options={"probability": None}),
    "Errors depend on y and z": _errs,
    "Flagged rows checked five times as often": partial(_errs, probability=(0.02, 0.1)),
    "High outcomes checked more often": checked_by_outcome,
    "50 of 500 clusters checked whole": partial(_whole, clusters=500, probability=0.1),
    "The same, with their effects absorbed": partial(
        _whole, clusters=500, probability=0.1, options={"formula": f"{PLAIN} | cluster"}
    ),
    "60 of 300 unequal clusters checked whole": unequal_clusters,
    "Rows checked within 100 clusters": partial(_errs, clusters=100),
    "Two-way clusters": two_way,
    "Two proxies with gaps": scores_with_gaps,
    "Unequal weights": weighted,
    "Three instruments": partial(several_instruments, **DIFFERENTIAL),
    "60 controls": partial(many_controls, **DIFFERENTIAL),
    "2,000 absorbed groups": partial(large_effects, groups=2000, **DIFFERENTIAL),
    "Cluster jackknife": partial(
        _whole, clusters=500, probability=0.1, options={"cov_type": "jackknife"}
    ),
    "Cluster bootstrap": partial(_whole, clusters=500, probability=0.1, options=_draws),
    "Wild bootstrap, z assigned to 6 of 12 clusters": few_clusters,
}
# With an effect of 1 the outcome says little of the treatment, and with 5 nearly everything.
WITHOUT_A_PROXY = {
    "Effect 1": partial(simulated, **USELESS),
    "Effect 5": partial(simulated, effect=5, **USELESS),
    "Effect 1, large absorbed effects": partial(large_effects, **USELESS),
    "Effect 5, large absorbed effects": partial(large_effects, effect=5, **USELESS),
    "Effect 1, and the effects move take-up": partial(
        large_effects, groups=20, take_up=0.4, **USELESS
    ),
    "Effect 5, and the effects move take-up": partial(
        large_effects, groups=20, take_up=0.4, effect=5, **USELESS
    ),
    "The same, clustered by their groups": partial(
        large_effects, groups=20, take_up=0.4, effect=5, options={"clusters": "g"}, **USELESS
    ),
    "Effect 5, 30 of 100 absorbed clusters checked whole": partial(
        simulated,
        effect=5,
        clusters=100,
        whole_clusters=True,
        probability=0.3,
        options={"formula": f"{PLAIN} | cluster", "probability": None},
        **USELESS,
    ),
    "Effect 5, 60 controls": partial(many_controls, effect=5, **USELESS),
}
_rare = {"false_positives": 0.01, "false_negatives": 0.01}
FRAGILE = {
    "30 checks": partial(_errs, probability=0.003),
    "100 checks": partial(_errs, probability=0.01),
    "100 checks, first stage 0.1": partial(_errs, probability=0.01, first_stage=0.1),
    "100 checks, three instruments": partial(several_instruments, probability=0.01, **DIFFERENTIAL),
    "100 checks, 1% of errors, effect 5": partial(simulated, probability=0.01, effect=5, **_rare),
    "300 checks, 1% of errors, effect 5": partial(simulated, probability=0.03, effect=5, **_rare),
    "500 checks, of which 50 have z = 1": partial(rare_offer, **DIFFERENTIAL),
    "10 of 200 clusters checked whole": partial(_whole, clusters=200, effect=3),
}


def _overwritten(seed):
    data, _ = simulated(seed)
    return data.assign(flag=data["d"].fillna(data["flag"])), {}


def _tiny(seed):
    data, _ = simulated(seed, **DIFFERENTIAL)
    return rechecked(data, np.where(data["x"] > 1.5, 0.001, 0.1), seed), {}


def _unstated(chance, probability=None, **options):
    def design(seed):
        data, _ = large_effects(seed, **DIFFERENTIAL)
        return rechecked(data, chance(data), seed), {"probability": probability, **options}

    return design


def _on_disagreement(other):
    """Where the flag differs from another yes/no column, checks are four times as likely."""

    def design(seed):
        data, _ = simulated(seed, effect=2, false_positives=0.1, false_negatives=0.1)
        data["second"] = data["truth"] ^ (_stream(seed).random(len(data)) < 0.15)
        data = rechecked(data, np.where(data["flag"] == data[other], 0.03, 0.12), seed)
        return data, {"probability": None, "proxy": ["flag", "second"]}

    return design


WARNINGS = {
    "test": "Being checked is predicted",
    "tiny": "tiny probabilities",
    "flawless": "is right in all",
    "set": "Report anderson_rubin_set()",
}
_absorbed = {"formula": f"{PLAIN} | g"}
FAULTY = {
    "Flagged rows checked twice as often, unstated": (
        _unstated(lambda data: 0.033 * (1 + data["flag"])),
        "test",
    ),
    "Doubtful scores checked twice as often, unstated": (
        _unstated(lambda data: 0.04 * (1 + data["score"].between(0.2, 0.8)), proxy="score"),
        "test",
    ),
    "Checked more where the flag contradicts z, unstated": (_on_disagreement("z"), "test"),
    "Checked more where two proxies disagree, unstated": (_on_disagreement("second"), "test"),
    "High outcomes checked more often, stated as equal": (
        _unstated(lambda data: 0.03 + 0.04 * (data["y"] > data["y"].median()), 0.05),
        "test",
    ),
    "Whole groups checked, without `clusters=`": (
        _unstated(lambda data: 1.0 * (data["g"] < 5), **_absorbed),
        "test",
    ),
    "7% of the rows have π = 0.001, and the rest 0.1": (_tiny, "tiny"),
    "The proxy was overwritten by the checks": (_overwritten, "flawless"),
}

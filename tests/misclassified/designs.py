"""Variations on the paper's design, for the tests and the replications. The rates are 0.1, 0.15."""

import numpy as np

from mrlate import MisclassifiedIV
from mrlate.simulate import misclassified_treatment


def fit(formula, data, *, identify="moments", rates="free", weights=None, **options):
    model = MisclassifiedIV.from_formula(
        formula, data, identify=identify, rates=rates, weights=weights
    )
    return model.fit(**options)


def _sample(seed, n=1000, effect=1.0, **changes):
    return misclassified_treatment(n, effect=effect, alpha0=0.1, alpha1=0.15, seed=seed, **changes)


def _other_stream(seed):
    return np.random.default_rng([seed, 1])


def controls(seed):
    """The instrument is related to a control that shifts the outcome."""
    data, random = _sample(seed), _other_stream(seed)
    data["g"] = random.binomial(1, 0.3 + 0.4 * data["z"])
    data["x"] = random.exponential(size=len(data))
    data["y"] += 2 * data["g"] - data["x"]
    return fit("y ~ g + x + [t ~ z]", data), 1.0


def effects_and_weights(seed):
    data, random = _sample(seed, 2000), _other_stream(seed)
    data["g"], data["w"] = random.integers(20, size=2000), random.uniform(0.5, 2, 2000)
    data["y"] += np.sin(data["g"])
    return fit("y ~ [t ~ z] | g", data, weights="w"), 1.0


def clusters(seed):
    return fit("y ~ [t ~ z]", _sample(seed, 2000, clusters=100), clusters="cluster"), 1.0


def negative(seed):
    """Both the first stage and the effect are negative."""
    return fit("y ~ [t ~ z]", _sample(seed, effect=-1, take_up=(0.85, 0.15))), -1.0


def exogenous(seed):
    return fit("y ~ [t ~ z]", _sample(seed, correlation=0), identify="exogenous"), 1.0


def binary_outcome(seed):
    data = _sample(seed, effect=0)
    data["y"] = _other_stream(seed).random(1000) < 0.2 + 0.4 * data["d"] + 0.1 * np.sign(data["y"])
    return fit("y ~ [t ~ z]", data, identify="bounds"), 0.4


def one_sided_take_up(seed):
    """No one is truly treated at z = 0, so the true rates lie on the edge of the identified set."""
    return fit("y ~ [t ~ z]", _sample(seed, take_up=(0, 0.7)), identify="bounds"), 1.0


def small(seed):
    return fit("y ~ [t ~ z]", _sample(seed, 200)), 1.0


def large(seed):
    """The region is smaller than the grid's step, and the rates lie between its points."""
    data = misclassified_treatment(100_000, effect=3, alpha0=0.1025, alpha1=0.1501, seed=seed)
    return fit("y ~ [t ~ z]", data), 3.0


CASES = [controls, effects_and_weights, clusters, negative, exogenous, binary_outcome]
CASES += [one_sided_take_up]

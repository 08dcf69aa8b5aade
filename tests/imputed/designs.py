"""Awkward designs in which treatment is missing at random, and some for the bounds."""

import numpy as np
import pandas as pd
from scipy.special import expit

from tests.designs import PLAIN


def with_controls(count):
    return PLAIN.replace("x", " + ".join(["x", *(f"x{k}" for k in range(count))]))


def at_random(
    seed,
    n=4000,
    *,
    controls=0,
    weights=False,
    clusters=0,
    arms=2,
    report=False,
    curved=False,
    group_size=0,
    together=0.0,
):
    """Being known depends on the outcome and the arm, and on whatever is added. The effect is 1.

    ``together`` lets the level of a group ``g`` raise both its response and its compliance.
    """
    random = np.random.default_rng(seed)
    (s, u, v, x), z = random.normal(size=(4, n)), random.integers(arms, size=n)
    columns, index, level = {}, np.full(n, 1.2), 0.0
    if clusters:
        columns["g"] = g = np.arange(n) % clusters
        z = random.permutation(clusters)[g] % arms
        s = 0.9 * s + 0.45 * random.normal(size=clusters)[g]
        index += 0.5 * random.normal(size=clusters)[g]
    push = 2 * z / (arms - 1) - 1
    if group_size:
        columns["g"] = g = np.arange(n) // group_size
        level = random.normal(size=n)[g]
        index += together * level
        push = push * (1 + 0.8 * together * level)
    if controls:
        more = random.normal(size=(controls, n))
        columns |= {f"x{k}": column for k, column in enumerate(more)}
        level += more.sum(axis=0) / np.sqrt(controls)
        index += 0.4 * more[0]
    d = push + s + u >= 0
    y = d + x + s + v + level
    index += 0.3 * y - 0.3 * z / (arms - 1)
    if weights:  # Those who are keen on treatment weigh more, and answer less.
        keen = u + 0.5 * random.normal(size=n)
        columns["w"], index = np.exp(keen / 2), index - keen
    if report:
        said, has_said = d ^ (random.random(n) < 0.15), random.random(n) < 0.8
        columns["report"] = np.where(has_said, said, np.nan)
        index -= 0.5 + has_said * (2 * said - 1) * np.sign(push)
    if curved:
        index = 2 - 2.5 * (np.abs(y - 0.5) > 1.5) * z - 1.5 * (x * y > 1)
    known = random.random(n) < expit(index)
    return pd.DataFrame(
        {"y": y, "x": x, "z": z, "d": np.where(known, d, np.nan), "d_true": d * 1.0, **columns}
    )


def without_overlap(seed, where, n=4000):
    """Some kind of row is never, or hardly ever, known."""
    data = at_random(seed, n)
    rarely = np.random.default_rng([seed, 1]).random(n) < 0.97
    hidden = {
        "control": (data["x"] > 0) & (data["z"] == 1),
        "outcome": data["y"] > 1,
        "arm": (data["z"] == 0) & rarely,
    }[where]
    return data.assign(d=data["d_true"].mask(hidden))


def at_an_end(seed, end, effect=1.0, first_stage=2.0, hidden=0.15, correlation=0.7, n=2000):
    """The true first stage is the "least", the "greatest", or the least by "exclusion"."""
    random = np.random.default_rng(seed)
    (s, v, x), z = random.normal(size=(3, n)), random.integers(2, size=n)
    d = first_stage * (z - 0.5) + s > 0
    y = effect * d + x + correlation * s + np.sqrt(1 - correlation**2) * v
    may_hide = {"greatest": d == z, "least": d != z, "exclusion": ~d}[end]
    unknown = may_hide & (random.random(n) < hidden)
    return pd.DataFrame({"y": y, "x": x, "z": z, "d": np.where(unknown, np.nan, d)})

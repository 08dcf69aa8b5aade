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


def _hidden(random, values, chance):
    return np.where(random.random(len(values)) < chance, values, np.nan)


def by_cells(seed, n=6000, graded=False, others=0):
    """Response and compliance follow the product of the controls a and b."""
    random = np.random.default_rng(seed)
    (u, e), z = random.normal(size=(2, n)), random.integers(2, size=n)
    a, b = random.normal(size=(2, n)) if graded else random.integers(2, size=(2, n))
    cell = a * b if graded else 2.0 * (a == b) - 1
    d = 1.0 * (z * (1.4 + 0.9 * cell) - 1 + u > 0)
    columns = {"y": d + 0.5 * u + 0.7 * e, "d": _hidden(random, d, expit(0.5 + 1.2 * cell))}
    columns |= {f"x{k}": random.normal(size=n) for k in range(others)}
    return pd.DataFrame({**columns, "z": z, "a": a, "b": b})


def by_village(seed, n=8000, size=40, whole=False):
    """A good office raises a village's take-up and response. With ``whole``, some send nothing."""
    random, village = np.random.default_rng(seed), np.arange(n) // size
    z, (office, luck), (u, e) = (
        village % 2,
        random.normal(size=(2, n))[:, village],
        random.normal(size=(2, n)),
    )
    d = 1.0 * z * (0.2 + 0.8 * office + u > 0)
    chance = luck < 0.3 + 0.5 * z if whole else expit(0.5 + 1.5 * office)
    columns = {"y": d + 0.5 * u + 0.7 * e, "d": _hidden(random, d, chance)}
    return pd.DataFrame({**columns, "z": z, "village": village})


def by_site(seed, n=6000):
    """Where the offer is made well, more take it up, and more of those offered answer."""
    random, site = np.random.default_rng(seed), np.arange(n) % 40
    (u, e), z, care = (
        random.normal(size=(2, n)),
        random.integers(2, size=n),
        random.normal(size=40)[site],
    )
    d = 1.0 * (z * (1.4 + 0.9 * care) - 1 + u > 0)
    known = expit(0.5 + care * (2 * z - 1))
    return pd.DataFrame(
        {"y": d + 0.5 * u + 0.7 * e, "d": _hidden(random, d, known), "z": z, "site": site}
    )


def blank_wave(seed, n=6000, column="d"):
    """The offer did nothing in the first of six waves, in which a column was not recorded."""
    random = np.random.default_rng(seed)
    (u, e), z, wave = (
        random.normal(size=(2, n)),
        random.integers(2, size=n),
        random.integers(6, size=n),
    )
    d = 1.0 * (1.8 * z * (wave > 0) - 0.8 + u > 0)
    data = pd.DataFrame({"y": d + (u + e) / 2, "d": d, "z": z, "wave": wave})
    return data.assign(**{column: _hidden(random, data[column], 0.9 * (wave > 0))})


def both_gaps(seed, n=4000, apart=True):
    """Some rows lack both, by the arm and a control. With ``apart``, others lack one.

    The treatment then goes missing by the outcome, and the outcome by the treatment.
    """
    random = np.random.default_rng(seed)
    (s, u, v, x), z = random.normal(size=(4, n)), random.integers(2, size=n)
    d = 1.0 * (-1 + 2 * z + s + u >= 0)
    y = d * (1 + 0.5 * x) + x + s + v
    left = random.random(n) < expit(-1 - 0.8 * x - 0.6 * z)
    has_d = ~left * (1 - apart * expit(-1.2 + 0.7 * y - z))
    has_y = ~left * (1 - apart * expit(-2 * d - 0.5 * x))
    return pd.DataFrame(
        {"y": _hidden(random, y, has_y), "d": _hidden(random, d, has_d), "z": z, "x": x}
    )


def with_a_midline(seed, n=4000):
    """Those who did badly at the midline leave, and so do all who missed it."""
    random = np.random.default_rng(seed)
    (s, u, v, e, x), z = random.normal(size=(5, n)), random.integers(2, size=n)
    d = 1.0 * (-1 + 2 * z + s + u >= 0)
    midline = _hidden(random, d + x + s + v, 0.85)
    y = _hidden(random, midline + 0.7 * e, expit(0.5 + 0.7 * midline))
    return pd.DataFrame({"y": y, "d": d, "z": z, "x": x, "midline": midline})


def dropping_out(seed, people=600, waves=6, both=False):
    """People with a low effect of their own leave for good, and sooner if they had no offer."""
    random = np.random.default_rng(seed)
    person, wave = np.divmod(np.arange(people * waves), waves)
    level, luck = random.normal(size=(2, people))[:, person]
    (u, e, x), offered = random.normal(size=(3, len(wave))), person % 2
    z = offered * (wave >= waves // 2)
    d = 1.0 * (-1 + 2 * z + 0.5 * level + u > 0)
    stays = wave < np.maximum(2, 5 + 1.5 * level + 1.5 * luck + offered)
    y = np.where(stays, d + x + 3 * level + 0.3 * wave + 0.5 * u + e, np.nan)
    columns = {"y": y, "d": np.where(both & ~stays, np.nan, d), "z": z, "x": x}
    return pd.DataFrame({**columns, "person": person, "wave": wave})


def with_judges(seed, n=3000, count=40):
    """A control decides who lacks both the treatment and the outcome."""
    random, judge = np.random.default_rng(seed), np.arange(n) % count
    v, (x, e) = random.random(n), random.normal(size=(2, n))
    d = 1.0 * (v < random.uniform(0.15, 0.85, count)[judge])
    y = _hidden(random, d + 0.5 * x + 2 * (0.5 - v) + 0.5 * e, expit(0.5 + 0.7 * x))
    return pd.DataFrame({"y": y, "d": np.where(np.isnan(y), np.nan, d), "x": x, "judge": judge})

"""MR-LATE against fereg's two IV fits, by the design of the effects; and the cost of the checks."""

from functools import partial

import fereg
import numpy as np

from tests.benchmarks._harness import agree, in_turns, report
from tests.benchmarks.late import CONTROLS, equations, sample, with_products

ROWS = 1_000_000


def panel():
    """People in ten years. One row in twenty is at a firm near the person's own."""
    data = sample(ROWS, a=10_000, b=1000, c=100, big=100_000, large=50_000)
    random, (person, year) = np.random.default_rng(2), np.divmod(np.arange(ROWS), 10)
    moves = (random.random(ROWS) < 0.05) * random.choice([-3, -2, -1, 1, 2, 3], ROWS)
    firm = (random.integers(10_000, size=ROWS)[person] + moves) % 10_000
    return with_products(data.assign(person=person, year=year, firm=firm))


DESIGNS = {  # Their effects, and the least speed over fereg's.
    "No effects, robust": ("", 3),
    "One effect of 10,000 levels": ("a", 2),
    "Two, of 10,000 and 1,000 levels, at random": ("a + b", 1.5),
    "100,000 people in 10 years": ("person + year", 1.5),
    "100,000 workers in 10,000 firms": ("person + firm", 1.5),
}
HARDER = {
    "Three, of 10,000, 1,000 and 100 levels": ("a + b + c", None),
    "Workers, firms and years": ("person + firm + year", None),
    "10,000 levels with slopes, and 1,000 without": ("a[year] + b", None),
    "Two well mixed, of 100,000 and 50,000 levels": ("big + large", None),
}


def _compare(work, data, effects, target, repeats=7):
    bar, first = f"| {effects}" if effects else "", effects.split("[")[0].split(" ")[0]
    options = {"effects": bar, "debiased": True, "clusters": first or None}

    def theirs():
        formula, vcov = f"y_{{0}} ~ {CONTROLS} {bar} | t_{{0}} ~ z", {"CRV1": first}
        fits = {j: fereg.feols(formula.format(j), data, vcov if first else "hetero") for j in "ab"}
        return [(fit.coef()[f"t_{j}"], fit.se()[f"t_{j}"]) for j, fit in fits.items()]

    ours = partial(equations, data, **options)
    works = [ours, theirs, partial(ours, checks=True), partial(ours, checks=True, adjust=True)]
    plain, peer, *checked = in_turns(works, repeats)
    agree(plain.answer[:, 0], np.array(peer.answer)[:, 0], 1e-6)
    # fereg's K counts slopes that are nested in the clusters, and redundant levels differently.
    slopes = data[first].nunique() if "[" in effects else 0
    agree(plain.answer * [1, (1 - slopes / len(data)) ** -0.5], peer.answer, 1e-3)
    yield report(work, "fereg", plain, peer, target)
    for name, full in zip(["with the checks", "with the checks, adjusted"], checked, strict=True):
        yield report(f"… {name}", "the row's first fit", full, plain, 2.5, cost=True)


def fereg_designs():
    yield from _compare("5,000 rows, robust", with_products(sample(5000)), "", 1, 30)
    data = panel()
    for work, design in DESIGNS.items():
        yield from _compare(work, data, *design)


def harder_designs():
    data = panel()
    for work, design in HARDER.items():
        yield from _compare(work, data, *design, repeats=3)


CASES = [fereg_designs, harder_designs]

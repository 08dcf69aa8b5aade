"""MR-LATE against fereg's two IV fits, by the design of the effects; and the cost of the checks."""

import io
from contextlib import redirect_stdout
from functools import partial

import fereg
import numpy as np

from mrlate import MRLATE, LinearIV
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


def _fereg(data, effects):
    bar, first = f"| {effects}" if effects else "", effects.split("[")[0].split(" ")[0]
    formula, vcov = f"y_{{0}} ~ {CONTROLS} {bar} | t_{{0}} ~ z", {"CRV1": first}
    return {j: fereg.feols(formula.format(j), data, vcov if first else "hetero") for j in "ab"}


def _options(effects):
    first = effects.split("[")[0].split(" ")[0]
    return {
        "effects": f"| {effects}" if effects else "",
        "debiased": True,
        "clusters": first or None,
    }


def _compare(work, data, effects, target, repeats=7):
    options = _options(effects)
    first = options["clusters"]

    def theirs():
        fits = _fereg(data, effects).items()
        return [(fit.coef()[f"t_{j}"], fit.se()[f"t_{j}"]) for j, fit in fits]

    bare = partial(equations, data, **options)
    works = [bare, theirs, partial(bare, checks=True), partial(bare, checks=True, adjust=True)]
    plain, peer, *checked = in_turns(works, repeats)
    agree(plain.answer[:, 0], np.array(peer.answer)[:, 0], 1e-6)
    # fereg's K counts slopes that are nested in the clusters, and redundant levels differently.
    slopes = data[first].nunique() if "[" in effects else 0
    agree(plain.answer * [1, (1 - slopes / len(data)) ** -0.5], peer.answer, 1e-3)
    yield report(work, "fereg", plain, peer, target)
    for name, full in zip(["with the checks", "with the checks, adjusted"], checked, strict=True):
        yield report(f"… {name}", "the row's first fit", full, plain, 2.5, cost=True)


def _with_summaries(work, data, effects, target, repeats=7):
    def mine():
        formula = f"y ~ {CONTROLS} {_options(effects)['effects']} | t_a + t_b ~ z"
        results = MRLATE.from_formula(formula, data).fit(clusters=_options(effects)["clusters"])
        return str(results.summary())

    def theirs():
        with redirect_stdout(io.StringIO()):
            return [fit.summary() for fit in _fereg(data, effects).values()]

    return report(work, "fereg, with summaries", *in_turns([mine, theirs], repeats), target)


def default_path():
    """What a user waits for: a fit with no option but the clusters, and then its summary."""
    yield _with_summaries("5,000 rows, robust", with_products(sample(5000)), "", 0.5, 30)
    data = panel()
    for work, (effects, _) in [*DESIGNS.items()][:3]:
        yield _with_summaries(work, data, effects, 1)


def fereg_designs():
    yield from _compare("5,000 rows, robust", with_products(sample(5000)), "", 1, 30)
    data = panel()
    for work, design in DESIGNS.items():
        yield from _compare(work, data, *design)


def linear_iv():
    """One 2SLS fit with all of its coefficients and its checks, against one of fereg's."""
    data = panel()
    for work, (effects, _) in [*DESIGNS.items()][:3]:
        options = _options(effects)
        formula, first = f"y ~ {CONTROLS} {options.pop('effects')} | t_a ~ z", options["clusters"]

        def mine(formula=formula, options=options):
            return LinearIV.from_formula(formula, data).fit(**options).std_errors[["t_a", "x0"]]

        def theirs(formula=formula, first=first):
            errors = fereg.feols(formula, data, {"CRV1": first} if first else "hetero").se()
            return [errors["t_a"], errors["x0"]]

        own, peer = in_turns([mine, theirs], 7)
        agree(own.answer, peer.answer, 1e-3)
        yield report(f"LinearIV: {work}", "one fit of fereg", own, peer, 1)


def workers_and_firms():
    """A chain of firms that few workers link; and a small panel with effects by firm and year."""
    data, random = panel(), np.random.default_rng(3)
    moves = (random.random(ROWS) < 0.05) * random.integers(1, 20, ROWS)
    chain = data.assign(firm=(data["person"] // 10 + moves) % 10_000)
    yield from _compare("Workers in a chain of firms", chain, "person + firm", 1.5)
    homes, others = random.integers(200, size=(2, 20_000))
    firms = np.where(random.random(20_000) < 0.1, others, homes[np.arange(20_000) // 10])
    small = data[:20_000].assign(firm=firms)
    yield from _compare("20,000 rows, `person + firm^year`", small, "person + firm^year", 0.5, 15)


def harder_designs():
    data = panel()
    for work, design in HARDER.items():
        yield from _compare(work, data, *design, repeats=3)


CASES = [default_path, fereg_designs, linear_iv, workers_and_firms, harder_designs]

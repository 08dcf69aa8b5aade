"""What must change nothing."""

import gc
import weakref

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mrlate import MRLATEError
from tests.conftest import make_survey
from tests.helpers import assert_same, fit, quiet

DATA = make_survey(600)
MODELS = st.sampled_from(
    [
        ("y ~ x1 + x2 + [t ~ z]", {}),
        ("y ~ x1 + x2 + [t ~ z + z2]", {"weights": "w", "clusters": "g"}),
        ("y ~ x1 + x2 + [t ~ z] | h + k[age]", {"clusters": "g"}),
        ("y ~ x1 + [t ~ z]", {"interact": "x2", "weights": "w"}),
    ]
)


def assert_unchanged(model, data, tolerance=1e-8):
    formula, options = model
    assert_same(
        quiet(fit, formula, data, **options), quiet(fit, formula, DATA, **options), tolerance
    )


@given(MODELS, st.integers(0, 1000))
def test_row_order(model, seed):
    assert_unchanged(model, DATA.sample(frac=1, random_state=seed))


@given(MODELS, st.integers(-12, 12), st.floats(-1e4, 1e4), st.sampled_from(["x1", "z", "age"]))
def test_units_of_controls_and_instruments(model, power, shift, name):
    assert_unchanged(model, DATA.assign(**{name: (DATA[name] + shift) * 10.0**power}))


@given(MODELS, st.integers(-12, 12))
def test_units_of_the_weights(model, power):
    assert_unchanged(model, DATA.assign(w=DATA["w"] * 10.0**power))


@given(MODELS, st.floats(-1e6, 1e6))
def test_a_constant_added_to_the_outcome(model, shift):
    assert_unchanged(model, DATA.assign(y=DATA["y"] + shift))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1 + x1 + x2 | t_a + t_b ~ z",
        "y~x1+x2|t~z",
        "y ~ [t_a + t_b ~ z] + x2 + x1",
        "y ~ x1 + [t ~ 1 + z] + x2 + 1",
        "y ~ x1 +\n x2 | 0 | t ~ C(z)",
        "`y` ~ Q('x1') + standardize(x2) + [I(t > 0) ~ I(1 - z)]",
        "y ~ x1 + x2 + age - age + [recode(t, treated=[1], untreated=[0]) ~ z]",
        "y ~ center(x1) + {2 * x2} + [threshold(t, lower=0.2, upper=0.8) ~ z]",
        "y ~ x1 + x2 + [agreement(t_a, 1 - t_b) ~ z]",
    ],
)
def test_spelling(formula):
    assert_same(fit(formula, DATA), fit("y ~ 1 + x1 + x2 + [t ~ z]", DATA))


PIECES = [*"~|[]()+-*:^/,`'\"{}.01 ", "y", "t", "z", "x1", "g", "t_a", "C", "I", "np.log", "**2"]
VALID = ["y", "~", "x1", "+", "[", "t", "~", "z", "]", "|", "k", "[", "x2", "]"]


@st.composite
def damaged(draw):
    tokens = list(VALID)
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(tokens) - 1))
        tokens[at : at + draw(st.integers(0, 1))] = draw(
            st.lists(st.sampled_from(PIECES), max_size=2)
        )
    return " ".join(tokens)


@settings(max_examples=1500)
@given(st.one_of(damaged(), st.lists(st.sampled_from(PIECES)).map("".join), st.text()))
def test_any_string_yields_a_fit_or_one_of_our_errors(formula):
    try:
        outcome = quiet(fit, formula, DATA)
    except MRLATEError as error:
        outcome = error
    assert isinstance(outcome, MRLATEError) or np.isfinite(outcome.params).all()


@pytest.mark.parametrize(
    "options", [{}, {"adjust": True}, {"interact": "x2"}, {"cov_type": "wild", "seed": 1}]
)
def test_a_dropped_fit_frees_its_rows_at_once(options):
    """In a cycle, each fit of a loop would keep them until the garbage collector ran."""
    gc.disable()
    try:
        results = quiet(fit, "y ~ x1 + x2 + [t ~ z] | h", DATA, clusters="g", **options)
        results.summary()
        rows = weakref.ref(results._design)
        del results
        assert rows() is None
    finally:
        gc.enable()

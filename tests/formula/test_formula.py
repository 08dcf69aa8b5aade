import pytest

from mrlate import FormulaError
from tests.helpers import assert_same, fit, textbook


@pytest.mark.parametrize(
    ("brackets", "bars"),
    [
        ("y ~ x1 + [t ~ z] | g + h", "y ~ x1 | g + h | t ~ z"),
        ("y ~ x1 [t ~ z] x2", "y ~ x1 + x2 | t ~ z"),
        ("y ~ [t ~ z] | h:k", "y ~ 1 | k^h | t ~ z"),
        ("y ~ [t ~ z] | k[x1, x2]", "y ~ 0 | k[x2] + k[x1] | t ~ z"),
        ("y ~ [t ~ z] | C(g)", "y ~ 1 | g + g | t ~ z"),
        ("y ~ [t ~ z] | `my k`[I(x1**2), `my x`]", "y ~ 1 | k[np.square(x1), x2] | t ~ z"),
        ("y ~ x1 * x2 + [t ~ z:C(k)]", "y ~ x1 + x2 + x1:x2 | t ~ C(k):z"),
    ],
)
def test_two_spellings_of_one_model(survey, brackets, bars):
    survey["my k"], survey["my x"] = survey["k"], survey["x2"]
    assert_same(textbook(brackets, survey), textbook(bars, survey))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("", "must begin with the outcome"),
        (None, "must be a string"),
        ("y ~ x1", "takes a treatment"),
        ("y ~ x1 + [t ~ 1]", "needs an instrument"),
        ("y + x2 ~ [t ~ z]", "one outcome"),
        ("y ~ [t + t_a + t_b ~ z]", "1 or 2 column"),
        ("y ~ [t ~ z] + [d ~ z2]", "one block"),
        ("y ~ x1:[t ~ z]", "interact="),
        ("y ~ x1 - [t ~ z]", "added with"),
        ("y ~ [t ~ z] | d ~ z", "treatment twice"),
        ("y ~ x1 | t ~ z | g", "out of order"),
        ("y ~ [t ~ z", "never closed"),
        ("y ~ [t z]", "Cannot read"),
        ("y ~ 0 + x1 + [t ~ z]", "removes the intercept"),
        ("y ~ x1 - 1 | t ~ z", "removes the intercept"),
        ("y ~ 2:x1 + [t ~ z]", "inside I"),
        ("y ~ [t ~ z] | g * h", "as a fixed effect"),
        ("y ~ [t ~ z] | g[[x1]]", "as a fixed effect"),
        ("y ~ nothing(x1) + [t ~ z]", "not a function"),
    ],
)
def test_a_wrong_formula_is_explained(survey, formula, message):
    with pytest.raises(FormulaError, match=message):
        fit(formula, survey)

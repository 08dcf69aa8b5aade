"""What would hang or exhaust memory is refused before any work is done."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula

import mrlate
from mrlate import InputError, _limits, simulate
from mrlate._formula import parse_terms
from tests import manual
from tests.helpers import fit

PLAIN = "y ~ [t ~ z]"


def joined(count, operator=" + "):
    return operator.join(f"v{number}" for number in range(count))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("reps", lambda data: fit(PLAIN, data, cov_type="bootstrap", reps=10**9)),
        ("reps", lambda data: fit(PLAIN, data, cov_type="wild", clusters="g", reps=10**9)),
        ("reps", lambda data: mrlate.MisclassifiedIV.from_formula(PLAIN, data).fit(reps=10**9)),
        ("reps", lambda data: mrlate.bootstrap(len, data, reps=10**9)),
        ("reps", lambda data: simulate.monte_carlo(simulate.sites, len, 1, reps=10**9)),
        ("n_jobs", lambda data: mrlate.bootstrap(len, data, reps=2, n_jobs=10**6)),
        ("bins", lambda data: fit(PLAIN, data).bounds(bins=10**6)),
        ("digits", lambda data: mrlate.compare(fit(PLAIN, data), digits=400)),
        ("clusters", lambda data: fit(PLAIN, data, clusters=["g", "h"] * 10)),
        ("clusters", lambda data: fit(PLAIN, data, clusters=pd.get_dummies(data["g"]))),
        ("df", lambda data: fit("y ~ bs(x1, df=10**6) + [t ~ z]", data)),
        ("degree", lambda data: fit("y ~ poly(x1, 10**6) + [t ~ z]", data)),
        ("columns", lambda data: fit("y ~ bs(x1, df=90):bs(x2, df=90) + [t ~ z]", data)),
        ("slopes", lambda data: fit(f"{PLAIN} | g[{joined(900, ',')}]", data)),
        ("n", lambda data: simulate.sites(10**12)),
        ("clusters", lambda data: simulate.missing_treatment(clusters=10**12)),
    ],
)
def test_an_argument_beyond_its_limit(survey, name, call):
    with pytest.raises(InputError, match=rf"\b{name}\b.* at most"):
        call(survey)


@pytest.mark.parametrize(
    "terms",
    [
        joined(20, " * "),
        f"({joined(30)})**10",
        f"({joined(500)}):({joined(500)})",
        f"({joined(12, '*')}) + x/({joined(12, '*')})",
        joined(50_000),
    ],
    ids=["product", "power", "pairs", "nested", "sum"],
)
def test_a_formula_of_too_many_terms(survey, terms):
    with pytest.raises(mrlate.FormulaError, match="over 5,000 terms"):
        fit(f"y ~ {terms} + [t ~ z]", survey)


def test_more_terms_than_rows_are_refused_before_a_column_is_read(survey):
    with pytest.raises(InputError, match="1,501 parameters and only 500 rows"):
        fit(f"y ~ {joined(1500)} + [t ~ z]", survey[:500])
    with pytest.raises(InputError, match="1,601 parameters and only 500 rows"):
        fit("y ~ bs(x1, df=40):bs(x2, df=40) + [t ~ z]", survey[:500])


@pytest.mark.parametrize(
    "text",
    ["(a + b + c + d)**3", "(c:b + a + b)^5", "(a + b)*(b + c) - a:c", "a/(b + c) + c %in% d + a"],
)
def test_the_terms_are_those_of_formulaic(text):
    theirs = [str(term) for term in Formula(text, _ordering="none")][1:]
    assert [":".join(factor.text for factor in term) for term in parse_terms(text)[0]] == theirs


def test_a_high_power_of_few_terms_has_them_all():
    assert parse_terms("(a + b + c)**1000000000") == parse_terms("(a + b + c)**3")


def test_the_most_digits_can_be_printed(survey):
    table = mrlate.compare(fit(PLAIN, survey), digits=_limits.MOST_DIGITS).as_frame()
    assert len(table.iloc[1, 0].split(".")[1]) == _limits.MOST_DIGITS


@pytest.mark.parametrize("column", ["y", "x1", "z", "w"])
def test_a_number_whose_square_overflows(survey, column):
    survey[column] = np.where(survey.index < 3, 2.0**1023, survey[column])
    with pytest.raises(InputError, match=f"'{column}' is beyond .* in 3 rows.*Stata"):
        fit("y ~ x1 + [t ~ z]", survey, weights="w")


def test_the_manual_has_each_limit():
    table = (manual.ROOT / "docs" / "input.md").read_text("utf-8").split("## Limits")[1]
    limits = [value for name, value in vars(_limits).items() if name.startswith("MOST_")]
    assert [limit for limit in limits if f"| {limit:,} |" not in table] == []


def test_an_import_loads_only_what_is_used():
    code = (
        "import sys, mrlate; assert 'scipy' not in sys.modules; mrlate.LinearIV;"
        "assert not {'scipy.optimize', 'mrlate.late._model'} & {*sys.modules};"
        "from mrlate import *; assert not hasattr(mrlate, 'nothing')"
    )
    subprocess.run([sys.executable, "-c", code], check=True)

"""The Engel curves against scipy's least_squares, and the whole path to the band table."""

from mrlate.simulate import linked_surveys
from tests.benchmarks._harness import agree, measure, report
from tests.shares.peer import by_scipy
from tests.shares.pipeline import bands, fit


def shares():
    spending, health = linked_surveys(seed=1)
    formula = spending.attrs["formula"]
    columns = ["w_women", "w_men"], "total", formula.split(" ~ ")[1].split(" + ")
    arrays = [spending[names].to_numpy() for names in columns]
    mine = measure(lambda: fit(formula, spending, cov_type="robust"))
    theirs = measure(lambda: by_scipy(*arrays), 1)
    values, errors, _ = theirs.answer
    assert ((mine.answer.params - values).abs() < 1e-3 * errors).all()
    agree(mine.answer.std_errors, errors, 1e-4)
    yield report("ResourceShares, 7,700 rows, 17 covariates", "scipy", mine, theirs, 5)
    draws = {"cov_type": "bootstrap", "reps": 500, "seed": 1}
    path = measure(lambda: bands(spending, health, (0, 0.01, 0.05, 0.1), **draws), 1)
    print(
        f"| Engel curves to the table of four bands, 500 draws each | | {path.seconds:.3g} s, "
        f"{path.megabytes:,.0f} MB | | | under 60 s |"
    )
    yield path.seconds < 60


CASES = [shares]

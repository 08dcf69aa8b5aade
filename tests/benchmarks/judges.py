"""The leave-out instrument, and the Anderson-Rubin set with many instruments."""

from functools import partial

import numpy as np

from mrlate import MRLATE
from tests import designs
from tests.benchmarks._harness import in_turns, report
from tests.designs import JUDGES, Model


def _against_a_column(work, data, model, target):
    data = data.assign(z=data.groupby("judge")["d_true"].transform("mean"))
    ready = model._replace(formula=model.formula.replace("leave_out(judge)", "z"))
    works = [partial(each.fit, MRLATE, data, {"checks": False}) for each in (model, ready)]
    ours, plain = in_turns(works, 3)
    yield report(work, "a ready-made instrument", ours, plain, target, cost=True)
    yield ours.seconds < 10 and ours.megabytes < 1000


def judges_leave_out():
    """Neither may take ten seconds, or 1,000 MB."""
    data = designs.judges(1, courts=200, cases=500).sample(frac=1, random_state=1)
    yield from _against_a_column("1,000,000 rows, 2,000 judges in 200 courts", data, JUDGES, 5)
    random, data = np.random.default_rng(1), designs.judges(1, courts=1, each=5667, cases=6)
    cells = (data["judge"] // 2 + random.integers(-8, 8, size=len(data))) % 2800
    work, model = "34,000 rows, 5,900 judges across 2,800 cells", JUDGES
    judges = data["judge"] + (data.index % 6 < 3) * (data["judge"] < 233) * 5667
    yield from _against_a_column(work, data.assign(judge=judges, court=cells), model, None)


def judges_in_courts():
    """Each court is a separate problem, so eight times the courts take about as much longer."""

    def work(courts):
        data = designs.judges(1, courts=courts, each=5, cases=20)
        data["month"] = np.random.default_rng(1).integers(12, size=len(data))
        return partial(Model(f"{JUDGES.formula}:month").fit, MRLATE, data, {"checks": False})

    name = "`leave_out` within court and month, 800,000 rows"
    yield report(name, "on 100,000", *in_turns([work(8000), work(1000)], 2), 12, cost=True)


def judges_anderson_rubin():
    data = designs.judges(1, courts=1, each=11, cases=200)
    work = partial(Model("y ~ x + [d ~ C(judge)]").fit, MRLATE, data)
    with_set, alone = in_turns([lambda: work().anderson_rubin_set(), work], 3)
    yield report("Anderson-Rubin set, ten instruments", "the fit", with_set, alone, None, cost=True)
    yield with_set.seconds < 2


CASES = [judges_leave_out, judges_in_courts, judges_anderson_rubin]

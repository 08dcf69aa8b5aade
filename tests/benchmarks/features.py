"""Work beside the main fit: other errors, wide models, many fits, and the import."""

import subprocess
import sys
from functools import partial

import numpy as np
import pyfixest
import statsmodels.api as sm

import mrlate
from mrlate import MRLATE, LinearIV
from tests.benchmarks._harness import Measure, agree, in_turns, report
from tests.benchmarks.late import CONTROLS, sample


def errors(model, formula, data, **options):
    return lambda: model.from_formula(formula, data).fit(**options).std_errors


def linear_draws():
    """LinearIV makes each draw twice: for the effect, and then for the controls."""
    data, iv = sample(200_000, village=500), f"y ~ {CONTROLS} + [{{}} ~ z]"
    for kind, more in {"jackknife": {}, "bootstrap": {"reps": 199, "seed": 1}}.items():
        for clusters in "village", None:
            drawn = partial(errors, data=data, cov_type=kind, clusters=clusters, **more)
            works = [drawn(LinearIV, iv.format("t_a")), drawn(MRLATE, iv.format("t_a + t_b"))]
            work = f"`LinearIV`'s {kind} of {clusters or 'row'}s, 200,000 rows"
            yield report(work, "`MRLATE`'s", *in_turns(works, 2), 2, cost=True)
    ols = f"y ~ {CONTROLS}"
    mine = errors(LinearIV, ols, data, cov_type="jackknife", clusters="village")
    own, peer = in_turns([mine, lambda: pyfixest.feols(ols, data, {"CRV3": "village"}).se()], 3)
    agree(own.answer, peer.answer, 0.01)  # It centres the draws on the estimate.
    yield report("OLS's jackknife of 500 clusters", "pyfixest's CRV3", own, peer, 1)


def many_controls():
    """The wild bootstrap must stay under 500 MB."""
    clustered = partial(errors, LinearIV, "y ~ C(g) + [t_a ~ z]", clusters="village")
    data = sample(20_000, g=200, village=50)
    works = [clustered(data, cov_type="wild", seed=1), clustered(data, cov_type="clustered")]
    wild, plain = in_turns(works, 2)
    yield report("Wild bootstrap, 20,000 rows, 200 controls", "clustered", wild, plain, 5, True)
    yield wild.megabytes < 500
    for villages in 50, 2000:
        data = sample(200_000, g=150, village=villages)
        both = in_turns([clustered(data), clustered(data, cov_type="clustered")], 2)
        work = f"Default errors, 200,000 rows, 150 dummies, {villages:,} clusters"
        yield report(work, "clustered", *both, 2.5, cost=True)


def kernel_errors():
    data = sample(800_000)
    mine = errors(LinearIV, f"y ~ {CONTROLS}", data, cov_type="kernel", bandwidth=10)

    def theirs():
        model = sm.OLS(data["y"], sm.add_constant(data[CONTROLS.split(" + ")]))
        return model.fit(cov_type="HAC", cov_kwds={"maxlags": 10}).bse

    own, peer = in_turns([mine, theirs], 3)
    agree(own.answer, peer.answer)
    yield report("Kernel errors, 800,000 rows", "statsmodels", own, peer, 1)


def many_fits():
    data, random = sample(100_000), np.random.default_rng(1)
    parts = (data[random.random(len(data)) < 0.9] for _ in range(50))
    fits = [MRLATE.from_formula("y ~ x0 + [t_a + t_b ~ z]", part).fit() for part in parts]
    works = [partial(mrlate.joint, fits[:count], seed=1) for count in (50, 10)]
    yield report("`joint` of 50 fits of 90,000 rows", "of 10", *in_turns(works, 2), 7, cost=True)


def importing():
    code = "import time, pandas; t = time.perf_counter(); {}; print(time.perf_counter() - t)"

    def seconds(statement):
        command = [sys.executable, "-c", code.format(statement)]
        return Measure(None, min(float(subprocess.check_output(command)) for _ in range(5)), 0)

    own = seconds("from mrlate import MRLATE")
    floor = seconds("import formulaic, scipy.linalg, scipy.special")
    yield report("Importing `MRLATE`, after pandas", "scipy and formulaic", own, floor, None, True)


CASES = [linear_draws, many_controls, kernel_errors, many_fits, importing]

"""The bootstrap, at the size of the paper's application, against a loop over statsmodels."""

import numpy as np
import pandas as pd

from mrlate import MinimumBiased
from mrlate.inference._resampling import ResamplingPlan
from tests.benchmarks._harness import agree, measure, report
from tests.minimum_biased.peer import by_statsmodels

ROWS, THETAS, TIMED = 13_534, (0.25, 0.1, 0.05, 0.03, 0.01), 50


def minimum_biased():
    random = np.random.default_rng(1)
    x = np.hstack([random.standard_normal((ROWS, 15)), random.random((ROWS, 15)) < 0.3])
    u, noise = random.standard_normal((2, ROWS))
    t = (x @ random.normal(0, 0.2, 30) - 0.5 + u > 0).astype(float)
    y = x @ random.normal(0, 0.3, 30) + t + 0.3 * u + noise
    data = pd.DataFrame(x).add_prefix("x").assign(y=y, t=t)
    formula = f"y ~ {' + '.join(data.columns[:30])} + [t ~ 1]"
    samples = [ResamplingPlan(ROWS, None, TIMED, seed=1).picks(draw) for draw in range(TIMED)]
    mine = measure(
        lambda: MinimumBiased.from_formula(formula, data, theta=THETAS).fit(seed=1, checks=False), 2
    )
    theirs = measure(
        lambda: [by_statsmodels(y[rows], t[rows], x[rows], THETAS) for rows in samples],
        2,
        500 / TIMED,
    )
    agree(mine.answer.draws[:TIMED], theirs.answer, 1e-5)
    work = "MinimumBiased, 500 draws, 13,534 rows, 30 covariates, five θ"
    yield report(work, f"statsmodels, timed on {TIMED} draws", mine, theirs, 5)


CASES = [minimum_biased]

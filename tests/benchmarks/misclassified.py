"""The robust interval, from the formula on, in units of one IV2SLS formula fit."""

from linearmodels import IV2SLS

from mrlate import MisclassifiedIV
from mrlate.simulate import misclassified_treatment
from tests.benchmarks._harness import agree, measure, report


def _cost(n, effect, rate, repeats, most):
    data = misclassified_treatment(n, effect=effect, alpha0=rate, alpha1=rate, seed=1)

    def ours():
        model = MisclassifiedIV.from_formula("y ~ [t ~ z]", data)
        results = model.fit(cov_type="robust", reps=5000, grid_step=0.005, checks=False)
        results.conf_int()
        return results.iv[:2]

    def theirs():
        results = IV2SLS.from_formula("y ~ 1 + [t ~ z]", data).fit()
        return results.params["t"], results.std_errors["t"]

    mine, peer = measure(ours, repeats), measure(theirs, repeats)
    agree(mine.answer, peer.answer)
    work = f"Robust interval, {n:,} rows, β = {effect}, both rates {rate}"
    return report(work, "one IV2SLS fit", mine, peer, most, cost=True)


def misclassified():
    for effect, rate in [(2, 0.1), (0.25, 0.2), (3, 0.3)]:
        yield _cost(1000, effect, rate, 15, 10)
    for effect, rate in [(2, 0.1), (0.25, 0.2)]:
        yield _cost(1_000_000, effect, rate, 3, 2)


CASES = [misclassified]

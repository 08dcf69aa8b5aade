"""MR-LATE against the two IV fits that it replaces, from formula to standard error."""

import numpy as np
import pandas as pd
import pyfixest
from linearmodels import IV2SLS

import mrlate
from mrlate import MRLATE
from tests.benchmarks._harness import agree, measure, report

CONTROLS = " + ".join(f"x{k}" for k in range(10))
TRENDS = ["t1", "t2", "t3", "t4"]


def sample(n, **levels):
    random = np.random.default_rng(1)
    data = mrlate.simulate.missing_treatment(n, seed=1)[["y", "z", "t_a", "t_b"]].astype(float)
    for k in range(10):
        data[f"x{k}"] = random.standard_normal(n)
        data["y"] += 0.1 * data[f"x{k}"]
    for name, count in levels.items():
        data[name] = random.integers(count, size=n)
    return data


def ours(data, effects="", adjust=False, checks=False, **options):
    formula = f"y ~ {CONTROLS} {effects} | t_a + t_b ~ z"
    return MRLATE.from_formula(formula, data, adjust=adjust).fit(checks=checks, **options)


def equations(data, **options):
    """The paper's two equations with textbook errors, which is the work that the peers do."""
    kind = "clustered" if options.get("clusters") else "robust"
    return ours(data, cov_type=kind, **options).equations[["estimate", "std_error"]].to_numpy()


def with_products(data):
    return data.assign(y_a=data["y"] * data["t_a"], y_b=data["y"] * data["t_b"])


def linearmodels(data):
    formula = "y_{0} ~ 1 + " + CONTROLS + " + [t_{0} ~ z]"
    fits = {side: IV2SLS.from_formula(formula.format(side), data).fit() for side in "ab"}
    return [(fit.params[f"t_{side}"], fit.std_errors[f"t_{side}"]) for side, fit in fits.items()]


def fixest(data, effects="", **options):
    formula = "y_{0} ~ " + CONTROLS + effects + " | t_{0} ~ z"
    options = {"vcov": "hetero", "copy_data": False, "store_data": False, **options}
    fits = {side: pyfixest.feols(formula.format(side), data, **options) for side in "ab"}
    return [(fit.coef()[f"t_{side}"], fit.se()[f"t_{side}"]) for side, fit in fits.items()]


def small():
    data = with_products(sample(5000))
    mine, theirs = measure(lambda: equations(data), 20), measure(lambda: linearmodels(data), 20)
    agree(mine.answer, theirs.answer)
    yield report("5,000 rows, robust", "linearmodels", mine, theirs, 3)


def large():
    data = with_products(sample(1_000_000))
    mine = measure(lambda: equations(data))
    theirs, fast = measure(lambda: linearmodels(data), 2), measure(lambda: fixest(data), 2)
    agree(mine.answer, theirs.answer)
    agree(equations(data, debiased=True), fast.answer)
    yield report("1,000,000 rows, robust", "linearmodels", mine, theirs, 10)
    yield report("1,000,000 rows, robust", "pyfixest", mine, fast, 4)
    share = mine.megabytes / (14 * 8)
    print(f"| Its extra memory | the 14 columns used | | | {share:.1f}x | under 3x |")
    yield share < 3


def absorbed():
    data = with_products(sample(1_000_000, firm=10_000, year=1000))
    effects = " | firm + year"
    mine = measure(lambda: equations(data, effects=effects, clusters="firm"))
    theirs = measure(lambda: fixest(data, effects, vcov={"CRV1": "firm"}), 2)
    agree(mine.answer, theirs.answer, 1e-6)
    work = "1,000,000 rows, effects with 10,000 and 1,000 levels, clustered"
    yield report(work, "pyfixest", mine, theirs, 4)


def _bootstrap(work, data, reps, timed, target, our_effects="", their_effects=""):
    def refit(rows):
        (treated, _), (untreated, _) = fixest(rows, their_effects, vcov="iid")
        return treated - untreated

    def draws(adjust):
        return ours(
            data, our_effects, adjust, adjust, cov_type="bootstrap", reps=reps, seed=1
        ).draws

    mine = measure(lambda: draws(adjust=True), 2)
    # mrlate.bootstrap hands pyfixest the same rows. It makes one more fit, on the whole sample.
    theirs = measure(
        lambda: mrlate.bootstrap(refit, data, reps=timed, seed=1).draws, 1, reps / (timed + 1)
    )
    agree(draws(adjust=False)[:timed], theirs.answer, 1e-5)
    return report(work, f"pyfixest, timed on {timed} draws", mine, theirs, target)


def bootstrap():
    yield _bootstrap("999 draws, 20,000 rows", with_products(sample(20_000)), 999, 20, 100)


def paper():
    data = with_products(sample(21_000, state=29, religion=2, cohort=35))
    data = data.assign(**{t: (data["cohort"] / 17 - 1) ** (k + 1) for k, t in enumerate(TRENDS)})
    # pyfixest has no absorbed slopes, so its trends are columns, less one state's, which the
    # cohort effects span.
    trends = {f"{t}_{s}": data[t] * (data["state"] == s) for t in TRENDS for s in range(1, 29)}
    yield _bootstrap(
        "500 draws, 21,000 rows, effects with 58 and 70 levels, 29 quartic trends",
        pd.concat([data, pd.DataFrame(trends)], axis=1),
        500,
        4,
        25,
        f"| state:religion + cohort:religion + state[{', '.join(TRENDS)}]",
        f" + {' + '.join(trends)} | state^religion + cohort^religion",
    )


def wild():
    data = sample(1_000_000, village=50, year=10)
    for work, effects in {"": "", ", and ten years absorbed": "| year"}.items():
        options = {"effects": effects, "clusters": "village"}
        mine = measure(lambda o=options: ours(data, cov_type="wild", seed=1, **o).conf_int())
        plain = measure(lambda o=options: ours(data, cov_type="clustered", **o).conf_int())
        agree(mine.answer, plain.answer, 0.01)
        work = f"Wild interval, 9,999 draws, 1,000,000 rows, 50 clusters{work}"
        yield report(work, "one clustered fit", mine, plain, 3, cost=True)


def scaling():
    million, ten_million = sample(1_000_000), sample(10_000_000)
    base, big = measure(lambda: equations(million), 5), measure(lambda: equations(ten_million))
    assert abs(big.answer[0, 0] - big.answer[1, 0] - 1) < 4 * big.answer[:, 1].sum()
    time, memory = big.seconds / base.seconds, big.megabytes / base.megabytes
    print(
        f"| 10,000,000 rows | mrlate on 1,000,000 | {big.seconds:.3g} s, {big.megabytes:,.0f} MB "
        f"| {base.seconds:.3g} s, {base.megabytes:,.0f} MB "
        f"| {time:.1f}x the time, {memory:.1f}x the memory | at most 12x |"
    )
    yield max(time, memory) <= 12


CASES = [small, large, absorbed, bootstrap, paper, wild, scaling]

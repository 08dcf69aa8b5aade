"""One small fit of each kind of results."""

from functools import cache

import mrlate
from mrlate import MRLATE, MinimumBiased, MisclassifiedIV, ResourceShares, simulate
from tests.conftest import make_survey
from tests.helpers import quiet
from tests.minimum_biased.designs import overlapping


@cache
def one_of_each():
    survey, (spending, _) = make_survey(400), simulate.linked_surveys(300, 1, seed=1)
    reports = simulate.misclassified_treatment(400, effect=3, seed=1)
    curves = "w_women + w_men ~ center(age) + C(religion, Sum)"
    models = {
        "late": (MRLATE.from_formula("y ~ x1 + C(k) + [t ~ z] | h", survey), {"clusters": "g"}),
        "misclassified": (MisclassifiedIV.from_formula("y ~ [t ~ z]", reports), {}),
        "minimum_biased": (
            MinimumBiased.from_formula("y ~ x + [t ~ z]", overlapping(1, 300)),
            {"reps": 20, "seed": 1},
        ),
        "shares": (ResourceShares.from_formula(curves, spending, expenditure="total"), {}),
    }
    fits = {name: quiet(model.fit, **options) for name, (model, options) in models.items()}
    fits["bootstrap"] = mrlate.bootstrap(lambda rows: rows["y"].mean(), survey, reps=20, seed=1)
    return fits

"""The learners and predictors that ImputedIV takes, and those that it must refuse."""

import numpy as np
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.ensemble import StackingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler
from sklearn.tree import DecisionTreeClassifier

from mrlate import ImputedIV, InputError, simulate
from tests.helpers import quiet

TREE = DecisionTreeClassifier(max_depth=4, max_features=1)


@pytest.fixture
def data():
    return simulate.nonresponse(800, on_outcome=0.5, on_instrument=1, seed=1)


def effect(data, **arguments):
    model = ImputedIV.from_formula("y ~ x + [d ~ z]", data, **arguments)
    return quiet(model.fit, seed=1).params["d"]


@pytest.mark.parametrize(
    "learner",
    [
        CalibratedClassifierCV(TREE, cv=StratifiedKFold(3, shuffle=True)),
        GridSearchCV(Pipeline([("model", DecisionTreeClassifier())]), {"model": [TREE]}),
        StackingClassifier([("tree", TREE), ("logit", LogisticRegression())], cv=2),
    ],
    ids=["splitter", "grid", "stack"],
)
def test_the_seed_reaches_every_part_of_a_copy_of_the_learner(data, learner):
    assert effect(data, learner=learner) == effect(data, learner=learner)
    assert TREE.random_state is None


@pytest.mark.parametrize(
    "learner", [GaussianMixture(3), make_pipeline(StandardScaler(), GaussianMixture(2))]
)
def test_a_learner_that_ignores_the_labels_is_refused(data, learner):
    with pytest.raises(InputError, match="classifier"):
        effect(data, learner=learner)


def test_a_pipeline_may_choose_columns_by_name(data):
    splines = make_column_transformer(
        (SplineTransformer(), ["x"]), ("passthrough", ["z", "earlier"])
    )
    learner = make_pipeline(splines, LogisticRegression())
    learned = effect(data, learner=learner, predictors="earlier")
    assert learned == pytest.approx(effect(data, predictors="earlier"), abs=0.1)


@pytest.mark.parametrize(
    "filled",
    [
        lambda data: data["d"] == 1,
        lambda data: data["d"].fillna(data["d"].mean()),
        lambda data: data["d"].map({1: "yes", 0: "no"}).fillna("unsure"),
        lambda data: data["d"].fillna(0) * np.exp(data["x"]),
    ],
)
def test_the_treatment_with_its_gaps_filled_is_no_predictor(data, filled):
    with pytest.raises(InputError, match=r"enrolled.*as if its gaps had been filled"):
        effect(data.assign(enrolled=filled), predictors="enrolled")


def test_a_perfect_record_is_one(data):
    assert effect(data, predictors="truth") == pytest.approx(
        effect(data.assign(d=data["truth"])), abs=0.05
    )

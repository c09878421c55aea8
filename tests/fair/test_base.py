"""ParetoClassifier on a base, against the base itself and a distribution whose front is known."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import optimize, sparse
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.model_selection import FixedThresholdClassifier
from sklearn.naive_bayes import GaussianNB, MultinomialNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import parametrize_with_checks

from smgjax.fair import ParetoClassifier

pytestmark = pytest.mark.usefixtures("refinement_alone", "one_thread")

ROWS, PARITY = 3000, "demographic-parity"
BOOSTING = HistGradientBoostingClassifier(max_iter=40, max_depth=3, random_state=0)


def draw(seed, rows=ROWS):
    """A label that no line predicts, and a town that mostly tells the group. Also the true chances
    of the label and of the second group."""
    rng = np.random.default_rng(seed)
    x, town = rng.normal(size=rows), rng.choice(["north", "south", None], rows)
    label = expit(3 * np.abs(x) - 3 + 2 * (town == "south"))
    member = np.select([town == "south", town == "north"], [0.9, 0.1], 0.3)
    noise = np.where(rng.random(rows) < 0.2, np.nan, rng.normal(size=rows))
    X = pd.DataFrame({"x": x, "town": pd.Categorical(town), "noise": noise})
    y, groups = np.where(rng.random(rows) < label, "yes", "no"), rng.random(rows) < member
    return X, y, groups, label, member


X, Y, GROUPS, *_ = draw(0)
NEW, _, _, LABEL, MEMBER = draw(1, 20_000)
NUMBERS = np.c_[X.x.abs(), X.town == "south", X.town == "north"]
CONTRAST = (MEMBER / MEMBER.sum()) - (1 - MEMBER) / (1 - MEMBER).sum()


def truth(selected):
    """The accuracy and the gap in selection rate that these answers have in expectation."""
    return np.where(selected, LABEL, 1 - LABEL).mean(), abs(selected @ CONTRAST)


def best_accuracy(gap):
    """Of any classifier within this gap: the dual of a linear programme with one constraint."""

    def dual(price):
        gain = (2 * LABEL - 1) / len(LABEL) - price * CONTRAST
        return (1 - LABEL).mean() + gain.clip(0).sum() + price * gap

    return optimize.minimize_scalar(dual, bounds=(0, 2)).fun


@cache
def fitted(criterion=PARITY, estimate_group=True):
    model = ParetoClassifier(criterion, base=BOOSTING, estimate_group=estimate_group)
    return model.fit(X, Y, sensitive_features=GROUPS)


def plain(model):
    return model.select(index=model.plain_index_)


@pytest.mark.parametrize("estimate_group", [True, False])
@pytest.mark.parametrize("limit", [0.01, 0.05, 0.15])
def test_the_front_is_near_the_best_that_any_classifier_can_do(limit, estimate_group):
    model = fitted(PARITY, estimate_group).select(max_gap=limit)
    accuracy, gap = truth(model.predict(NEW) == "yes")
    assert truth(LABEL > 0.5)[1] > 0.25 and gap < limit + 0.04  # two standard errors
    assert accuracy > best_accuracy(gap) - 0.01


@pytest.mark.parametrize("criterion", ["group-loss", "equal-opportunity", "equalized-odds"])
def test_every_criterion_rule_and_interval(criterion):
    model, (new, y, groups, *_) = fitted(criterion), draw(2)
    points = model.front_metrics(new, y, groups, intervals=True)
    for rule in ("balanced", "minmax", "knee", "accuracy-gap"):
        chosen = model.select(rule)
        own, right = points.loc[chosen.index_], chosen.predict(new) == y
        assert own.accuracy_low < own.accuracy == pytest.approx(right.mean())
        assert own.accuracy_gap == pytest.approx(abs(right[groups].mean() - right[~groups].mean()))
    if criterion != "group-loss":
        gaps = points.equalized_odds_gap if "odds" in criterion else points.true_positive_rate_gap
        assert gaps[model.select(max_gap=0.02).index_] < 0.07 < gaps[model.plain_index_]


def test_the_plain_model_is_the_base_on_the_frame_as_it_is():
    base = sklearn.clone(BOOSTING).fit(X, Y)
    np.testing.assert_allclose(plain(fitted()).predict_proba(NEW), base.predict_proba(NEW))
    with pytest.raises(ValueError, match="feature names"):
        fitted().predict(NEW[["town", "x", "noise"]])


TEXTS = [f"{town} {'far' if abs(x) > 1 else 'near'}" for x, town in zip(X.x, X.town, strict=True)]
ENCODER = make_column_transformer((OneHotEncoder(), ["town"]), (SplineTransformer(), ["x"]))
BASES = {
    "no probabilities": (RidgeClassifier(), sparse.coo_matrix(NUMBERS)),
    "a threshold of its own": (FixedThresholdClassifier(GaussianNB(), threshold=0.3), NUMBERS),
    "weights by class": (LogisticRegression(class_weight={"yes": 2, "no": 1}), NUMBERS.tolist()),
    "columns by name": (make_pipeline(ENCODER, LogisticRegression()), X),
    "texts": (make_pipeline(CountVectorizer(), MultinomialNB()), TEXTS),
    "fitted already": (FrozenEstimator(GaussianNB().fit(NUMBERS[:99], Y[:99])), NUMBERS),
}
BASES["frozen inside"] = FixedThresholdClassifier(BASES["fitted already"][0]), NUMBERS


@pytest.mark.parametrize("name", BASES)
def test_any_classifier_is_a_base(name):
    base, rows = BASES[name]
    model = ParetoClassifier(PARITY, base=base, max_gap=0.03).fit(rows, Y, GROUPS)
    own = sklearn.clone(base).fit(rows, Y).predict(rows)
    np.testing.assert_array_equal(plain(model).predict(rows), own)
    selected = model.predict(rows) == "yes"
    assert abs(selected[GROUPS].mean() - selected[~GROUPS].mean()) < 0.06
    assert model.score(rows, Y) > 0.65


def test_a_category_is_the_same_as_an_integer_and_as_a_float():
    codes = X.assign(town=pd.Categorical(X.town.cat.codes))
    model = ParetoClassifier(PARITY, base=BOOSTING, estimate_group=False).fit(codes, Y, GROUPS)
    floats = codes.astype({"town": float}).astype({"town": "category"})
    np.testing.assert_array_equal(model.decision_function(floats), model.decision_function(codes))


def test_a_base_that_changes_from_fit_to_fit_is_warned_of():
    class Unsteady(RidgeClassifier):
        def fit(self, X, y):
            super().fit(X, y)
            self.coef_ *= 1 + 2 * (len(y) == ROWS)
            self.intercept_ *= 1 + 2 * (len(y) == ROWS)
            return self

    with pytest.warns(UserWarning, match="changes from fit to fit.*held-out rows"):
        ParetoClassifier(PARITY, base=Unsteady(), max_gap=0.02).fit(NUMBERS, Y, GROUPS)


def test_an_error_in_a_fold_says_so():
    base, once = make_pipeline(OneHotEncoder(), MultinomialNB()), np.arange(ROWS)[:, None] == 0
    with pytest.raises(ValueError, match="(?s)unknown categories.*one of 3 folds"):
        ParetoClassifier(base=base).fit(once, Y, GROUPS)


def test_rows_that_the_base_treats_alike_are_not_split_by_their_folds():
    model = ParetoClassifier(PARITY, base=DecisionTreeClassifier(max_depth=2))
    counted = model.fit(NUMBERS, Y, GROUPS).front_metrics(NUMBERS, Y, GROUPS).selection_rate_gap
    np.testing.assert_allclose(model.rates_.gap("selection_rate"), counted)


@pytest.mark.filterwarnings("ignore:The gap in selection rate did not fall")
def test_the_front_is_chosen_on_rows_that_the_base_has_not_seen():
    model = ParetoClassifier(PARITY, base=DecisionTreeClassifier()).fit(NUMBERS, Y, GROUPS)
    new = np.c_[NEW.x.abs(), NEW.town == "south", NEW.town == "north"]
    expected = truth(plain(model).predict(new) == "yes")[0]
    assert plain(model).score(NUMBERS, Y) == 1 > 0.8 > expected
    assert model.rates_.overall("accuracy")[model.plain_index_] == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("estimate_group", [True, False])
def test_a_group_is_estimated_only_if_it_may_be(estimate_group):
    targets = []

    class Watched(GaussianNB):
        def fit(self, X, y):
            targets.append(np.mean(y == Y[X[:, -1].astype(int)]))
            return super().fit(X, y)

    model = ParetoClassifier(PARITY, base=Watched(), estimate_group=estimate_group)
    model.fit(np.c_[NUMBERS, np.arange(ROWS)], Y, GROUPS)
    assert (min(targets) < 1) == estimate_group


@pytest.mark.filterwarnings("ignore:No sensitive_features")
@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_the_base_as_they_are(routing):
    weights = np.where(Y == "yes", 0.09, 0.01) * (np.arange(ROWS) % 7 > 0)
    right = LogisticRegression(tol=1e-8).fit(NUMBERS, Y, weights).predict_proba(NUMBERS)
    with sklearn.config_context(enable_metadata_routing=routing):
        last = LogisticRegression(tol=1e-8)
        base = make_pipeline(last.set_fit_request(sample_weight=True) if routing else last)
        model = ParetoClassifier(base=base).fit(NUMBERS, Y, sample_weight=weights)
    np.testing.assert_allclose(model.predict_proba(NUMBERS), right, atol=1e-5)


def test_the_warnings_name_the_columns_of_the_frame():
    leaky = X.assign(
        paid=np.where(Y == "yes", np.nan, X.x), letter=pd.Categorical(np.where(Y == "no", "a", "b"))
    )
    with pytest.warns(UserWarning) as caught:
        ParetoClassifier(PARITY, base=BOOSTING).fit(leaky, Y, np.r_[7, GROUPS[1:]])
    said = " ".join(str(warning.message) for warning in caught)
    assert "group 7 (1 row)" in said and "columns 'paid', 'letter' alone predicts" in said


@pytest.mark.parametrize(
    "settings, more, message",
    [
        ({"base": LinearRegression()}, {}, "instance of a scikit-learn classifier"),
        ({"base": GaussianNB}, {}, "instance of a scikit-learn classifier"),
        ({"base": "boosting"}, {}, "instance of a scikit-learn classifier"),
        ({"base": KNeighborsClassifier(metric="precomputed")}, {}, "precomputed kernel"),
        ({"base": BASES["fitted already"][0]}, {"y": Y == "no"}, "the labels that it was fitted"),
        ({"estimate_group": "no"}, {}, "True or False"),
        ({"base": KNeighborsClassifier()}, {"sample_weight": 1 + GROUPS}, "no sample_weight"),
        ({"base": GaussianNB()}, {"y": Y[1:]}, "inconsistent numbers"),
    ],
)
def test_bad_input(settings, more, message):
    with pytest.raises(ValueError, match=message):
        ParetoClassifier(**settings).fit(NUMBERS, **{"y": Y, "sensitive_features": GROUPS} | more)


@pytest.mark.filterwarnings(
    "ignore:No sensitive_features", "ignore::sklearn.exceptions.SkipTestWarning"
)
@parametrize_with_checks([ParetoClassifier(base=LogisticRegression(tol=1e-10, max_iter=999))])
def test_scikit_learns_checks(estimator, check):
    if "weight_equivalence" in check.func.__name__ and sklearn.__version__.startswith("1.6."):
        pytest.skip("scikit-learn 1.6 gives a binary classifier's two fits different labels")
    check(estimator)

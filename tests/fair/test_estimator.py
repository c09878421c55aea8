"""ParetoClassifier against scikit-learn's exact fits, fairlearn's metrics and plain NumPy."""

import pickle
from functools import cache, partial

import fairlearn.metrics as fm
import jax
import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy.special import expit
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import accuracy_score, log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from smgjax import fair
from smgjax.fair import ParetoClassifier
from smgjax.fair._rows import encode_groups

ROWS, L2 = 900, 1e-3
RNG = np.random.default_rng(0)
GROUP = np.where(np.arange(ROWS) % 3, "north", "south")
SOUTH = GROUP == "south"
Z = RNG.normal(size=(ROWS, 3)) + np.outer(SOUTH, [1, 0, 0])
POSITIVE = RNG.random(ROWS) < expit(1.5 * Z[:, 0] + np.where(SOUTH, -1, 1) * Z[:, 1] + Z[:, 2])
X = pd.DataFrame(Z * [1, 1e4, 1] + [0, 1e6, 0], columns=["score", "income", "age"])
Y = np.where(POSITIVE, "yes", "no")


@cache
def fitted(criterion="group-loss"):
    return ParetoClassifier(criterion).fit(X, Y, sensitive_features=GROUP)


def exact(weights):
    """The minimiser of a weighted loss. Centring keeps scikit-learn's solver accurate."""
    model = LogisticRegression(solver="newton-cholesky", tol=1e-10)
    model.fit(X - X.mean(), Y, sample_weight=weights / weights.sum() / L2)
    return model.coef_[0], model.intercept_[0] - model.coef_[0] @ X.mean()


def loss(w, b, rows):
    return log_loss(POSITIVE[rows], expit(X.values[rows] @ w + b)) + L2 * w @ w / 2


@pytest.mark.filterwarnings(
    "ignore:No sensitive_features", "ignore::sklearn.exceptions.SkipTestWarning"
)
@parametrize_with_checks([ParetoClassifier()])
def test_scikit_learns_checks(estimator, check):
    if "weight_equivalence" in check.func.__name__ and sklearn.__version__.startswith("1.6."):
        pytest.skip("scikit-learn 1.6 gives a binary classifier's two fits different labels")
    check(estimator)


def test_group_loss_is_the_front_of_exact_weighted_fits():
    model = fitted()
    f, (w, b) = np.asarray(model.front_.f), (model.coef_[0], model.intercept_[0])
    np.testing.assert_allclose(f[model.index_], [loss(w, b, ~SOUTH), loss(w, b, SOUTH)], 1e-5)
    for share in (0, 0.2, 0.5, 0.9, 1):
        best = exact(np.where(SOUTH, share / SOUTH.sum(), (1 - share) / (~SOUTH).sum()))
        truth = np.array([loss(*best, ~SOUTH), loss(*best, SOUTH)]) @ [1 - share, share]
        assert np.min(f @ [1 - share, share]) == pytest.approx(truth, abs=2e-5)


@pytest.mark.parametrize("criterion", ["demographic-parity", "equal-opportunity"])
def test_a_gap_criterion_runs_from_the_pooled_fit_to_no_covariance(criterion):
    front = fitted(criterion).front_
    scores, member = front.x["w"] @ X.values.T + front.x["b"][:, None], SOUTH
    if criterion == "equal-opportunity":
        scores, member = -np.logaddexp(0, -8 * scores[:, POSITIVE]) / 8, SOUTH[POSITIVE]
    squares = np.mean((member - member.mean()) * scores, axis=1) ** 2
    np.testing.assert_allclose(front.f[:, 1], squares, atol=1e-4 * squares.max())
    assert front.f[0, 0] == pytest.approx(loss(*exact(np.ones(ROWS)), slice(None)), abs=1e-6)
    # The last rows are refined models, which close the counted gap and not the covariance.
    assert squares.min() < 1e-4 * squares[0]


def test_metrics_are_fairlearns_and_a_rate_without_rows_is_undefined():
    model, rows = fitted().select("knee"), ~(SOUTH & POSITIVE & (X.age > 0))
    groups = pd.DataFrame({"place": GROUP, "old": X.age > 0})[rows]
    rates = ["true_positive_rate", "false_positive_rate", "selection_rate"]
    theirs = fm.MetricFrame(
        metrics={"accuracy": accuracy_score} | {name: getattr(fm, name) for name in rates},
        y_true=POSITIVE[rows],
        y_pred=model.predict(X[rows]) == "yes",
        sensitive_features=groups,
    ).by_group
    theirs.loc[("south", True), "true_positive_rate"] = np.nan
    ours = model.group_metrics(X[rows], Y[rows], groups)
    assert ours.index.tolist() == theirs.index.tolist()
    np.testing.assert_allclose(ours[theirs.columns], theirs)
    point = model.front_metrics(X[rows], Y[rows], groups).loc[model.index_]
    np.testing.assert_allclose(point[theirs.columns + "_gap"], theirs.max() - theirs.min())
    assert point.accuracy == pytest.approx(model.score(X[rows], Y[rows]))


def test_intervals_on_request():
    from scipy.stats import binomtest

    model = fitted()
    assert not any("_low" in name for name in model.group_metrics(X, Y, GROUP))
    south = model.group_metrics(X, Y, GROUP, intervals=True).loc["south"]
    found = binomtest(np.sum(model.predict(X[SOUTH & POSITIVE]) == "yes"), np.sum(SOUTH & POSITIVE))
    ends = south[["true_positive_rate_low", "true_positive_rate_high"]]
    np.testing.assert_allclose(ends, found.proportion_ci(method="wilson"))
    points = model.front_metrics(X, Y, GROUP, intervals=True)
    odds = fm.equalized_odds_difference(
        POSITIVE, model.predict(X) == "yes", sensitive_features=GROUP
    )
    low, value, high = (points[f"equalized_odds_gap{end}"] for end in ("_low", "", "_high"))
    assert low[model.index_] <= value[model.index_] == pytest.approx(odds)
    assert (value < high).all()


def test_selection_needs_no_refit_and_leaves_the_original():
    model = fitted("demographic-parity")
    before = model.predict(X)
    chosen = X.values @ model.front_.x["w"].T + model.front_.x["b"] > 0
    correct = chosen == POSITIVE[:, None]
    gaps = [abs(a[SOUTH].mean(axis=0) - a[~SOUTH].mean(axis=0)) for a in (chosen, correct)]
    limited = model.select(max_gap=0.1)
    assert gaps[0][limited.index_] <= 0.1 < gaps[0][0]
    assert limited.score(X, Y) == correct.mean(axis=0)[gaps[0] <= 0.1].max()
    assert gaps[1][model.select("accuracy-gap").index_] == pytest.approx(gaps[1].min())
    np.testing.assert_array_equal(model.select(index=7).predict(X) == "yes", chosen[:, 7])
    np.testing.assert_array_equal(model.predict(X), before)
    assert fitted().select("minmax").index_ == fitted().front_.select("minmax").index


def test_a_gap_out_of_reach_names_the_smallest(refinement_alone):
    model = ParetoClassifier().fit(X[1:], Y[1:], GROUP[1:])  # 299 and 600 rows share no rate
    with pytest.raises(ValueError, match=r"smallest reachable is 0\.\d+") as error:
        model.select(max_gap=0)
    assert model.select(max_gap=float(str(error.value).split()[-1][:-1]))


def test_in_a_pipeline_with_routing_and_through_pickle():
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = sklearn.clone(make_pipeline(StandardScaler(), ParetoClassifier()))
        pipeline.fit(X, Y, sensitive_features=pd.Series(GROUP, dtype="category"))
    restored = pickle.loads(pickle.dumps(pipeline))
    np.testing.assert_array_equal(restored.predict(X), pipeline.predict(X))
    assert restored[-1].select("knee").groups_.tolist() == ["north", "south"]
    assert np.mean(restored.predict(X) == fitted().predict(X)) > 0.96  # two fits' knees differ


def test_ctrl_c_stops_the_caller_too_and_leaves_the_front_so_far(monkeypatch):
    solver = partial(fair._training.run, callback=lambda front: True)
    monkeypatch.setattr(fair._training, "run", solver)
    model = ParetoClassifier(max_gap=0)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, Y, GROUP)
    assert model.front_.iterations == 1 and model.score(X, Y) > 0.7


def test_crossed_groups_keep_the_exact_min_max_point():
    from scipy.optimize import minimize

    groups = np.c_[SOUTH, ~SOUTH & (X.age > 0)]
    model = ParetoClassifier(rule="minmax", capacity=30).fit(Z, POSITIVE, sensitive_features=groups)
    assert model.groups_.tolist() == [(False, False), (False, True), (True, False)]

    def slack(v):
        each = np.logaddexp(0, np.where(POSITIVE, -1, 1) * (Z @ v[:3] + v[3]))
        return v[4] - pd.Series(each).groupby(groups @ [2, 1]).mean() - L2 * v[:3] @ v[:3] / 2

    best = minimize(lambda v: v[4], np.ones(5), constraints={"type": "ineq", "fun": slack})
    assert model.front_.f[model.index_].max() == pytest.approx(best.fun, abs=1e-3)


def test_large_data_in_blocks_has_the_closed_form_value_and_gradient():
    rows, labels = RNG.normal(size=(9001, 3)), RNG.random(9001) < 0.3
    problem, w = fair.group_logistic(rows, labels, np.zeros(9001, int)), np.array([1, -2, 0.5])
    x, p = {"w": w, "b": 0.2}, expit(rows @ w + 0.2)
    value, jacobian = jax.jit(lambda p: (p.value(x), p.jacobian(x)))(problem)
    assert value[0] == pytest.approx(log_loss(labels, p) + L2 * w @ w / 2, rel=1e-5)
    np.testing.assert_allclose(jacobian["w"][0], (p - labels) @ rows / 9001 + L2 * w, 1e-4)
    assert jacobian["b"][0] == pytest.approx(np.mean(p - labels), rel=1e-4)


@pytest.mark.parametrize("given", [["b", 1, "b"], {"a": [2, 1, 2]}, np.array([[2], [1], [2]])])
def test_groups_in_any_container(given):
    assert encode_groups(given, 3)[0].tolist() == [1, 0, 1]


def test_an_unpenalised_constant_column_gets_no_weight():
    with pytest.warns(UserWarning, match="No sensitive_features"):
        model = ParetoClassifier(l2=0).fit(np.c_[Z, np.full(ROWS, 0.1)], Y)
    plain = LogisticRegression(tol=1e-8).fit(Z, Y, sample_weight=1e6)
    np.testing.assert_allclose(model.coef_[0], np.r_[plain.coef_[0], 0], rtol=2e-3)


def test_without_groups_it_warns_and_is_the_pooled_fit():
    with pytest.warns(UserWarning, match="No sensitive_features"):
        model = ParetoClassifier().fit(X, Y)
    np.testing.assert_allclose(model.coef_[0], exact(np.ones(ROWS))[0], rtol=2e-3)


@pytest.mark.parametrize(
    ("settings", "y", "groups", "message"),
    [
        ({}, Y, ["a"] * ROWS, "one group only"),
        ({}, Y, np.arange(ROWS), "900 groups"),
        ({}, Y, GROUP[1:], "one entry for each"),
        ({}, Y, [None, *GROUP[1:]], "missing in 1 rows"),
        ({}, [None, *Y[1:]], GROUP, "missing label"),
        ({}, ["a"] * ROWS, GROUP, "one class"),
        ({}, np.arange(ROWS) % 3, GROUP, "3 classes"),
        ({"criterion": "parity"}, Y, GROUP, "demographic-parity"),
        ({"criterion": "equal-opportunity"}, SOUTH, GROUP, "positive rows"),
        ({"max_gap": 5}, Y, GROUP, "give 0.05"),
    ],
)
def test_bad_input(settings, y, groups, message):
    with pytest.raises(ValueError, match=message):
        ParetoClassifier(**settings).fit(X, y, sensitive_features=groups)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(3), "one number for each"),
        (np.r_[-1, np.ones(ROWS - 1)], "is -1.0 at position 0"),
        (np.r_[np.ones(ROWS - 1), np.nan], "is nan at position 899"),
        (SOUTH, "one group only, 'south'"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        ParetoClassifier().fit(X, Y, GROUP, sample_weight=weights)


@pytest.mark.filterwarnings("ignore:No sensitive_features")
def test_routed_weights_are_never_dropped_in_silence():
    weights = np.where(POSITIVE, 9.0, 1.0)
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = StandardScaler(with_std=False).set_fit_request(sample_weight=True)
        pipeline = make_pipeline(scaler, ParetoClassifier())
        with pytest.raises(UnsetMetadataPassedError, match="ParetoClassifier"):
            pipeline.fit(X, Y, sample_weight=weights)
        pipeline[-1].set_fit_request(sample_weight=True)
        pipeline.fit(X, Y, sample_weight=weights)
    w, b = exact(weights)
    np.testing.assert_allclose(pipeline.decision_function(X), X @ w + b, atol=0.01)

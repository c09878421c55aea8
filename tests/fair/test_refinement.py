"""The measured trade-off, against a search of all lines in the plane and against scikit-learn."""

from unittest import mock

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from smgjax import Status
from smgjax.fair import ParetoClassifier, _refinement

pytestmark = pytest.mark.usefixtures("refinement_alone")

ROWS = 1500
CLASSES = {
    "demographic-parity": [[0, 1]],
    "equal-opportunity": [[1]],
    "equalized-odds": [[0], [1]],
}


def draw(seed, groups, sharpness=2.0):
    """Groups that differ in mean and in spread, so that no covariance tells their gap."""
    rng = np.random.default_rng(seed)
    codes = rng.integers(groups, size=ROWS)
    spread, mean = rng.uniform(0.4, 1.6, (groups, 2)), rng.normal(0, 0.6, (groups, 2))
    X = rng.normal(size=(ROWS, 2)) * spread[codes] + mean[codes]
    return X, sharpness * X @ [1, 0.5] - 1 + rng.logistic(size=ROWS) > 0, codes


def measured(selected, y, codes, criterion):
    """The accuracy and the gap of each row of `selected`."""
    gaps = []
    for classes in CLASSES[criterion]:
        cells = [np.isin(y, classes) & (codes == g) for g in np.unique(codes)]
        gaps.append(np.ptp([selected[:, own].mean(axis=1) for own in cells], axis=0))
    return np.mean(selected == y, axis=1).round(9), np.max(gaps, axis=0).round(9)


def front(model, X):
    return model.front_.x["w"] @ X.T + model.front_.x["b"][:, None] > 0


def all_lines(X):
    angles = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    scores = np.c_[np.cos(angles), np.sin(angles)] @ X.T
    cuts = np.quantile(scores, np.linspace(0, 1, 60), axis=1)
    return (scores > cuts[..., None]).reshape(-1, len(X))


def plain_model(X, y, l2):
    """Row weights set the penalty, since scikit-learn's option for it differs between versions."""
    return LogisticRegression(tol=1e-10).fit(X, y, sample_weight=1 / (l2 * len(y)))


def shortfalls(X, y, codes, criterion):
    """How far the accuracy is below the best line's, at shares of the plain model's gap."""
    model = ParetoClassifier(criterion)
    model._fit(X, y, codes)
    ours, lines = (measured(own, y, codes, criterion) for own in (front(model, X), all_lines(X)))
    limits = ours[1][model.plain_index_] * np.array([[0.25], [0.5], [0.75], [1]])
    one_answer = max(y.mean(), 1 - y.mean())
    best = [np.where(gap <= limits, acc, one_answer).max(axis=1) for acc, gap in (lines, ours)]
    return best[0] - best[1]


@pytest.mark.parametrize(
    "criterion, groups",
    [("demographic-parity", 2), ("demographic-parity", 5), ("equalized-odds", 2)],
)
def test_the_curve_is_near_that_of_the_best_lines(criterion, groups):
    lost = [shortfalls(*draw(seed, groups), criterion) for seed in range(4)]
    assert np.mean(lost) < 0.01 and np.max(lost) < 0.05


def test_it_leaves_a_plain_model_that_is_the_least_fair_there_is():
    rng = np.random.default_rng(0)
    codes = rng.integers(2, size=ROWS)
    X = rng.normal(size=(ROWS, 2)) + np.outer(codes - 0.5, [1, 0])
    assert shortfalls(X, X[:, 0] > 0, codes, "demographic-parity").max() < 0.04


def test_a_sample_of_many_rows_closes_the_gap_of_all(monkeypatch):
    monkeypatch.setattr(_refinement, "MAX_ROWS", ROWS // 2)
    assert shortfalls(*draw(0, 2), "demographic-parity").mean() < 0.015


@pytest.mark.parametrize("criterion, groups", [("demographic-parity", 5), ("equalized-odds", 2)])
def test_nothing_beats_the_default_on_both_accuracy_and_gap(criterion, groups):
    for seed in range(10, 16):
        X, y, codes = draw(seed, groups, sharpness=(0.3, 2, 20)[seed % 3])
        model = ParetoClassifier(criterion)
        model._fit(X, y, codes)
        plain = plain_model(X, y, model.l2)
        np.testing.assert_allclose(
            model.select(index=model.plain_index_).coef_, plain.coef_, atol=5e-3
        )
        accuracy, gap = measured(front(model, X), y, codes, criterion)
        as_good = (accuracy >= accuracy[model.index_]) & (gap <= gap[model.index_])
        assert gap[model.index_] <= gap[model.plain_index_]
        assert np.ptp(accuracy[as_good]) == np.ptp(gap[as_good]) == 0


def test_a_weight_counts_as_so_many_rows():
    X, y, codes = draw(0, 2)
    weights = np.random.default_rng(0).integers(3, size=ROWS) * (1 + 2 * (X[:, 1] > 0))
    model = ParetoClassifier("demographic-parity", max_gap=0.02).fit(X, y, codes, 7 * weights)
    X2, y2, codes2 = (np.repeat(a, weights, axis=0) for a in (X, y, codes))
    plain = plain_model(X2, y2, model.l2)
    np.testing.assert_allclose(model.select(index=model.plain_index_).coef_, plain.coef_, 2e-3)
    accuracy, gap = measured(front(model, X2), y2, codes2, "demographic-parity")
    table = model.front_metrics(X, y, codes, sample_weight=weights)
    np.testing.assert_allclose(
        table[["accuracy", "selection_rate_gap"]].T, [accuracy, gap], 0, 1e-8
    )
    lines = measured(all_lines(X2), y2, codes2, "demographic-parity")
    assert gap[model.index_] <= 0.02
    assert accuracy[model.index_] > lines[0][lines[1] <= 0.02].max() - 0.02


def test_ctrl_c_in_the_refinement_leaves_the_front_so_far(monkeypatch):
    monkeypatch.setattr(_refinement, "refine", mock.Mock(side_effect=KeyboardInterrupt))
    model, (X, y, codes) = ParetoClassifier("demographic-parity"), draw(0, 2)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y, codes)
    assert model.front_.status == Status.INTERRUPTED and model.score(X, y) > 0.75


def test_fit_warns_by_name_and_with_a_remedy():
    X, y, codes = draw(0, 2)
    with pytest.warns(UserWarning) as caught:
        ParetoClassifier("demographic-parity").fit(np.c_[X[:, 0], y], y, np.r_[[7] * 4, codes[4:]])
    said = " ".join(str(warning.message) for warning in caught)
    assert "group 7 (4 rows)" in said and "Merge such groups" in said
    assert "column '1' alone predicts it for 100.0%" in said and "Drop from X" in said
    assert {warning.filename for warning in caught} == {__file__}

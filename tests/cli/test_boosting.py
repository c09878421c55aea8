"""`smgjax fair --model boosting` and its stored trees, against scikit-learn's own."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import run
from scipy.special import expit, logit
from sklearn.ensemble import HistGradientBoostingClassifier

from smgjax.fair import _scores, _trees
from smgjax.fair._rows import Examples

pytestmark = pytest.mark.usefixtures("refinement_alone", "one_thread")


def people(rows, seed):
    """No line predicts the label, and a missing pay says much about it."""
    rng = np.random.default_rng(seed)
    x, south, unknown = rng.normal(size=rows).round(2), *(rng.random((2, rows)) < [[0.5], [0.2]])
    y = 4 * np.abs(x) - 5 + 3 * south + 3 * unknown + rng.logistic(size=rows) > 0
    team = np.where(rng.random(rows) < np.where(south, 0.8, 0.1), "b", "a")
    pay, town = np.where(unknown, np.nan, rng.integers(9, size=rows)), np.where(south, "s", "n")
    return pd.DataFrame({"x": x, "pay": pay, "town": town, "team": team, "y": y * 1})


TRAIN, TEST = people(1000, 0), people(500, 1)


@pytest.fixture
def fit(tmp_path):
    TRAIN.to_csv(tmp_path / "train.csv", index=False)
    TEST.to_csv(tmp_path / "test.csv", index=False)
    TEST[["town", "pay", "x"]].to_parquet(tmp_path / "new")
    argv = ["--label", "y", "--group", "team", "--test", tmp_path / "test.csv", "--out", tmp_path]
    argv += ["--model", "boosting", "--criterion", "demographic-parity", "--max-gap", 0.03]
    return lambda *options: run("fair", tmp_path / "train.csv", *argv, *options)


def predict(*argv):
    status, out, err = run("predict", *argv)
    assert status == 0, err
    return pd.read_csv(io.StringIO(out))


@pytest.mark.parametrize("options", [[], ["--no-group-estimate"]])
def test_the_stored_trees_predict_what_was_reported(fit, tmp_path, options):
    status, out, _ = fit(*options)
    page, front = (tmp_path / "report.html").read_text(), pd.read_csv(tmp_path / "front.csv")
    for text in (" ".join(out.split()), page):
        assert status == 0 and "Beside plain boosting" in text and "logistic" not in text
        assert ("An estimate of the group is an input" in text) == (not options)
    assert ("w[chance of team = b]" in front) == (not options) != ("w[town=s]" in front)

    def matrix(rows):
        numbers = (rows[["x", "pay"]] - [TRAIN.x.mean(), 0]) / [TRAIN.x.std(ddof=0), 1]
        return np.c_[numbers, pd.get_dummies(rows.town)]

    base = HistGradientBoostingClassifier().fit(matrix(TRAIN), TRAIN.y)
    plain = predict(tmp_path, tmp_path / "new", "--point", front.plain.argmax())
    assert np.mean(plain.prediction == base.predict(matrix(TEST))) > 0.99
    chosen, own = predict(tmp_path, tmp_path / "new").prediction, front.loc[front.selected.argmax()]
    assert np.mean(chosen == TEST.y) == pytest.approx(own.held_out_accuracy)
    assert np.ptp(chosen.groupby(TEST.team).mean()) == pytest.approx(
        own.held_out_selection_rate_gap
    )
    assert own.held_out_accuracy > 0.7 and own.held_out_selection_rate_gap < 0.1


def test_a_column_that_is_empty_outside_one_fold(fit, tmp_path):
    rows = Examples(None, TRAIN.y.to_numpy() > 0, (TRAIN.team == "b").to_numpy(int), None)
    known = np.flatnonzero(_scores._folds(rows, seed=0) == 0)[:2]
    TRAIN.assign(pay=pd.Series([1, 2], known)).to_csv(tmp_path / "train.csv", index=False)
    status, out, _ = fit()
    assert status == 0 and "'pay' (998, with 1.5)" in out


def test_trees_that_cannot_be_copied_are_not_saved(fit, tmp_path, monkeypatch):
    copy = _trees._trees
    monkeypatch.setattr(_trees, "_trees", lambda model: copy(model)._replace(baseline=9))
    status, _, err = fit()
    assert status == 1 and "cannot copy the trees" in err and not (tmp_path / "model.npz").exists()


def test_a_copy_of_the_trees_agrees_on_rows_of_any_kind():
    rng = np.random.default_rng(0)
    X, new = rng.integers(20, size=(500, 3)) / 2, rng.integers(-4, 50, size=(900, 3)) / 4
    X[rng.random(X.shape) < [0.3, 0.1, 0]] = new[rng.random(new.shape) < 0.2] = np.nan
    y = np.isnan(X[:, 0]) ^ (X[:, 2] + rng.normal(size=500) > 5)
    model = HistGradientBoostingClassifier(max_iter=20).fit(X, y)
    np.testing.assert_allclose(_trees._trees(model).log_odds(new), model.decision_function(new))


def test_format_3_opens_and_predicts(tmp_path):
    """The label's log-odds are 0.5, −1 more up to a wait of 2 days, which is stored in seconds, and
    2 more beyond or if it is missing. The group's are 1 for the declared region NA, and else −1.
    The weights are 1, 2 and 3, and the intercept −1."""
    waits = pd.to_timedelta([1, 3, None], "D")
    pd.DataFrame({"wait": waits, "region": ["NA", "na", None]}).to_parquet(tmp_path / "new")
    found = predict(Path(__file__).parents[1] / "formats/model-3.npz", tmp_path / "new")
    label, chance = np.array([-0.5, 2.5, 2.5]), expit([1, -1, -1])
    np.testing.assert_allclose(logit(found.probability), label + (2 + 3 * label) * chance - 1)

"""`smgjax fair FILE`, `smgjax predict` and the report, on one shared run."""

import io
import os
import shlex
import shutil
import tomllib
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
from commands import contents, run

import smgjax
from smgjax._host import storage
from smgjax.fair import _model, _training

MARKUP = "</script><b id=bold>$a^$"  # as mathtext it does not parse
YES, NO = "=yes", "-1"
STORED = Path(__file__).parents[1] / "formats/model-1.npz"


def people(rows, seed):
    rng = np.random.default_rng(seed)
    x, town = rng.normal(50, 10, rows).round(2), rng.choice(["north", "south"], rows)
    second = rng.random(rows) < 0.4
    score = (x - 50) / 5 + np.where(second, 1, -1) * (town == "north") + rng.logistic(size=rows)
    group, label = np.where(second, "plain", MARKUP), np.where(score > 0, YES, NO)
    return pd.DataFrame({"x": x, "town": town, "@team": group, "y": label})


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """A run, and every point's scores on the held-out rows, computed here from front.csv."""
    home = tmp_path_factory.mktemp("fair")
    train, test = people(300, 0), people(80, 1)
    test.loc[test["@team"] == "plain", "y"] = NO  # so its true-positive rate is undefined
    train.to_csv(home / "$a^$.csv", index=False)
    test.to_csv(home / "test.csv", index=False)
    folder = home / "it's $HOME; out"
    argv = ["fair", home / "$a^$.csv", "--label", "Y", "--group", "@team", "--out", folder]
    argv += ["--test", home / "test.csv", "--max-gap", 1]
    status, out, err = run(*argv)
    assert status == 0 and "Accuracy falls" in err
    front = pd.read_csv(folder / "front.csv")

    def scores(rows):
        X = [(rows.x - train.x.mean()) / train.x.std(ddof=0), *pd.get_dummies(rows.town).T.values]
        w = front[["w[x]", "w[town=north]", "w[town=south]"]].to_numpy()
        return w @ np.array(X, float) + front[["b"]].to_numpy()

    accuracy = ((scores(train) > 0) == (train.y == YES).to_numpy()).mean(axis=1)
    return SimpleNamespace(
        argv=argv, out=out, folder=folder, front=front, test=test, scores=scores(test),
        training_accuracy=accuracy, point=front.selected.argmax(),
    )  # fmt: skip


@pytest.fixture
def no_solver(fitted, monkeypatch):
    """Later runs reuse the front."""
    front = smgjax.Front.load(fitted.folder / "front.npz")
    monkeypatch.setattr(
        _training, "train", lambda *_, **__: (front, int(fitted.front.plain.argmax()))
    )


def test_figures_and_files(fitted):
    front, test = fitted.front, fitted.test
    names = ["front.csv", "front.npz", "front.png", "model.npz", "report.html"]
    assert sorted(contents(fitted.folder)) == names
    assert matplotlib.image.imread(fitted.folder / "front.png").std() > 0
    np.testing.assert_allclose(front.training_accuracy, fitted.training_accuracy)
    assert fitted.training_accuracy[fitted.point] == fitted.training_accuracy.max()
    correct = (fitted.scores > 0) == (test.y == YES).to_numpy()
    np.testing.assert_allclose(front.held_out_accuracy, correct.mean(axis=1))
    own = correct[:, test["@team"] == "plain"].mean(axis=1)
    np.testing.assert_allclose(front["held_out_accuracy[@team = plain]"], own)
    assert set(front["held_out_true_positive_rate[@team = plain]"]) == {"undefined"}
    printed = [line for line in fitted.out.splitlines() if line.startswith("@team = plain")]
    assert printed[1].split()[5:7] == [f"{own[fitted.point]:.1%}", "undefined"]


@pytest.mark.parametrize(
    "columns, header, options",
    [
        (["town", "x"], True, []),
        (["y", "x", "@team", "town"], True, ["--point", 0]),
        (["x", "town", "@team", "y"], False, []),
        (["x", "town", "@team"], False, []),
        (["x", "town"], False, []),
        (["town", "x"], False, ["--names", "Town,X"]),
    ],
)
def test_predict(fitted, tmp_path, columns, header, options):
    fitted.test[columns].to_csv(tmp_path / "new.csv", index=False, header=header)
    status, out, err = run("predict", fitted.folder, tmp_path / "new.csv", *options)
    assert status == 0 and ("no header" in err) == (not header and not options)
    result = pd.read_csv(io.StringIO(out))
    scores = fitted.scores[0 if "--point" in options else fitted.point]
    np.testing.assert_allclose(result.probability, 1 / (1 + np.exp(-scores)))
    assert result.prediction.tolist() == np.where(scores > 0, "'" + YES, NO).tolist()


def test_the_stored_format_opens_and_predicts(tmp_path):
    """Its inputs are (age − 40) / 10, with 30 for a missing age, and town = north or south."""
    new, result = tmp_path / "new.csv", tmp_path / "result.csv"
    new.write_text("@id,Town,age\n+a,NORTH,50\n-b,east,60\n-5,south,?\n")
    status, _, err = run("predict", STORED, new, "--keep", "@id", "--out", result)
    assert status == 0 and "'east'" in err
    table = pd.read_csv(result).to_dict("list")
    scores = np.array([2 + 1 - 0.5, 4 - 0.5, -2 - 1 - 0.5])  # w = (2, 1, −1), b = −0.5
    np.testing.assert_allclose(table.pop("probability"), 1 / (1 + np.exp(-scores)))
    ids, classes = ["'+a", "'-b", "-5"], ["yes", "yes", "no"]
    assert table == {"'@id": ids, "line": [2, 3, 4], "prediction": classes}


@pytest.mark.parametrize(
    "argv, status, cause",
    [
        (["predict", STORED, "new.csv", "--point", 2], 1, "choose from 0 to 1"),
        (["predict", STORED, "new.csv", "--out", "new.csv"], 1, "would be overwritten"),
        (["predict", STORED, "front.csv"], 1, "no column 'town'; did you mean 'towns'"),
        (["predict", ".", "new.csv"], 1, "there is no model.npz"),
        (["predict", "later.npz", "new.csv"], 1, "upgrade smgjax"),
        (["fair", "new.csv"], 1, "needs --label"),
        (["fair", "lost.csv", "--label", "a", "--group", "b"], 1, "no file or data set"),
        (["fair", "front.csv", "--label", "a", "--group", "b", "--out", "."], 1, "overwritten"),
        (["fair", "heart", "--criterion", "equal-opportunity"], 1, "--criterion needs a FILE"),
        (["fair", "--max-gap", 0], 1, "--max-gap needs a FILE"),
        (["fair", "new.csv", "--max-gap", 5], 2, "fraction from 0 to 1"),
    ],
)
def test_refusals(tmp_path, monkeypatch, argv, status, cause):
    monkeypatch.chdir(tmp_path)
    Path("new.csv").write_text("age,town\n1,north\n")
    Path("front.csv").write_text("age,towns\n1,north\n")
    storage.save("later.npz", "smgjax model", _model._VERSION + 1, {})
    code, out, err = run(*argv)
    assert (code, out, err.count("\n")) == (status, "", 1) and cause in err


def test_a_failed_run_keeps_earlier_results(fitted, no_solver, monkeypatch):
    earlier = contents(fitted.folder)
    monkeypatch.setattr(_model.Model, "save", mock.Mock(side_effect=OSError("disk full")))
    status, _, err = run(*fitted.argv, "--select", "minmax")
    assert status == 1 and err.endswith("\nsmgjax: error: disk full\n")
    assert contents(fitted.folder) == earlier


def test_select_and_criterion_reach_the_estimator(fitted, no_solver, tmp_path):
    options = "--criterion", "demographic-parity", "--select", "accuracy-gap", "--out", tmp_path
    assert run(*fitted.argv, *options)[0] == 0
    front = pd.read_csv(tmp_path / "front.csv")
    gap = np.ptp(front.filter(like="training_accuracy[").to_numpy(), axis=1)
    assert gap[_model.load(tmp_path).selected] == gap.min()
    assert "training_selection_rate_gap" in front


def test_the_template_is_package_data():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
    assert "_cli/report.html" in project["tool"]["setuptools"]["package-data"]["smgjax"]


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        yield browser.new_page(offline=True)
        browser.close()


@pytest.mark.slow
def test_the_report_in_a_browser(fitted, page):
    requests, errors, address = [], [], (fitted.folder / "report.html").as_uri()
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: errors.append(message.text))
    page.goto(address)

    def check(point):
        command = ["smgjax", "predict", str(fitted.folder), "new-rows.csv", "--point", str(point)]
        assert shlex.split(page.inner_text("#command")) == command
        own = (fitted.test["@team"] == "plain").to_numpy()
        chosen = fitted.scores[point, own] > 0
        cells = page.locator("#groups tr").last.locator("td").all_inner_texts()
        _, rows, _, accuracy, true, *rest = (cell.splitlines()[0] for cell in cells)
        assert (int(rows), true) == (own.sum(), "undefined")
        shown = [float(cell.rstrip("%")) / 100 for cell in (accuracy, *rest)]
        np.testing.assert_allclose(shown, [1 - chosen.mean(), *[chosen.mean()] * 2], atol=6e-4)

    check(fitted.point)
    assert page.locator("h2").all_inner_texts()[:2] == ["Verdict", "Warnings"]
    assert " ".join(page.inner_text("#verdict").split()) in " ".join(fitted.out.split())
    assert "Accuracy falls" in page.inner_text("#warnings") and page.is_hidden("#clean")
    assert [page.locator(f"#chart {mark}").count() for mark in (".plain", "rect")] == [2, 2]
    assert page.locator("circle.best.part0").count() == fitted.front.undominated.sum()
    by_team = fitted.test.assign(chosen=fitted.scores[fitted.point] > 0).groupby("@team")
    base, rates = by_team.y.agg(lambda y: np.mean(y == YES)), by_team.chosen.mean()
    _, shown_base, _, ratio, _ = (
        page.locator("#ratios tbody tr").first.locator("td").all_inner_texts()
    )
    assert (shown_base, ratio) == (f"{base[MARKUP]:.1%}", f"{rates[MARKUP] / rates.max():.2f}")
    largest = page.locator("#weights tbody tr").first.locator("th, td").all_inner_texts()
    assert largest[:2] == ["x", f"{fitted.front['w[x]'][fitted.point]:+.3f}"]
    page.keyboard.press("Tab")
    for key, point in [("Home", 0), ("ArrowRight", 1), ("End", len(fitted.front) - 1)]:
        page.keyboard.press(key)
        check(point)
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    check(fitted.point)
    page.locator("#chart .plain").first.click(force=True)
    clicked = int(page.inner_text("#number"))
    assert (
        fitted.training_accuracy[clicked] == fitted.training_accuracy[fitted.front.plain.argmax()]
    )
    check(clicked)
    assert page.locator("#groups tbody th").first.inner_text() == f"@team = {MARKUP}"
    assert page.locator("#bold").count() == 0
    assert (len(requests), errors) == (1, [])

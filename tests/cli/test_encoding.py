"""From the options of `smgjax fair FILE` to encoded rows, with no fit."""

import numpy as np
import pandas as pd
import pytest
from commands import ADULT, prepare

from smgjax._tables.encoding import input_names

N = 100


@pytest.fixture
def save(tmp_path):
    def save(name="train.csv", rows=N, **columns):
        i = np.arange(rows)
        base = {"x": i * 37 % 50, "sex": np.where(i % 2, "m", "f"), "y": (i % 5 == 0) * 1}
        pd.DataFrame(base | columns).to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return save


@pytest.fixture
def load(save):
    def load(*options, **columns):
        group = [] if "--group" in options else ["--group", "sex"]
        return prepare(save(**columns), "--label", "y", *group, *options)

    return load


def test_encoding_is_learnt_from_the_training_rows_alone(save, load):
    test = save("test.csv", 3, x=[1000, "NA", 2], c=["B.", "new", "?"], sex=["M", "x", "f"])
    data = load("--test", test, rows=4, x=[1, 2, "?", 9], c=["a", " b", "B", ""])
    mean, scale = 3.5, np.std([1, 2, 2, 9])
    assert input_names(data.columns) == ["x", "c=(missing)", "c=a", "c=b"]
    held = data.rows["held-out"]
    scaled = (np.array([1000, 2, 2]) - mean) / scale
    np.testing.assert_allclose(held.X.toarray(), np.c_[scaled, [[0, 0, 1], [0, 0, 0], [1, 0, 0]]])
    assert [data.groups[code] for code in held.codes] == ["sex = m", "sex = x", "sex = f"]
    for said in ("'x' (1, with 2)", "'new' (1 row(s), first on line 3)", "not met in training"):
        assert said in " ".join(data.notes)


def test_the_hold_out_is_stratified_seeded_and_not_used_for_scaling(load):
    data = load()
    training, held = data.rows.values()
    assert np.bincount(2 * held.codes + held.positive).tolist() == [8, 2, 8, 2]
    x = training.X.toarray()
    np.testing.assert_allclose([len(x), x.mean(), x.std()], [80, 0, 1], atol=1e-12)
    assert data.columns == load().columns != load("--seed", 1).columns
    assert list(load("--holdout", 0).rows) == ["training"]


@pytest.mark.parametrize(
    "values, options, width, note",
    [
        (["unknown", *(np.arange(N - 1) / 7)], [], 1, "'unknown' (1 row(s), first on line 2)"),
        (["none"] * 60 + list(range(0, 400, 10)), [], 1, "'none' (60 row(s)"),
        (["1", "2", "3+", "3+"] * 25, [], 1, "took the number alone for '3+'"),
        (["1", "2", "many", "many"] * 25, [], 3, "mixes numbers with 'many'"),
        (["1", "2", "many", "many"] * 25, ["--numeric", "c"], 1, "took as missing 'many'"),
        ([f"u{i}" for i in range(N)], [], 0, "identifier"),
        ([f"u{i}" for i in range(N)], ["--categorical", "c"], N, ""),
        (range(N), [], 0, "number the rows"),
        (range(N), ["--numeric", "c"], 1, ""),
        (["2024-01-02", "2024-03-04"] * 50, [], 0, "dates"),
        ([7] * N, [], 0, "one value only"),
        (["?"] * N, [], 0, "no values"),
        (["a", "b"] * 50, ["--drop", "C"], 0, "--drop"),
    ],
)
def test_what_becomes_of_a_column(load, values, options, width, note):
    data = load("--holdout", 0, *options, c=values)
    assert data.rows["training"].X.shape == (N, 1 + width)
    assert note in " ".join(data.notes)


def test_rare_categories_are_pooled(load):
    data = load("--holdout", 0, rows=3000, c=[f"c{i % 1000}" for i in range(3000)])
    assert data.rows["training"].X.shape[1] == 201
    assert "1000 categories" in " ".join(data.notes)


def test_groups_are_crossed_and_are_inputs_only_on_request(load):
    band = [10, 10, 9, 9] * 25
    for options in (["--group", "sex,band"], ["--group", "sex", "--group", "BAND"]):
        data = load(*options, band=band)
        assert data.groups == [f"sex = {s}, band = {b}" for s in "fm" for b in (9, 10)]
        assert input_names(data.columns) == ["x"]
    assert input_names(load("--group-as-input").columns) == ["x", "sex=f", "sex=m"]


def test_a_repeated_label_column_is_no_input(save):
    data = prepare(save(Y=(np.arange(N) % 5 == 0) * 1), "--label", "y (1)", "--group", "sex")
    assert input_names(data.columns) == ["x"]


def test_positive_and_skipped_rows(load):
    options = "--holdout", 0, "--positive", "B", "--skip-missing"
    data = load(*options, y=["a", "b", "c", "?"] * 25)
    assert data.rows["training"].positive.tolist() == [False, True, False] * 25
    assert data.label.classes == ["not b", "b"]
    assert load(y=[10, 9] * 50).label.classes == ["9", "10"]


@pytest.mark.parametrize(
    "text, positive",
    [
        (">=10", [0, 1, 1, 0]),
        (">10", [0, 0, 1, 0]),
        ("< 9,75", [1, 0, 0, 1]),
        ("≥2", [1, 1, 1, 0]),
        ("≤2", [0, 0, 0, 1]),
    ],
)
def test_a_threshold_makes_two_classes(load, text, positive):
    data = load("--holdout", 0, "--positive", text, y=["9.5", "10", "15+", "<2"] * 25)
    assert data.rows["training"].positive.tolist() == positive * 25


def test_a_value_that_looks_like_a_threshold_is_a_value(load):
    assert load("--positive", ">50", y=["<=50", ">50"] * 50).label.classes == ["<=50", ">50"]


def test_bands_and_merged_groups_hold_for_the_test_file_too(save, load):
    test = save("test.csv", 4, age=["<25", 25, 45, "90+"])
    options = "--group", "age", "--bands", "25,45,90", "--test", test
    data = load(*options, age=[20, 30, 50, 60] * 25)
    assert data.groups == ["age < 25", "25 <= age < 45", "45 <= age < 90", "age >= 90"]
    assert data.rows["held-out"].codes.tolist() == [0, 1, 2, 3]
    teams = ["a"] * 50 + ["b"] * 40 + ["c"] * 6 + ["d"] * 4
    options = "--test", save("test.csv", 4, sex=["d", "b", "new", "a"])
    data = load(*options, "--merge-below", 10, sex=teams)
    assert data.groups == ["sex = a", "sex = b", "sex = c or sex = d"]
    assert data.rows["held-out"].codes.tolist() == [2, 1, 2, 0]
    data = load(*options, "--omit-below", 10, sex=teams)
    assert [rows.codes.tolist() for rows in data.rows.values()] == [[0] * 50 + [1] * 40, [1, 0]]


def test_a_weight_is_no_input_and_rows_without_any_are_left_out(load):
    data = load("--holdout", 0, "--weight", "w", w=[0, 10, 30, 20] * 25)
    np.testing.assert_allclose(data.rows["training"].weights, [0.5, 1.5, 1] * 25)
    assert input_names(data.columns) == ["x"]


@pytest.mark.parametrize(
    "options, columns, cause",
    [
        ([], {"sex": "f"}, "one group only, 'sex = f'"),
        ([], {"y": "no"}, "one class only, 'no'"),
        ([], {"y": list("abcd") * 25}, "4 classes.*--positive"),
        (["--positive", "yes"], {}, "'yes' is not a value of 'y', which has '0', '1'"),
        ([], {"y": [0, 1, 1, ""] * 25}, "'y' is missing in 25 .* line 5.*--skip-missing"),
        ([], {"sex": ["f", "NA", "m", "m"] * 25}, "'sex' is missing in 25 .* line 3 .'NA'"),
        (["--group", "sez"], {}, "no column 'sez'; did you mean 'sex'"),
        (["--group", "y"], {}, "other than the label"),
        ([], {"sex": range(N)}, "100 groups; the limit is 64"),
        (["--drop", "x"], {}, "no column left"),
        (["--positive", ">5"], {}, "one class only: 'y' runs from 0 to 1"),
        (["--positive", ">5"], {"y": [1, 9, 3, "ill"] * 25}, "needs numbers in 'y'.*'ill'"),
        (["--bands", "70"], {"sex": [1, 2, 3, "65+"] * 25}, r"cuts through '65\+'"),
        (["--positive", ">5"], {"y": [1, 9, 3, "≥5"] * 25}, "cuts through '≥5'"),
        (["--bands", "5"], {}, "--bands needs numbers in 'sex'"),
        (["--bands", "x=5"], {}, "'x' is not one"),
        (["--omit-below", 51], {}, "fewer than two groups"),
        (["--columns", "x,y"], {}, "--columns names 'y'"),
        (["--weight", "w"], {"w": [1, -1] * 50}, "cannot be negative.*line 3"),
        (["--weight", "w"], {"w": [1, "?"] * 50}, "'w' is missing in 50"),
        (["--categorical", "c"], {"rows": 7000, "c": range(7000)}, "5601 inputs.*5000.*'c'"),
    ],
)
def test_refusals(load, options, columns, cause):
    with pytest.raises(ValueError, match=cause):
        load(*options, **columns)


@pytest.mark.parametrize(
    "columns, cause", [({"y": "yes"}, "'y' is 'yes'.*never"), ({"x": "a"}, "'x' held numbers")]
)
def test_a_test_file_that_does_not_fit(save, load, columns, cause):
    with pytest.raises(ValueError, match=f"test.csv: .*{cause}"):
        load("--test", save("test.csv", **columns))


def test_adult_as_published(shared):
    files = shared / "data/tables/adult.data", "--test", shared / "data/tables/adult.test"
    data = prepare(*files, "--names", ADULT, "--label", "income", "--group", "sex")
    counts = [(r.X.shape, r.positive.sum(), r.codes.sum()) for r in data.rows.values()]
    assert counts == [((32561, 106), 7841, 21790), ((16281, 106), 3846, 10860)]


@pytest.mark.parametrize(
    "file, label, group, shape, positives",
    [
        ("tables/german.data", 21, 9, (1000, 57), 300),
        ("tables/bank.csv", "y", "marital", (4521, 48), 521),
        ("libsvm/heart_scale", "label", 2, (270, 12), 120),
    ],
)
def test_other_public_files(shared, file, label, group, shape, positives):
    data = prepare(shared / "data" / file, "--label", label, "--group", group, "--holdout", 0)
    assert (data.rows["training"].X.shape, data.rows["training"].positive.sum()) == (
        shape,
        positives,
    )

"""Codes that differ in their zeros, and numbers in different units, in training and new rows."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import prepare, run
from scipy.special import logit

from smgjax._tables import encoding
from smgjax._tables.encoding import OneHot
from smgjax.fair import _model

FORMATS = Path(__file__).parents[1] / "formats"
N, ROLES = 60, ["--label", "y", "--group", "g"]


@pytest.fixture
def save(tmp_path):
    """A file in which each column repeats these cells."""

    def save(name="rows.csv", rows=N, **columns):
        columns = {"c": range(7), "x": range(11), "g": "ab", "y": "00111"} | columns
        frame = pd.DataFrame({n: np.resize(list(cells), rows) for n, cells in columns.items()})
        writers = {"csv": frame.to_csv, "parquet": frame.to_parquet, "xlsx": frame.to_excel}
        if name.endswith("dta"):
            frame.to_stata(tmp_path / name, write_index=False)
        else:
            writers[name.split(".")[1]](tmp_path / name, index=False)
        return tmp_path / name

    return save


@pytest.fixture
def new_rows(save, tmp_path):
    """The inputs that a saved model gives these cells of its first column, and its notes."""

    def new_rows(data, cells, name="new.csv"):
        w = np.zeros((1, 1))
        fields = data.header, "y", ["g"], ["0", "1"], "group-loss", data.columns[:1], w, w[0], 0
        _model.Model(*fields, declared=data.declared).save(tmp_path / "model.npz")
        model, notes = _model.load(tmp_path), []
        table = model.read(save(name, len(cells), c=cells))
        return encoding.encode(table, model.columns, notes).toarray(), " ".join(notes)

    return new_rows


@pytest.mark.parametrize("kind", ["csv", "parquet", "xlsx", "dta"])
def test_groups_labels_and_categories_keep_their_zeros(save, kind):
    codes, sections = ["007", "250.1", "250.10", "7"], ["1.1", "1.10", "1.2"]
    file = save(f"rows.{kind}", c=codes, g=sections, y=["01", "1", "1", "01", "1"])
    data = prepare(file, *ROLES, "--holdout", 0, "--categorical", "c", "--positive", "01")
    rows = data.rows["training"]
    assert data.groups == [f"g = {section}" for section in sections]
    assert data.columns[0] == OneHot("c", codes)
    assert rows.codes.tolist() == [0, 1, 2] * 20
    assert rows.positive.tolist() == [True, False, False, True, False] * 12
    np.testing.assert_array_equal(rows.X.toarray()[:, :4], np.tile(np.eye(4), (15, 1)))
    assert "in 'g', kept '1.1', '1.10' apart" in " ".join(data.notes)


def test_the_labels_of_stata_are_codes(tmp_path):
    frame = pd.DataFrame({"x": np.arange(N) % 7, "g": [1, 2] * 30, "y": [0, 0, 1] * 20})
    frame.to_stata(tmp_path / "a", write_index=False, value_labels={"g": {1: "1.1", 2: "1.10"}})
    assert prepare(tmp_path / "a", *ROLES).groups == ["g = 1.1", "g = 1.10"]


@pytest.mark.parametrize("kind, groups", [("string", 3), ("{1.1,1.10,2}", 3), ("real", 2)])
def test_only_the_numbers_of_arff_are_no_codes(save, kind, groups):
    file = save(g=["1.1", "1.10", "2"])
    kinds = {"c": "real", "x": "real", "g": kind, "y": "{0,1}"}
    top = "".join(f"@attribute {name} {own}\n" for name, own in kinds.items())
    file.write_text(f"@relation r\n{top}@data\n" + file.read_text().partition("\n")[2])
    assert len(prepare(file, *ROLES).groups) == groups


def test_crossed_groups_and_the_test_file(save):
    test = save("test.csv", 3, g=["1.10", "1.1", "1.100"], c=["7.0", "7", "8"], y=["1.0", "0.0"])
    file = save(g=["1.1", "1.10", "1.10"], c=["007", "008"])
    data = prepare(file, *ROLES, "--group", "c", "--test", test)
    assert len(data.groups) == 5 and data.rows["held-out"].positive.tolist() == [True, False, True]
    found = [data.groups[code] for code in data.rows["held-out"].codes]
    assert found == ["g = 1.10, c = 007", "g = 1.1, c = 007", "g = 1.100, c = 8"]


@pytest.mark.parametrize("positive", [[], ["--positive", "1"], ["--positive", "1.0"]])
def test_a_whole_number_is_one_label_however_programs_write_it(save, positive):
    data = prepare(save(y=["0", "0.0", "1.0", "+1", "1.00"]), *ROLES, "--holdout", 0, *positive)
    assert data.rows["training"].positive.tolist() == [False, False, True, True, True] * 12
    assert "took '0.0', '1.0', '1.00' for '0', '1', '1'" in " ".join(data.notes)


def test_a_copy_of_a_label_of_codes_is_no_input(save):
    data = prepare(save(y=["01", "02"], Y=["01", "02"]), "--label", "y (1)", "--group", "g")
    assert encoding.input_names(data.columns) == ["c", "x"]


def test_codes_that_are_taken_as_numbers_get_a_note(save):
    assert "'c' has leading zeros" in " ".join(prepare(save(c=["007", "12"]), *ROLES).notes)


@pytest.mark.parametrize(
    "trained, new, found, note",
    [
        (["007", "1.10", "x"], ["7", "1.1", "X"], ["007", "1.10", "x"], "took '7', '1.1' for"),
        (["007", "1.10"], [7.0, 1.1], ["007", "1.10"], "took"),
        (["7", "1.1"], ["007", "1,10"], ["7", "1.1"], "took"),
        (["1", "2"], ["1.0", "2.0"], ["1", "2"], ""),
        (["1.1", "1.2"], ["1.1", "1.10"], ["1.1", ""], "no input for"),
        (["007", "7"], ["7", "007"], ["7", "007"], "kept"),
        (["007", "7"], ["7", "7"], ["7", "7"], "If a spreadsheet dropped them"),
        (["007", "07"], ["7", "7"], ["", ""], "If a spreadsheet dropped them"),
        (["250.0", "250.00", "250.1"], ["250.00", "250.0"], ["250.00", "250.0"], "kept"),
    ],
)
@pytest.mark.parametrize("name", ["new.csv", "new.xlsx"])
def test_new_rows_meet_the_codes_of_training(save, new_rows, name, trained, new, found, note):
    data = prepare(save(c=trained), *ROLES, "--categorical", "c")
    inputs, notes = new_rows(data, new, name)
    assert ["".join(np.array(data.columns[0].categories)[row > 0]) for row in inputs] == found
    assert note in notes and bool(notes) == bool(note)


def test_a_new_code_is_not_taken_for_a_declared_one(tmp_path, save, new_rows):
    frame = pd.read_csv(save(c=[1.1, 1.2]), dtype={"c": str})
    frame.astype({"c": "category"}).to_parquet(tmp_path / "a")
    data = prepare(tmp_path / "a", *ROLES)
    assert new_rows(data, ["1.1", "1.10", "1.20"])[0].tolist() == [[1, 0], [0, 0], [0, 1]]


@pytest.mark.parametrize(
    "cells", [["$1", "€2"], ["$1,234.50", "2.234,5 €"], ["＄1", "£2"], ["5%", "7"], ["5%", "$7"]]
)
@pytest.mark.parametrize("options", [[], ["--weight", "c"], ["--group", "c", "--bands", "c=1.5"]])
def test_mixed_units_are_refused(save, cells, options):
    with pytest.raises(ValueError, match="'c' mixes units, .* line 2.* line 3"):
        prepare(save(c=cells), *ROLES, "--holdout", 0, *options)


@pytest.mark.parametrize(
    ("other", "is_mixed"), [("#,##0 [$€-407]", True), ("[$$-409]0", False), ("[$-409]0", False)]
)
def test_a_sheet_shows_its_currencies_by_the_formats_of_its_cells(save, tmp_path, other, is_mixed):
    frame = pd.read_csv(save(c=["1", "2"]))
    with pd.ExcelWriter(path := tmp_path / "prices.xlsx") as writer:
        frame.to_excel(writer, sheet_name="rows", index=False)
        for row in writer.sheets["rows"].iter_rows(min_row=2):
            cell = row[list(frame).index("c")]
            cell.number_format = '"$"0.00' if cell.value == 1 else other
    if is_mixed:
        with pytest.raises(ValueError, match="'c' mixes units"):
            prepare(path, *ROLES)
    else:
        inputs = prepare(path, *ROLES, "--holdout", 0).rows["training"].X
        assert (inputs.shape[1], inputs[:, [0]].min(), inputs[:, [0]].max()) == (2, -1, 1)


def test_mixed_units_stop_only_a_run_that_takes_them_as_numbers(save):
    for option, width in [("--drop", 1), ("--categorical", 3)]:
        assert (
            prepare(save(c=["$1", "€1"]), *ROLES, option, "c").rows["training"].X.shape[1] == width
        )


@pytest.mark.parametrize(
    "trained, new, expected",
    [
        (["$10", "30"], ["$30", "10"], [1, -1]),
        (["$10", "$30"], ["30", "10"], [1, -1]),
        (["$10", "$30"], ["€30"], r"was in \$ in training, but here has '€30'"),
        (["10", "30"], ["€30", "$10"], "mixes units"),
        (["0", "20%"], ["30%", "0"], [2, -1]),
        (["10%", "30%"], ["0.3", "0.1"], [1, -1]),
        (["0.1", "0.3"], ["30%", "10%"], [1, -1]),
        (["10%", "30%"], ["30"], "had per cent signs .* too large"),
        (["10", "30"], ["30%"], "had no per cent signs .* too small"),
    ],
)
def test_new_rows_are_in_the_unit_of_training(save, new_rows, trained, new, expected):
    data = prepare(save(c=trained), *ROLES, "--holdout", 0)
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            new_rows(data, new)
    else:
        assert new_rows(data, new)[0].ravel() == pytest.approx(expected)


def test_a_threshold_holds_for_the_same_currency_only(save):
    test = save("test.csv", y=["€1", "€9"])
    with pytest.raises(ValueError, match=r"test.csv: column 'y' was in \$"):
        prepare(save(y=["$1", "$9"]), *ROLES, "--positive", ">5", "--test", test)


def scores(model, file):
    status, out, err = run("predict", model, file)
    assert status == 0, err
    return logit(pd.read_csv(io.StringIO(out)).probability).tolist()


def test_format_4_opens_and_predicts(save):
    """The codes 007, 1.10 and 7 add 1, 2 and 3 to (pay − $10) / 4 − 1."""
    file = save(rows=3, code=["007", "1.1", "7"], pay=["$10", "$14", "6"])
    assert scores(FORMATS / "model-4.npz", file) == pytest.approx([0, 2, 1])
    assert "was in $" in run("predict", FORMATS / "model-4.npz", save(code="7", pay=["€1"]))[2]


def test_format_3_still_joins_codes_and_takes_any_unit(save):
    """As release 0.14 trained it, the codes 1.1 and 7 add 1 and 2 to (pay − 10) / 2."""
    file = save(rows=4, code=["1.1", "1.10", "007", "7"], pay=["$10", "€12", "800%", "10"])
    assert scores(FORMATS / "model-3-codes.npz", file) == pytest.approx([1, 2, 1, 2])

"""What an ARFF or Parquet file declares of its columns, in training and in new rows."""

import io
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from commands import prepare, run
from pyarrow import parquet
from scipy.special import logit

from smgjax._tables import encoding
from smgjax._tables.encoding import Numeric, OneHot, input_names
from smgjax.fair import _model

FORMATS = Path(__file__).parents[1] / "formats"
N, ROLES = 60, ["--label", "y", "--group", "team", "--holdout", 0]
BESIDE = {"x": np.arange(N) % 7, "team": ["a", "b"] * 30, "y": [0, 0, 1] * 20}


@pytest.fixture
def save(tmp_path):
    """A file of this text, or of these typed columns."""

    def save(content, name="rows"):
        if isinstance(content, str):
            (tmp_path / name).write_text(content)
        else:
            parquet.write_table(pa.table(content), tmp_path / name)
        return tmp_path / name

    return save


@pytest.fixture
def stored(save, tmp_path):
    """The first input or inputs of new rows, by a model that was saved after this training."""

    def stored(data, content):
        columns, w = data.columns[:1], np.zeros((1, 1))
        fields = data.header, "y", ["team"], ["0", "1"], "group-loss", columns, w, w[0], 0
        _model.Model(*fields, declared=data.declared).save(tmp_path / "model.npz")
        model = _model.load(tmp_path)
        return encoding.encode(model.read(save(content, "new")), model.columns, []).toarray()

    return stored


def arff(kind, cells, team="{a,b}", teams="ab", label="{0,1}", labels="001"):
    top = f"@relation r\n@attribute c {kind}\n@attribute x real\n@attribute team {team}\n"
    rows = (
        f"{cells[i % len(cells)]},{i % 7},{teams[i % len(teams)]},{labels[i // 3 % 3]}\n"
        for i in range(N)
    )
    return f"{top}@attribute y {label}\n@data\n{''.join(rows)}"


@pytest.mark.parametrize(
    "kind, cells, categories",
    [
        ("{1,2,3}", "123", ["1", "2", "3"]),
        ("{1, 01,\n 1.0} % over two lines", ["1", "01", "1.0"], ["01", "1", "1.0"]),
        ("{a,A,NA,'?'}", ["a", "A", "NA", "'?'", "?"], ["", "?", "A", "NA", "a"]),
        ("{Yes,No,?}", ["Yes", "no", "NA", "?"], ["", "No", "Yes"]),
        ("{2020-01-01 '5% {}'}", ["2020-01-01", "'5% {}'"], ["2020-01-01", "5% {}"]),
    ],
)
def test_nominal_values_are_categories_as_they_are_declared(save, kind, cells, categories):
    assert prepare(save(arff(kind, cells)), *ROLES).columns[0] == OneHot("c", categories)


@pytest.mark.parametrize(
    "values, categories",
    [
        ([3, 1, 2], ["1", "2", "3"]),
        (["NA", "na", None], ["", "NA", "na"]),
        ([0.5, 2], ["0.5", "2"]),
    ],
)
def test_parquet_categoricals_are_categories(tmp_path, values, categories):
    frame = pd.DataFrame({"c": pd.Categorical(values * (N // len(values)))} | BESIDE)
    frame.to_parquet(tmp_path / "rows")
    assert prepare(tmp_path / "rows", *ROLES).columns[0] == OneHot("c", categories)


def test_a_percent_sign_in_a_name_starts_no_comment(save):
    data = prepare(save(arff("{1,2} % or 3", "12").replace("bute c ", "bute %fat_%_a ")), *ROLES)
    assert data.columns[0] == OneHot("%fat_%_a", ["1", "2"])


def test_a_declared_kind_can_be_overruled(save):
    for kind in ("{1,2,3}", "date 'd'"):
        assert prepare(save(arff(kind, "123")), *ROLES, "--numeric", "c").columns[0].mean == 2


def test_new_rows_meet_the_declared_values_in_any_format(save, stored):
    data = prepare(save(arff("{a,A,NA,North,1}", ["a", "A", "NA", "North", "1", "?"])), *ROLES)
    names = np.array(input_names(data.columns[:1]))
    inputs = stored(data, "c,x\nA,0\na,0\nNA,0\nnorth,0\n1.0,0\nnull,0\nA.,0\n")
    found = ["".join(names[row > 0]) for row in inputs]
    assert found == ["c=A", "c=a", "c=NA", "c=North", "c=1", "c=(missing)", ""]
    inputs = stored(data, arff("{North,north}", ["North", "north"]))
    assert ["".join(names[row > 0]) for row in inputs[:2]] == ["c=North", ""]


def test_a_declared_group_and_label_hold_for_the_test_file(save):
    file = save(arff("real", "12", "{NA,EU,eu}", ["NA", "EU", "eu"], "{no,Yes}", ["no", "Yes"] * 2))
    test = save("c,x,team,y\n1,1,eu,YES\n1,1,NA,no\n1,1,EU,yes\n", "test")
    for positive in ([], ["--positive", "yes"]):
        data = prepare(file, *ROLES[:4], "--test", test, *positive)
        assert data.groups == ["team = EU", "team = eu", "team = NA"]
        held = data.rows["held-out"]
        assert (held.codes.tolist(), held.positive.tolist()) == ([1, 2, 0], [True, False, True])


@pytest.mark.parametrize(
    "kind, cells",
    [("date 'yyyyMMdd'", ["20240102", "20240304"]), ('DATE "MMM yy"', ["'Jan 24'", "'Feb 24'"])],
)
def test_dates_of_any_pattern_are_dates(save, kind, cells):
    data = prepare(save(arff(kind, cells)), *ROLES)
    assert input_names(data.columns) == ["x"] and "left out 'c': dates" in " ".join(data.notes)


def days(counts, unit):
    return pa.array(np.array(counts, "m8[D]").astype(f"m8[{unit}]"))


@pytest.mark.parametrize("unit, other", [("us", "ns"), ("ns", "s"), ("ms", "ms")])
def test_a_duration_is_the_same_in_any_unit(save, stored, unit, other):
    data = prepare(save({"c": days([1, 3] * 30, unit)} | BESIDE), *ROLES)
    assert stored(data, {"c": days([5, -1, "NaT"], other)}).ravel() == pytest.approx([3, -3, 0])
    categorical = days([5, -1], other).dictionary_encode()
    assert stored(data, {"c": categorical}).ravel() == pytest.approx([3, -3])
    count = days([5], unit).cast(pa.int64())[0].as_py()
    assert stored(data, f"c,x\n{count},0\n").ravel() == pytest.approx([3])


@pytest.mark.skipif(not hasattr(pa, "decimal32"), reason="this pyarrow has no narrow decimals")
def test_narrow_decimals_are_numbers(save):
    for kind in (pa.decimal32(5, 2), pa.decimal64(12, 2)):
        money = pa.array([Decimal("1.25"), Decimal("3.75")] * 30, kind)
        assert prepare(save({"c": money} | BESIDE), *ROLES).columns[0][2:4] == (2.5, 1.25)


@pytest.mark.parametrize(
    "values",
    [
        pa.array([[2**62]] * N, pa.list_(pa.timestamp("us"))),
        pa.array([1] * N, pa.timestamp("us", "Mars/Olympus")),
        pa.array([b"\xff"] * N).view(pa.string()),
    ],
    ids=["out of range", "no such zone", "not UTF-8"],
)
def test_an_unreadable_column_stops_only_a_run_that_uses_it(save, values):
    file = save({"c": values} | BESIDE)
    for options in (["--drop", "c"], ["--columns", "x"]):
        assert input_names(prepare(file, *ROLES, *options).columns) == ["x"]
    with pytest.raises(ValueError, match="cannot read the values of 'c', of type .*--drop"):
        prepare(file, *ROLES)


@pytest.mark.parametrize(
    "name, values, is_kept, note",
    [
        *((name, 30, False, "an identifier") for name in ("id_student", "storeID", "ID", "idUser")),
        ("store_id", 5, True, "may be an identifier"),
        *((name, 25, True, "may be an identifier") for name in ("patient_nbr", "userid", "CardNo")),
        *((name, 30, True, "") for name in ("paid", "idle", "days_id_publish")),
        ("has_id", 2, True, ""),
    ],
)
def test_an_identifier_that_repeats(save, name, values, is_kept, note):
    file = save({name: 7919 * (np.arange(N) % values)} | BESIDE)
    data = prepare(file, *ROLES)
    assert (name in input_names(data.columns)) == is_kept
    said = " ".join(own for own in data.notes if repr(name) in own)
    assert note in said and bool(said) == bool(note)
    assert isinstance(prepare(file, *ROLES, "--numeric", name).columns[0], Numeric)


def test_an_earlier_model_reads_declared_columns_as_it_did(save):
    """It has 2 (pay − 5000) / 1000 − 0.5, with 4000 for a missing pay, and 1 for łódź."""
    towns = pa.array(["ŁÓDŹ", "NA"]).dictionary_encode()
    for pay, scores in [
        (pa.array(["6000", "NA"]).dictionary_encode(), [2.5, -2.5]),
        (pa.array([6000, 5000], pa.duration("ms")), [2.5, -0.5]),
    ]:
        _, out, _ = run("predict", FORMATS / "model-2.npz", save({"pay": pay, "town": towns}))
        np.testing.assert_allclose(logit(pd.read_csv(io.StringIO(out)).probability), scores)


def test_codes_of_jobs_are_no_numbers(shared, refinement_alone):
    file = shared / "cases/tables/codes.arff"
    out = run("fair", file, "--label", "ok", "--group", "team")[1]
    line = next(line for line in out.splitlines() if "(plain" in line)
    assert float(line.split(")")[1].split("%")[0]) > 85

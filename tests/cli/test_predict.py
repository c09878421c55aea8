"""`smgjax predict` reads a column as training read it, and each row on its own."""

import io
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

from smgjax import _cli
from smgjax._tables import encoding, reader
from smgjax._tables.encoding import Numeric, OneHot
from smgjax._tables.table import Dialect
from smgjax.fair import _model

FORMATS = Path(__file__).parents[1] / "formats"


def model(columns, header=None, w=None, kind=""):
    header = header or [column.name for column in columns]
    w = np.ones(len(encoding.input_names(columns))) if w is None else w
    return _model.Model(
        header, "y", ["team"], ["no", "yes"], "group-loss", columns, np.array([w]), np.zeros(1), 0,
        Dialect(kind),
    )  # fmt: skip


@pytest.fixture
def save(tmp_path):
    def save(content, name="new.csv"):
        (tmp_path / name).write_bytes(content.encode() if type(content) is str else content)
        return tmp_path / name

    return save


@pytest.fixture
def inputs(save):
    def inputs(model, content, **options):
        table = model.read(save(content), **options)
        return encoding.encode(table, model.columns, [], whole=False).toarray().tolist()

    return inputs


@pytest.fixture
def predict(capsys):
    def predict(*argv):
        status = _cli.main(["predict", *map(str, argv)])
        out, err = capsys.readouterr()
        assert status == 0, err
        return pd.read_csv(io.StringIO(out), dtype={"id": str}), err

    return predict


def test_what_training_decides_is_stored(save, predict, tmp_path):
    text = "pay\tx\ttown\n2.000\t0,5\tŁódź\n6.000\t1,5\tBrno\n"
    table = reader.read(save(text.encode("cp1250")), encoding="cp1250")
    columns = encoding.learn(table, table.names)
    model(columns, w=[1, 0, 0, 3])._replace(dialect=table.dialect).save(tmp_path / "model.npz")
    for rest in ("", "2.000\t0,5\tBrno\n"):
        new = save(f"pay\tx\ttown\n8.500\t0\tŁódź\n{rest}".encode("cp1250"))
        result, notes = predict(tmp_path, new)
        assert logit(result.probability[0]) == pytest.approx((8500 - 4000) / 2000 + 3)
        assert "as 8500" in notes and "cp1250" in notes
    result, _ = predict(tmp_path, new, "--decimal", "point")
    assert logit(result.probability[0]) == pytest.approx((8.5 - 4000) / 2000 + 3)


def test_format_2_opens_and_predicts(save, predict):
    """Its inputs are (pay − 5000) / 1000, with a decimal comma, and town = łódź or brno."""
    text = f"id;pay;town\n007;8.500;Łódź\n{10**19 + 1};6.000+;Brno\n1.50;?;Wien\n"
    result, _ = predict(FORMATS / "model-2.npz", save(text.encode("cp1250")), "--keep", "id")
    scores = np.array([7 + 1, 2 - 1, -2]) - 0.5  # w = (2, 1, −1), b = −0.5, and 4000 if missing
    np.testing.assert_allclose(result.probability, expit(scores))
    assert result.id.tolist() == ["007", str(10**19 + 1), "1.50"]


def test_format_1_reads_by_the_scale_of_its_columns(save, predict):
    """Its age has mean 40, scale 10, weight 2 and 30 for a missing value; north adds 0.5."""
    result, notes = predict(FORMATS / "model-1.npz", save("age;town\n45,125;north\n65+;north\n"))
    np.testing.assert_allclose(logit(result.probability), [1.025 + 0.5, -2 + 0.5])
    assert "took as missing '65+'" in notes  # as its training did


@pytest.mark.parametrize(
    "mark, scale, rows, value",
    [
        (".", 1000, "1,5;1", 1.5),
        (",", 1000, "1.5;1", 1.5),
        (".", 1000, "1,500;1", 1500),
        (".", 1000, "1.500;1\n1,5;1\n2.5;1", 1.5),
        (".", 1000, "1.500;1\n1,5;1", "'1,5' shows a decimal comma"),
        (".", 1000, "1.500;1\n2;0,5", "'0,5' shows a decimal comma"),
        (",", 1000, "1.500;1\n2;0.5", 1500),  # b had a point in training too
        ("", 1, "1,500;1", 1.5),
        ("", 1000, "1,500;1", "decimals or thousands"),
        ("", 1000, "1,500;1\n1,5;1", "decimals or thousands"),
        (None, 1000, "1.500;1", "decimals or thousands"),
        (None, 1000, "1.500;1\n1,5;1", 1500),
        (None, 1000, "1.500;1\n2;0,5", 1500),
    ],
)
def test_a_mark_is_kept_or_asked_for(inputs, mark, scale, rows, value):
    fitted = model([Numeric("a", 0, 0, scale, mark), Numeric("b", 0, 0, 1, ".")])
    if type(value) is str:
        with pytest.raises(ValueError, match=f"line 2.*{value}.*--decimal"):
            inputs(fitted, f"a;b\n{rows}\n")
        value, options = 1.5, {"decimal": "," if rows[1] == "," else "."}
    else:
        options = {}
    assert inputs(fitted, f"a;b\n{rows}\n", **options)[0][0] == value / scale


PAY = {"8.500": 8500, "7,25": 7.25, "1,250": 1.25, "12": 12, "90+": 90, "?": 3, "": 3, "refused": 3}
RATE = {"1.250": 1.25, "1,250": 1250, "0.5": 0.5, "1e2": 100, "<1": 1, "NA": 4, "": 4, "x|y": 4}
CODE = {"1": 0, "1.0": 0, "01": 0, "True": 1, "TRUE.": 1, "Zürich": 2, "a; b, c": 3, "pay": 4}
CODE |= {"new one": 5, "": 5, "2": 5, "# 1": 5}


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("top", ["header", "title", "names", "nothing"])
def test_no_row_depends_on_the_others(save, separator, top):
    rng = random.Random(f"{separator}{top}")
    code = OneHot("code", ["1", "true", "zürich", "a; b, c", "pay"])
    columns = [code, Numeric("pay", 3, 0, 1e4, ","), Numeric("rate", 4, 0, 1e3, ".")]
    effects = [0.1, 0.2, 0.3, 0.4, 0.5, 0]
    fitted = model(columns, ["code", "pay", "rate", "team", "y"], [*effects[:5], 1, -1], "commas")
    header = separator.join(["code", "pay", "rate"]) + "\n"
    above = {"header": header, "title": "New rows, of May; all towns\n\n" + header}.get(top, "")
    options = {"names": ["code", "pay", "rate"]} if top == "names" else {}
    for _ in range(40):
        rows = [
            [rng.choice(list(c)) for c in (CODE, PAY, RATE)] for _ in range(rng.choice([1, 2, 5]))
        ]
        if not above and not any(cell[:1].isdigit() or cell == "True" for cell in rows[0]):
            continue  # a first row of words alone could be a header
        rows = [row for row in rows if any(row)] or [["1", "", ""]]
        lines = (separator.join(f'"{c}"' if separator in c else c for c in row) for row in rows)
        file = save((above + "\n".join(lines)).encode(rng.choice(["utf-8", "cp1252", "utf-16"])))
        _, found = fitted.predict(fitted.read(file, **options))
        truth = [effects[CODE[c]] + PAY[p] / 1e4 - RATE[r] / 1e3 for c, p, r in rows]
        np.testing.assert_allclose(found, expit(truth), err_msg=str(rows))


X, Z = Numeric("x", -1, 0, 1, ","), Numeric("z", -1, 0, 1, ",")
TOWN = OneHot("town", ["new york"])


@pytest.mark.parametrize(
    "columns, header, text, expected",
    [
        ([X], None, "x\n1,5\n2,5\n", [[1.5], [2.5]]),
        ([X], None, "1,5\n", [[1.5]]),
        ([TOWN], None, "town\nNew York\nSan Jose\n", [[1], [0]]),
        ([X, Z], None, "x,z\nrefused,1\nunknown,2\n", [[-1, 1], [-1, 2]]),
        ([X, Z], ["w", "x", "z"], "1,2,3\n4,5,6\n", [[2, 3], [5, 6]]),
        ([X, Z], ["v", "w", "x", "z"], ",,1,\n4,5,6,7\n", [[1, -1], [6, 7]]),
        ([X, TOWN], None, "refused,New York\n5,Bern\n", [[-1, 1], [5, 0]]),
        ([X, Z._replace(name="column 2")], None, "x,\n1,\n", [[1, -1]]),
        ([X, Z], ["column 1", "x", "z"], "x,z\na,1,2\na,3,4\n", [[1, 2], [3, 4]]),
        ([X._replace(name="3")], ["label", "1", "3"], "3:1.234\n", [[1.234]]),
        ([X._replace(name="3")], ["label", "1", "3"], "1 3:2\n1:1 3:4\n", [[2], [4]]),
    ],
)
def test_few_rows_are_laid_out_as_many_would_be(inputs, columns, header, text, expected):
    assert inputs(model(columns, header), text) == expected


@pytest.mark.parametrize(
    "content, cause",
    [
        ("1,5,\n", "may have 2 columns or 3.*--names"),
        ("x,z\n1,5,7\n", "line 1 has 2 cells where 3"),
        ("a,b\n1,5\n", "no column 'x'"),
        ("x,z\n1,ü\n".encode() + "1,ü\n".encode("cp1252") * 3, "line 3 is not utf-8"),
    ],
)
def test_what_could_be_read_in_two_ways_is_refused(inputs, content, cause):
    with pytest.raises(ValueError, match=cause):
        inputs(model([X, Z], ["y", "x", "z"]), content)

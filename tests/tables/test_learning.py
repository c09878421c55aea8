"""What training decides about a column."""

import numpy as np
import pytest

from smgjax._tables import encoding, reader
from smgjax._tables.decimals import decide, numbers


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "rows").write_text(text, "utf-8")
        return reader.read(tmp_path / "rows", **options)

    return read


def column(read, values):
    return read("c\tother\n" + "".join(f"{value}\t1\n" for value in values))


def test_top_and_bottom_codes_are_their_numbers(read):
    spelled = ["15+", "15 +", "<1", ">90", "≥65", "<= 0,5", ">=1 000", "2", "3"]
    values = np.array([15, 15, 1, 90, 65, 0.5, 1000, 2, 3])
    table = column(read, spelled)
    inputs = encoding.encode(table, encoding.learn(table, ["c"]), notes := []).toarray()
    np.testing.assert_allclose(inputs[:, 0], (values - values.mean()) / values.std())
    assert len(notes) == 1 and "'15+'" in notes[0] and "7 row(s), first on line 2" in notes[0]


@pytest.mark.parametrize(
    "values",
    [
        ["<25", "25-45", ">45"],
        ["<=50K", ">50K"],
        ["<=50", ">50"],
        ["0", "1+"],
        ["<10", "<20", "<30", "30+"],
        ["0", "1", "2-5", "6+", *["0", "1", "6+"] * 5],
    ],
)
def test_bands_stay_categories(read, values):
    table = column(read, values * 5)
    assert not encoding.holds_numbers(table, "c")
    assert encoding.learn(table, ["c"]) == [("c", sorted({value.lower() for value in values}))]


@pytest.mark.parametrize(
    "text, mark",
    [
        ("a\tb\n8.500\t0,5\n", ","),
        ("a\tb\n8\t0,5\n", ","),
        ("a\tb\n8.5\t0,5\n", "."),
        ("a\tb\n8.500\t1\n", "."),
        ("a,b\n8,1\n", "."),
        ("a;b\n8;1\n", ""),
        ("a;b\n8.5;1\n8,5;1\n", ""),
        ("a;b\n" + "".join(f"{i};1\n" for i in range(2000)) + "1,5;1\n", ","),
    ],
    ids=range(8),
)
def test_the_decimal_mark_of_a_column(read, text, mark):
    assert decide(read(text).take(np.array([0])), "a") == mark
    assert decide(read(text, decimal=","), "a") == ","


def test_numbers_by_the_decision_of_another_table(read):
    text = "a;b\n8.500;1\n7;2\n"
    assert [numbers(read(text), "a", mark)[0] for mark in ".,"] == [8.5, 8500]
    assert numbers(read(text, decimal="."), "a", ",")[0] == 8.5
    with pytest.raises(ValueError, match="'8.500' in column 'a', line 2.*--decimal"):
        numbers(read(text), "a", "")

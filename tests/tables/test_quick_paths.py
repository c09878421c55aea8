"""Arrow reads the usual lines and cells, and Python the rest. The two must agree."""

import random

import numpy as np
import pyarrow as pa
import pytest

from smgjax._tables import bulk, cells, grid, records

SPELLINGS = r"""
1 -2 +3 007 1.5 1,5 .5 5. -.500 1.234 -1,234 +12.345 999,999 0.123 01.234 1234.567
1e3 1.5e3 1,5E3 1.e10 1e999 1e200 +-1 --1 1-2 1.2.3 0x10 1_0 1d5 inf nan(1) e5 - . ,
$1,234.50 1.234,5€ £-12.5 1.234.567 1,234,567 $1.234 12,34,567 (1,234) 1.234% １２
15+ <1 ≥1,500 <=50K 25-45 ? NA N/A. #DIV/0! \N Yes. TRUE Zürich ＡＢ 2024-01-02
""".split()  # noqa: SIM905
SPELLINGS += [
    "",
    " 1.234 ",
    "1 234",
    "a  b",
    "a b",
    "\t7",
    "na\u200b",
    "1\xa0234,5",
    "2,5 €",
    "x .",
]


def outcome(cut):
    try:
        rows = cut()
    except records.UnclosedQuote as error:
        return str(error)
    texts = [[cell.lstrip(" ") for cell in column.to_pylist()] for column in rows.cells.columns]
    return texts, *(array.tolist() for array in rows[1:])


@pytest.mark.parametrize("separator", ",;\t")
def test_blocks_are_cut_as_the_csv_module_cuts_the_whole(monkeypatch, separator):
    rng, quick = random.Random(0), 0
    usual = ["a", "1", "", " b ", '"q"', '"x,;\ty"', '"say ""hi"" "', '5"', "é", '"a"b"']
    odd = ['"two\nlines"', '"\n\n"', ' "pad,;\t"', '"open', "\n", " \n", separator, '"']
    for _ in range(150):
        width = rng.randint(1, 3)
        rows = [rng.choices(usual + odd * (rng.random() < 0.2), k=width) for _ in range(6)]
        text = "\n".join(map(separator.join, rows)) + rng.choice(["", "\n"])
        monkeypatch.setattr(grid, "BLOCK", rng.choice([1, 12, 1000]))
        whole = outcome(lambda: grid.from_records(records.delimited(text, separator), width))  # noqa: B023
        assert outcome(lambda: grid.from_text(text.encode(), separator, width)) == whole, text  # noqa: B023
        quick += grid._regular(memoryview(f"{text}\n".encode()), separator, width) is not None
    assert 30 < quick < 140


def test_arrays_are_read_as_their_cells_are(monkeypatch):
    rng = random.Random(0)
    monkeypatch.setattr(bulk, "_PIECE", 5)
    made_up = ["".join(rng.choices("0112345..,,-+e ", k=rng.randint(1, 7))) for _ in range(600)]
    lists = [[text] for text in SPELLINGS] + [made_up[i : i + 6] for i in range(0, 600, 6)]
    for texts in lists + [rng.choices(SPELLINGS, k=12) for _ in range(60)]:
        tidy = list(map(cells.tidy, texts))
        bare = list(map(cells.without_bound, tidy))
        point, comma = (np.array([cells.number(text, mark) for text in bare]) for mark in ".,")
        found = bulk.numbers(pa.chunked_array([["9", *texts[:2]], texts[2:]], pa.string())[1:])
        np.testing.assert_array_equal(found.point, np.where(np.isnan(point), comma, point), texts)
        np.testing.assert_array_equal(found.comma, np.where(np.isnan(comma), point, comma), texts)
        only = {".": np.isnan(comma) > np.isnan(point), ",": np.isnan(point) > np.isnan(comma)}
        assert set(found.proofs) == {mark for mark in only if only[mark].any()}, texts
        assert found.missing.tolist() == list(map(cells.is_missing, tidy))
        assert bulk.keys(pa.array(texts)).to_pylist() == list(map(cells.key, texts))

"""Reading files as people save them."""

import csv
import io

import numpy as np
import openpyxl
import pytest

from smgjax._tables import cells, reader
from smgjax._tables.decimals import numbers
from smgjax.fair import _datasets

HEADER = ["age", "net income", "town", "sex", "label"]
ROWS = [
    ["31", "1234.5", "Zürich", "f", "yes"],
    ["45", "-0.25", "São Paulo", "m", "no"],
    ["27", "", "Zürich", "m", "yes"],
    ["58", "98000", "Köln", "f", "no"],
]


def text(rows=(HEADER, *ROWS), **dialect):
    file = io.StringIO()
    csv.writer(file, lineterminator="\n", **dialect).writerows(rows)
    return file.getvalue()


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "rows.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader.read(path, **options)

    return read


CLEAN = text()
TYPED = [[int(a), float(b) if b else None, *rest] for a, b, *rest in ROWS]
FORMS = {
    "clean": (CLEAN, None),
    **{name: (CLEAN.encode(name), None) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows": (CLEAN.encode("cp1252"), "Windows-1252"),
    "cr": (CLEAN.replace("\n", "\r"), None),
    "crlf": (CLEAN.replace("\n", "\r\n"), None),
    "decimal commas": (text(delimiter=";").replace(".", ",").replace("98000", "98.000"), None),
    "thousands": (CLEAN.replace("1234.5", '"$1,234.50"').replace("98000", '"98,000"'), None),
    "tabs": (text(delimiter="\t"), None),
    "spaces": (text(delimiter=" ").replace("27  ", "27 ? ").replace(" f ", "    f "), None),
    "quoted": (text(quoting=csv.QUOTE_ALL), None),
    "padded capitals": (CLEAN.upper().replace(",", " ,  "), None),
    "title": ("Survey of 2024, all towns\n\n" + CLEAN, "Survey of 2024"),
    "padded title": ("Survey,,,,\nMade:,today,,,\n,,,,\n" + CLEAN, "Survey"),
    "empty rows": (CLEAN.replace("\n", "\n\n,,,,\n"), None),
    "NA": (CLEAN.replace(",,", ",NA,"), None),
    "trailing separators": (CLEAN.replace("\n", ",\n"), None),
    "units": (text([HEADER, ["years", "EUR", "", "", ""], *ROWS]), "line 2 as units"),
    "footnote": (CLEAN + "Source: a survey\n", "line 6"),
    "second header": (text([HEADER, *ROWS[:2], HEADER, *ROWS[2:]]), "line 4"),
    "excel": (workbook(data=[HEADER, *TYPED]), None),
    "excel margins": (
        workbook(data=[["Survey"], [], *([None, *r] for r in [HEADER, *ROWS])]),
        "Su",
    ),
}


@pytest.mark.parametrize("expected", [[], ["label", "sex"]])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(read, form, expected):
    content, note = FORMS[form]
    table = read(content, expected=expected)
    assert [name.lower() for name in table.names] == HEADER
    np.testing.assert_array_equal(numbers(table, "age"), [31, 45, 27, 58])
    np.testing.assert_array_equal(numbers(table, "Net Income"), [1234.5, -0.25, np.nan, 98000])
    assert table.keys("town").tolist() == ["zürich", "são paulo", "zürich", "köln"]
    assert table.keys("label").tolist() == ["yes", "no", "yes", "no"]
    assert note in " ".join(table.notes) if note else not table.notes


@pytest.mark.parametrize(
    "cell, point, comma",
    [
        ("1,234", 1234, 1.234),
        ("1.234", 1.234, 1234),
        ("0,123", np.nan, 0.123),
        ("1 234,5", np.nan, 1234.5),
        ("1.234.567", np.nan, 1234567),
        ("−1e3", -1000, -1000),
        ("１２", 12, 12),
        ("50 %", 0.5, 0.5),
        *((word, np.nan, np.nan) for word in ("1_0", "inf", "1e999", "2024-01-02", "-", "1 2")),
    ],
)
def test_numbers(read, cell, point, comma):
    for mark, value in ((".", point), (",", comma)):
        np.testing.assert_equal(cells.number(cell, mark), value)
        either = np.fmax(point, comma) if np.isnan(value) else value
        np.testing.assert_equal(numbers(read(f"a\tb\n{cell}\t1\n", decimal=mark), "a"), [either])


def test_an_unclear_decimal_mark_is_refused_or_stated(read):
    with pytest.raises(ValueError, match="'1,234' in column 'a', line 2.*--decimal"):
        numbers(read("a;b\n1,234;1\n5;2\n"), "a")
    for content, value in [("a;b\n1.234;1,5\n", 1234), ('a,b\n"1,234",1\n', 1234)]:
        table = read(content)
        assert numbers(table, "a").tolist() == [value]
        assert "as 1234; --decimal" in table.notes[0]
    assert numbers(read(workbook(s=[["a", "b"], [1.234, "1,5"]])), "a").tolist() == [1.234]


def test_files_with_no_header(read):
    bare = text(ROWS)
    assert read(bare).names == ["1", "2", "3", "4", "5"]
    with pytest.raises(ValueError, match="no header.*--names"):
        read(bare).find("label")
    for table in (read(bare, names=HEADER), read(bare, layouts=[HEADER[:2], HEADER])):
        assert numbers(table, "age").tolist() == [31, 45, 27, 58]
    assert read("a,x\nb,y\n", names=["p", "q"]).texts("p").tolist() == ["a", "b"]
    renamed = read(CLEAN, names=list("abcde"))
    assert len(renamed) == 4 and "replaced" in renamed.notes[0]
    assert numbers(read("b,a\n1,2\n", names=["a", "b"]), "a").tolist() == [2]
    with pytest.raises(ValueError, match="2 names, but there are 5 columns"):
        read(bare, names=["a", "b"])
    with pytest.raises(ValueError, match="no header and 5 columns"):
        read(bare, layouts=[["a", "b"]])


def test_repeated_names_are_never_confused(read):
    table = read("x,y,X\n1,2,3\n")
    assert numbers(table, "x (2)").tolist() == [3] and "repeated" in table.notes[0]
    with pytest.raises(ValueError, match="several columns called 'x'"):
        table.find("x")


def test_sheets(read):
    book = workbook(about=[["Read me"]], data=[HEADER, *TYPED], old=[HEADER, *TYPED[:1]])
    table = read(book, expected=["label"])
    assert len(table) == 4 and "'data'" in table.notes[0]
    assert len(read(book, sheet="OLD")) == 1
    with pytest.raises(ValueError, match="no sheet 'new'.*'old'"):
        read(book, sheet="new")


def test_libsvm(read):
    table = read("# note\r+1 1:0.5 3:1.234\r-1 3:1 # end\r".encode("utf-16"))
    assert table.keys("label").tolist() == ["1", "-1"] and table.lines.tolist() == [2, 3]
    assert [numbers(table, n).tolist() for n in "123"] == [[0.5, 0], [0, 0], [1.234, 1]]
    bare = read("1:2 3:1\n3:4\n")
    assert {n: bare.texts(n).tolist() for n in bare.names} == {"1": ["2", "0"], "3": ["1", "4"]}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_named_sets_use_the_same_decoder(tmp_path, encoding):
    (tmp_path / "f").write_bytes("+1 1:1 2:0.5\r-1 1:-1 2:4\r".encode(encoding))
    data = _datasets._read(tmp_path / "f", _datasets._Source("f", 2, 1, (1, 1), 0.1, None))
    assert (data.X.tolist(), data.y.tolist()) == ([[0.5], [4]], [1, 0])


def test_another_encoding(read):
    assert read("a,b\nŁódź,1\n".encode("cp1250"), encoding="cp1250").texts("a")[0] == "Łódź"


FAULTS = {
    "is empty": "\n",
    "no rows of data": "a,b\n",
    "line 6 has 6 cells where 5": CLEAN + "1,2,3,4,5,6\n",
    "line 6 has 3 cells where 5": CLEAN + "1,2,3\n",
    "line 1 has 2 cells where 3": "a,b\n1,5,x\n1,7,y\n",
    "line 3 opens a quotation mark": CLEAN.replace("m,no", 'm,"no'),
    "line 6 is not utf-8": CLEAN.encode() + b"\xff",
    "line 3 holds a zero byte": CLEAN.replace("São", "S\0o"),
    "save it as .xlsx": b"\xd0\xcf\x11\xe0",
    "not a readable .xlsx": FORMS["excel"][0][:200],
    "not in LIBSVM format": "1 1:2\n1 1:x\n",
    "5002 features; the limit is 5000": "1 " + " ".join(f"{i}:1" for i in range(5002)),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_unreadable_files_name_the_cause(read, cause):
    with pytest.raises(ValueError, match=f"rows.csv: .*{cause}"):
        read(FAULTS[cause])

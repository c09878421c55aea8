"""Formats other than plain text, and what is around a file."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

from smgjax._tables import reader
from smgjax._tables.decimals import decide, numbers

CSV = "age,pay,town\n31,1.234,Zürich\n45,,São Paulo\n,-0.5,\n".encode()
FRAME = pd.DataFrame(
    {"age": [31, 45, None], "pay": [1.234, None, -0.5], "town": ["Zürich", "São Paulo", None]}
)
ARFF = """% made up
@RELATION 'a survey'

@attribute age integer
@ATTRIBUTE 'pay' REAL % a month
@attribute town{Zürich,'São Paulo'}
@data
31, 1.234, Zürich
% a comment
45,?,'São Paulo' % another
?,-0.5,?
"""


def written(write, **options):
    file = io.BytesIO()
    write(file, **options)
    return file.getvalue()


def zipped(files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def tar(file):
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("rows.csv"))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "rows.txt").write_bytes(content.encode() if type(content) is str else content)
        return reader.read(tmp_path / "rows.txt", **options)

    return read


PARQUET = written(FRAME.set_axis([7, 3, 5]).to_parquet)
STATA = written(FRAME.to_stata, write_index=False, version=118)
FORMS = {
    "gzip": gzip.compress(CSV),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": zipped({"a/": b"", "a/b": CSV, "__MACOSX/a/._b": b"\0", "a/.DS_Store": b"\0"}),
    "zip with papers": zipped({"README.txt": b"Hello", "rows.csv.gz": gzip.compress(CSV)}),
    "zipped workbook": zipped({"a.xlsx": written(FRAME.to_excel, index=False)}),
    "Parquet": PARQUET,
    "narrow Parquet": written(
        FRAME.astype({"age": "Int8", "pay": "f4", "town": "category"}).to_parquet
    ),
    "Stata 118": STATA,
    "Stata 114": written(FRAME.astype({"pay": "f4"}).to_stata, write_index=False, version=114),
    "ARFF": ARFF,
    "ARFF with tabs": ARFF.replace(", ", "\t").replace(",?,", "\t?\t").replace(",-0.5,", " -0.5 "),
    "ARFF padded with tabs": ARFF.replace(", ", "\t,\t").replace("'São Paulo' %", "São Paulo %"),
    "ARFF from Windows": ARFF.replace("\n", "\r\n").encode("utf-16"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_the_same_table(read, form):
    table = read(FORMS[form])
    assert table.names == ["age", "pay", "town"]
    np.testing.assert_array_equal(numbers(table, "age"), [31, 45, np.nan])
    np.testing.assert_array_equal(numbers(table, "pay"), [1.234, np.nan, -0.5])
    assert table.keys("age").tolist() == ["31", "45", ""]
    is_declared = form.startswith(("ARFF", "narrow"))
    towns = ["Zürich", "São Paulo", ""] if is_declared else ["zürich", "são paulo", ""]
    assert table.keys("town").tolist() == towns
    assert bool(table.notes) == (form == "zip with papers")


@pytest.mark.parametrize("form", ["Parquet", "Stata 118", "ARFF", "zipped workbook"])
def test_typed_numbers_have_no_decimal_mark(read, form):
    table = read(FORMS[form])
    assert decide(table, "pay") == ""
    assert (
        numbers(table, "pay", ",")[0] == numbers(read(FORMS[form], decimal=","), "pay")[0] == 1.234
    )


def test_the_types_of_parquet(read):
    columns = {
        "id": [2**63 - 1, None],
        "wide": [12345678901.0, float("inf")],
        "flag": [True, None],
        "money": [Decimal("1.250"), None],
        "code": ["007", "8.500"],
        "list": [[1], None],
        "nothing": [None, None],
    }
    table = read(written(lambda file: parquet.write_table(pa.table(columns), file)))
    first = [table.texts(name)[0] for name in columns]
    assert first == [str(2**63 - 1), "12345678901", "true", "1.250", "007", "[1]", ""]
    assert table.lines.tolist() == [1, 2] and np.isnan(numbers(table, "wide")[1])
    assert numbers(table, "money", ",")[0] == 1.25 and numbers(table, "code", ",")[1] == 8500
    assert numbers(read(PARQUET, names=list("abc")), "a")[0] == 31


def test_the_labels_of_stata(read):
    labels = {"answer": {1: "yes", 8: "refused", 9: "refused"}}
    frame = pd.DataFrame({"n": [1, 8, 9, 2], "answer": [1, 8, 9, 2]})
    table = read(written(frame.to_stata, write_index=False, value_labels=labels))
    assert table.texts("answer").tolist() == ["yes", "refused", "refused", "2"]
    assert numbers(table, "n").tolist() == [1, 8, 9, 2]


def test_the_quotes_of_arff(read):
    top = '@relation r\n@attribute "a b" string\n@attribute c string\n@data\n'
    table = read(top + r"""'it\'s, 5%',"say \"no\"" """ + "\n\no'clock , ''\n")
    assert table.texts("a b").tolist() == ["it's, 5%", "o'clock"]
    assert table.texts("c").tolist() == ['say "no"', ""] and table.lines.tolist() == [5, 7]


FAULTS = {
    "several files, 'a.csv', 'b.csv'": zipped({"a.csv": CSV, "b.csv": CSV}),
    "no file in it": zipped({"a/": b""}),
    "compressed, but damaged": FORMS["gzip"][:-9],
    "Parquet file, but damaged": PARQUET[:-9],
    "no rows of data": written(FRAME[:0].to_parquet),
    "Stata file, but damaged": STATA[:300],
    "line 12 is sparse ARFF": ARFF + "{0 31}\n",
    "line 12 has 2 cells where 3": ARFF + "1,2\n",
    "line 12 opens a quotation mark": ARFF + "1,2,'Bern\n",
    "line 12 ends in an instance weight, .5.*--weight": ARFF + "1,2,Zürich,{5}\n",
    "line 12 ends in an instance weight, .0.5": ARFF + "1,2,Zürich {0.5} % light\n",
    "line 12 has 2 cells where 3 attr": ARFF + "1,São Paulo\n",
    "SPSS": b"$FL2@(#) SPSS DATA FILE\0",
    "SAS": bytes(12) + b"\xc2\xea\x81\x60",
    "Feather": written(lambda file: feather.write_feather(FRAME, file)),
    "RDS": gzip.compress(b"X\n\0\0\0\x03"),
    "tar archive": written(tar),
    "neither text nor": bytes(range(256)),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_what_is_not_read_is_named(read, cause):
    with pytest.raises(ValueError, match=f"rows.txt: .*{cause}"):
        read(FAULTS[cause])

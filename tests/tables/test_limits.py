"""Tables that are too large. Most tests lower a limit, so that their files stay small."""

import bz2
import gzip
import io
import lzma
import os
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from smgjax._host import memory
from smgjax._tables import limits, packing, reader


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "rows").write_bytes(content)
        return reader.read(tmp_path / "rows", **options)

    return read


def zipped(content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("rows", content)
    return file.getvalue()


def table(kind, rows, columns):
    frame, file = pd.DataFrame(np.ones((rows, columns), int)).add_prefix("c"), io.BytesIO()
    if kind == "ARFF":
        top = "".join(f"@attribute {name} real\n" for name in frame)
        return f"@relation r\n{top}@data\n{frame.to_csv(index=False, header=False)}".encode()
    if kind == "LIBSVM":
        return ("1 " + " ".join(f"{i}:1" for i in range(1, columns)) + "\n").encode() * rows
    if kind == "Stata":
        frame.to_stata(file, write_index=False)
    elif kind in ("Excel", "Parquet"):
        getattr(frame, f"to_{kind.lower()}")(file, index=False)
    else:
        return frame.to_csv(index=False).encode(kind)
    return file.getvalue()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, zipped]
TEXTS = ["utf-8", "utf-16", "utf-16-be", "ARFF", "LIBSVM"]


@pytest.mark.parametrize("kind", [*TEXTS, "Excel", "Parquet", "Stata"])
def test_every_format_is_read_up_to_the_limits_and_no_further(read, monkeypatch, kind):
    monkeypatch.setattr(limits, "MAX_COLUMNS", 10)
    monkeypatch.setattr(limits, "MAX_CELLS", 200)
    found = read(table(kind, 20, 10))
    assert (len(found), len(found.names)) == (20, 10)
    with pytest.raises(ValueError, match="it has 12 columns; the limit is 10: save only"):
        read(table(kind, 3, 13 if kind == "LIBSVM" else 12))  # whose labels are not counted
    with pytest.raises(ValueError, match="25 rows of .* limit is 200 cells: keep fewer"):
        read(table(kind, 25, 10))


def test_a_table_must_fit_in_memory(read, monkeypatch):
    monkeypatch.setattr(memory, "host_limit", lambda: 1000)
    with pytest.raises(ValueError, match="of memory.*100 rows of 3 columns"):
        read(table("Parquet", 100, 3))


@pytest.mark.parametrize("pack", [*PACKERS, bytes, lambda text: gzip.compress(zipped(text))])
def test_every_archive_is_read_up_to_the_limit_and_no_further(read, monkeypatch, pack):
    content = table("utf-8", 1000, 3)
    monkeypatch.setattr(limits, "MAX_BYTES", len(content))
    assert len(read(pack(content))) == 1000
    with pytest.raises(ValueError, match="GB; the limit is .* GB: keep fewer"):
        read(pack(content + b"\n"))


@pytest.mark.parametrize("pack", PACKERS[:3])
def test_a_huge_archive_is_refused_from_its_start(read, monkeypatch, pack):
    monkeypatch.setattr(packing, "_TRIAL", 2**22)
    part = pack(b"1,2,a,0\n" * 2**16)
    with pytest.raises(ValueError, match="would unpack to about .* the limit is 2 GB"):
        read(part * 20_000 + b"the rest, which is never reached")


def test_a_large_archive_goes_through_a_temporary_file(read, monkeypatch):
    monkeypatch.setattr(packing, "_IN_MEMORY", 100)
    for kind in ("utf-8", "Excel", "Parquet", "Stata"):
        assert len(read(gzip.compress(table(kind, 100, 3)))) == 100


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs a name for a pipe")
def test_a_pipe_is_read(tmp_path):
    source, sink = os.pipe()
    with open(source, "rb"):
        with open(sink, "wb") as file:
            file.write(gzip.compress(table("utf-8", 5, 3)))
        assert len(reader.read(tmp_path / f"/dev/fd/{source}")) == 5


def test_workbooks_and_parquet_count_as_what_they_unpack_to(read, monkeypatch):
    repeated = pd.DataFrame({"c": ["a" * 1000] * 1000}).to_parquet()
    for content in (table("Excel", 500, 10), repeated):
        monkeypatch.setattr(limits, "MAX_BYTES", 3 * len(content))
        with pytest.raises(ValueError, match="unpacks? to"):
            read(content)


@pytest.mark.parametrize("kind", TEXTS)
def test_a_long_text_is_refused_before_it_is_in_memory(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(reader, "_TRIAL", 2000)
    monkeypatch.setattr(reader, "_TRIED_ABOVE", 2000)
    (tmp_path / "short").write_bytes(table(kind, 500, 10))
    assert len(reader.read(tmp_path / "short")) == 500
    size = (tmp_path / "long").write_bytes(table(kind, 100_000, 10))
    monkeypatch.setattr(limits, "MAX_CELLS", 500_000)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="the limit is 500,000 cells"):
            reader.read(tmp_path / "long")
        assert tracemalloc.get_traced_memory()[1] < size / 2
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", ["utf-8", "Parquet", "Stata"])
def test_too_many_inputs_are_refused_by_the_reader(read, monkeypatch, kind):
    monkeypatch.setattr(reader, "_TRIED_ABOVE", 0)
    monkeypatch.setattr(limits, "MAX_FEATURES", 8)
    assert len(read(table(kind, 3, 10), unused=2).names) == 10
    with pytest.raises(ValueError, match="9 input columns; the limit is 8.*--columns"):
        read(table(kind, 3, 10), unused=1)


def test_a_long_line_is_refused_wherever_it_is(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINE", 20)
    rows = b"a,b\n" + b"1,2\n" * 30
    assert len(read(rows + b"1," + b"2" * 18 + b"\n1,2")) == 32
    for end in (b"", b"\n1,2\n"):
        with pytest.raises(ValueError, match="a line of over"):
            read(rows + b"1," + b"2" * 19 + end)


def test_cells_that_are_left_out_are_not_filled_in_without_end(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BLANKS", 1000)
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [[1] * 100, *[[1, 2]] * 20]:
        book.active.append(row)
    book.save(file)
    for content in (file.getvalue(), table("utf-8", 30, 100) + b"1,2\n" * 20):
        with pytest.raises(ValueError, match="100 columns wide, .* over 1,000 cells"):
            read(content)


def test_a_high_index_of_libsvm_is_one_column(read):
    found = read(b"1 3:1 2000000000:5\n-1 3:2\n")
    assert found.names == ["label", "3", "2000000000"]
    assert found.texts("2000000000").tolist() == ["5", "0"]

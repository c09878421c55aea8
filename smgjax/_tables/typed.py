"""Formats that say themselves where their cells are and which are numbers."""

import io
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from smgjax._tables import MAX_FEATURES, grid, records
from smgjax._tables.columns import Column
from smgjax._tables.records import Record

PARQUET = re.compile(rb"PAR1[\0-\x08\x15]")
STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\0-\x02]\x01\0")  # release, byte order, file type
ARFF = re.compile(rb"(?i)(\s|%[^\n]*\n)*+@relation\b")
_EXACT = 2**53  # whole numbers below this are spelled in full
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_ATTRIBUTE = re.compile(rf"(?i)@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\w*)")
_ARFF_CELL = re.compile(rf"""\s*({_QUOTED}|(?!\s*['"])[^,%]*)\s*(,|%.*|$)""")


class Content(NamedTuple):
    """Columns, their names, and the line or the number of each row."""

    names: list[str]
    columns: list[Column]
    lines: np.ndarray


def parquet(data: bytes) -> Content:
    """The columns of a Parquet file, but for the unnamed index that pandas adds."""
    from pyarrow.parquet import ParquetFile

    try:
        table = ParquetFile(pa.BufferReader(data)).read(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(
            "it is a Parquet file, but damaged or cut short: copy or write it again"
        ) from error
    names = table.column_names
    keep = [i for i, name in enumerate(names) if not re.fullmatch(r"__index_level_\d+__", name)]
    columns = [_column(table[i]) for i in keep]
    return Content([names[i] for i in keep], columns, np.arange(1, len(table) + 1))


def stata(data: bytes) -> Content:
    """The columns of a Stata file. A value that has a label is read as that label."""
    try:
        with (
            warnings.catch_warnings(action="ignore"),  # about encodings and date formats
            pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as file,
        ):
            # pandas' own labelling refuses a label that two of the values present share.
            frame, sets = file.read(), file.value_labels()
            labels = [sets.get(name) for name in file._lbllist]
    except Exception as error:  # pandas lets the errors of struct and NumPy through
        raise ValueError(
            "it is a Stata file, but damaged or of an unknown release: export it as CSV"
        ) from error
    arrays = (pa.chunked_array([pa.array(values)]) for _, values in frame.items())
    columns = list(map(_column, arrays, labels))
    return Content(list(frame), columns, np.arange(1, len(frame) + 1))


def _column(values: pa.ChunkedArray, labels: dict[int, str] | None = None) -> Column:
    """Typed values as text. Each is spelled the same whatever else its column holds."""
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    kind = values.type
    if not (pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)):
        return Column(_as_text(values))
    if pa.types.is_float16(kind):
        values = values.cast(pa.float32())
    encoded = pc.dictionary_encode(values.combine_chunks(), null_encoding="encode")
    distinct = encoded.dictionary
    texts = distinct.cast(pa.string())
    if pa.types.is_floating(kind):  # Arrow would spell an identifier as 1.2345678901e+10
        whole = pc.and_(
            pc.equal(pc.floor(distinct), distinct), pc.less(pc.abs(distinct), float(_EXACT))
        )
        texts = pc.if_else(whole, distinct.cast(pa.int64(), safe=False).cast(pa.string()), texts)
    if labels:
        pairs = zip(distinct.to_pylist(), texts.to_pylist(), strict=True)
        texts = pa.array([labels.get(value) or text for value, text in pairs], pa.string())
    return Column(pa.chunked_array([texts.fill_null("")]), encoded.indices.to_numpy(), typed=True)


def _as_text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    try:
        return values.cast(pa.string()).fill_null("")
    except pa.ArrowException:  # lists, records, bytes that are not text
        texts = ["" if value is None else str(value) for value in values.to_pylist()]
        return pa.chunked_array([texts], pa.string())


def libsvm(text: str) -> Content:
    """The columns `label`, `1`, `2` and so on. Rows to predict need no label."""
    completed, unlabelled = re.subn(r"(?m)^(?=[ \t]*\d+:)", "nan ", text)
    matrix, labels = records.libsvm(completed)
    used = np.unique(matrix.indices)
    if len(used) > MAX_FEATURES + 1:  # one is the group
        raise ValueError(f"it has {len(used)} features; the limit is {MAX_FEATURES}")
    matrix = matrix[:, used].tocsc()
    columns = {"label": _column(pa.chunked_array([labels]))} if unlabelled < len(labels) else {}
    for i, index in enumerate(used):
        columns[str(index)] = _column(pa.chunked_array([matrix[:, [i]].toarray().ravel()]))
    lines = [n for n, line in enumerate(text.split("\n"), 1) if line.partition("#")[0].strip()]
    return Content(list(columns), list(columns.values()), np.array(lines))


def arff(text: str) -> Content:
    """The columns of a dense ARFF file. scipy.io.arff reads neither strings nor accents."""
    numbered = ((n, line.strip()) for n, line in enumerate(text.split("\n"), 1))
    lines = ((n, line) for n, line in numbered if line and not line.startswith("%"))
    names, kinds = [], []
    for _, line in lines:
        if line.lower().startswith("@data"):
            break
        if attribute := _ATTRIBUTE.match(line):
            names.append(_unquoted(attribute[1]))
            kinds.append(attribute[2].lower())
    if "relational" in kinds:
        raise ValueError("it is relational ARFF, with tables in its cells: save it as one flat CSV")
    rows = grid.from_records([_arff_row(n, line, len(names)) for n, line in lines], len(names))
    numeric = (kind in ("numeric", "real", "integer") for kind in kinds)
    columns = [Column(c, typed=t) for c, t in zip(rows.cells.columns, numeric, strict=True)]
    return Content(names, columns, rows.lines)


def _arff_row(number: int, line: str, width: int) -> Record:
    if line.startswith("{"):
        raise ValueError(f"line {number} is sparse ARFF: save it as dense ARFF, CSV or LIBSVM")
    cells, start = [], 0
    while cell := _ARFF_CELL.match(line, start):
        cells.append(_unquoted(cell[1]))
        start = cell.end()
        if cell[2] != ",":
            break
    else:
        raise ValueError(f"line {number} opens a quotation mark that is not closed")
    if len(cells) < width or any(map(str.strip, cells[width:])):
        raise ValueError(
            f"line {number} has {len(cells)} cells where {width} attributes are declared: "
            "look for a lost cell, or for a comma in a value that has no quotes"
        )
    return Record(number, cells)


def _unquoted(text: str) -> str:
    if not text.startswith(("'", '"')):
        return text
    return re.sub(r"\\(.)", lambda escape: " " if escape[1] in "nrt" else escape[1], text[1:-1])

"""Formats that say themselves where their cells are and which are numbers."""

import base64
import re
import warnings
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from smgjax._host.memory import TooLarge
from smgjax._tables import MAX_FEATURES, limits, records
from smgjax._tables.columns import Column, Declared

PARQUET = re.compile(rb"PAR1[\0-\x08\x15]")
STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\0-\x02]\x01\0")  # release, byte order, file type
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
_BUFFER = 2**16  # bytes of a Parquet column that are read at a time
_EXACT = 2**53  # whole numbers below this are spelled in full
_TRIAL_ROWS = 256  # that show how much a Parquet file's repeated values take when spelled out
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


class Content(NamedTuple):
    """Columns, their names, and the line or the number of each row."""

    names: list[str]
    columns: list[Column]
    lines: np.ndarray


def parquet(source: IO[bytes], unused: float) -> Content:
    """The columns of a Parquet file, but for the unnamed index that pandas adds. `unused` is as
    in `reader.read`."""
    from pyarrow.parquet import ParquetFile

    try:
        file = ParquetFile(source, pre_buffer=False, buffer_size=_BUFFER)
        _check_parquet(file)
        names = file.schema_arrow.names
        keep = [i for i, name in enumerate(names) if not _UNNAMED_INDEX.fullmatch(name)]
        limits.check_inputs(len(keep), unused)
        table, categorical = file.read(use_threads=False), _categoricals(file)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(
            "it is a Parquet file, but damaged or cut short: copy or write it again"
        ) from error
    columns = [_parquet_column(table[i], names[i], categorical) for i in keep]
    return Content([names[i] for i in keep], columns, np.arange(1, len(table) + 1))


def _check_parquet(file: Any) -> None:
    """Refuse a file that is too large, by what it says of itself and by its first rows."""
    about = file.metadata
    limits.check_cells(about.num_rows, about.num_columns)
    stored = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    limits.check_bytes(stored, "it unpacks to")
    if about.num_rows > _TRIAL_ROWS:
        first = next(file.iter_batches(_TRIAL_ROWS, use_threads=False))
        limits.check_bytes(first.nbytes * about.num_rows / len(first), "it would unpack to about")


def _categoricals(file: Any) -> dict[str, pa.DataType | None]:
    """The columns that were written as categories, and their type if it is known. Arrow restores
    only those of text."""
    if written := (file.metadata.metadata or {}).get(b"ARROW:schema"):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written)))
        return {own.name: own.type.value_type for own in schema if pa.types.is_dictionary(own.type)}
    columns = (file.schema_arrow.pandas_metadata or {}).get("columns", [])  # as fastparquet writes
    return {own.get("name"): None for own in columns if own.get("pandas_type") == "categorical"}


def _parquet_column(values: pa.ChunkedArray, name: str, categorical: dict[str, Any]) -> Column:
    kind = categorical.get(name) or values.type
    try:
        if pa.types.is_duration(kind):
            column = _column(values.cast(pa.int64())).read_as(Declared(unit=kind.unit))
        elif pa.types.is_date(kind) or pa.types.is_timestamp(kind):
            column = Column(_as_text(values), declared=Declared(is_date=True))
        else:
            column = _column(values)
    except Exception:  # of Arrow, or of Python's own types. It matters only if the column is used.
        column = _column(pa.chunked_array([pa.nulls(len(values))]))
        column.unreadable = str(kind)
    if name in categorical and not column.unreadable:
        values = tuple(sorted(set(column.texts()) - {""}))
        return column.read_as(column.declared._replace(values=values))
    return column


def as_in_training(column: Column, trained: Declared) -> Column:
    """A column of new rows with the categories and the unit that the training file declared."""
    if column.unreadable or column.declared == trained:
        return column
    if trained.unit and column.declared.unit:
        counts = column.numbers().point
        here, there = (_NANOSECONDS[own.unit] for own in (column.declared, trained))
        counts = counts * (here // there) if here > there else counts / (there // here)
        column = _column(pa.chunked_array([pa.array(counts, from_pandas=True)]))
    return column.read_as(trained)


def stata(source: IO[bytes], unused: float) -> Content:
    """The columns of a Stata file. A value that has a label is read as that label. `unused` is as
    in `reader.read`."""
    try:
        with (
            warnings.catch_warnings(action="ignore"),  # about encodings and date formats
            pd.read_stata(source, convert_categoricals=False, iterator=True) as file,
        ):
            columns = len(file.variable_labels())  # this reads the header
            limits.check_cells(file._nobs, columns)
            limits.check_inputs(columns, unused)
            # pandas' own labelling refuses a label that two of the values present share.
            frame, sets = file.read(), file.value_labels()
            labels = [sets.get(name) for name in file._lbllist]
    except TooLarge:
        raise
    except Exception as error:  # pandas lets the errors of struct and NumPy through
        raise ValueError(
            "it is a Stata file, but damaged or of an unknown release: export it as CSV"
        ) from error
    arrays = (pa.chunked_array([pa.array(values)]) for _, values in frame.items())
    return Content(list(frame), list(map(_column, arrays, labels)), np.arange(1, len(frame) + 1))


def _column(values: pa.ChunkedArray, labels: dict[int, str] | None = None) -> Column:
    """Typed values as text. Each is spelled the same whatever else its column holds."""
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    kind = values.type
    if not (pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)):
        return Column(_as_text(values))
    if pa.types.is_float16(kind):
        values = values.cast(pa.float32())
    if pa.types.is_decimal(kind) and kind.bit_width < 128:  # Arrow cannot encode narrower ones
        values = values.cast(pa.decimal128(kind.precision, kind.scale))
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
    values.validate(full=True)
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
        raise TooLarge(
            f"it has {len(used)} features; the limit is {MAX_FEATURES}: save only those you need"
        )
    limits.check_cells(len(labels), len(used))
    places = np.searchsorted(used, matrix.indices)  # SciPy would allocate up to the largest index
    shape = len(labels), len(used)
    matrix = sparse.csr_array((matrix.data, places, matrix.indptr), shape).tocsc()
    columns = {"label": _column(pa.chunked_array([labels]))} if unlabelled < len(labels) else {}
    for i, index in enumerate(used):
        columns[str(index)] = _column(pa.chunked_array([matrix[:, [i]].toarray().ravel()]))
    lines = [n for n, line in enumerate(text.split("\n"), 1) if line.partition("#")[0].strip()]
    return Content(list(columns), list(columns.values()), np.array(lines))

"""What `cells` says of one cell, for an array of them.

The usual spellings are read by Arrow. Any other goes through `cells`, once for each distinct text.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smgjax._tables import cells

_PIECE = 2**16  # cells that are read at a time, which keeps the temporary arrays in the cache
_PROBE = 32  # cells on which a cast is tried first, since each that fails costs a message
_PLAIN = r"^[+-]?\d*\.?\d+([eE][+-]?\d+)?$"
_LETTER = "[a-df-zA-DF-Z]"  # of those that no number holds
_CURRENCY = "$€£ "
# Amounts such as $1,234.50 and 1.234.567, which only one decimal mark fits.
_AMOUNTS = {
    ".": r"^[$€£]?-?[1-9]\d{0,2}((,\d{3})*\.\d\d?|(,\d{3}){2,})( ?€)?$",
    ",": r"^[$€£]?-?[1-9]\d{0,2}((\.\d{3})*,\d\d?|(\.\d{3}){2,})( ?€)?$",
}


class Numbers(NamedTuple):
    """Cells as numbers.

    Attributes:
        point, comma: The values with each decimal mark. A cell that only one mark fits has that
            value in both, and one that neither fits has NaN. They may be one array.
        missing: Which cells are empty, or a mark such as `NA`.
        bound: Which are top or bottom codes, such as `15+`.
        signs: Each number's place in `cells.SIGNS`, counted from 1, or 0 if it has no such sign.
        proofs: The decimal marks that some cell proves, each with such a cell: 1,5 proves the
            comma, and 1,500 nothing.
    """

    point: np.ndarray
    comma: np.ndarray
    missing: np.ndarray
    bound: np.ndarray
    signs: np.ndarray
    proofs: dict[str, str]

    def take(self, rows: np.ndarray) -> "Numbers":
        """Some of the cells, with the proofs of all."""
        point = self.point[rows]
        comma = point if self.comma is self.point else self.comma[rows]
        missing, bound, signs = (_take(own, rows) for own in (self.missing, self.bound, self.signs))
        return Numbers(point, comma, missing, bound, signs, self.proofs)

    def unclear(self) -> np.ndarray:
        """Which cells have a value that depends on the decimal mark."""
        if self.comma is self.point:
            return np.zeros(len(self.point), bool)
        return (self.point < self.comma) | (self.point > self.comma)


def _take(flags: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return flags[rows] if flags.any() else np.zeros(len(rows), flags.dtype)


def numbers(texts: pa.ChunkedArray) -> Numbers:
    """The numbers in these cells."""
    point, missing, bound = np.empty(len(texts)), *np.zeros((2, len(texts)), bool)
    comma, signs, proofs = point, np.zeros(len(texts), np.uint8), dict[str, str]()
    for start in range(0, len(texts), _PIECE):
        part = slice(start, start + _PIECE)
        found = _numbers(pa.concat_arrays(texts[part].chunks), proofs)
        if comma is point and found.comma is not found.point:
            comma = point.copy()
        point[part], missing[part], bound[part] = found.point, found.missing, found.bound
        if comma is not point:
            comma[part] = found.comma
        if found.signs.any():  # zeros that are never written take no memory
            signs[part] = found.signs
    return Numbers(point, comma, missing, bound, signs, proofs)


def _numbers(texts: pa.Array, proofs: dict[str, str]) -> Numbers:
    if (_bytes(texts)[0] == ord(" ")).any():
        texts = pc.ascii_trim(texts, " ")
    point, comma = _plain(texts, proofs)
    missing, bound = np.zeros((2, len(texts)), bool)
    signs = np.zeros(len(texts), np.uint8)
    rest = np.flatnonzero(~(np.abs(point) < cells.LARGEST))
    if len(rest):
        others = texts.take(rest)
        words = np.asarray(
            pc.and_(pc.utf8_is_printable(others), pc.match_substring_regex(others, _LETTER))
        )
        missing[rest], rest = _is_missing(others), rest[~words]
    if len(rest):
        encoded = texts.take(rest).dictionary_encode()
        found = _unusual(encoded.dictionary, proofs).take(encoded.indices.to_numpy())
        if comma is point and found.unclear().any():
            comma = point.copy()
        point[rest], comma[rest], missing[rest], bound[rest], signs[rest] = found[:-1]
    return Numbers(point, comma, missing, bound, signs, proofs)


def _bytes(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The bytes of all the cells, and the offset of each in them, as Arrow stores them."""
    _, offsets, data = texts.buffers()
    offsets = np.frombuffer(offsets, np.int32)[texts.offset : texts.offset + len(texts) + 1]
    return np.frombuffer(data or b"", np.uint8)[: offsets[-1]], offsets


def _is_digit(codes: np.ndarray) -> np.ndarray:
    return (codes >= ord("0")) & (codes <= ord("9"))


def _plain(texts: pa.Array, proofs: dict[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """The values, with each mark, of cells such as 12, -1.5, 1,5 and 1e-3. Others are NaN."""
    data, offsets = _bytes(texts)
    if not len(data):
        return (values := np.full(len(texts), np.nan)), values
    commas = data == ord(",")
    dotted = data + commas * np.uint8(ord(".") - ord(",")) if commas.any() else data
    values = _cast(dotted, offsets)
    unclear = _like_thousands(dotted, offsets)
    unclear = unclear[~np.isnan(values[unclear])]
    for mark in ".," if dotted is not data else ".":
        if mark not in proofs and (data == ord(mark)).any():
            proves = np.asarray(pc.match_substring(texts, mark)) & (np.abs(values) < cells.LARGEST)
            proves[unclear] = False
            if proves.any():
                proofs[mark] = texts[proves.argmax()].as_py()
    if not len(unclear):
        return values, values
    small, large = values[unclear], np.rint(1000 * values[unclear])
    has_comma, comma = commas[offsets[unclear + 1] - len(",000")], values.copy()
    values[unclear] = np.where(has_comma, large, small)
    comma[unclear] = np.where(has_comma, small, large)
    return values, comma


def _cast(data: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The values of the cells that are plain numbers with a decimal point, and otherwise NaN."""

    def only(valid: np.ndarray) -> pa.Array:
        buffers = np.packbits(valid, bitorder="little"), offsets, data
        return pa.Array.from_buffers(pa.string(), len(valid), list(map(pa.py_buffer, buffers)))

    ends = offsets[1:]
    texts = only(_is_digit(data.take(ends - 1)) & (ends > offsets[:-1]))  # so not ?, NA or inf
    try:
        texts[:_PROBE].cast(pa.float64())
        values = texts.cast(pa.float64())
    except pa.ArrowInvalid:
        plain = pc.match_substring_regex(texts, _PLAIN).fill_null(False)
        values = only(np.asarray(plain)).cast(pa.float64())
    return values.to_numpy(zero_copy_only=False, writable=True)


def _like_thousands(data: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The indices of those plain numbers that run from 1.000 to 999.999 with three decimals."""
    rows = np.flatnonzero(data.take(offsets[1:] - len(".000"), mode="clip") == ord("."))
    starts, marks = offsets[rows], offsets[rows + 1] - len(".000")

    def at(places: np.ndarray) -> np.ndarray:
        return data.take(places, mode="clip")

    starts = starts + ~_is_digit(at(starts))  # past a sign
    whole = (marks - starts >= 1) & (marks - starts <= 3) & (at(starts) != ord("0"))
    return rows[whole & _is_digit(at(marks + 1)) & _is_digit(at(marks + 2))]  # so no exponent


def _unusual(texts: pa.Array, proofs: dict[str, str]) -> Numbers:
    """The numbers in cells that are neither plain numbers nor words."""
    point, comma = np.full((2, len(texts)), np.nan)
    missing, bound, done = np.zeros((3, len(texts)), bool)
    for mark, other in (".,", ",."):
        rows = np.flatnonzero(~done)
        rows = rows[np.asarray(pc.match_substring_regex(texts.take(rows), _AMOUNTS[mark]))]
        if len(rows):
            bare = pc.replace_substring(pc.utf8_trim(texts.take(rows), _CURRENCY), other, "")
            point[rows] = comma[rows] = pc.replace_substring(bare, ",", ".").cast(pa.float64())
            proofs.setdefault(mark, texts[rows[0]].as_py())
            done[rows] = True
    rows = np.flatnonzero(~done)
    for i, text in zip(rows, map(cells.tidy, texts.take(rows).to_pylist()), strict=True):
        bare = cells.without_bound(text)
        values = {mark: cells.number(bare, mark) for mark in ".,"}
        fitting = [mark for mark in values if not math.isnan(values[mark])]
        missing[i] = cells.is_missing(text)
        if fitting:
            point[i], comma[i], bound[i] = values[fitting[0]], values[fitting[-1]], bare != text
        if len(fitting) == 1:
            proofs.setdefault(fitting[0], text)
    return Numbers(point, comma, missing, bound, _signs(texts) * ~np.isnan(point), proofs)


def _signs(texts: pa.Array) -> np.ndarray:
    """`Numbers.signs`, whether or not the cells are numbers."""
    signs = np.zeros(len(texts), np.uint8)
    for place, sign in enumerate(cells.SIGNS, 1):
        either_width = {"$": "[$＄]", "%": "[%％]"}.get(sign, sign)
        signs[np.asarray(pc.match_substring_regex(texts, either_width))] = place
    return signs


def _is_missing(texts: pa.Array) -> np.ndarray:
    """`cells.is_missing` of printable cells."""
    bare = pc.ascii_rtrim(pc.ascii_lower(texts), ".")
    return np.asarray(pc.is_in(bare, pa.array(list(cells.MISSING))))


def keys(texts: pa.Array, key: Callable[[str], str] = cells.key) -> pa.Array:
    """The `key` of each cell. It must treat words as `cells.key` does."""
    # Printable ASCII with single spaces inside, no final full stop, and something of a word.
    tidy = pc.match_substring_regex(texts, r"^([!-~]+ )*[!-~]*[!-\-/-~]$")
    worded = pc.match_substring_regex(texts, r"[^\d.,+-]")
    rest = ~np.asarray(pc.and_(tidy, worded)) | _is_missing(texts)
    encoded = texts.filter(rest).dictionary_encode()
    others = pa.array(map(key, encoded.dictionary.to_pylist()), pa.string())
    return pc.replace_with_mask(pc.ascii_lower(texts), pa.array(rest), others.take(encoded.indices))

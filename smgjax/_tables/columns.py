"""One column of a file, as text, as categories and as numbers."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smgjax._tables import bulk, cells, codes

_SAMPLE = 4096  # cells that show whether a column repeats itself


class Declared(NamedTuple):
    """What a file says of a column: its categories, the unit of its durations, or that it has
    dates. Delimited text and workbooks say none of that.

    `codes` are the numbers among the categories, as the training file spells them. With None,
    as in models before format 4, all the spellings of a number are one category.
    """

    values: tuple[str, ...] = ()
    unit: str = ""
    is_date: bool = False
    codes: tuple[str, ...] | None = None


UNDECLARED = Declared()


class Column:
    """The text of a column's cells. Where they repeat, each distinct text is held and read once.

    Args:
        texts: The cells, or with `places` their distinct texts.
        places: Each cell's index into `texts`.
        typed: Whether the file holds numbers here, so that their decimal mark is a point.
        declared: How to read the cells.
        own_values: The categories that their own file declares, if `declared` is another's.
    """

    unreadable = ""  # the type of values that could not be read; the column is then empty

    def __init__(
        self,
        texts: pa.ChunkedArray,
        places: np.ndarray | None = None,
        typed: bool = False,
        declared: Declared = UNDECLARED,
        own_values: tuple[str, ...] = (),
    ) -> None:
        sample = texts[:_SAMPLE]
        if places is None and (declared.values or 2 * len(sample.unique()) <= len(sample)):
            places, distinct = _factorize(texts)
            texts = pa.chunked_array([distinct])
        self._texts, self._places, self.typed, self.declared = texts, places, typed, declared
        found = bulk.numbers(texts)
        self._numbers = found._replace(comma=found.point, proofs={}) if typed else found
        self.key = self._key(own_values)
        if declared.values:
            self._numbers = self._numbers._replace(missing=np.asarray(pc.equal(self._keys(), "")))

    def _key(self, own_values: tuple[str, ...]) -> Callable[[str], str]:
        """What gives a tidy text its category."""
        values, known = self.declared.values, self.declared.codes
        own_codes = () if known is None else codes.learn(self._number_texts())
        if values:
            return cells.declared_key(values, own_values or own_codes)
        return cells.key if known is None else codes.key(known, own_codes)

    def _number_texts(self) -> list[str]:
        """The distinct tidy texts that are numbers."""
        texts = self._texts.filter(~np.isnan(self._numbers.point)).unique()
        return list(map(cells.tidy, texts.to_pylist()))

    def learn_codes(self) -> None:
        """From now on, tell this training column's numbers apart by their spelling."""
        if self.declared.codes is not None:
            return
        if values := self.declared.values:  # which are told apart already
            known = tuple(sorted(set(map(codes.spelling, values)) - {""}))
        else:
            known = codes.learn(self._number_texts())
            self.key = codes.key(known, known)
            vars(self).pop("categories", None)
        self.declared = self.declared._replace(codes=known)

    @cached_property
    def doubts(self) -> list[str]:
        """What the user should know of how the column's codes were matched."""
        if self.declared.codes is None:
            return []
        return codes.doubts(self.declared.codes, {t: self.key(t) for t in self._number_texts()})

    def padded(self) -> str | None:
        """One of the first cells that is a whole number with a leading zero, such as 007."""
        sample = self._texts[:_SAMPLE]
        found = sample.filter(pc.match_substring_regex(sample, r"^ *0\d+ *$"))
        return found[0].as_py().strip() if len(found) and not self.typed else None

    def read_as(self, declared: Declared) -> "Column":
        """The same cells under another declaration."""
        return Column(self._texts, self._places, self.typed, declared, self.declared.values)

    def _keys(self) -> pa.Array:
        """The key of each text that is held."""
        if not self.declared.values:
            return bulk.keys(pa.concat_arrays(self._texts.chunks), self.key)
        return pa.array([self.key(cells.tidy(t)) for t in self._texts.to_pylist()], pa.string())

    def _indices(self, rows: np.ndarray | None) -> np.ndarray | None:
        """Where the texts of these cells are held. None stands for all, in their order."""
        if self._places is None:
            return rows
        return self._places if rows is None else self._places[rows]

    def texts(self, rows: np.ndarray | None = None) -> np.ndarray:
        """The tidy text of all the cells, or of those with these indices."""
        indices = self._indices(rows)
        if indices is not None and len(indices) > len(self._texts):
            places, distinct = indices, self._texts
        else:
            places, distinct = _factorize(
                self._texts if indices is None else self._texts.take(indices)
            )
        return np.array(list(map(cells.tidy, distinct.to_pylist())), object)[places]

    @cached_property
    def categories(self) -> tuple[np.ndarray, pa.Array]:
        """Each cell's index into the distinct keys, and those keys."""
        places, keys = _factorize(pa.chunked_array([self._keys()]))
        return places if self._places is None else places[self._places], keys

    @property
    def proofs(self) -> dict[str, str]:
        """The decimal marks that the column proves, each with a cell that does."""
        return self._numbers.proofs

    def numbers(self, rows: np.ndarray | None = None) -> bulk.Numbers:
        """The numbers in all the cells, or in those with these indices. Do not write to them."""
        indices = self._indices(rows)
        return self._numbers if indices is None else self._numbers.take(indices)


def _factorize(texts: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    chunks = pc.dictionary_encode(texts).chunks
    if not chunks:
        return np.zeros(0, np.int32), pa.array([], pa.string())
    return np.concatenate([chunk.indices.to_numpy() for chunk in chunks]), chunks[-1].dictionary

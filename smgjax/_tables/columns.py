"""One column of a file, as text, as categories and as numbers."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smgjax._tables import bulk, cells

_SAMPLE = 4096  # cells that show whether a column repeats itself


class Declared(NamedTuple):
    """What a file says of a column: its categories, the unit of its durations, or that it has
    dates. Delimited text and workbooks say nothing."""

    values: tuple[str, ...] = ()
    unit: str = ""
    is_date: bool = False


UNDECLARED = Declared()


class Column:
    """The text of a column's cells. Where they repeat, each distinct text is held and read once.

    Args:
        texts: The cells, or with `codes` their distinct texts.
        codes: Each cell's index into `texts`.
        typed: Whether the file holds numbers here, so that their decimal mark is a point.
        declared: How to read the cells.
        own_values: The categories that their own file declares, if `declared` is another's.
    """

    unreadable = ""  # the type of values that could not be read; the column is then empty

    def __init__(
        self,
        texts: pa.ChunkedArray,
        codes: np.ndarray | None = None,
        typed: bool = False,
        declared: Declared = UNDECLARED,
        own_values: tuple[str, ...] = (),
    ) -> None:
        sample = texts[:_SAMPLE]
        if codes is None and (declared.values or 2 * len(sample.unique()) <= len(sample)):
            codes, distinct = _factorize(texts)
            texts = pa.chunked_array([distinct])
        self._texts, self._codes, self.typed, self.declared = texts, codes, typed, declared
        found = bulk.numbers(texts)
        self._numbers = found._replace(comma=found.point, proofs={}) if typed else found
        self.key: Callable[[str], str] = cells.key
        if declared.values:
            self.key = cells.declared_key(declared.values, own_values)
            self._numbers = self._numbers._replace(missing=np.asarray(pc.equal(self._keys(), "")))

    def read_as(self, declared: Declared) -> "Column":
        """The same cells under another declaration."""
        return Column(self._texts, self._codes, self.typed, declared, self.declared.values)

    def _keys(self) -> pa.Array:
        """The key of each text that is held."""
        if not self.declared.values:
            return bulk.keys(pa.concat_arrays(self._texts.chunks))
        return pa.array([self.key(cells.tidy(t)) for t in self._texts.to_pylist()], pa.string())

    def _indices(self, rows: np.ndarray | None) -> np.ndarray | None:
        """Where the texts of these cells are held. None stands for all, in their order."""
        if self._codes is None:
            return rows
        return self._codes if rows is None else self._codes[rows]

    def texts(self, rows: np.ndarray | None = None) -> np.ndarray:
        """The tidy text of all the cells, or of those with these indices."""
        indices = self._indices(rows)
        if indices is not None and len(indices) > len(self._texts):
            codes, distinct = indices, self._texts
        else:
            codes, distinct = _factorize(
                self._texts if indices is None else self._texts.take(indices)
            )
        return np.array(list(map(cells.tidy, distinct.to_pylist())), object)[codes]

    @cached_property
    def categories(self) -> tuple[np.ndarray, pa.Array]:
        """Each cell's index into the distinct keys, and those keys."""
        codes, keys = _factorize(pa.chunked_array([self._keys()]))
        return codes if self._codes is None else codes[self._codes], keys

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

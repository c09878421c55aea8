"""Whatever a base takes as X, as a matrix: for a front's own columns, and to look for a leak."""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from smgjax._tables.encoding import MAX_CATEGORIES

_FEWEST_IN_A_CATEGORY = 5  # rarer values, as of an identifier or of free text, get no input


class Encoding(NamedTuple):
    """For each column, the mean and the scale of its numbers, or a list of its categories. A sparse
    matrix has neither, and stays as it is. What releases up to 0.14 pickled is not `exact`: it
    knows a long whole number by the nearest float."""

    columns: list[tuple[float, float] | list[str] | None]
    exact: bool = False

    def widths(self) -> list[int]:
        return [len(own) if isinstance(own, list) else 1 for own in self.columns]

    def matrix(self, X: Any) -> sparse.csr_array:
        """Numbers are standardised, and NaN where they are missing. Categories are one-hot."""
        if None in self.columns:
            return sparse.csr_array(X, dtype=float)
        frame = _frame(X)
        parts = [sparse.csr_array((len(frame), 0))]
        for (_, values), own in zip(frame.items(), self.columns, strict=True):
            if isinstance(own, tuple):
                parts.append(sparse.csr_array((_numbers(values)[:, None] - own[0]) / own[1]))
            elif own:
                codes = pd.Index(own).get_indexer(_texts(values, self.exact))
                parts.append(sparse.eye_array(len(own) + 1, len(own), format="csr")[codes])
        return sparse.hstack(parts, format="csr")


def _frame(X: Any) -> pd.DataFrame:
    """Rows that have no columns, such as texts or images, give a frame with none."""
    if not isinstance(X, pd.DataFrame):
        array = X if isinstance(X, np.ndarray) else np.array(X, object)
        X = pd.DataFrame(array if array.ndim == 2 else None, range(len(array)))
    return X.infer_objects()


def _numbers(values: pd.Series) -> np.ndarray:
    return pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)


def _texts(values: pd.Series, exact: bool = True) -> pd.Series:
    """1 and 1.0 are one category, since a missing value turns a column of integers into floats."""

    def text(value: Any) -> str:
        is_long = exact and isinstance(value, Integral) and float(value) != int(value)
        return str(float(value) if isinstance(value, Real) and not is_long else value)

    return values.astype(object).map(text).where(values.notna(), "")


def learn(X: Any) -> Encoding:
    if sparse.issparse(X):
        return Encoding([None] * X.shape[1])
    return Encoding([_learn(values) for _, values in _frame(X).items()], exact=True)


def _learn(values: pd.Series) -> tuple[float, float] | list[str]:
    if pd.api.types.is_numeric_dtype(values):
        numbers = _numbers(values)
        known = numbers[np.isfinite(numbers)]
        return (float(known.mean()), float(known.std()) or 1.0) if len(known) else []
    counts = _texts(values).value_counts()
    return counts.index[counts >= _FEWEST_IN_A_CATEGORY][:MAX_CATEGORIES].tolist()

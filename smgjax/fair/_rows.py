"""The rows that classifiers are fitted to or measured on."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import _safe_indexing

from smgjax._host import memory
from smgjax._tables import MAX_FEATURES
from smgjax._tables.limits import MAX_COLUMNS

MAX_GROUPS = 64
_BLOCK = 4096  # rows made dense at a time


class Examples(NamedTuple):
    """Inputs; whether each row is positive; its group's code; and its weight, by default 1."""

    X: Any
    positive: np.ndarray
    codes: np.ndarray
    weights: np.ndarray

    def take(self, which: np.ndarray) -> "Examples":
        return Examples(_safe_indexing(self.X, which), *(part[which] for part in self[1:]))

    def cells(self) -> np.ndarray:
        """A code for each row's group and class together: the group's, doubled, plus the class."""
        return 2 * self.codes + self.positive


def blocks(
    X: Any, rows: np.ndarray | None = None, size: int = _BLOCK
) -> Iterator[tuple[slice, np.ndarray]]:
    """The matrix, or the given rows of it, in dense float64 pieces."""
    for start in range(0, X.shape[0] if rows is None else len(rows), size):
        part = slice(start, start + size)
        block = X[part if rows is None else rows[part]]
        yield part, np.asarray(block.toarray() if sparse.issparse(block) else block, float)


def sample_cells(cells: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """About `most` rows, the same at every call, and how many rows each one stands for.

    Small cells are kept whole, and the others share what room is left equally.
    """
    sizes = np.bincount(cells)
    if len(cells) <= most:
        return np.arange(len(cells)), np.ones(len(cells))
    ordered = np.sort(sizes)
    room = (most - np.cumsum(ordered) + ordered) / np.arange(len(sizes), 0, -1)
    share = np.minimum(1, room[np.argmax(ordered > room)] / np.maximum(sizes, 1))[cells]
    kept = np.flatnonzero(np.random.default_rng(0).random(len(cells)) < share)
    return kept, (sizes / np.maximum(np.bincount(cells[kept], minlength=len(sizes)), 1))[
        cells[kept]
    ]


def check_width(columns: int, most: int = MAX_FEATURES) -> None:
    if columns > most:
        raise ValueError(
            f"X has {columns} columns; the limit is {most}. Drop some, or select them in an "
            "earlier step of a Pipeline."
        )


def check_memory(rows: int, columns: int) -> None:
    """Refuse a front's inputs if there is no room for a dense copy and for their covariance."""
    memory.require_on_host({"Use fewer rows or columns.": 8 * rows * columns + 64 * columns**2})


def check_size(X: Any, is_input: bool) -> None:
    """Refuse a table by its shape, before it is converted or copied. `is_input` says whether its
    columns are inputs of the front. If they go to a base alone, a sparse X may have any width.
    """
    if getattr(X, "ndim", None) != 2:
        return
    rows, columns = X.shape
    if is_input:
        check_width(columns)
        check_memory(rows, columns)
    elif not sparse.issparse(X):
        check_width(columns, MAX_COLUMNS)


def check_weights(sample_weight: Any, rows: int) -> np.ndarray:
    """Each row's weight, scaled so that those above zero have mean 1. Only ratios matter."""
    if sample_weight is None:
        return np.ones(rows)
    try:
        weights = np.array(sample_weight, float)
    except (TypeError, ValueError):
        raise ValueError("sample_weight must hold numbers.") from None
    weights = np.full(rows, weights) if weights.ndim == 0 else weights
    if weights.shape != (rows,):
        raise ValueError(
            f"sample_weight needs one number for each of the {rows} rows of X, "
            f"but has shape {weights.shape}."
        )
    if bad := np.flatnonzero(~np.isfinite(weights) | (weights < 0)).tolist():
        raise ValueError(
            f"sample_weight must be finite and at least 0, but is {weights[bad[0]]} at position "
            f"{bad[0]}: correct it, or give such rows a weight of 0."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero in every row: at least one weight must be above 0.")
    weights /= weights.max()  # so that their sum is finite
    return weights / weights[weights > 0].mean()


def weights_as_given(sample_weight: Any, scaled: np.ndarray) -> np.ndarray:
    """The user's own weights of the rows that have any."""
    given = np.asarray(1 if sample_weight is None else sample_weight, float)
    return np.broadcast_to(given[given > 0], scaled.shape).copy()


def encode_groups(sensitive_features: Any, rows: int) -> tuple[np.ndarray, pd.Index]:
    """Each row's group code, and the groups in sorted order. Several columns are crossed."""
    given = sensitive_features
    table = pd.DataFrame(given if isinstance(given, dict | list) or np.ndim(given) else [given])
    if len(table) != rows or not table.shape[1]:
        raise ValueError(
            f"sensitive_features needs one entry for each of the {rows} rows of X, "
            f"but has shape {table.shape}."
        )
    if missing := np.flatnonzero(table.isna().any(axis=1)).tolist():
        raise ValueError(
            f"sensitive_features is missing in {len(missing)} rows, first at position "
            f"{missing[0]}: drop those rows, or give them a group of their own."
        )
    names = [name if isinstance(name, str) else None for name in table.columns]
    crossed = pd.MultiIndex.from_frame(table.astype(object)).to_flat_index()
    codes, groups = (crossed if len(names) > 1 else table.iloc[:, 0].astype(object)).factorize(
        sort=True
    )
    if len(names) > 1:
        return codes, pd.MultiIndex.from_tuples(groups, names=names)
    return codes, pd.Index(list(groups), name=names[0])

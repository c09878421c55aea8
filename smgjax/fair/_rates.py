"""What linear classifiers do to each group of rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

# The rate whose gap between groups each criterion is about.
CRITERIA = {
    "group-loss": "accuracy",
    "demographic-parity": "selection_rate",
    "equal-opportunity": "true_positive_rate",
}


class Rates(NamedTuple):
    """`rows` has shape (groups,) and the rest (points, groups). NaN marks a rate with no rows."""

    rows: np.ndarray
    loss: np.ndarray
    accuracy: np.ndarray
    true_positive_rate: np.ndarray
    false_positive_rate: np.ndarray
    selection_rate: np.ndarray

    def overall(self, name: str) -> np.ndarray:
        """The loss, accuracy or selection rate on all rows, for each point."""
        return np.nansum(getattr(self, name) * self.rows, axis=1) / self.rows.sum()

    def gap(self, name: str) -> np.ndarray:
        """The largest difference between two groups in which this rate is defined."""
        rate = getattr(self, name)
        rate = rate[:, ~np.isnan(rate[0])]
        return np.ptp(rate, axis=1) if rate.shape[1] > 1 else np.full(len(rate), np.nan)


def blocks(X: Any, rows: np.ndarray | None = None) -> Iterator[tuple[slice, np.ndarray]]:
    """The matrix, or the given rows of it, in dense float64 pieces."""
    for start in range(0, X.shape[0] if rows is None else len(rows), 4096):
        part = slice(start, start + 4096)
        block = X[part if rows is None else rows[part]]
        yield part, np.asarray(block.toarray() if sparse.issparse(block) else block, float)


def logistic_loss(margins: np.ndarray) -> np.ndarray:
    """log(1 + exp(−margins)) without overflow, and quicker than `np.logaddexp`."""
    return np.maximum(-margins, 0) + np.log1p(np.exp(-np.abs(margins)))


def measure(
    w: np.ndarray, b: np.ndarray, X: Any, positive: np.ndarray, codes: np.ndarray, groups: int
) -> Rates:
    """The rates of the models (points, features) and (points,) on rows with these group codes."""
    cells = 2 * codes + positive
    chosen, loss = np.zeros((2, len(w), 2 * groups))
    for part, block in blocks(X):
        scores = w @ block.T + b[:, None]
        member = (cells[part, None] == np.arange(2 * groups)).astype(np.float32)
        margins = scores.astype(np.float32) * np.where(positive[part], 1, -1).astype(np.float32)
        chosen += (scores > 0) @ member
        loss += logistic_loss(margins) @ member
    negatives, positives = np.bincount(cells, minlength=2 * groups).reshape(-1, 2).T
    false, true, rows = chosen[:, ::2], chosen[:, 1::2], negatives + positives
    with np.errstate(invalid="ignore"):
        return Rates(
            rows,
            (loss[:, ::2] + loss[:, 1::2]) / rows,
            (true + negatives - false) / rows,
            true / positives,
            false / negatives,
            (true + false) / rows,
        )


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

"""What linear classifiers do to each group of rows."""

from typing import NamedTuple

import numpy as np

from smgjax.fair._rows import Examples, blocks

# The gap that each criterion is about.
CRITERIA = {
    "group-loss": "accuracy",
    "demographic-parity": "selection_rate",
    "equal-opportunity": "true_positive_rate",
    "equalized-odds": "equalized_odds",
}
# The classes whose rows each rate counts, and whether such a row is a hit if selected or if not.
RATES = {
    "accuracy": {0: False, 1: True},
    "true_positive_rate": {1: True},
    "false_positive_rate": {0: True},
    "selection_rate": {0: True, 1: True},
}
# A gap is the largest difference between two groups in any of its rates.
GAPS: dict[str, tuple[str, ...]] = {name: (name,) for name in RATES}
GAPS["equalized_odds"] = ("true_positive_rate", "false_positive_rate")
TITLES = {
    "accuracy": "accuracy",
    "true_positive_rate": "true-positive rate",
    "false_positive_rate": "false-positive rate",
    "selection_rate": "selection rate",
    "equalized_odds": "true- or false-positive rate",
}


class Rates(NamedTuple):
    """`rows` has shape (groups,) and the rest (points, groups). NaN marks a rate with no rows.

    Where rows have weights, `rows` is each group's total weight, and the mean weight is 1.
    """

    rows: np.ndarray
    loss: np.ndarray
    accuracy: np.ndarray
    true_positive_rate: np.ndarray
    false_positive_rate: np.ndarray
    selection_rate: np.ndarray

    def overall(self, name: str) -> np.ndarray:
        """The loss, accuracy or selection rate on all rows, for each point."""
        total = np.nansum(getattr(self, name) * self.rows, axis=1)
        return (total / self.rows.sum()).round(12)  # so that equal counts give equal figures

    def gap(self, name: str) -> np.ndarray:
        """One of `GAPS`, among the groups in which its rates are defined, for each point."""
        gaps = np.full(len(self.loss), np.nan)
        for rate in (getattr(self, own) for own in GAPS[name]):
            defined = rate[:, ~np.isnan(rate[0])]
            if defined.shape[1] > 1:
                gaps = np.fmax(gaps, np.ptp(defined, axis=1).round(12))
        return gaps


class Sums(NamedTuple):
    """A sum over all the rows of each group and class, (groups, 2), and over those of them that
    each point selects, (points, groups, 2)."""

    total: np.ndarray
    selected: np.ndarray

    def split(self, rate: str) -> tuple[np.ndarray, np.ndarray]:
        """The sum over a rate's hits, (points, groups), and over all its rows, (groups,)."""
        hits = [
            self.selected[..., own] if if_selected else self.total[:, own] - self.selected[..., own]
            for own, if_selected in RATES[rate].items()
        ]
        total = self.total[:, list(RATES[rate])].sum(axis=1)
        return np.sum(hits, axis=0).clip(0, total), total


class Tally(NamedTuple):
    """All that rates and their intervals need to know about some classifiers on some rows.

    Attributes:
        counts: The number of rows of each group and class that have any weight, (groups, 2).
        weights, squares: Sums of the rows' weights, and of the squares of those.
        loss: The weighted sum of the logistic losses, (points, groups).
    """

    counts: np.ndarray
    weights: Sums
    squares: Sums
    loss: np.ndarray

    def rate(self, name: str) -> np.ndarray:
        """One of `RATES`, (points, groups)."""
        hits, total = self.weights.split(name)
        with np.errstate(invalid="ignore"):
            return hits / total

    def rates(self) -> Rates:
        rows = self.weights.total.sum(axis=1)
        rows = rows.astype(int) if (rows % 1 == 0).all() else rows
        with np.errstate(invalid="ignore"):
            return Rates(rows, self.loss / rows, **{name: self.rate(name) for name in RATES})

    def base_rates(self) -> np.ndarray:
        """The share of each group's rows that are positive."""
        with np.errstate(invalid="ignore"):
            return self.weights.total[:, 1] / self.weights.total.sum(axis=1)

    def pooled(self) -> "Tally":
        """The same with all the groups as one."""
        weights, squares = (
            Sums(*(a.sum(axis=-2, keepdims=True) for a in sums))
            for sums in (self.weights, self.squares)
        )
        counts, loss = self.counts.sum(axis=0, keepdims=True), self.loss.sum(axis=1, keepdims=True)
        return Tally(counts, weights, squares, loss)

    def always(self, positive: bool) -> "Tally":
        """The tally of one point that gives every row this answer. It has no loss."""
        weights, squares = (
            Sums(sums.total, sums.total[None] * positive) for sums in (self.weights, self.squares)
        )
        return Tally(self.counts, weights, squares, np.full((1, len(self.counts)), np.nan))

    def commoner_answer(self) -> bool:
        """Whether most of the rows are positive."""
        return bool(self.pooled().base_rates()[0] > 0.5)


def counted(positive: np.ndarray, rate: str) -> np.ndarray:
    """Which rows a rate is taken over."""
    return np.isin(positive, list(RATES[rate]))


def logistic_loss(margins: np.ndarray) -> np.ndarray:
    """log(1 + exp(−margins)) without overflow, and quicker than `np.logaddexp`."""
    return np.maximum(-margins, 0) + np.log1p(np.exp(-np.abs(margins)))


def tally(w: np.ndarray, b: np.ndarray, rows: Examples, groups: int) -> Tally:
    """Count what the models (points, features) and (points,) do to the rows."""
    cells, powers = rows.cells(), rows.weights[:, None, None] ** [[1], [2]]
    total, selected = np.zeros((2, 2 * groups)), np.zeros((len(w), 2 * 2 * groups))
    loss = np.zeros((len(w), 2 * groups))
    for part, block in blocks(rows.X):
        scores = w @ block.T + b[:, None]
        member = powers[part] * (cells[part, None, None] == np.arange(2 * groups))
        signs = np.where(rows.positive[part], 1, -1).astype(np.float32)
        total += member.sum(axis=0)
        selected += (scores > 0) @ member.reshape(len(block), -1)
        loss += logistic_loss(scores.astype(np.float32) * signs) @ member[:, 0].astype(np.float32)
    by_cell, by_point = total.reshape(2, groups, 2), selected.reshape(-1, 2, groups, 2)
    return Tally(
        counts=np.bincount(cells[rows.weights > 0], minlength=2 * groups).reshape(groups, 2),
        weights=Sums(by_cell[0], by_point[:, 0]),
        squares=Sums(by_cell[1], by_point[:, 1]),
        loss=loss.reshape(-1, groups, 2).sum(axis=2),
    )

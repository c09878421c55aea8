"""How sure a rate or a gap is, if the rows are independent draws that did not shape the model."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from smgjax.fair._rates import GAPS, Tally

LEVEL = 0.95


class Interval(NamedTuple):
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def _normal_quantile(comparisons: int = 1) -> float:
    """The standard errors within which so many estimates all stay at `LEVEL`, by Bonferroni."""
    return float(ndtri(1 - (1 - LEVEL) / 2 / comparisons))


def effective_rows(tally: Tally, name: str) -> np.ndarray:
    """How many unweighted rows would fix a rate as well as its rows do: Kish's (Σw)² / Σw²."""
    weight, square = (sums.split(name)[1] for sums in (tally.weights, tally.squares))
    return weight**2 / np.where(square > 0, square, 1)


def _wilson(tally: Tally, name: str, z: float) -> Interval:
    """Wilson's score interval of z standard errors."""
    p, weight = tally.rate(name), tally.weights.split(name)[1]
    hits, square = tally.squares.split(name)
    with np.errstate(invalid="ignore", divide="ignore"):
        # Kish's count is too hopeful where the heavy rows are those with the rarer outcome.
        variance = (hits * (1 - p) ** 2 + (square - hits) * p**2) / weight**2
        is_mixed = np.minimum(p, 1 - p) > 1e-9
        n = np.minimum(
            effective_rows(tally, name), np.where(is_mixed, p * (1 - p) / variance, np.inf)
        )
        centre = (n * p + z**2 / 2) / (n + z**2)
        half = z * np.sqrt(n * p * (1 - p) + z**2 / 4) / (n + z**2)
    return Interval(p, (centre - half).clip(0, p), (centre + half).clip(p, 1))


def rate(tally: Tally, name: str) -> Interval:
    """One of `RATES` for each point and group."""
    return _wilson(tally, name, _normal_quantile())


def accuracy(tally: Tally) -> Interval:
    """Each point's accuracy on all the rows."""
    return Interval(*(a[:, 0].round(12) for a in rate(tally.pooled(), "accuracy")))


def _largest_difference(tally: Tally, gap: str, z: float) -> np.ndarray:
    """The largest, over pairs of groups, of the difference plus z standard errors; z may be
    negative. Each pair's bound is Newcombe's, from the two Wilson intervals."""
    largest = np.full(len(tally.loss), np.nan)
    pairs = ~np.eye(len(tally.counts), dtype=bool)
    for name in GAPS[gap]:
        p, low, high = _wilson(tally, name, abs(z))
        first, second = (high - p, p - low) if z > 0 else (p - low, high - p)
        reach = np.hypot(first[:, :, None], second[:, None, :])
        bounds = p[:, :, None] - p[:, None, :] + np.sign(z) * reach
        largest = np.fmax(largest, np.fmax.reduce(bounds[:, pairs], axis=1, initial=np.nan))
    return largest.clip(0, 1)


def gap(tally: Tally, name: str) -> Interval:
    """One of `GAPS` for each point.

    The largest of many differences is above zero by chance alone, so the lower end allows for the
    number of pairs. The upper end need only hold for the one pair that is truly farthest apart.
    """
    sizes = [int(np.count_nonzero(effective_rows(tally, own))) for own in GAPS[name]]
    pairs = max(1, sum(size * (size - 1) // 2 for size in sizes))
    low = _largest_difference(tally, name, -_normal_quantile(pairs))
    high = _largest_difference(tally, name, _normal_quantile())
    return Interval(tally.rates().gap(name), low, high)


def evident_gap(tally: Tally, name: str) -> np.ndarray:
    """The gap after one standard error is taken off each difference, so that small groups
    count for less."""
    return _largest_difference(tally, name, -1)

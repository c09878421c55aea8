"""Intervals against SciPy and a published example, and their coverage by simulation."""

import numpy as np
import pytest
from scipy.stats import binomtest

from smgjax.fair import _intervals
from smgjax.fair._rates import tally
from smgjax.fair._rows import Examples, sample_cells

DRAWS = 2000
LEAST_COVERAGE = 0.935  # three standard errors of so many draws below 0.95


def tally_of(selected, codes, positive=None, weights=None):
    """Each row of `selected` is what one point does to the rows, which have an input each."""
    count = len(codes)
    positive = np.ones(count, bool) if positive is None else positive
    rows = Examples(np.eye(count), positive, codes, np.ones(count) if weights is None else weights)
    return tally(2.0 * np.atleast_2d(selected) - 1, np.zeros(1), rows, codes.max() + 1)


def covered(interval, truth):
    return np.mean((interval.low <= truth + 1e-12) & (truth <= interval.high), axis=0)


@pytest.mark.parametrize("hits, rows", [(0, 4), (1, 4), (4, 4), (17, 300)])
def test_a_rate_has_scipys_wilson_interval(hits, rows):
    ours = _intervals.rate(tally_of(np.arange(rows) < hits, np.zeros(rows, int)), "selection_rate")
    theirs = binomtest(hits, rows).proportion_ci(method="wilson")
    np.testing.assert_allclose([ours.low[0, 0], ours.high[0, 0]], theirs, atol=1e-12)


def test_a_gap_of_two_groups_joins_their_wilson_intervals():
    counts = (56, 70), (48, 80)
    selected = np.concatenate([np.arange(rows) < hits for hits, rows in counts])
    gap = _intervals.gap(tally_of(selected, np.repeat([0, 1], [70, 80])), "selection_rate")
    a, b = (binomtest(*own).proportion_ci(method="wilson") for own in counts)
    below, above = np.hypot(0.8 - a.low, b.high - 0.6), np.hypot(a.high - 0.8, 0.6 - b.low)
    np.testing.assert_allclose(np.ravel(gap), [0.2, 0.2 - below, 0.2 + above])


@pytest.mark.parametrize(
    "rates, sizes",
    [
        ([0.3, 0.3], [200, 100]),
        ([0.5, 0.2], [300, 40]),
        ([0.05, 0.02], [400, 200]),
        ([0.3] * 6, [300, 100, 60, 30, 10, 4]),  # the largest difference is all noise
        ([0.2, 0.3, 0.3, 0.4, 0.4, 0.6], [200, 100, 60, 30, 30, 80]),
    ],
)
@pytest.mark.parametrize("weight_spread", [0, 0.8])
def test_coverage_of_gaps(rates, sizes, weight_spread):
    rng, codes = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    selected = rng.random((DRAWS, len(codes))) < np.array(rates)[codes]
    drawn = tally_of(selected, codes, weights=rng.lognormal(0, weight_spread, len(codes)))
    assert covered(_intervals.gap(drawn, "selection_rate"), np.ptp(rates)) > LEAST_COVERAGE


@pytest.mark.parametrize("rows", [4, 30, 100])
@pytest.mark.parametrize("weight_spread", [0, 0.8])
def test_coverage_of_rates(rows, weight_spread):
    """Counts are whole numbers, so coverage swings about 95% from one true rate to the next."""
    rng, rates = np.random.default_rng(0), np.linspace(0.05, 0.95, 12)
    codes = np.repeat(np.arange(len(rates)), rows)
    selected = rng.random((DRAWS, len(codes))) < rates[codes]
    drawn = tally_of(selected, codes, weights=rng.lognormal(0, weight_spread, len(codes)))
    each = covered(_intervals.rate(drawn, "selection_rate"), rates)
    assert 0.94 < each.mean() < 0.985 and each.min() > (0.85 if rows < 30 else 0.9)


def test_coverage_of_equalized_odds():
    rng, (codes, positive) = np.random.default_rng(0), np.divmod(np.arange(600) % 6, 2)
    rates = np.array([[0.1, 0.6], [0.3, 0.7], [0.2, 0.75]])  # false and true, by group
    drawn = tally_of(rng.random((DRAWS, 600)) < rates[codes, positive], codes, positive == 1)
    gap = _intervals.gap(drawn, "equalized_odds")
    assert covered(gap, 0.2) > LEAST_COVERAGE and np.mean(gap.low > 0) > 0.5


def test_coverage_where_a_survey_undersamples_the_selected():
    """One in ten is selected, and such people are drawn a fifth as often as the others."""
    rng, hits = np.random.default_rng(0), 0
    for _ in range(600):
        selected = rng.random(300) < 0.02 / 0.92
        drawn = tally_of(selected, np.zeros(300, int), weights=np.where(selected, 5.0, 1))
        hits += covered(_intervals.rate(drawn, "selection_rate"), 0.1)[0]
    assert hits / 600 > 0.92


def test_a_sample_keeps_small_cells_whole_and_stands_for_all_rows():
    cells = np.random.default_rng(0).permutation(np.repeat([0, 1, 3], [9000, 20, 3000]))
    kept, stands_for = sample_cells(cells, 1000)
    np.testing.assert_allclose(np.bincount(cells[kept], stands_for), [9000, 20, 0, 3000])
    assert np.sum(cells[kept] == 1) == 20 and 900 < len(kept) < 1100

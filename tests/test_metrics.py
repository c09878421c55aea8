import numpy as np
import pytest

from smgjax import metrics
from smgjax._front import Front

ENDS = [[0, 10], [5, 0]]
LINE = np.array([[2.0, 6], [1, 8], [4, 2]])


def padded(f, fill=np.nan):
    f = np.insert(f, 1, fill, axis=0)
    return Front(np.zeros((len(f), 1)), f, np.arange(len(f)) != 1)


def test_purity_agrees_with_comparing_all_pairs():
    rng = np.random.default_rng(0)
    fronts = [rng.integers(0, 5, (k, 3)) for k in (20, 30, 7)]
    union = np.concatenate(fronts)
    expected = [
        np.mean([not ((union <= p).all(1) & (union < p).any(1)).any() for p in f]) for f in fronts
    ]
    np.testing.assert_allclose(metrics.purity(fronts), expected)


def test_a_shared_point_counts_for_both_fronts():
    assert metrics.purity([[[0, 1]], [[0, 1], [0, 2]]]).tolist() == [1, 0.5]


def test_spread_by_hand():
    # The holes are 1, 1, 2, 1 along f1 and 2, 4, 2, 2 along f2.
    assert metrics.gamma(LINE, ENDS) == 4
    assert metrics.delta(LINE, ENDS) == pytest.approx(0.6)
    assert metrics.delta([[0, 10], [2.5, 5], [5, 0]], ENDS) == 0


@pytest.mark.parametrize("point", ENDS)
def test_a_missing_end_is_a_hole(point):
    assert metrics.gamma([point], ENDS) == 10
    assert metrics.delta([point], ENDS) == 1


def test_a_single_point_against_itself():
    assert [f([[1, 1]], [[1, 1]]) for f in (metrics.gamma, metrics.delta, metrics.igd)] == [0] * 3


def test_extremes_come_from_the_widest_objective_of_the_non_dominated_union():
    assert metrics.gamma(LINE, [padded(LINE), [*ENDS, [90, 90]]]) == 4
    assert metrics.gamma([[1, 1, 5]], [[0, 1, 10], [1, 0, 0], [8, -1, 4]]) == 5


def test_igd_agrees_with_its_definition():
    rng = np.random.default_rng(0)
    f, reference = rng.random((9, 3)) * [1, 50, 3], rng.random((40, 3)) * [2, 100, 1]
    distances = np.linalg.norm((reference[:, None] - f) / np.ptp(reference, axis=0), axis=2)
    assert metrics.igd(f, reference) == pytest.approx(distances.min(axis=1).mean())


def test_hypervolume_by_hand():
    assert metrics.hypervolume([[0, 1, 1], [1, 0, 0], [3, -5, -5]], [2, 2, 2]) == 2 + 4 - 1


@pytest.mark.parametrize("fill", [np.nan, -100])
def test_padding_is_dropped(fill):
    front = padded(LINE, fill)
    assert metrics.hypervolume(front, [5, 10]) == 2 + 8 + 8
    assert metrics.igd(LINE, front) == 0
    assert metrics.gamma(front, ENDS) == 4
    assert metrics.purity([front, ENDS]).tolist() == [1, 1]


def test_profile_with_ties_zeros_and_failures():
    costs = [[1, 4], [6, 3], [0, 0], [0, 1], [np.inf, 2], [np.inf, np.inf]]
    ratios, shares = metrics.performance_profile(costs)
    assert ratios.tolist() == [1, 2, 4]
    np.testing.assert_allclose(shares * 6, [[3, 3], [4, 3], [4, 4]])


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (metrics.igd, ([], ENDS), "front has no points"),
        (metrics.igd, (Front(LINE, LINE, np.zeros(3, bool)), ENDS), "front has no points"),
        (metrics.igd, (LINE, [[0, np.inf]]), "reference has NaN or infinite"),
        (metrics.igd, (LINE, [[0, 1, 2]]), "2 objectives and reference has 3"),
        (metrics.gamma, ([1, 2], ENDS), "front has shape"),
        (metrics.delta, ([[1, 2], [1]], ENDS), "must be a Front or"),
        (metrics.purity, (padded(LINE),), "list"),
        (metrics.purity, ([],), "list"),
        (metrics.purity, ([LINE, [[1, 2, 3]]],), "same number of objectives"),
        (metrics.purity, ([LINE, [[np.nan, 0]]],), r"fronts\[1\] has NaN"),
        (metrics.hypervolume, (LINE, [1]), "2 finite numbers"),
        (metrics.hypervolume, (LINE, [1, np.nan]), "2 finite numbers"),
        (metrics.performance_profile, ([1, 2],), "problems, solvers"),
        (metrics.performance_profile, ([[1, np.nan]],), "failed run with inf"),
        (metrics.performance_profile, ([[1, -1]],), "negative"),
    ],
)
def test_bad_input(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)


def test_hypervolume_says_how_many_objectives_it_takes():
    assert metrics.hypervolume(np.zeros((1, 31)), np.ones(31)) == 1
    with pytest.raises(ValueError, match="at most 31 objectives.*igd"):
        metrics.hypervolume(np.zeros((1, 32)), np.ones(32))

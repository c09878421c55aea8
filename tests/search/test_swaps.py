"""Portfolios of few assets, against a grid on every triple of them."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import KEY

from smgjax import Problem, Status, pareto_front
from smgjax._search.swaps import Runs
from smgjax._search.valleys import count_pieces

N, LEAST_WEIGHT = 14, 0.3
rng = np.random.default_rng(5)
FACTORS = rng.normal(0.05, 0.1, (N, 2))
COVARIANCE = np.float32(FACTORS @ FACTORS.T + np.diag(rng.uniform(0.01, 0.08, N)))
MEAN = np.float32(rng.uniform(0.02, 0.14, N))


def objectives(w):
    return jnp.stack([jnp.sqrt(w @ COVARIANCE @ w), -(MEAN @ w)])


def worst_shortfall(front, least_weight):
    """By how much some portfolio of the grid beats the whole front, in units of its range."""
    grid = np.array([(a, b, 30 - a - b) for a in range(31) for b in range(31 - a)]) / 30
    grid = grid[((grid == 0) | (grid >= least_weight)).all(axis=1)]
    f, worst = np.asarray(front.trim().f), 0
    for held in map(list, itertools.combinations(range(N), 3)):
        risk = np.sqrt(np.sum(grid @ COVARIANCE[np.ix_(held, held)] * grid, axis=1))
        leads = (f - np.c_[risk, -grid @ MEAN[held]][:, None]) / np.ptp(f, axis=0)
        worst = max(worst, leads.max(axis=2).min(axis=1).max())
    return worst


@pytest.mark.slow
@pytest.mark.optimised
def test_weights_that_are_zero_or_large():
    problem = Problem.from_function(
        objectives,
        jnp.eye(N)[0],
        bounds=(0, 1),
        equalities=lambda w: w.sum() - 1,
        constraints=lambda w: w * (LEAST_WEIGHT - w),
    )
    for seed in range(3):
        with pytest.warns(RuntimeWarning, match="pieces of the feasible set"):
            front = pareto_front(problem, jax.random.key(seed), 300)
        assert front.status == Status.MAYBE_LOCAL and worst_shortfall(front, LEAST_WEIGHT) < 0.02


@pytest.mark.slow
@pytest.mark.optimised
def test_at_most_three_assets():
    problem = Problem.from_function(
        lambda x: objectives(x["w"]),
        {"w": jnp.eye(N)[0], "on": jnp.eye(N)[0]},
        bounds=({"w": 0}, {"w": 1}),
        choices={"on": [0, 1]},
        equalities=lambda x: x["w"].sum() - 1,
        constraints=lambda x: [x["w"] - x["on"], x["on"].sum() - 3],
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The front has settled")  # its 2¹⁴ designs are borderline
        assert worst_shortfall(pareto_front(problem, KEY, 300), 0) < 0.02


@pytest.mark.slow
def test_more_combinations_of_flags_than_can_be_tried_are_in_doubt():
    def f(x):
        return jnp.sum(x["on"]) + (x["t"] - jnp.array([0.0, 1.0])) ** 2

    problem = Problem.from_function(f, {"on": jnp.ones(30), "t": 0.5}, choices={"on": [0, 1]})
    with pytest.warns(RuntimeWarning, match="designs than the search could try"):
        assert pareto_front(problem, KEY, 40).status == Status.MAYBE_LOCAL


@pytest.mark.slow
def test_a_connected_set_with_a_hole_is_not_in_doubt():
    def f(x):
        return jnp.stack([jnp.sum((x - 0.3) ** 2), jnp.sum((x + 0.3) ** 2)])

    options = {"bounds": (-2, 2), "constraints": lambda x: 1 - x @ x}
    front = pareto_front(Problem.from_function(f, jnp.ones(20), **options), KEY, 100)
    assert front.status == Status.CONVERGED


def test_a_swap_exchanges_one_pair_in_every_run_of_the_same_length(lenient):
    x0 = {"a": jnp.zeros(6), "b": 0.0, "c": jnp.zeros(12), "d": jnp.zeros(5)}
    choices = {("c", i): range(99) for i in range(6)}
    problem = Problem.from_function(lambda x: x["d"], x0, choices=choices)
    x = np.tile(np.arange(24, dtype=np.float32), (200, 1))
    x[100:, 0] = 0.5  # so nothing is idle in these rows
    x[50:100, [0, 20]] = 0.5, 0
    swapped, is_swap = Runs.of(problem).swapped(problem._space(), x, jnp.zeros(2, jnp.uint32))
    assert is_swap.tolist() == [True] * 100 + [False] * 100
    a, b, c, more, d = np.split((np.asarray(swapped) != x)[:100], [6, 7, 13, 19], axis=1)
    assert (a == c).all() and (a == more).all() and not b.any()
    assert a[:50, 0].all() and d[50:, 1].all() and (a.sum(axis=1) + d.sum(axis=1) == 2).all()
    np.testing.assert_array_equal(np.sort(swapped[:100]), np.sort(x[:100]))


def test_pieces_are_parted_by_jumps_and_not_by_failures(lenient):
    line = np.linspace(0, 1, 48)[:, None]
    failing = np.where(np.arange(48)[:, None] % 7 < 4, np.nan, line)
    paths = line.clip(0.2, 0.6), failing, np.round(3 * line) / 3, np.round(failing)
    assert [count_pieces(jnp.array(line), jnp.array(path)) for path in paths] == [1, 1, 4, 2]

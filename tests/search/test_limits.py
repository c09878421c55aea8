"""`limits=`, and the warning that names it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from toys import KEY

import smgjax
from smgjax import Problem, Status, pareto_front

SMALL = 100


def parabolas(x):
    return {"left": jnp.sum(x**2) / 2, "right": jnp.sum((x - 1) ** 2) / 2}


TOY = Problem.from_function(parabolas, jnp.array([-1.5, 1.9]), bounds=(-2, 2))


def assert_spans(front, first, last):
    """The front is (t², (1 − t)²), and this part of it is covered evenly."""
    t = np.linspace(first, last, 5000)
    assert front.status == Status.CONVERGED and front.mask.sum() == SMALL
    assert smgjax.metrics.igd(front, np.c_[t**2, (1 - t) ** 2]) < 5e-3


@pytest.mark.parametrize(
    ("limits", "first", "last"),
    [((0.25, None), 0, 0.5), ({"right": 0.04}, 0.8, 1), ((0.41**2, 0.6**2), 0.4, 0.41)],
)
def test_all_the_points_go_within_the_limits(limits, first, last):
    front = pareto_front(TOY, KEY, SMALL, limits=limits)
    assert_spans(front, first, last)
    assert (np.asarray(front.trim().f) <= np.array([last**2, (1 - first) ** 2]) + 1e-7).all()


def test_limits_zoom_in_on_an_earlier_front():
    whole = pareto_front(TOY, KEY, SMALL)
    assert_spans(pareto_front(TOY, KEY, SMALL, starts=whole, limits=(0.09, 0.64)), 0.2, 0.3)


def test_limits_that_cannot_be_met():
    with pytest.warns(RuntimeWarning, match="'left' is .*, where its limit is -1"):
        front = pareto_front(TOY, KEY, SMALL, limits=(-1, None))
    assert front.status == Status.INFEASIBLE and not front.mask.any()


@pytest.mark.parametrize("limits", [1.0, (1,), (1, np.nan), ((0, 1), None), {"middle": 1}])
def test_bad_limits(limits):
    with pytest.raises(ValueError, match="limits"):
        pareto_front(TOY, KEY, SMALL, limits=limits)


@pytest.mark.filterwarnings("error")
def test_a_long_arm_is_pointed_out():
    def reciprocal(x):
        return {"left": jnp.exp(5 * x.sum()), "right": jnp.exp(-5 * x.sum())}

    problem = Problem.from_function(reciprocal, TOY.x0, bounds=(-1, 1))
    with pytest.warns(RuntimeWarning, match="spans orders of magnitude.*give limits="):
        fronts = [pareto_front(problem, jax.random.key(seed), SMALL) for seed in range(10)]
    # Every point is optimal, so only the thinning moves this front.
    assert np.median([front.iterations for front in fronts]) < 100
    pareto_front(problem, KEY, SMALL, limits=(10, 10))
    pareto_front(TOY, KEY, SMALL)


@pytest.mark.slow
def test_a_cart_pole_from_an_unstable_gain_gives_riccati_s_front():
    step, horizon = 0.02, 1000
    drift = np.zeros((4, 4))
    drift[0, 1], drift[1, 2], drift[2, 3], drift[3, 2] = 1, -0.98, 1, 21.6
    a, b = np.eye(4) + step * drift, step * np.array([0, 1, 0, -2.0])

    def costs(gain, horizon=150):
        def advance(x, _):
            push = gain @ x
            return a @ x - jnp.outer(b, push), jnp.stack([jnp.sum(x**2), jnp.sum(push**2)])

        return step * jax.lax.scan(advance, 0.1 * jnp.eye(4), length=horizon)[1].sum(axis=0)

    gains = []
    for price in np.geomspace(1e-2, 1, 9):
        value = solve_discrete_are(a, b[:, None], np.eye(4), np.array([[price]]))
        gains.append(b @ value @ a / (price + b @ value @ b))
    riccati = np.array([costs(jnp.asarray(gain)) for gain in gains])
    assert costs(jnp.zeros(4))[0] > 1e6 and costs(jnp.asarray(gains[0]), horizon)[0] < 1

    front = pareto_front(Problem.from_function(costs, jnp.zeros(4)), KEY, 300, limits=(10, None))
    cost, effort = np.asarray(front.trim().f)[::-1].T
    assert front.status == Status.CONVERGED and cost.max() <= 10
    # Riccati's gains are for an endless horizon, so on this one they may be beaten a little.
    assert (np.interp(riccati[:, 1], effort, cost) < 1.01 * riccati[:, 0]).all()

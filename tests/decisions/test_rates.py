"""A front's multipliers, rates of exchange and polished points, against closed forms and LPs."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize
from toys import KEY, bowls, clouds, compilations

import smgjax
from smgjax import Front, Problem, pareto_front


def on(problem, x):
    """A front of these points."""
    x = jnp.asarray(x, jnp.float32)
    return Front(x, jnp.zeros((len(x), 1)), jnp.ones(len(x), bool)).evaluate(problem)


def summing_to_one(weights):
    return weights / np.sum(weights, axis=1, keepdims=True)


@pytest.fixture(scope="module")
def front():
    return pareto_front(bowls(), KEY, 100)


def test_the_weights_of_two_bowls(front):
    """They are as right as the points are near the Pareto set, x = (t, t)."""
    x = np.asarray(front.trim().x)
    t, off = x.mean(axis=1), np.ptp(x, axis=1)
    assert (off + 1e-4 >= abs(np.asarray(front.trim().weights) - np.c_[1 - t, t]).T).all()


def test_they_are_in_the_users_units_and_signs():
    def f(x):
        return {"cost": 1e4 * x[0] ** 2 + x[1], "gain": 3e-3 * x[0]}

    t = np.linspace(0.1, 0.9, 9)
    problem = Problem.from_function(f, jnp.ones(2), bounds=(0, 1), maximize="gain")
    front = on(problem, np.c_[t, 0 * t])
    np.testing.assert_allclose(
        front.weights, summing_to_one(np.c_[0 * t + 3e-3, 2e4 * t]), rtol=1e-3
    )
    point = front.select(weights={"cost": 1}, limits={"gain": 1.4e-3})
    assert point.rate("cost", per="gain") == pytest.approx(1e4 / 3e-3, rel=1e-3)
    assert point.binding == ("x[1] >= 0",) and "unit of cost: gain +3e-07" in point.report()


@pytest.mark.parametrize(
    "disc",
    [
        {"constraints": lambda x: {"disc": x @ x - 1, "idle": x[0] - 5}},
        {"equalities": lambda x: x @ x - 1},
        {"project": optax.projections.projection_l2_ball},
    ],
)
def test_on_a_circle_the_normal_is_the_radius(disc):
    angle = np.linspace(0.05, 1.5, 20)
    x = -np.c_[np.cos(angle), np.sin(angle)]
    front = on(Problem.from_function(lambda x: x, jnp.ones(2), **disc), x)
    np.testing.assert_allclose(front.weights, summing_to_one(x), atol=1e-3)
    if "constraints" in disc:
        assert front.select().binding == ("constraints['disc']",)


def test_on_a_sphere_too_and_along_its_edges():
    angles = np.array(np.meshgrid(np.linspace(0, 0.9, 5), np.linspace(0, 1, 5))).reshape(2, -1).T
    problem = smgjax.problems.get("DTLZ2", noise=False)
    front = on(problem, np.c_[angles, np.full((25, problem.num_variables - 2), 0.5)])
    np.testing.assert_allclose(front.weights, summing_to_one(np.asarray(front.f)), atol=1e-3)


def test_a_penalty_counts():
    """The lasso's x = a − λ / 2, where λ is the ratio of the weights."""
    a, ratio = np.array([1.0, 2, 3]), np.array([0.5, 1, 3, 5])
    problem = Problem.from_function(
        lambda x: jnp.stack([jnp.sum((x - a) ** 2), 0.0]), a, penalty=[None, smgjax.l1(1.0)]
    )
    weights = on(problem, np.maximum(a - ratio[:, None] / 2, 0)).weights
    np.testing.assert_allclose(weights[:, 1] / weights[:, 0], ratio, rtol=0.01)


def test_on_data():
    means = np.array([np.asarray(rows).mean(axis=0) for rows in clouds().source.data])
    weights = np.array([[0.9, 0.1], [0.5, 0.5], [0.2, 0.8]])
    np.testing.assert_allclose(on(clouds(), weights @ means).weights, weights, atol=1e-3)


LINES = np.array([[1, -2], [0.5, -0.5]], np.float32)  # they meet at 1/3


def lines(x):
    return LINES[:, 0] + LINES[:, 1] * x[0]


@pytest.mark.parametrize("kind", ["objective", "constraints"])
def test_a_kink_has_no_single_rate(kind):
    t = np.array([0, 0.2, 1 / 3, 0.34, 1])
    x = np.c_[t, np.maximum(1 - 2 * t, 0.5 - t / 2)]
    if kind == "objective":
        problem = Problem.from_function(lambda x: jnp.stack([x[0], lines(x).max()]), x[0])
    else:
        problem = Problem.from_function(lambda x: x, x[0], constraints=lambda x: lines(x) - x[1])
    front = on(problem, x)
    with pytest.raises(ValueError, match="no single rate.*kink.*from about -2 to -0.5"):
        front.select().rate(1, per=0)
    assert 1 / 3 - 1e-3 < front.weights[2, 0] < 2 / 3 + 1e-3
    np.testing.assert_allclose(np.asarray(front.weights)[[1, 3], 0], [2 / 3, 1 / 3], atol=1e-3)
    for most, rate in ((0.2, -2), (0.34, -0.5)):
        point = front.select(weights=[0, 1], limits=[most, None])
        assert point.rate(1, per=0) == pytest.approx(rate, rel=1e-3)


def test_a_portfolio_on_creases_has_the_rates_of_its_linear_programme():
    rng, n, rows, tail = np.random.default_rng(0), 12, 200, 20
    risk = rng.uniform(8, 30, n)
    returns = 0.3 * risk + rng.normal(size=n) + risk * rng.normal(size=(rows, n))
    mean, eye = returns.mean(axis=0), np.eye(n)

    def least_cvar(gain):
        """The variables are the weights, the value at risk, and the losses beyond it."""
        lhs = np.block(
            [[-returns, -np.ones((rows, 1)), -np.eye(rows)], [-mean, np.zeros(rows + 1)]]
        )
        costs, budget = np.r_[np.zeros(n), 1, np.full(rows, 1 / tail)], np.r_[eye.sum(0), [0] * 201]
        bounds = [(0, 1)] * n + [(None, None)] + [(0, None)] * rows
        return optimize.linprog(costs, lhs, np.r_[np.zeros(rows), -gain], budget[None], [1], bounds)

    def f(w):
        return {"gain": mean @ w, "cvar": jax.lax.top_k(-returns @ w, tail)[0].mean()}

    solved = [least_cvar(gain) for gain in np.linspace(mean.mean(), 0.97 * mean.max(), 8)]
    options = {"bounds": (0, 1), "equalities": lambda w: w.sum() - 1, "maximize": "gain"}
    front = on(Problem.from_function(f, np.full(n, 1 / n), **options), [s.x[:n] for s in solved])
    prices = -np.array([s.ineqlin.marginals[-1] for s in solved])
    np.testing.assert_allclose(
        front.weights[:, 0] / front.weights[:, 1], prices, rtol=0.1, atol=0.1
    )


def test_a_point_off_the_front_has_no_rate():
    front = on(bowls(), [[0, 1], [-1, -1.5]])
    with pytest.warns(RuntimeWarning, match="only the best fit at 2 points"):
        _ = front.weights
    with pytest.raises(ValueError, match="not stationary"):
        front.select().rate(0, per=1)


def test_a_rough_point_says_so():
    front = on(bowls(), [[0, 0], [0.48, 0.52], [1, 1]])
    with pytest.warns(RuntimeWarning, match="rough.*polish=True"):
        assert front.select().rate(0, per=1) == pytest.approx(-1, rel=0.1)
    assert front.select(polish=True).rate(0, per=1) == pytest.approx(-1, rel=2e-3)


def test_polish_is_exact(front):
    """On x = (t, t), f is 2t² and 2(1 − t)²."""
    point = front.select(weights=[1, 0], limits=[None, 0.18], polish=True)
    np.testing.assert_allclose(point.x, [0.7, 0.7], atol=1e-3)
    assert 0.18 - 1e-5 < point.f[1] <= 0.18 and point.f[0] == pytest.approx(0.98, rel=1e-4)
    assert point.rate(0, per=1) == pytest.approx(-7 / 3, rel=1e-3)
    # No point of the list lies within these.
    narrow = front.select(limits=[0.9801, 0.18001], polish=True)
    np.testing.assert_allclose(narrow.f, [0.98, 0.18], atol=2e-4)
    with pytest.raises(ValueError, match="No point is within"):
        front.select(limits=[0.97, 0.18], polish=True)
    np.testing.assert_allclose(front.select("minmax", polish=True).f, [0.5, 0.5], atol=1e-4)


def test_weights_within_jit_and_after_it(front):
    weights = jax.jit(lambda: front.evaluate(bowls()).weights)()
    np.testing.assert_allclose(weights, front.weights, atol=1e-5)
    bare = jax.jit(lambda front: front)(front)
    for use in (
        lambda: bare.weights,
        lambda: bare.select(polish=True),
        lambda: bare.select().binding,
    ):
        with pytest.raises(ValueError, match=r"front\.evaluate\(problem\)"):
            use()
    assert Front(**vars(front)).f is front.f and "objectives: f1 = " in bare.select().report()


def test_a_file_keeps_weights_that_were_asked_for_and_a_pickle_no_functions(tmp_path):
    problem = Problem.from_function(lambda x: jnp.stack([x, -3 * x]), 0.5)
    front = on(problem, [0.0, 1.0])
    assert pickle.loads(pickle.dumps(front.select())).index == 0
    assert pickle.loads(pickle.dumps(front)).f.tolist() == front.f.tolist()
    with compilations() as names:
        front.save(tmp_path / "front.npz")
    assert not names
    with pytest.raises(ValueError, match=r"front\.evaluate\(problem\)"):
        _ = Front.load(tmp_path / "front.npz").weights
    _ = front.weights
    front.save(tmp_path / "front.npz")
    np.testing.assert_allclose(Front.load(tmp_path / "front.npz").weights, [[0.75, 0.25]] * 2, 1e-5)


def test_a_front_with_no_gradients_is_still_saved(tmp_path):
    def f(x):
        return jax.pure_callback(
            np.sin, jax.ShapeDtypeStruct((2,), x.dtype), x, vmap_method="sequential"
        )

    on(Problem.from_function(f, jnp.zeros(2)), [[0, 1]]).save(tmp_path / "front.npz")
    np.testing.assert_allclose(Front.load(tmp_path / "front.npz").f, np.sin([[0, 1]]), rtol=1e-6)

"""`constraints=` and `equalities=`, against closed forms and SciPy.

Most tests vary the numbers of one toy: the two distances to (1, 0) and (0, 1), within a disc.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial
from scipy.optimize import minimize
from toys import KEY

import smgjax
from experiments import constrained
from smgjax import Problem, Status, pareto_front
from smgjax._maths.faces import Faces
from smgjax._problem.restoration import _restore

SMALL = 100
TARGETS = np.eye(2, dtype=np.float32)
START = jnp.array([1.5, -1.7])


def distances(x):
    return jnp.sum((x[None] - TARGETS) ** 2, axis=1)


def _disc(centre, radius, units, x):
    return {"disc": units * (jnp.sum((x - centre) ** 2) - radius**2), "slack": x[0] - 10}


def disc(centre=(0.0, 0.0), radius=0.5, units=1.0):
    return Partial(_disc, *map(jnp.float32, (jnp.array(centre), radius, units)))


def toy(**options):
    return Problem.from_function(distances, START, bounds=(-2, 2), constraints=disc(**options))


def arc(centre=(0.0, 0.0), radius=0.5):
    """The segment between the targets, projected on the disc."""
    t = np.linspace(0, 1, 5000)
    offsets = np.c_[t, 1 - t] - centre
    x = centre + radius * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    return np.sum((x[:, None] - TARGETS) ** 2, axis=2)


def assert_is_arc(front, centre=(0.0, 0.0), radius=0.5, igd=6e-3):  # even points score 4e-3
    assert front.status == Status.CONVERGED
    x = np.asarray(front.trim().x, float)
    assert np.linalg.norm(x - centre, axis=1).max() <= radius + 4e-6
    assert smgjax.metrics.igd(front, arc(centre, radius)) < igd


@pytest.mark.slow
@pytest.mark.parametrize("units", [1e-12, 1.0, 1e12])
def test_the_units_of_a_constraint_do_not_matter(units):
    assert_is_arc(pareto_front(toy(units=units), KEY, SMALL))


def test_a_feasible_region_of_a_millionth_of_the_box():
    place = {"centre": (-0.3, -0.2), "radius": 2e-3}
    assert_is_arc(pareto_front(toy(**place), KEY, SMALL), **place, igd=2e-2)


def test_no_feasible_point_names_the_constraint_and_its_least_violation():
    with pytest.warns(RuntimeWarning, match=r"constraints\['disc'\], which is violated by 8\.75"):
        front = pareto_front(toy(centre=(5.0, 0.0)), KEY, SMALL)  # (5 − 2)² − 0.5²
    assert front.status == Status.INFEASIBLE and not front.mask.any()


@pytest.mark.slow
def test_a_feasible_set_far_outside_the_first_box():
    place = {"centre": (0.0, 1000.0), "radius": 100.0}
    problem = Problem.from_function(distances, START, constraints=disc(**place))
    front = pareto_front(problem, KEY, SMALL).trim()
    np.testing.assert_allclose(front.x[:, 1], 900, rtol=1e-5)


@pytest.mark.parametrize("x", [0.0, 1e-30, 1e-12])
@pytest.mark.parametrize("g", [lambda x: 1 / x - 1, lambda x: 1 - jnp.sqrt(x)])
@pytest.mark.usefixtures("lenient")
def test_a_steep_gradient_excuses_no_violation(g, x):
    """Both hold from x = 1 on, which is more than six of Newton's steps away."""
    problem = Problem.from_function(lambda x: jnp.stack([x, -x]), x, bounds=(0, 100), constraints=g)
    rows = jax.jit(_restore)(problem.constraints, problem._space(), jnp.array([[x]]))[1]
    assert not (rows < 1 - 1e-5).any()


@pytest.mark.usefixtures("lenient")
def test_a_variable_can_be_pinned_to_zero():
    problem = Problem.from_function(distances, START, equalities=lambda x: 3 * x[0])
    starts = jax.random.normal(KEY, (50, 2))
    rows = jax.jit(_restore)(problem.constraints, problem._space(), starts)[1]
    np.testing.assert_allclose(rows, starts * np.array([0, 1]), atol=1e-9)


def test_undefined_objectives_are_not_blamed_on_the_constraints():
    def undefined(x):
        return distances(x) * jnp.nan

    problem = Problem.from_function(undefined, START, bounds=(-2, 2), constraints=disc())
    with pytest.warns(RuntimeWarning, match="NaN or infinite at every point"):
        assert pareto_front(problem, KEY, SMALL).status == Status.NO_FINITE_POINT


def test_infeasible_starts_are_restored():
    assert_is_arc(pareto_front(toy(), KEY, SMALL, starts=jnp.eye(2)))


@pytest.mark.slow
def test_the_residual_leaves_out_what_the_constraints_absorb():
    front = pareto_front(toy(), KEY, SMALL, residual=True).trim()
    # Without the disc, the shortest multi-gradient on the arc is at least 2 (√½ − ½) = 0.41.
    assert np.median(front.residual) < 1e-2


def test_a_checkpoint_refuses_other_constraints(tmp_path):
    first = pareto_front(toy(), KEY, SMALL, checkpoint=tmp_path / "run.npz")
    again = pareto_front(toy(), KEY, SMALL, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(first.f, again.f)
    for radius in (0.4, 0.6):
        with pytest.raises(ValueError, match="another set of constraints"):
            pareto_front(toy(radius=radius), KEY, SMALL, checkpoint=tmp_path / "run.npz")


@pytest.mark.slow
def test_one_program_over_many_problems():
    def solve(centre):
        limit = Partial(_disc, centre, 0.5, 1.0)
        problem = Problem.from_function(distances, START, bounds=(-2, 2), constraints=limit)
        return pareto_front(problem, KEY, SMALL)

    fronts = jax.jit(jax.vmap(solve))(jnp.array([[0.0, 0.0], [5.0, 0.0]]))
    assert fronts.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]
    assert_is_arc(jax.tree.map(lambda a: a[0], fronts))


@pytest.mark.slow
def test_constraints_on_expected_values():
    def draw(x, key):
        return (
            jnp.sum((x[None] - TARGETS - 0.1 * jax.random.normal(key, (2, 2))) ** 2, axis=1) - 0.02
        )

    problem = Problem.from_sampler(draw, START, bounds=(-2, 2), constraints=disc())
    assert_is_arc(pareto_front(problem, KEY, SMALL), igd=1.5e-2)


@pytest.mark.slow
def test_an_equality_together_with_a_projection():
    """The plane x₂ = x₀ cuts the unit ball in a disc, whose edge holds the front."""
    targets = 3 * jnp.eye(3)[:2]
    problem = Problem.from_function(
        lambda x: jnp.sum((x[None] - targets) ** 2, axis=1),
        jnp.array([0.0, 0.0, 5.0]),
        project=optax.projections.projection_l2_ball,
        equalities=lambda x: x[2] - x[0],
    )
    front = pareto_front(problem, KEY, SMALL).trim()
    angle = np.linspace(0, np.pi / 2, 5000)
    x = np.c_[np.cos(angle) / 2**0.5, np.sin(angle), np.cos(angle) / 2**0.5]
    assert smgjax.metrics.igd(front, np.sum((x[:, None] - np.asarray(targets)) ** 2, 2)) < 5e-3
    assert np.abs(front.x[:, 2] - front.x[:, 0]).max() < 4e-6
    assert np.linalg.norm(front.x, axis=1).max() < 1 + 1e-6


@pytest.mark.slow
def test_many_oblique_constraints_against_scipy():
    rng = np.random.default_rng(0)
    normals, targets = rng.normal(size=(50, 30)), 3 * rng.normal(size=(2, 30))
    limit = {"type": "ineq", "fun": lambda x: 1 - normals @ x, "jac": lambda x: -normals}

    def nearest(point):
        def half_square(x):
            return np.sum((x - point) ** 2) / 2, x - point

        return minimize(half_square, 0 * point, jac=True, constraints=limit, tol=1e-10).x

    x = np.array([nearest([t, 1 - t] @ targets) for t in np.linspace(0, 1, 150)])
    assert (normals @ x[75] > 1 - 1e-6).sum() > 15
    truth = constrained.evenly(np.sum((x[:, None] - targets) ** 2, axis=2))
    problem = Problem.from_function(
        lambda x: jnp.sum((x[None] - targets) ** 2, axis=1),
        jnp.full(30, 2.0),
        constraints=lambda x: normals @ x - 1,
    )
    front = pareto_front(problem, KEY, 300).trim()
    assert smgjax.metrics.igd(front, truth) < 2e-3  # 300 even points score 1.4e-3
    assert (front.x @ normals.T).max() < 1 + 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["TNK", "two-bar-truss", "welded-beam"])
def test_published_designs(name):
    case = constrained.CASES[name]
    front, truth = pareto_front(case.problem(), KEY).trim(), case.front()
    assert front.status == Status.CONVERGED
    assert smgjax.metrics.igd(front, truth) < 5e-4
    ends = np.asarray(front.f)[[0, -1]] - truth[truth.argmin(axis=0)]
    assert np.abs(ends / np.ptp(truth, axis=0)).max() < 0.01


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("count", [4, 12])
@pytest.mark.usefixtures("lenient")
def test_the_nearest_move_is_scipy_s(count, seed):
    rng = np.random.default_rng(seed)
    normals, target, scale = rng.normal(size=(count, 16)), rng.normal(size=16), rng.random(16) + 0.5
    value, is_equality = -normals @ rng.uniform(-0.3, 0.3, 16), np.arange(count) < 2
    wanted = minimize(
        lambda d: np.sum(((d - target) / scale) ** 2),
        np.zeros(16),
        bounds=[(-1, 1)] * 16,
        constraints=[
            {"type": "eq", "fun": lambda d: (value + normals @ d)[:2]},
            {"type": "ineq", "fun": lambda d: -(value + normals @ d)[2:]},
        ],
        tol=1e-12,
    ).x
    faces = Faces(jnp.zeros(16), jnp.array(value), jnp.array(normals), jnp.array(is_equality))
    move = jax.jit(Faces.nearest_move)(faces, jnp.array(target), jnp.array(scale), -1, 1)
    np.testing.assert_allclose(move.change, wanted, atol=1e-3)


@pytest.mark.parametrize("solver", [smgjax.smg, smgjax.pf_smg, smgjax.pf_mg, smgjax.mg])
def test_the_published_solvers_refuse_constraints(solver):
    with pytest.raises(ValueError, match=f"{solver.__name__} cannot honour constraints"):
        solver(toy(), *([] if solver is smgjax.mg else [KEY]))


def test_a_dict_of_functions_names_the_constraints():
    given = {"low": lambda x: -x[0], "sum": lambda x: x.sum() - 1}
    constraints = Problem.from_function(distances, START, constraints=given).constraints
    assert constraints.labels == ["constraints['low']", "constraints['sum']"]
    np.testing.assert_allclose(constraints.value(START), [-1.5, -1.2], rtol=1e-6)


def test_a_comparison_is_no_constraint():
    with pytest.raises(TypeError, match="For a <= b or a == b, return a - b"):
        Problem.from_function(distances, START, constraints=lambda x: x[0] <= 1)

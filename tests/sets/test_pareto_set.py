"""`pareto_set` against fronts of known form."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import optax
import pytest
from scipy.stats import multinomial
from toys import KEY

import smgjax
from experiments import sets
from smgjax import Problem, Status, metrics, pareto_set
from smgjax._set import bezier

T = np.linspace(0, 1, 1000)[:, None]
BOWLS = np.hstack([T, 1 - T]) ** 2


def bowls(x0=0.0, size=1.0, units=(1.0, 1.0), **options):
    """The Pareto set runs from `size` to twice that."""
    size, units = np.float32(size), np.float32(units)

    def objectives(x):
        return units * jnp.stack([jnp.mean((x / size - 1) ** 2), jnp.mean((x / size - 2) ** 2)])

    return Problem.from_function(objectives, np.full(3, x0, np.float32), **options)


@pytest.mark.parametrize(("m", "degree"), [(2, 1), (2, 7), (3, 3), (10, 2)])
def test_the_bernstein_polynomials_are_multinomial_probabilities(m, degree):
    u = np.random.default_rng(m).dirichlet(np.ones(m))
    wanted = multinomial(degree, u).pmf(bezier.exponents(m, degree))
    assert wanted.sum() == pytest.approx(1)
    found = jax.jit(bezier.bernstein, static_argnums=1)(np.float32(u), degree)
    np.testing.assert_allclose(found, wanted, rtol=1e-5)


@pytest.mark.parametrize(
    ("x0", "size", "units"),
    [(0, 1, (1, 1)), (1, 1, (1, 1)), (0, 1e3, (1e-5, 1e5)), (0, 1e-3, (1, 1e3)), (-40, 1, (1, 1))],
)
def test_it_finds_its_own_step_size_scales_and_ends(x0, size, units):
    problem, misses, steps = bowls(x0, size, units), [], []
    for seed in range(7):
        learned = pareto_set(problem, jax.random.key(seed))
        assert learned.status == Status.CONVERGED
        assert metrics.igd(learned.front(problem, 200), BOWLS * units) < 4e-3
        misses += [abs(np.array([learned([1, 0]), learned([0, 7])]) / size - [[1], [2]]).max()]
        steps += [learned.steps]
    # An end that misses by d is d² above its objective's least, and `tol` is 0.001.
    assert np.median(misses) < 0.02 and max(misses) ** 2 < 2e-3
    assert np.median(steps) <= 3000


def test_a_preference_picks_what_the_same_weights_select():
    learned = pareto_set(bowls(), KEY)
    truth = smgjax.Front(1 + T, BOWLS, np.ones(len(T), bool))
    for weights in [0.2, 0.8], [0.5, 0.5], [9, 1]:
        assert learned(weights)[0] == pytest.approx(truth.select(weights=weights).x[0], abs=0.1)


@pytest.mark.parametrize("bend", [0, 0.5])
def test_a_concave_front_is_covered_evenly_and_a_curved_set_is_followed(bend, lenient):
    learned = pareto_set(problem := sets.fonseca(200, bend), KEY)
    front = learned.front(problem, 200).trim()
    assert metrics.igd(front, sets.fonseca_front()) < 4e-3 and learned.status == Status.CONVERGED
    gaps = np.linalg.norm(np.diff(front.f, axis=0), axis=1)
    assert len(front.f) == 200 and gaps.max() < 1.5 * gaps.min()
    np.testing.assert_allclose(jax.vmap(problem.value)(front.x), front.f, atol=1e-6)


def test_a_simplex_that_is_too_stiff_does_not_converge(lenient):
    with pytest.warns(RuntimeWarning, match="bends too sharply.*Raise degree"):
        assert pareto_set(sets.fonseca(200, 0.5), KEY, degree=1).status == Status.PLATEAU


def test_a_flat_start_gives_way_and_bounds_hold():
    problem = smgjax.problems.get("MOP2", noise=False)
    front = pareto_set(problem, KEY).front(problem, 200)
    assert metrics.igd(front, smgjax.problems.true_front("MOP2")) < 6e-3

    x = jax.vmap(pareto_set(bowls(bounds=(1.2, 1.7)), KEY))(np.float32(np.hstack([T, 1 - T])))
    assert np.float32(1.2) <= x.min() < 1.21 and 1.69 < x.max() <= np.float32(1.7)


def test_a_projection_holds_and_the_set_is_optimal_within_it(lenient):
    """Both targets lie off the plane of the simplex, which Adam's own metric would distort."""
    targets = np.float32([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])
    problem = Problem.from_function(
        lambda x: jnp.sum((x - targets - 0.3) ** 2, axis=1),
        jnp.zeros(3),
        project=optax.projections.projection_simplex,
    )
    front = pareto_set(problem, KEY).front(problem, 200).trim()
    np.testing.assert_allclose(front.x.sum(axis=1), 1, atol=1e-5)
    assert metrics.igd(front, 0.27 + np.sum(np.diff(targets, axis=0) ** 2) * BOWLS) < 6e-3


@pytest.mark.parametrize("m", [3, 10])
def test_with_many_objectives_the_set_fills_the_hull_of_their_optima(m, lenient):
    corners = np.eye(m, 12, dtype=np.float32)
    problem = Problem.from_function(lambda x: jnp.sum((x[None] - corners) ** 2, 1), jnp.ones(12))
    learned = pareto_set(problem, KEY)
    x = np.asarray(learned.front(problem, 50).trim().x)
    nearest = np.pad(
        jax.vmap(optax.projections.projection_simplex)(x[:, :m]), [(0, 0), (0, 12 - m)]
    )
    assert len(x) == 50 and np.sum((x - nearest) ** 2, axis=1).max() < 0.02  # 1% of the range
    assert max(problem.value(learned(row))[i] for i, row in enumerate(np.eye(m))) < 0.02


def test_a_sampler_s_front_is_that_of_its_expected_values():
    def noisy(x, key):
        return (x - jnp.array([1.0, 2.0]) - 0.3 * jax.random.normal(key, (2,))) ** 2

    front = pareto_set(problem := Problem.from_sampler(noisy, 0.0), KEY).front(problem).trim()
    truth = (np.asarray(front.x)[:, None] - [1, 2]) ** 2 + 0.09
    assert (abs(front.f - truth) < 5 * front.error).all()
    np.testing.assert_allclose(front.x[np.array([0, -1])], [1, 2], atol=0.06)


def test_an_objective_that_starts_at_its_optimum_does_not_shrink_the_steps():
    def noisy(x, key):
        return (x - jnp.array([0.0, 2.0]) - 0.1 * jax.random.normal(key, (2,))) ** 2

    learned = pareto_set(Problem.from_sampler(noisy, 0.0), KEY, 300)
    assert learned([0, 1]) == pytest.approx(2, abs=0.05)


def regression(rows, seed=0):
    """Two tasks want different matrices, which differ by one of rank one."""
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(9)
    first = fixed.normal(size=(20, 20)) / 20**0.5
    second = first + np.outer(*fixed.normal(size=(2, 20))) / 20
    inputs = rng.normal(size=(rows, 20))

    def losses(x, batch):
        errors = (batch[0] @ x["w"] + x["b"][None])[:, None] - batch[1]
        return dict(zip(("first", "second"), jnp.mean(errors**2, axis=(0, 2)), strict=True))

    data = np.float32(inputs), np.float32(np.stack([inputs @ first, inputs @ second], axis=1))
    x0 = {"w": np.zeros((20, 20), np.float32), "b": np.zeros(20, np.float32)}
    return Problem.from_dataset(losses, data, x0), np.sum((first - second) ** 2) / 20


def test_low_rank_terms_take_little_memory_and_held_out_rows_are_valued():
    (training, span), (held_out, _) = regression(4000), regression(4000, seed=1)
    learned = pareto_set(training, KEY, rank=2)
    assert sum(a.size for a in jax.tree.leaves(learned)) < 1.5 * training.num_variables
    front = learned.front(held_out, 100, x="preferences").trim()
    assert metrics.igd(front, span * BOWLS) < 0.03 and moocore.is_nondominated(front.f).all()
    point = front.select(limits={"first": 0.1 * span})
    np.testing.assert_allclose(held_out.value(learned(point.x)), point.f, rtol=1e-3)
    assert front.names == ("first", "second")


def test_dominated_and_infeasible_points_are_dropped():
    learned = pareto_set(bowls(), KEY)
    x = learned.front(bowls(size=0.75)).trim().x  # whose own Pareto set is [0.75, 1.5]
    assert len(x) >= 23 and x.max() == pytest.approx(1.5, abs=0.03)
    with pytest.warns(RuntimeWarning, match="infeasible"):
        assert learned.front(bowls(bounds=(0, 1.5))).trim().x.max() <= 1.5


def test_steps_and_an_optimizer_override(lenient):
    frozen = optax.chain(optax.sgd(0.5), optax.scale(np.float32([1, 1, 0])))
    learned = pareto_set(bowls(), KEY, 300, optimizer=frozen)
    assert (learned.steps, learned.status) == (300, Status.BUDGET_SPENT)
    np.testing.assert_allclose(learned([1, 0]), [1, 1, 0], atol=0.1)
    with pytest.warns(RuntimeWarning, match="still gaining after 51,000"):
        assert pareto_set(bowls(), KEY, optimizer=optax.sgd(1e-7)).status == Status.BUDGET_SPENT


def test_convolutions_take_the_same_steps_from_the_host():
    def objectives(x):
        blurred = jnp.convolve(x, jnp.ones(1))
        return jnp.stack([jnp.mean((blurred - 1) ** 2), jnp.mean((blurred - 2) ** 2)])

    algorithm = smgjax.algorithms.pareto_set(Problem.from_function(objectives, jnp.zeros(3)), 60)
    assert algorithm.traits.runs.name == "IN_PYTHON"
    found, wanted = smgjax.run(algorithm, KEY), pareto_set(bowls(), KEY, 60)
    np.testing.assert_allclose(found([1, 3]), wanted([1, 3]), atol=1e-3)


@pytest.mark.parametrize(
    ("objectives", "status"),
    [
        (lambda x: jnp.sqrt(-1 - x**2), Status.NO_FINITE_POINT),
        (lambda x: jnp.floor(x), Status.NO_GRADIENT),
    ],
)
def test_a_failure_is_named(objectives, status):
    with pytest.warns(RuntimeWarning, match=status.message[:20]):
        assert pareto_set(Problem.from_function(objectives, jnp.ones(2)), KEY).status == status


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ({"constraints": lambda x: x[0]}, {}, "cannot honour constraints"),
        ({"equalities": lambda x: x[0]}, {}, "or equalities"),
        ({"penalty": smgjax.l1(1.0)}, {}, "cannot honour a penalty"),
        ({"bounds": (0, 1)}, {"rank": 1}, "cannot honour bounds"),
        ({}, {"rank": 0}, "rank must"),
        ({}, {"degree": 0}, "degree must"),
        ({}, {"steps": 2.5}, "steps must"),
        ({}, {"smoothing": 0}, "smoothing must"),
        ({}, {"optimizer": "adam"}, "optimizer must"),
        ({}, {"optimizer": optax.lbfgs()}, "cannot drive this optimizer"),
    ],
)
def test_what_it_cannot_honour_is_refused_by_name(given, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pareto_set(bowls(**given), KEY, **options)


def test_bad_preferences_and_other_problems_are_refused():
    learned = pareto_set(bowls(), KEY)
    for preference in [1], [1, -1], [0, 0], [np.nan, 1], {"a": 1}, np.ones((2, 2)):
        with pytest.raises(ValueError, match="preference"):
            learned(preference)
    with pytest.raises(ValueError, match="variables of shapes"):
        learned.front(smgjax.problems.get("ZDT1"))


@pytest.mark.parametrize("build", [sets.pendulum, lambda: sets.fonseca(100_000)])
def test_pareto_front_names_pareto_set_before_it_begins(build, lenient):
    with pytest.raises(RuntimeWarning, match=r"smgjax\.pareto_set"):
        smgjax.pareto_front(build(), KEY, 25)


def test_the_first_sample_of_pareto_front_stops_growing_with_the_variables():
    def blocks(n):
        problem = Problem.from_sampler(lambda x, key: x[:2], np.zeros(n, np.float32))
        return int(smgjax.algorithms.adaptive(problem).method.growth.first_blocks)

    assert blocks(1000) == blocks(200) < 1.2 * blocks(100)

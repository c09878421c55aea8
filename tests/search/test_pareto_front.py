"""`pareto_front` against known fronts.

Each new function or shape compiles for seconds, so most tests vary the leaves of one toy.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import optax
import pytest
from jax.tree_util import Partial
from scipy.stats import ortho_group
from toys import KEY, off_segment

import smgjax
from smgjax import Problem, Status, fair, pareto_front

SMALL = 100
EVEN = 1.62 / (4 * (SMALL - 1))  # the IGD of evenly spaced points on the toy's front, 1.62 long
T = np.linspace(0, 1, 5000)
PARABOLAS = np.c_[T**2, (1 - T) ** 2]
UNITS = (1e6, 1e-3)


def points(front):
    return np.asarray(front.f, float)[np.asarray(front.mask)]


def igd(front, truth):
    low, span = truth.min(axis=0), np.ptp(truth, axis=0)
    return moocore.igd((points(front) - low) / span, ref=(truth - low) / span)


def assert_on_target(problem, truth):
    fronts = [pareto_front(problem, jax.random.key(seed)) for seed in range(3)]
    scores = [igd(front, truth) for front in fronts]
    assert np.median(scores) <= 5e-4 and max(scores) <= 1e-3, scores
    assert all(front.status == Status.CONVERGED for front in fronts)


def split(u):
    u = np.asarray(u, np.float32)
    return {"a": u[..., 0], "b": u[..., 1:]}


def joined(x):
    return np.c_[x["a"], x["b"]].astype(float)


def toy_values(units, lengths, edge, x):
    u = jnp.append(x["a"], x["b"]) / lengths
    f = jnp.stack([jnp.mean(u**2), jnp.mean((u - 1) ** 2)])
    return jnp.where(u[0] > edge, jnp.array([jnp.nan, -jnp.inf]), units * f)


def toy(units=(1, 1), lengths=(1, 1, 1), edge=np.inf, upper=4):
    """Two bowls over a dictionary: the Pareto set is t(1, 1, 1), and the front is `PARABOLAS`.

    The values are not finite beyond `edge`.
    """
    f = Partial(toy_values, *(np.array(c, np.float32) for c in (units, lengths, edge)))
    x0, low, high = (split(np.multiply(lengths, u)) for u in ([3, -2, 2], -3, upper))
    return Problem.from_function(f, x0, bounds=(low, high))


def solve(problem=None, key=KEY, **options):
    return pareto_front(problem or toy(), key, SMALL, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ZDT3", "MOP2", "DEB41"])
@pytest.mark.optimised
def test_target_on_hard_problems_with_noisy_gradients(name, shared):
    truth = np.loadtxt(shared / "reference" / f"{name}.csv", delimiter=",", skiprows=1)
    assert_on_target(smgjax.problems.get(name), truth)


@pytest.mark.optimised
def test_target_on_heart_on_mini_batches(shared, monkeypatch):
    monkeypatch.setenv("SMGJAX_DATA", str(shared / "data" / "libsvm"))
    data = fair.load("heart")
    truth = np.loadtxt(shared / "reference" / "heart.csv", delimiter=",", skiprows=1)
    assert_on_target(fair.group_logistic(data.X, data.y, data.groups), truth)


def quadratics(hessians, centres, x):
    return jnp.einsum("ki,kij,kj->k", x[None] - centres, hessians, x[None] - centres)


@pytest.mark.parametrize("units", [(1, 1), UNITS], ids=["plain", "units"])
@pytest.mark.optimised
def test_target_on_ill_conditioned_rotated_quadratics(units):
    rng = np.random.default_rng(0)
    rotations = ortho_group.rvs(50, size=2, random_state=rng)
    hessians = rotations * np.logspace(0, 3, 50) @ rotations.transpose(0, 2, 1)
    centres = rng.normal(size=(2, 50))
    # Each weighted sum is least at the solution of a linear system.
    weights = np.c_[T, 1 - T][::5] ** 2
    mixed = np.einsum("wk,kij->wij", weights, hessians)
    pull = weights @ np.einsum("kij,kj->ki", hessians, centres)
    gaps = np.linalg.solve(mixed, pull[..., None])[:, None, :, 0] - centres
    f = np.einsum("wki,kij,wkj->wk", gaps, hessians, gaps)
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(f, axis=0) / np.ptp(f, axis=0), axis=1))]
    truth = np.column_stack([np.interp(T * along[-1], along, column) for column in f.T])

    leaves = jnp.asarray(hessians * np.reshape(units, (2, 1, 1))), jnp.asarray(centres)
    front = pareto_front(Problem.from_function(Partial(quadratics, *leaves), np.zeros(50)), KEY)
    assert igd(front, truth * units) <= 1e-3 and front.status == Status.CONVERGED


def test_a_pytree_gives_a_full_even_front_whose_values_belong_to_its_points():
    front = solve()
    assert jax.tree.map(jnp.shape, front.x) == {"a": (SMALL,), "b": (SMALL, 2)}
    assert front.status == Status.CONVERGED and front.mask.all() and front.residual is None
    u = joined(front.x)
    expected = np.c_[np.mean(u**2, axis=1), np.mean((u - 1) ** 2, axis=1)]
    np.testing.assert_allclose(front.f, expected, rtol=1e-5, atol=1e-9)
    assert moocore.is_nondominated(points(front)).all()
    assert igd(front, PARABOLAS) < 1.3 * EVEN
    assert points(front).min(axis=0).max() < 1e-4


@pytest.mark.parametrize(
    ("units", "lengths"),
    [(UNITS, (1, 1, 1)), ((1, 1), (1e5, 1e-4, 1)), ((1e-9, 1e9), (1e-3, 1e4, 1e2))],
    ids=["objectives", "variables", "both"],
)
def test_units_do_not_matter(units, lengths):
    front = solve(toy(units, lengths))
    assert igd(front, PARABOLAS * units) < 1.3 * EVEN and front.status == Status.CONVERGED


def test_units_that_round_exactly_change_no_point():
    units, lengths = 2.0 ** np.array([20, -10]), 2.0 ** np.array([12, -9, 0])
    plain, other = solve(), solve(toy(units, lengths))
    np.testing.assert_allclose(joined(other.x) / lengths, joined(plain.x), atol=1e-5)


def capped_front(cap):
    """The toy's front when its first variable is at most `cap`."""
    u = np.c_[np.minimum(T, cap), T, T]
    return np.c_[np.mean(u**2, axis=1), np.mean((u - 1) ** 2, axis=1)]


def test_a_front_along_a_bound_is_found_and_is_stationary():
    front = solve(toy(upper=(0.25, 4, 4)), residual=True)
    assert front.x["a"].max() <= 0.25 and igd(front, capped_front(0.25)) < 1.3 * EVEN
    # Were the bound ignored, the median would be about 0.15.
    assert np.median(front.residual) < 0.03


@pytest.mark.optimised
def test_nan_regions_are_avoided():
    problem = toy(edge=0.5)  # x0 is in the region too
    fronts = [solve(problem, jax.random.key(seed)) for seed in range(100)]
    for front in fronts:
        assert np.isfinite(points(front)).all() and front.x["a"].max() <= 0.5
    # No gradient leads along the region's edge, so two keys in ten end short. Rounding decides
    # which, so it takes a hundred keys to tell that share from three in ten on any processor.
    scores = np.array([igd(front, capped_front(0.5)) for front in fronts])
    assert np.median(scores) < 1.3 * EVEN and np.mean(scores < 1.5 * EVEN) >= 0.7


def test_no_finite_point_is_reported():
    with pytest.warns(RuntimeWarning, match="NaN or infinite at every point"):
        front = solve(toy(edge=-100))
    assert front.status == Status.NO_FINITE_POINT and not front.mask.any()
    assert front.iterations < 100


def test_the_key_decides_the_front_and_a_progress_bar_does_not():
    first = solve()
    for again in solve(), solve(progress=True):
        jax.tree.map(np.testing.assert_array_equal, again, first)
    assert not np.array_equal(solve(key=jax.random.key(1)).f, first.f)


def test_status_tells_a_spent_budget_from_convergence():
    short, full = solve(max_rounds=2), solve()
    assert short.status == Status.BUDGET_SPENT and short.iterations == 2
    assert full.status == Status.CONVERGED and 2 < full.iterations < 200
    assert 0 < short.evaluations < full.evaluations and 0 < short.gradients < full.gradients
    assert igd(short, PARABOLAS) > igd(full, PARABOLAS)
    # Converging in the budget's last round is still converging.
    assert solve(max_rounds=int(full.iterations)).status == Status.CONVERGED
    endless = solve(tol=0, max_rounds=200)
    assert endless.status == Status.BUDGET_SPENT and endless.iterations == 200


def test_the_residual_is_the_shortest_combination_of_the_gradients():
    front = solve(max_rounds=1, residual=True)  # so early that no point is stationary
    live = np.asarray(front.mask)
    expected = 2 / 3 * off_segment(joined(front.x)[live], np.zeros(3), np.ones(3))
    assert expected.min() > 0.01 and not live.all()
    np.testing.assert_allclose(front.residual[live], expected, rtol=1e-3)
    assert not front.residual[~live].any()


def test_stacked_starts_are_kept_once_moved_within_the_bounds():
    t = np.linspace(0, 1, SMALL)
    front = solve(toy(upper=(0.25, 4, 4)), starts=split(np.c_[t, t, t]), max_rounds=1)
    assert front.x["a"].max() <= 0.25 and igd(front, capped_front(0.25)) < 1.3 * EVEN


def test_an_earlier_front_is_continued_and_its_padding_is_ignored():
    earlier = solve()
    assert igd(solve(max_rounds=1), PARABOLAS) > 5 * EVEN
    assert igd(solve(starts=earlier, max_rounds=1), PARABOLAS) < 1.3 * EVEN
    # The points are judged anew, by this problem's objectives.
    assert igd(solve(toy(UNITS), starts=earlier, max_rounds=1), PARABOLAS * UNITS) < 1.3 * EVEN
    half = replace(earlier, mask=earlier.f[:, 0] < 0.25)
    assert igd(solve(starts=half, max_rounds=1), PARABOLAS) > 5 * EVEN


def distance_after_two_rounds(optimizer):
    """From the Pareto set. One key's front is still mostly luck by then, so this takes ten."""
    keys = map(jax.random.key, range(10))
    fronts = [solve(key=key, optimizer=optimizer, max_rounds=2).trim() for key in keys]
    return np.median([np.median(off_segment(joined(f.x), np.zeros(3), np.ones(3))) for f in fronts])


def test_an_optax_optimizer_moves_the_local_searches():
    steps = []
    adam = optax.adam(3e-2)

    def update(gradient, state, x):
        steps.append(jax.tree.map(jnp.shape, (gradient, x)))
        return adam.update(gradient, state, x)

    optimizer = optax.GradientTransformation(adam.init, update)
    assert igd(solve(optimizer=optimizer), PARABOLAS) < 1.3 * EVEN
    assert steps[0] == ({"a": (), "b": (2,)},) * 2
    # Two rounds are too few for the proposals: only descent comes this close.
    assert distance_after_two_rounds(optimizer) < 0.05 < distance_after_two_rounds(optax.adam(0.0))


def test_a_sampler_with_no_value_gives_the_front_of_its_fixed_sample():
    def draw(x, key):
        centres = jnp.array([[0.0], [1.0]]) + 2 * jax.random.uniform(key, (2, 2)) - 1
        return jnp.sum((x[None] - centres) ** 2, axis=1)

    problem = Problem.from_sampler(draw, np.array([3.0, -2.0]), samples=16)
    keys = jax.random.wrap_key_data(problem.source.sample)
    centres = [[0], [1]] + 2 * np.asarray(jax.vmap(lambda k: jax.random.uniform(k, (2, 2)))(keys))
    centres = centres - 1
    # A mean of bowls is a bowl at the mean centre, raised by the centres' variance.
    (a, b), floor = centres.mean(axis=0), centres.var(axis=0).sum(axis=1)
    with pytest.warns(RuntimeWarning, match="overfitted its 16 fixed draws"):
        front = pareto_front(problem, KEY)
    assert igd(front, floor + np.sum((a - b) ** 2) * PARABOLAS) <= 5e-4


def test_three_objectives_cover_the_sphere():
    front = pareto_front(smgjax.problems.get("DTLZ2"), KEY, 91)
    f = points(front)
    assert len(f) == 91 and moocore.is_nondominated(f).all()
    assert np.abs(np.linalg.norm(f, axis=1) - 1).max() < 0.02
    # NSGA-III at its best puts one point on each of Das and Dennis's 91 directions.
    grid = np.array([(i, j, 12 - i - j) for i in range(13) for j in range(13 - i)], float)
    ideal = grid / np.linalg.norm(grid, axis=1, keepdims=True)
    assert moocore.hypervolume(f, ref=[1.1] * 3) >= moocore.hypervolume(ideal, ref=[1.1] * 3)


def rosenbrock(well, x):
    """Least at (1, 1), but for a well at (-1.5, 0.5) that is too narrow to find by search."""
    inside = jnp.hypot(x["a"] + 1.5, x["b"] - 0.5) < 1e-6
    return jnp.stack(
        [100 * (x["b"] - x["a"] ** 2) ** 2 + (1 - x["a"]) ** 2 - jnp.where(inside, well, 0)]
    )


def solve_rosenbrock(start):
    problem = Problem.from_function(Partial(rosenbrock, 1000.0), {"a": -1.2, "b": 1.0})
    return pareto_front(problem, KEY, 3, starts=start)


def test_one_objective_gives_its_minimum():
    front = solve_rosenbrock({"a": -1.0, "b": 2.0})
    assert front.status == Status.CONVERGED
    np.testing.assert_allclose(joined(front.trim().x), [[1, 1]], atol=1e-2)


def test_a_single_start_leads_to_what_search_cannot_find():
    front = solve_rosenbrock({"a": -1.5, "b": 0.5})
    np.testing.assert_allclose(joined(front.trim().x), [[-1.5, 0.5]], atol=1e-5)


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"problem": toy_values}, TypeError, "Expected a Problem"),
        ({"key": 0}, TypeError, "key"),
        ({"capacity": 4}, ValueError, "at least 5"),
        ({"capacity": 10.5}, ValueError, "capacity must be a whole number"),
        ({"max_rounds": 0}, ValueError, "max_rounds must be a whole number"),
        ({"tol": -1e-3}, ValueError, "tol must be finite"),
        ({"tol": np.nan}, ValueError, "tol must be finite"),
        ({"batch_size": 0}, ValueError, "batch_size must be a whole number"),
        ({"optimizer": optax.adam}, TypeError, "optax optimiser"),
        ({"starts": np.zeros((4, 3))}, ValueError, "starts must be"),
        ({"starts": split(np.zeros((4, 5)))}, ValueError, "starts must be"),
        ({"starts": split(np.zeros((0, 3)))}, ValueError, "starts must be"),
        ({"starts": {"a": np.zeros(3), "b": np.zeros((4, 2))}}, ValueError, "starts must be"),
    ],
)
def test_bad_arguments_are_named(change, error, cause):
    with pytest.raises(error, match=cause):
        pareto_front(**{"problem": toy(), "key": KEY, **change})

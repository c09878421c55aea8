"""Algorithm 2 with `end_steps`, `archive` and `proposals`."""

from functools import partial

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from toys import KEY, after, assert_same, bowls, bowls_front, clouds

import smgjax
from experiments import oracle
from smgjax import Problem, Status, algorithms, archives, metrics, proposals, schedules, weighting

THINNED = {"end_steps": 2, "archive": archives.even}


def line():
    """Nothing is dominated, and no min-norm step moves."""
    return Problem.from_function(lambda x: jnp.concatenate([x, -x]), jnp.zeros(1))


def own_rule(archive, x, f):
    return archives.even(archive, x, jnp.where(x[:, :1] < 100, f, jnp.inf))


def test_a_round_with_end_steps_agrees_with_the_oracle(x64):
    sizes, options = [0.1, 0.05, 0.2], {"max_iterations": 2, "perturbed": 0, "max_points": 100}
    algorithm = algorithms.pf_mg(
        bowls(bounds=(-1, 0.8)), step_size=lambda k: jnp.array(sizes)[k], end_steps=3, **options
    )
    before = algorithm.init(KEY)
    points = list(np.asarray(before.archive.x[:30]))
    for x in list(points):
        for size in sizes[:2]:
            x = oracle.step(x, np.array([2 * x, 2 * (x - 1)]), size, (-1, 0.8))
        points.append(x)
    for centre in (0, 1):
        x = min(points[:30], key=lambda x, c=centre: np.sum((x - c) ** 2))
        for size in sizes:
            x = np.clip(x - size * 2 * (x - centre), -1, 0.8)
        points.append(x)
    values = np.array([[x @ x, (x - 1) @ (x - 1)] for x in points])
    kept = oracle.survivors(values)
    assert {60, 61} <= set(kept)
    front = algorithm.result(algorithm.step(before)[0]).trim()
    np.testing.assert_allclose(front.f, sorted(values[kept].tolist()))


@pytest.mark.parametrize("rule", [weighting.min_norm, weighting.famo, weighting.double_sampling])
def test_the_ends_work_is_counted_under_any_rule(rule):
    options = {"starts": 7, "max_points": 50, "batch_size": (8, 4), "weighting": rule()}
    counts = []
    for end_steps in (0, 3):
        algorithm = algorithms.pf_smg(clouds(), end_steps=end_steps, **options)
        state, info = algorithm.step(algorithm.init(KEY))
        counts.append(np.array([state.gradients, state.evaluations, info.samples]))
    assert (counts[1] - counts[0]).tolist() == [2 * 3, 2, 2 * 3 * (8 + 4)]


@pytest.mark.optimised
@pytest.mark.parametrize("name", ["ZDT1", "JOS2", "SK1"])
def test_with_both_options_the_whole_front_is_found(name):
    """300 evenly placed points would score about 1.3e-3."""
    front = smgjax.pf_smg(smgjax.problems.get(name), KEY, max_points=300, **THINNED)
    assert front.status == Status.BUDGET_SPENT and front.iterations == 1000
    assert front.mask.shape == (300,) and front.mask.all()
    assert metrics.igd(front, smgjax.problems.true_front(name)) < 2.5e-3


@pytest.mark.parametrize("rule", [archives.even, archives.nondominated, archives.strict, own_rule])
def test_any_rule_thins_a_full_list_also_under_vmap(rule):
    options = {"max_points": 20, "max_iterations": 100, "step_size": 0.1, "end_steps": 2}
    solve = partial(smgjax.pf_mg, bowls(), archive=rule, **options)
    fronts = jax.jit(jax.vmap(solve))(jax.random.split(KEY, 2))
    assert fronts.mask.shape == (2, 20) and fronts.mask.all()
    for f in np.asarray(fronts.f):
        assert moocore.is_nondominated(f).all() and metrics.igd(f, bowls_front()) < 0.03


def test_three_objectives_reach_their_corners():
    problem = Problem.from_function(
        lambda x: ((x[None] - jnp.eye(3)) ** 2).sum(axis=1), np.zeros(3)
    )
    front = smgjax.pf_mg(problem, KEY, max_points=60, max_iterations=60, **THINNED).trim()
    assert len(front.f) == 60 and front.f.min(axis=0).max() < 1e-6
    assert np.abs(front.x.sum(axis=1) - 1).max() < 0.05


@pytest.mark.parametrize("rule", [archives.even, own_rule])
@pytest.mark.parametrize("kinds", [None, lambda parents, key: parents.x * (1 + 1e-3)])
def test_a_memory_follows_its_point_through_proposals_and_thinning(rule, kinds):
    """Each point's estimator remembers where its line began, and gives that as every gradient."""
    remembering = (lambda oracle: oracle.x, lambda o: (jnp.stack([o.memory] * 2), o.memory))
    options = {"step_size": 1e-3, "radius": 1e-3, "max_points": 9, "end_steps": 1}
    starts = np.array([[3.0], [-7.0], [1.0]])
    algorithm = algorithms.pf_smg(
        line(), gradients=remembering, starts=starts, archive=rule, proposals=kinds, **options
    )
    state = algorithm.init(KEY)
    for _ in range(4):
        state = algorithm.step(state)[0]
    assert state.archive.size == 9
    np.testing.assert_allclose(state.memory.estimator, state.archive.x, rtol=0.05)


def test_proposals_take_the_place_of_the_perturbation():
    def ten_further(parents, key):
        return parents.x + 10

    options = {"starts": np.zeros((1, 1)), "max_iterations": 2, "perturbed": 1}
    front = smgjax.pf_mg(line(), KEY, proposals=ten_further, **options)
    assert front.trim().x.ravel().tolist() == [0, 10] and front.gradients == (1 + 4) * 2


@pytest.mark.optimised
def test_redrawing_a_variable_finds_the_narrow_valley_of_deb41():
    options = {"max_points": 300, "proposals": proposals.default(2)} | THINNED
    front = smgjax.pf_smg(smgjax.problems.get("DEB41"), KEY, **options)
    assert metrics.igd(front, smgjax.problems.true_front("DEB41")) < 2.5e-3


def test_more_starts_than_an_archive_holds_are_thinned_evenly():
    starts = np.linspace(0, 1, 400)[:, None] ** 3
    listed = algorithms.pf_mg(line(), starts=starts, max_points=11, **THINNED).init(KEY).archive
    x = np.sort(np.ravel(listed.x))
    assert (x[0], x[-1]) == (0, 1) and np.diff(x).max() < 0.2


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.usefixtures("lenient")
def test_a_crowd_is_thinned_without_opening_holes_elsewhere(seed):
    rng = np.random.default_rng(seed)
    t = np.r_[np.linspace(0, 1, 100), rng.uniform(0, 0.95) + 0.05 * rng.random(300)]
    f = jnp.array(np.c_[t, 1 - t], "float32")
    merged = jax.jit(archives.even)(archives.Archive(f[:100], f[:100], 100), f[100:], f[100:])
    assert merged.size == 100 and np.diff(merged.f[:, 0]).max() < 2.5 / 99


@pytest.mark.optimised
def test_a_checkpoint_resumes_bit_for_bit_and_knows_the_options(tmp_path):
    options = {"max_points": 40, "max_iterations": 40, "proposals": proposals.fill} | THINNED
    solve = partial(smgjax.pf_smg, clouds(), KEY, **options)
    whole, path = solve(progress=True), tmp_path / "run.npz"
    solve(checkpoint=path, callback=after(2))
    assert_same(solve(checkpoint=path), whole)
    for other in ({"end_steps": 3}, {"archive": own_rule}, {"proposals": proposals.mutate}):
        with pytest.raises(ValueError, match=r"another (end_steps|weighting)"):
            solve(checkpoint=path, **other)


@pytest.mark.parametrize("sizes", [(5, 70), (299, 170), (300, 1)])
@pytest.mark.parametrize("kind", ["rows", "draws"])
def test_a_scheduled_batch_is_the_fixed_batch_of_its_size(kind, sizes):
    problem = clouds() if kind == "rows" else smgjax.problems.get("SP1")
    scheduled = tuple(schedules.geometric_batch(size, 1.0) for size in sizes)
    first, second = (smgjax.smg(problem, KEY, 5, batch_size=b) for b in (sizes, scheduled))
    np.testing.assert_allclose(first.x, second.x, atol=1e-5)


def rooted(x, rows):
    """The mean of √(x·row): at x = 4 a row of 1 has the slope 1/4, and a row of 0 has NaN."""
    return jnp.sqrt(x * rows).mean()


@pytest.mark.parametrize("rows", [7, 32, 330])
def test_a_row_without_a_gradient_costs_a_scheduled_batch_that_row_alone(rows):
    data = (np.arange(rows) % 5 > 0).astype(float)
    problem = Problem.from_data(rooted, [data, data], 4.0)
    algorithm = algorithms.smg(problem, batch_size=schedules.geometric_batch(rows))
    direction = algorithm.step(algorithm.init(KEY))[1].direction
    np.testing.assert_allclose(direction, data.mean() / 4, rtol=1e-5)


def test_nor_does_a_draw_without_one_cost_more_in_runs_side_by_side():
    def sampler(x, key):
        return rooted(x, jax.random.bernoulli(key, 0.8).astype(x.dtype)) * jnp.array([1.0, 2.0])

    problem = Problem.from_sampler(sampler, 4.0)
    algorithm = algorithms.smg(problem, batch_size=schedules.geometric_batch(2000))
    infos = jax.vmap(lambda key: algorithm.step(algorithm.init(key))[1])(jax.random.split(KEY, 3))
    np.testing.assert_allclose(infos.direction, 0.8 / 4, atol=0.01)  # 4.5 standard errors


@pytest.mark.parametrize(
    "options, message",
    [
        ({"end_steps": -1}, "end_steps"),
        ({"archive": archives.even, "capacity": 9000}, "leave capacity and dominance out"),
        ({"archive": archives.even, "dominance": "strict"}, "archives.strict"),
        ({"archive": archives.even, "max_points": 4}, "max_points"),
        ({"archive": "even"}, "archive must be a function"),
        ({"archive": lambda archive, x, f: f}, "must return an Archive"),
        ({"proposals": lambda parents, key: parents.x[0]}, "a point for each parent"),
        ({"proposals": proposals.fill, "perturbed": 0}, "perturbed"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        algorithms.pf_smg(clouds(), **options)

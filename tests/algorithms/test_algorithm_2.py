"""Algorithm 2 takes all that Algorithm 1's step does, and its own constants."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import KEY, bowls, cloud_rows, clouds, off_segment

import smgjax
from smgjax import Problem, algorithms, gradients, schedules, weighting

MEANS = [rows.mean(axis=0) for rows in cloud_rows()]
OPTIONS = {
    "fixed": lambda: {"weighting": weighting.fixed([0.5, 0.5])},
    "upgrad": lambda: {"weighting": weighting.upgrad()},
    "pcgrad": lambda: {"weighting": weighting.pcgrad(KEY)},
    "preference": lambda: {"weighting": weighting.preference([1, 1])},
    "smoothed": lambda: {"weighting": weighting.smoothed()},
    "tracked": lambda: {"weighting": weighting.tracked()},
    "double_sampling": lambda: {"weighting": weighting.double_sampling()},
    "geometric_batch": lambda: {"batch_size": schedules.geometric_batch(2, 1.5)},
    "dynamic_batch": lambda: {"batch_size": schedules.dynamic_batch()},
    "two sizes": lambda: {"batch_size": (8, 4)},
    "svrg": lambda: {"gradients": gradients.svrg(4), "batch_size": 1},
}
QUICK = {"tracked", "dynamic_batch"}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in OPTIONS]
)
def test_every_rule_and_schedule_brings_the_list_to_the_pareto_set(name):
    """The starts lie 4 from it on average."""
    options = {"max_points": 100, "step_size": 0.2} | OPTIONS[name]()
    front = smgjax.pf_smg(clouds(), KEY, **options).trim()
    assert len(front.f) >= 30 and np.median(off_segment(front.x, *MEANS)) < 0.25


def test_one_chain_from_one_start_is_algorithm_1_with_its_memory():
    """Far from the front each output dominates its start, so the list is one moving point."""
    start, options = jnp.array([9.0, -7.0]), {"step_size": 0.02, "weighting": weighting.tracked()}
    problem = bowls()
    front = smgjax.pf_mg(
        problem, KEY, starts=start[None], perturbed=0, steps=3, max_iterations=12, **options
    ).trim()
    np.testing.assert_allclose(front.x, [smgjax.smg(problem, KEY, 12, x0=start, **options).x], 1e-5)


def test_a_memory_travels_with_its_point():
    """Each point's estimator remembers where its line began, and steps by 1e-3 of that. On
    (x, −x) nothing is dominated, and the list is sorted anew in every round."""
    problem = Problem.from_function(lambda x: jnp.concatenate([x, -x]), jnp.zeros(1))
    remembering = (lambda oracle: oracle.x, lambda o: (jnp.stack([o.memory] * 2), o.memory))
    starts, options = np.array([3.0, -7.0, 1.0]), {"perturbed": 0, "repeats": 1, "steps": 1}
    front = smgjax.pf_smg(
        problem,
        KEY,
        gradients=remembering,
        starts=starts[:, None],
        step_size=1e-3,
        max_iterations=2,
        **options,
    ).trim()
    expected = np.outer(starts, 1 - 1e-3 * np.arange(3)).ravel()
    np.testing.assert_allclose(np.unique(front.x), np.sort(expected), rtol=1e-6)


@pytest.mark.parametrize("r, p, q", [(0, 1, 1), (3, 4, 5)])
def test_r_p_and_q_set_the_work_of_a_round(r, p, q):
    options = {"starts": 7, "perturbed": r, "repeats": p, "steps": q, "batch_size": (8, 4)}
    algorithm = algorithms.pf_smg(clouds(), max_points=50, **options)
    state, info = algorithm.step(algorithm.init(KEY))
    front, chains = algorithm.result(state), p * (7 + 2 * 2 * r)
    assert (info.mask.sum(), front.gradients, front.iterations) == (chains, chains * q, q)
    assert (np.asarray(info.batch_size)[info.mask] == [8, 4]).all()


def test_a_batch_schedule_follows_the_iterations():
    algorithm = algorithms.pf_smg(clouds(), batch_size=schedules.geometric_batch(2, 2))
    state, sizes = algorithm.init(KEY), []
    for _ in range(3):
        state, info = algorithm.step(state)
        sizes.append(int(info.batch_size.max()))
    assert sizes == [4, 16, 64]  # at the second step of each round


def test_an_earlier_front_serves_as_the_first_list():
    earlier = smgjax.pareto_front(bowls(), KEY, 100)
    listed = algorithms.pf_mg(bowls(), starts=earlier, max_points=150).init(KEY).archive
    np.testing.assert_allclose(listed.f[listed.mask], earlier.trim().f, atol=1e-6)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"perturbed": -1}, "perturbed"),
        ({"repeats": 0}, "repeats"),
        ({"steps": 1.5}, "steps"),
        ({"starts": np.zeros((4, 3))}, "starts must be a Front, or points shaped like x0"),
        ({"batch_size": (1, 2, 3)}, "batch_size"),
    ],
)
def test_bad_constants_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        algorithms.pf_smg(clouds(), **options)


def test_each_objective_has_its_own_batch_size():
    """A mean of b rows of variance one has variance 1 / b."""
    rows = np.tile([-1.0, 1.0], 500)[:, None]
    problem = Problem.from_data(lambda x, rows: jnp.mean(rows @ x), [rows, rows], jnp.zeros(1))
    for weights, size in (([1.0, 0.0], 16), ([0.0, 1.0], 2)):
        rule = weighting.fixed(weights)
        algorithm = algorithms.smg(problem, 4000, batch_size=(16, 2), weighting=rule)
        infos = jax.lax.scan(lambda s, _, a=algorithm: a.step(s), algorithm.init(KEY), length=4000)
        assert float(infos[1].direction.var()) == pytest.approx(1 / size, rel=0.1)


def test_objectives_that_share_their_rows_take_one_schedule():
    problem = Problem.from_dataset(lambda x, rows: (x * rows).mean(0), np.ones((50, 2)), 0.0)
    with pytest.raises(ValueError, match="one schedule for all"):
        algorithms.smg(problem, batch_size=(16, schedules.geometric_batch(2, 1.1)))


@pytest.mark.parametrize("in_init", [False, True])
def test_points_that_share_a_batch_have_keys_of_their_own(in_init):
    def noise(oracle):
        return jax.random.normal(oracle.key, (2, 2))

    estimator = (noise, lambda oracle: (oracle.memory, oracle.memory)) if in_init else noise
    options = {"perturbed": 0, "repeats": 1, "max_points": 50, "weighting": weighting.fixed()}
    algorithm = algorithms.pf_smg(clouds(), gradients=estimator, **options)
    info = algorithm.step(algorithm.init(KEY))[1]
    assert len(np.unique(np.asarray(info.direction)[info.mask], axis=0)) == 30

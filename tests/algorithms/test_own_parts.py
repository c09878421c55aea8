"""A user's plain function in the place of each part."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import KEY, assert_same, bowls, cloud_rows, clouds, compilations

import smgjax
from smgjax import Problem, Status, algorithms, archives, gradients, proposals, schedules, stopping


def test_fixed_weights_of_ones_own_reach_the_weighted_minimum():
    for share in (0.25, 0.6):
        with compilations() as names:
            rule = lambda seen: jnp.array([1 - share, share])  # noqa: B023, E731
            run = smgjax.smg(bowls(), KEY, 300, weighting=rule)
        np.testing.assert_allclose(run.x, [share, share], atol=1e-5)
    assert not names  # a new number compiles nothing


def test_a_rule_sees_the_true_gramian_the_values_and_its_own_memory():
    def rule(seen):
        lengths = jnp.diag(seen.gram) * seen.scale**2
        return lengths / seen.value + seen.previous, seen.previous + 1

    algorithm = algorithms.smg(bowls(), 5, weighting=rule, step_size=1e-3)
    state = algorithm.init(KEY)
    for k in range(3):  # on a bowl ‖∇f‖² = 4 f
        state, info = algorithm.step(state)
        np.testing.assert_allclose(info.weights, [4.5 + k] * 2, rtol=1e-5)


def test_a_rule_can_call_one_of_ours():
    ours = smgjax.weighting.min_norm()
    run = smgjax.smg(bowls(), KEY, 300, weighting=lambda seen: ours(seen))
    np.testing.assert_allclose(run.x, [0.5, 0.5], atol=1e-5)  # the nearest Pareto point


def test_an_estimator_can_ask_for_exact_gradients():
    algorithm = algorithms.smg(clouds(), 5, gradients=lambda oracle: oracle.exact(oracle.x))
    info = algorithm.step(algorithm.init(KEY))[1]
    exact = np.stack([2 * (np.array([4, -3]) - rows.mean(axis=0)) for rows in cloud_rows()])
    np.testing.assert_allclose(info.direction, np.asarray(info.weights) @ exact, rtol=1e-5)


def test_an_estimator_sees_one_batch_at_two_points():
    def difference(oracle):  # of a quadratic's gradients, whatever the batch
        return oracle.on_batch(oracle.x + 1) - oracle.jacobian

    algorithm = algorithms.smg(clouds(), 5, batch_size=1, gradients=difference)
    np.testing.assert_allclose(algorithm.step(algorithm.init(KEY))[1].direction, 2, rtol=1e-5)


def test_a_proposal_of_ones_own_finds_a_needle_that_ours_miss():
    def f(x):
        needle = jnp.where(x[1] == 0.123, 1.0, 0.0)
        return jnp.stack([x[0], 1 - x[0]]) + 0.1 * (x[1] - 0.9) ** 2 - needle

    def hint(parents, key):
        return parents.x.at[:, 1].set(0.123)

    problem = Problem.from_function(f, jnp.full(2, 0.5), bounds=(0, 1))
    ours = smgjax.pareto_front(problem, KEY, 100).trim()
    own = smgjax.pareto_front(problem, KEY, 100, proposals=proposals.default(2) | {hint: 0.1})
    np.testing.assert_allclose(ours.f.sum(axis=1), 1, atol=1e-3)
    np.testing.assert_allclose(own.trim().f.sum(axis=1), 0.2 * 0.777**2 - 1, atol=1e-3)


@pytest.mark.slow
def test_our_parts_give_the_same_front_when_passed_as_a_users():
    rule = stopping.stalled()
    parts = {
        "proposals": {
            (lambda parents, key, kind=kind: kind(parents, key)): share
            for kind, share in proposals.default(2).items()
        },
        "archive": lambda archive, x, f: archives.even(archive, x, f),
        "stopping": lambda progress: rule(progress),
    }
    plain = smgjax.pareto_front(bowls(), KEY, 100)
    assert_same(smgjax.pareto_front(bowls(), KEY, 100, **parts), plain)


def test_a_stopping_rule_remembers():
    def third_check(progress):
        return stopping.Decision(progress.memory == 2, memory=progress.memory + 1)

    front = smgjax.pareto_front(bowls(), KEY, 100, stopping=third_check)
    assert (front.status, front.iterations) == (Status.CONVERGED, 15)


@pytest.mark.parametrize(
    "factory, option, part, expected",
    [
        (algorithms.smg, "weighting", lambda seen: seen.gram, r"\(2,\), but returned \(2, 2\)"),
        (algorithms.pf_smg, "weighting", lambda seen: None, r"\(2,\), but returned None"),
        (algorithms.smg, "gradients", lambda oracle: oracle.x, r"\(2, 2\), but returned \(2,\)"),
        (algorithms.smg, "gradients", (lambda o: o.x, lambda o: (o.jacobian, 0.0)), "memory"),
        (algorithms.adaptive, "proposals", lambda p, key: p.x[0], r"\(96, 2\), but returned \(2,"),
        (algorithms.adaptive, "archive", lambda archive, x, f: x, r"\(100, 2\), \(100, 2\), \(\)"),
        (algorithms.adaptive, "stopping", lambda p: p.ends > 0, r"\(\), but returned \(2,\)"),
    ],
)
def test_a_wrong_shape_is_named_at_once(factory, option, part, expected):
    options = {option: part} | ({"capacity": 100} if factory is algorithms.adaptive else {})
    with pytest.raises(ValueError, match=f"{option}: <lambda> must return.*{expected}"):
        factory(bowls(), **options)


@pytest.mark.parametrize(
    "factory, option, part",
    [
        (algorithms.smg, "weighting", smgjax.weighting.upgrad),
        (algorithms.smg, "weighting", lambda gram, previous: previous),
        (algorithms.smg, "gradients", gradients.svrg),
        (algorithms.smg, "gradients", "svrg"),
        (algorithms.smg, "gradients", gradients.svrg(3)[1]),
        (algorithms.smg, "gradients", (lambda oracle: 0.0, gradients.mini_batch)),
        (algorithms.adaptive, "proposals", lambda parents: parents.x),
        (algorithms.adaptive, "proposals", proposals.default),
        (algorithms.adaptive, "archive", proposals.fill),
        (algorithms.adaptive, "stopping", stopping.stalled),
    ],
)
def test_what_is_no_such_part_is_refused_by_name(factory, option, part):
    with pytest.raises(TypeError, match=f"{option} must be a"):
        factory(bowls(), **{option: part})


def test_single_rows_never_stand_for_a_loss_that_is_no_mean():
    problem = Problem.from_data(lambda x, rows: jnp.var(rows @ x), cloud_rows(), jnp.ones(2))
    growing = {"batch_size": schedules.geometric_batch(8, 1.1)}
    for call in (
        lambda problem: smgjax.smg(problem, KEY, 5, **growing),
        lambda problem: smgjax.pf_smg(problem, KEY, max_iterations=4, **growing),
        lambda problem: smgjax.bias_sweep(problem, KEY, [4], draws=100),
    ):
        with pytest.raises(ValueError, match="mean"):
            call(problem)
    traced = jax.jit(lambda problem: smgjax.smg(problem, KEY, 5, **growing))(problem)
    assert traced.status == Status.NO_GRADIENT


@pytest.mark.parametrize("make", [smgjax.weighting.tracked, smgjax.weighting.double_sampling])
def test_a_correction_is_never_dropped_by_calling_it_from_another_rule(make):
    rule = make()
    with pytest.raises(ValueError, match="another rule cannot call them"):
        algorithms.smg(bowls(), weighting=lambda seen: rule(seen))


def test_a_rule_may_use_the_shape_of_the_values():
    run = smgjax.smg(bowls(), KEY, 300, weighting=lambda seen: jnp.ones_like(seen.value) / 2)
    np.testing.assert_allclose(run.x, [0.5, 0.5], atol=1e-5)


@pytest.mark.parametrize("solver", [smgjax.smg, smgjax.pf_mg])
def test_weights_that_are_nan_are_reported(solver):
    with pytest.warns(RuntimeWarning, match="a weighting or gradients of your own"):
        result = solver(bowls(), KEY, weighting=lambda seen: seen.previous * jnp.nan)
    assert result.status == Status.DIVERGED and np.isfinite(result.x).all()


def test_a_list_that_refuses_part_of_the_front_converges_on_the_rest():
    def upper_half(archive, x, f):
        return archives.even(archive, x, jnp.where(x[:, :1] >= 0.5, f, jnp.inf))

    front = smgjax.pareto_front(bowls(), KEY, 100, archive=upper_half).trim()
    assert front.status == Status.CONVERGED
    np.testing.assert_allclose([front.x[:, 0].min(), front.x[:, 0].max()], [0.5, 1], atol=0.02)


@pytest.mark.parametrize(
    "factory, options",
    [
        (algorithms.adaptive, {"stopping": lambda p: p.gain - p.tol}),
        (algorithms.adaptive, {"stopping": lambda p: stopping.Decision(p.gain < 1, p.gain)}),
        (algorithms.smg, {"gradients": (lambda o: o.step, lambda o: (o.jacobian, o.x[0]))}),
    ],
)
def test_a_wrong_type_is_not_rounded_in_silence(factory, options):
    with pytest.raises(TypeError, match=next(iter(options))):
        factory(bowls(), **options)


def test_a_wrapper_of_one_of_ours_is_a_users_function():
    @functools.wraps(gradients.mini_batch)
    def scaled(oracle):
        return factor * oracle.jacobian

    options = {"step_size": 0.1, "weighting": smgjax.weighting.fixed([1, 0]), "x0": [1.0, 1.0]}
    for factor in (1.0, 2.0):  # which `scaled` reads
        run = smgjax.smg(bowls(), KEY, 1, gradients=scaled, **options)
        np.testing.assert_allclose(run.x, 1 - 0.1 * factor * 2, rtol=1e-6)
    with pytest.raises(ValueError, match="must return a Jacobian"):
        algorithms.smg(bowls(), gradients=functools.wraps(gradients.mini_batch)(lambda o: o.x))


def test_any_callable_object_is_a_part():
    @dataclasses.dataclass  # so it has no hash
    class To:
        x: float

        def __call__(self, parents, key):
            return jnp.full_like(parents.x, self.x)

    class Clip(NamedTuple):  # no pair (init, estimate)
        low: float
        high: float

        def __call__(self, oracle):
            return oracle.jacobian.clip(self.low, self.high)

    front = smgjax.pareto_front(bowls(), KEY, 100, proposals=[To(0.25), To(0.75)], trials=0).trim()
    assert front.status == Status.CONVERGED  # no gradient was missing: none was asked for
    assert {(0.25, 0.25), (0.75, 0.75)} <= {*map(tuple, np.asarray(front.x).tolist())}
    algorithm = algorithms.smg(bowls(), gradients=Clip(-0.5, 0.5), x0=[9.0, -9.0])
    np.testing.assert_allclose(algorithm.step(algorithm.init(KEY))[1].direction, [0.5, -0.5])


def test_a_list_may_count_its_candidates_and_gets_every_start():
    def rule(archive, x, f):
        return archives.nondominated(archive, x, f + 0 * np.arange(len(f), dtype="f4")[:, None])

    starts = np.linspace(0, 1, 300)[:, None] * np.ones(2)  # more than two rounds' candidates
    algorithm = algorithms.adaptive(bowls(), 300, archive=rule, starts=starts)
    state = algorithm.init(KEY)
    np.testing.assert_allclose(state.archive.x, starts, atol=1e-7)
    assert algorithm.step(state)[0].archive.size == 300


def test_a_checkpoint_is_not_taken_for_that_of_other_shares(tmp_path):
    def solve(share):
        shares = {proposals.fill: share, proposals.mutate: 1 - share}
        smgjax.pareto_front(bowls(), KEY, 100, proposals=shares, checkpoint=tmp_path / "run.npz")

    solve(0.9)
    with pytest.raises(ValueError, match="another set of parts or constants"):
        solve(0.1)

"""The methods that followed the paper: against SciPy, TorchJD, and what defines each."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize
from toys import KEY, bowls, bowls_front, cloud_rows, clouds, off_segment, two_bowls

import smgjax
from smgjax import Problem, Status, algorithms, gradients, multi_gradient, weighting

RNG = np.random.default_rng(0)
CENTRES = RNG.normal(size=(3, 4)).astype(np.float32)


def updates(rule, jacobians, **extra):
    tx = multi_gradient(rule, num_objectives=jacobians.shape[1])

    def step(state, given):
        return tx.update(given[0], state, **given[1])[::-1]

    return np.asarray(jax.lax.scan(step, tx.init(jacobians[0, 0]), (jacobians, extra))[1], float)


def least_slope(jacobian, c):
    """CAGrad's own problem, max min ⟨gᵢ, d⟩ over the ball, by SLSQP."""
    mean = jacobian.mean(axis=0)
    constraints = [
        {"type": "ineq", "fun": lambda v: jacobian @ v[1:] - v[0]},
        {"type": "ineq", "fun": lambda v: c**2 * mean @ mean - np.sum((v[1:] - mean) ** 2)},
    ]
    start = np.r_[(jacobian @ mean).min(), mean]
    return minimize(lambda v: -v[0], start, constraints=constraints, tol=1e-12).x


@pytest.mark.parametrize("c", [0.0, 0.4, 1.5])
@pytest.mark.parametrize("shape", [(2, 5), (6, 9), (5, 2)])  # in the last, most are stationary
def test_cagrad_solves_its_problem(shape, c):
    jacobians = RNG.normal(size=(10, *shape)) * 10 ** RNG.uniform(-1, 0, (10, shape[0], 1))
    found = updates(weighting.cagrad(c), jacobians.astype(np.float32))
    for jacobian, direction in zip(jacobians, found, strict=True):
        mean, best = jacobian.mean(axis=0), least_slope(jacobian, c)
        assert np.linalg.norm(direction - mean) <= c * np.linalg.norm(mean) * 1.002 + 1e-6
        assert (jacobian @ direction).min() > best[0] - 1e-3
        if shape[0] < shape[1]:  # then only one direction is best
            np.testing.assert_allclose(direction, best[1:], atol=1e-3)


def test_cagrad_ends_at_the_least_mean_and_not_at_the_first_pareto_point():
    run = smgjax.smg(bowls((0.9, 0.9)), KEY, weighting=weighting.cagrad())
    np.testing.assert_allclose(run.x, 0.5, atol=1e-3)


def test_sdmgrad_steps_as_in_torchjd_on_gradients_of_length_one():
    jd, torch = pytest.importorskip("torchjd.aggregation"), pytest.importorskip("torch")
    first, third = np.random.default_rng(0).normal(size=(2, 12, 3, 8)).astype(np.float32)
    first, target = first / np.linalg.norm(first, axis=2, keepdims=True), np.float32([2, 3, 5]) / 10
    theirs = jd.SDMGradWeighting(0.2, 0.0, 3, pref_vector=torch.from_numpy(target))
    expected = [theirs(torch.from_numpy(a @ a.T)).numpy() for a in first]
    found = updates(weighting.sdmgrad(0.3, target, 0.2, 3), first, second=first, third=third)
    np.testing.assert_allclose(found, np.einsum("km,kmn->kn", expected, third), atol=1e-5)


@pytest.mark.optimised
def test_sdmgrad_finds_from_noisy_batches_the_weights_that_torchjd_finds_from_their_mean():
    jd, torch = pytest.importorskip("torchjd.aggregation"), pytest.importorskip("torch")
    mean, spread = np.float32([[1, 0], [-1, 0.5]]), np.float32([[2], [0.2]])
    expected = jd.SDMGradWeighting(0.1, n_iter=200)(torch.from_numpy(mean @ mean.T))
    first, second = mean + spread * np.random.default_rng(0).normal(size=(2, 40_000, 2, 2))
    third = np.broadcast_to(np.eye(2), first.shape)  # so that each update is the weights
    first, second, third = np.float32([first, second, third])
    found = updates(weighting.sdmgrad(), first, second=second, third=third)
    np.testing.assert_allclose(found[10_000:].mean(axis=0), expected.numpy(), atol=0.02)


def test_sdmgrad_gives_a_zero_gradient_neither_weight_nor_pull():
    jacobians = np.float32([np.diag([1, 0, 2])] * 200)
    found = updates(weighting.sdmgrad(), jacobians, second=jacobians, third=jacobians)
    np.testing.assert_allclose(found[-1], [0.8, 0, 0.4], atol=1e-4)


def skewed(x, key):
    return x**2 / 2 + x * jnp.where(jax.random.uniform(key, (2,)) < 0.25, 3.0, -1.0)


def test_sdmgrad_steps_along_a_batch_that_its_weights_have_not_seen():
    rule, problem = weighting.sdmgrad(0.0, gamma=10.0), Problem.from_sampler(skewed, 0.0)
    algorithm = algorithms.smg(problem, weighting=rule)
    info = jax.vmap(lambda key: algorithm.step(algorithm.init(key))[1])(jax.random.split(KEY, 9000))
    assert info.weights.std() > 0.15 and abs(info.direction.mean()) < 4 * np.sqrt(3 / 9000)


def scaled_bowls(x, xp=jnp):
    return ((x[None] - xp.asarray(CENTRES)) ** 2).sum(1) * xp.asarray(np.float32([1, 5, 0.2])) + 1


def test_famo_against_torchjd_in_smg_and_in_multi_gradient():
    jd, torch = pytest.importorskip("torchjd.scalarization"), pytest.importorskip("torch")
    x, theirs, path = (
        torch.full((4,), 3.0, requires_grad=True),
        jd.FAMO(3, torch.full((3,), 0.5)),
        [],
    )
    for _ in range(40):
        (slope,) = torch.autograd.grad(theirs(scaled_bowls(x, torch)), x)
        x = (x - 0.02 * slope).detach().requires_grad_()
        theirs.update(scaled_bowls(x, torch))
        path.append(x.detach().numpy())
    rule, x = weighting.famo(floor=0.5), jnp.full(4, 3.0)
    options = {"weighting": rule, "step_size": 0.02, "record": ("x",)}
    for estimator in (None, lambda oracle: oracle.jacobian):  # in one pass, and from a Jacobian
        run = smgjax.smg(
            Problem.from_function(scaled_bowls, x), KEY, 40, gradients=estimator, **options
        )
        np.testing.assert_allclose(run.history.x, path, atol=2e-4)
    tx = optax.chain(multi_gradient(rule, num_objectives=3), optax.sgd(0.02))

    def step(carry, _):
        x, state = carry
        update, state = tx.update(None, state, x, value_fn=scaled_bowls, after=scaled_bowls(x))
        return (x + update, state), x + update

    np.testing.assert_allclose(jax.lax.scan(step, (x, tx.init(x)), length=40)[1], path, atol=2e-4)


def test_famo_makes_losses_of_any_scale_fall_by_the_same_share():
    problem = Problem.from_function(lambda x: x**2 * jnp.array([1.0, 100.0]), [1.0, 3.0])
    f = smgjax.smg(problem, KEY, 600, weighting=weighting.famo(decay=0), step_size=1e-3).history.f
    falls = np.log(f[400] / f[-1])
    assert falls[0] == pytest.approx(falls[1], rel=0.05) and falls[0] > 0.01


def test_famo_leaves_out_a_task_that_the_batch_lacks():
    tx, value = multi_gradient(weighting.famo(), num_objectives=3), jnp.array([1.0, 0.0, 3.0])
    update = tx.update(jnp.diag(value > 0).astype("f"), tx.init(value), value=value, after=value)[0]
    np.testing.assert_allclose(update, [0.75, 0, 0.25])


@pytest.mark.parametrize("name", ["cagrad", "sdmgrad", "famo", "periodic", "alternating"])
def test_a_float32_problem_stays_so_in_64_bit_mode(name, x64):
    problem = Problem.from_function(two_bowls, np.float32([3, -2]))
    run = smgjax.smg(problem, KEY, 300, weighting=getattr(weighting, name)(), step_size=0.02)
    assert run.x.dtype == np.float32 and np.sqrt(run.f).sum() < 1.001 * np.sqrt(2)


def test_famo_says_when_a_loss_is_below_its_floor():
    with pytest.warns(RuntimeWarning, match="famo does below its floor"):
        run = smgjax.smg(bowls(), KEY, weighting=weighting.famo(floor=5.0))
    assert run.status == Status.DIVERGED and np.isfinite(run.x).all()


@pytest.mark.parametrize("batch_size", [3, lambda k: 3 + 0 * k])
def test_a_rule_learns_from_one_batch_before_and_after_the_step(batch_size):
    def offset(x, key):  # which cancels only on the same draws
        return x + 100 * jax.random.normal(key, (2,))

    rule = weighting.one_pass(
        lambda seen: (seen.previous, seen.previous),
        init=lambda weights: weights,
        learn=lambda memory, before, after: before - after,
    )
    options = {"weighting": rule, "step_size": 2.0, "batch_size": batch_size}
    run = smgjax.smg(Problem.from_sampler(offset, 0.0), KEY, 3, **options)
    np.testing.assert_allclose(run.history.weights[:, 0], [0.5, 2, 8], atol=1e-3)


def test_periodic_follows_its_formula():
    x, weights, path = np.array([3.0, 0.5]), np.full(2, 0.5), []
    for k in range(12):
        a, b = 2 * x, 2 * (x - 1)
        if k % 4 == 0:
            share = np.clip((b - a) @ b / np.sum((b - a) ** 2), 0, 1)
            weights = 0.3 * weights + 0.7 * np.array([share, 1 - share])
        path.append(x := x - 0.1 * weights @ [a, b])
    rule = weighting.periodic(4, 0.3)
    run = smgjax.smg(bowls((3.0, 0.5)), KEY, 12, weighting=rule, record=("x",))
    np.testing.assert_allclose(run.history.x, path, atol=1e-5)


def test_alternating_minimises_the_sum_weighted_by_its_steps():
    options = {"step_size": smgjax.schedules.harmonic(0.5), "batch_size": 8}
    run = smgjax.smg(clouds(), KEY, 2000, weighting=weighting.alternating([3, 1]), **options)
    means = [rows.mean(axis=0) for rows in cloud_rows()]
    np.testing.assert_allclose(run.x, 0.75 * means[0] + 0.25 * means[1], atol=0.03)


def test_stimulus_follows_its_recursion():
    def loss(x, rows):  # a batch's gradient is its mean row times x
        return jnp.mean(rows) * x**2 / 2

    problem = Problem.from_data(loss, [np.arange(1.0, 10.0)] * 2, 1.0)
    options = {"batch_size": 1, "weighting": weighting.fixed([1, 0]), "step_size": 0.02}
    plain, ours = (
        np.r_[1, smgjax.smg(problem, KEY, 9, gradients=g, record=("x",), **options).history.x]
        for g in (None, gradients.stimulus(4))
    )
    x = [1.0]
    for k, row in enumerate(np.rint((1 - plain[1:] / plain[:-1]) / 0.02)):
        estimate = 5 * x[k] if k % 4 == 0 else estimate + row * (x[k] - x[k - 1])  # noqa: F821
        x.append(x[k] - 0.02 * estimate)
    np.testing.assert_allclose(ours, x, rtol=1e-5)


def test_stimulus_converges_at_a_constant_step():
    run = smgjax.smg(
        clouds(), KEY, 300, gradients=gradients.stimulus(20), step_size=0.1, batch_size=2
    )
    assert off_segment(run.x, *(rows.mean(axis=0) for rows in cloud_rows())) < 1e-4


def counting(passes):
    """Ten losses, whose backward passes are noted as they run."""

    @jax.custom_vjp
    def noted(x):
        return x

    def backward(_, cotangent):
        jax.debug.callback(lambda _: passes.append(1), cotangent)
        return (cotangent,)

    noted.defvjp(lambda x: (x, None), backward)
    return lambda x: jnp.sum((noted(x)[None] - jnp.eye(10)) ** 2, axis=1)


@pytest.mark.parametrize(
    ("rule", "count"),
    [(weighting.famo(), 8), (weighting.alternating(), 8), (weighting.periodic(4), 8 + 2 * 10)],
)
def test_backward_passes_are_really_saved(rule, count):
    passes, x = [], jnp.ones(10)
    losses = counting(passes)
    algorithm = algorithms.smg(Problem.from_function(losses, x), weighting=rule)
    state = algorithm.init(KEY)
    for _ in range(8):
        state = algorithm.step(state)[0]
    jax.effects_barrier()
    assert len(passes) == count
    tx = multi_gradient(rule, num_objectives=10)
    state, update = (
        tx.init(x),
        jax.jit(lambda s: tx.update(None, s, x, value_fn=losses, after=x + 1)),
    )
    for _ in range(8):
        state = update(state)[1]
    jax.effects_barrier()
    assert len(passes) == 2 * count


@pytest.mark.parametrize(
    "name", ["cagrad", "sdmgrad", "famo", "periodic", "alternating", "stimulus"]
)
def test_each_gives_pf_smg_points_near_the_front(name):
    is_rule = hasattr(weighting, name)
    part = (
        {"weighting": getattr(weighting, name)()}
        if is_rule
        else {"gradients": gradients.stimulus(5)}
    )
    problem = Problem.from_function(two_bowls, jnp.zeros(2), bounds=(-2, 2))
    front = smgjax.pf_smg(problem, KEY, max_points=100, step_size=0.1, **part).trim()
    assert front.status == Status.LIST_FULL
    assert smgjax.metrics.igd(bowls_front(), front) < 0.02  # with the two swapped: their distance


def test_a_rule_of_ones_own_can_have_independent_batches():
    def agreement(seen):
        return jnp.diag(seen.gram) * seen.scale**2

    problem = Problem.from_sampler(skewed, 2.0)
    algorithm = algorithms.smg(problem, weighting=weighting.resampled(agreement))
    info = jax.vmap(lambda key: algorithm.step(algorithm.init(key))[1])(jax.random.split(KEY, 9000))
    assert info.weights.mean() == pytest.approx(4, abs=0.2)  # one batch would give 4 + 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: weighting.cagrad(-1), "c must be"),
        (lambda: weighting.sdmgrad(target=[0, 0]), "sum of target"),
        (lambda: weighting.periodic(0), "every must be"),
        (lambda: weighting.alternating([0.5, 0.5]), "whole number for each"),
        (lambda: weighting.famo(floor=-np.inf), "floor must be finite"),
        (lambda: weighting.one_pass(weighting.tracked()), "one plain batch"),
        (lambda: weighting.one_pass(lambda seen: 0, learn=lambda a, b, c: a), "give init"),
        (lambda: weighting.resampled(weighting.preference([1, 1])), "not given seen.value"),
        (lambda: multi_gradient(weighting.famo()), "num_objectives"),
        (lambda: multi_gradient(weighting.periodic(), normalize=True), "normalize needs"),
        (lambda: smgjax.smg(bowls(), KEY, weighting=weighting.alternating([1, 1, 1])), "each of 2"),
        (lambda: smgjax.smg(bowls(), KEY, weighting=weighting.famo(floor=[0, 0, 0])), "each of 2"),
        (lambda: smgjax.smg(bowls(), KEY, weighting=weighting.sdmgrad(target=[1])), "each of 2"),
        (lambda: smgjax.smg(bowls(), KEY, weighting=weighting.famo), "must be a rule"),
        (lambda: smgjax.smg(bowls(), KEY, weighting=weighting.one_pass), "must be a rule"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

"""A `Problem` means its functions as they were when it was built."""

import pickle
from functools import partial
from types import SimpleNamespace

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from toys import KEY, SOLVERS, cloud_rows, clouds, compilations, every_solver, off_segment

import smgjax
from smgjax import Problem

TARGET = 1.0
X = np.array([0.5, -2.0], np.float32)


def bowls_around(centre, x):
    return jnp.stack([jnp.sum(x**2), jnp.sum((x - centre) ** 2)])


def reads_a_global(x):
    return bowls_around(TARGET, x)


def assert_centred(problem, centre):
    np.testing.assert_allclose(problem.value(X), [X @ X, np.sum((X - centre) ** 2)], rtol=1e-6)
    np.testing.assert_allclose(problem.jacobian(X), [2 * X, 2 * (X - centre)], rtol=1e-6)


def points(result):
    live = np.asarray(getattr(result, "mask", True))
    return np.asarray(result.x)[live], np.asarray(result.f)[live]


@every_solver
def test_each_problem_keeps_its_own_global_and_compiles_nothing_more(solver, monkeypatch):
    first = Problem.from_function(reads_a_global, X)
    monkeypatch.setitem(globals(), "TARGET", 3.0)
    results = {1: solver(first, KEY)}
    with compilations() as compiled:
        results[3] = solver(Problem.from_function(lambda x: reads_a_global(x), X), KEY)
    assert not compiled
    for centre, result in results.items():
        x, f = points(result)
        np.testing.assert_allclose(f[:, 1], np.sum((x - centre) ** 2, axis=1), rtol=1e-4, atol=1e-6)
        assert np.median(off_segment(x, np.zeros(2), np.full(2, centre))) < 0.1


class Model:
    def __init__(self):
        self.centre = np.ones(2, np.float32)

    def __call__(self, x):
        return bowls_around(self.centre, x)


WAYS_TO_READ = {
    "attribute": lambda model: model,
    "method": lambda model: model.__call__,
    "partial": lambda model: partial(bowls_around, model.centre),
    "Partial": lambda model: jax.tree_util.Partial(bowls_around, model.centre),
    "new jit": lambda model: jax.jit(lambda x: model(x)),
    "scan": lambda model: lambda x: lax.map(lambda _: model(x), np.zeros(1))[0],
    "jit in scan": lambda model: (
        lambda x: lax.map(lambda _: jax.jit(lambda x: model(x))(x), np.zeros(1))[0]
    ),
    "cond": lambda model: lambda x: lax.cond(x[0] > 0, lambda: model(x), lambda: 0 * x),
    "checkpoint": lambda model: jax.checkpoint(lambda x: model(x)),
    "equinox": lambda model: eqx.Partial(bowls_around, model.centre),
}


@pytest.mark.parametrize("read", WAYS_TO_READ.values(), ids=WAYS_TO_READ)
def test_an_array_that_is_written_to_later(read):
    model = Model()
    first = Problem.from_function(read(model), X)
    model.centre[:] = 3
    second = Problem.from_function(read(model), X)
    model.centre[:] = 7
    assert_centred(first, 1)
    assert_centred(second, 3)


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_functions_that_differ_only_in_their_derivative_rule(kind):
    def doubling(slope):
        if kind == "jvp":
            function = jax.custom_jvp(lambda x: 2 * x)
            function.defjvps(lambda tangent, *_: slope * tangent)
        else:
            function = jax.custom_vjp(lambda x: 2 * x)
            function.defvjp(lambda x: (2 * x, None), lambda _, back: (slope * back,))
        return Problem.from_function(function, X)

    for slope in (2.0, 5.0):
        np.testing.assert_array_equal(
            jax.jit(Problem.jacobian)(doubling(slope), X), slope * np.eye(2)
        )


@pytest.mark.parametrize("has_derivative_in_all", [True, False])
def test_a_backward_rule_is_read_when_the_problem_is_built(has_derivative_in_all):
    now, weights = SimpleNamespace(slope=np.ones(2, "f")), np.ones(2, "f")
    scaled = jax.custom_vjp(lambda x: x)
    scaled.defvjp(lambda x: (x, None), lambda _, back: (now.slope * back,))

    def f(x):
        ones = weights if has_derivative_in_all else jax.pure_callback(np.abs, X, weights)
        return bowls_around(1.0, scaled(x) * ones)

    first = Problem.from_function(f, X)
    now.slope[:] = 3
    jacobian = first.jacobian(X)
    if has_derivative_in_all:
        np.testing.assert_allclose(jacobian, [2 * X, 2 * (X - 1)])
    np.testing.assert_allclose(Problem.from_function(f, X).jacobian(X), [6 * X, 6 * (X - 1)])
    now.slope[:] = 1
    assert_centred(Problem.from_function(f, X), 1)


POWER = 2
SIGNS = np.float32([1, -1] * 250)  # with a variance of 1


def spread(x, rows):
    return jnp.var(rows * x) + x**POWER


def logged(x, rows):
    jax.debug.callback(lambda _: None, x)
    return spread(x, rows)


@pytest.mark.parametrize("loss", [spread, logged, partial(logged), lambda *args: spread(*args)])
def test_a_variance_on_a_batch_of_a_new_size_has_its_gradient_or_is_refused(loss, monkeypatch):
    problem = Problem.from_data(loss, [SIGNS], 0.0)
    np.testing.assert_allclose(problem.jacobian(1.5, KEY, 400), [3 + 3], atol=0.05)
    monkeypatch.setitem(globals(), "POWER", 4)
    with pytest.raises(ValueError, match="has changed since the Problem was built"):
        problem.jacobian(1.5, KEY, 300)


def test_an_unchanged_function_with_a_callback_pickles():
    problem = pickle.loads(pickle.dumps(Problem.from_data(logged, [SIGNS], 0.0)))
    np.testing.assert_allclose(problem.value(1.5), [4.5])


def test_functions_with_other_callbacks_do_not_share_them():
    def logging_to(log):
        return Problem.from_function(lambda x: (jax.debug.callback(log.append, x), x)[1], X)

    logs = [], []
    for problem in list(map(logging_to, logs)):
        jax.block_until_ready(problem.value(X))
    jax.effects_barrier()
    assert list(map(len, logs)) == [1, 1]


def test_a_variance_that_can_no_longer_be_traced_is_refused():
    now = SimpleNamespace(power=2)
    problem = Problem.from_data(lambda x, rows: jnp.var(rows * x) + x**now.power, [SIGNS], 0.0)
    now.power = 4
    with pytest.raises(ValueError, match=r"batch of 50 rows. Build .* among \[1, 32, 128\]"):
        problem.jacobian(1.5, KEY, 50)


def test_samplers_projections_and_penalties():
    now = SimpleNamespace(shift=1.0)
    problem = Problem.from_sampler(
        lambda x, key: bowls_around(now.shift, x),
        X,
        value=lambda x: bowls_around(now.shift, x),
        project=lambda x: jnp.maximum(x, now.shift / 2),
        penalty=(lambda x: now.shift * x.sum(), lambda x, step: x - step * now.shift),
    )
    now.shift = 9.0
    np.testing.assert_allclose(problem.jacobian(X, KEY), [2 * X, 2 * (X - 1)])
    run = smgjax.smg(problem, KEY, 100)  # with the penalty, both objectives are least at (½, ½)
    np.testing.assert_allclose([run.x, run.f], [[0.5, 0.5], [1.5, 1.5]], atol=1e-5)


@pytest.mark.parametrize("size", [1, 7, 32, 1000])
@pytest.mark.parametrize(
    "change", [{"weights": np.zeros(2)}, {"scale": 5.0}, {"power": 3}], ids=str
)
def test_a_loss_on_batches_of_any_size(size, change):
    now = SimpleNamespace(weights=np.array([1.0, 2.0]), scale=1.0, power=2)

    def loss(x, rows):
        return now.scale * jnp.mean((x[None] - rows) ** now.power @ now.weights)

    problem = Problem.from_data(loss, [np.zeros((300, 2)), np.ones((40, 2))], X)
    vars(now).update(change)
    np.testing.assert_allclose(
        problem.jacobian(X, KEY, size), [2 * X * [1, 2], 2 * (X - 1) * [1, 2]], rtol=1e-5
    )


@pytest.mark.parametrize("size", [7, 32])
def test_a_loss_that_is_no_mean_sees_the_whole_batch(size):
    problem = Problem.from_data(
        lambda x, rows: x * jnp.arange(1.0 * len(rows)).sum(), [np.ones(50)], 0.0
    )
    assert problem.jacobian(0.0, KEY, size) == size * (size - 1) / 2


@every_solver
def test_values_traced_by_the_callers_vmap(solver):
    centres = np.array([1.0, -3.0])
    results = jax.vmap(lambda c: solver(Problem.from_function(partial(bowls_around, c), X), KEY))(
        centres
    )
    for i, centre in enumerate(centres):
        x, f = points(jax.tree.map(lambda a, i=i: a[i], results))
        np.testing.assert_allclose(f[:, 1], np.sum((x - centre) ** 2, axis=1), rtol=1e-4, atol=1e-6)
        assert np.median(off_segment(x, np.zeros(2), np.full(2, centre))) < 0.1


def test_a_problem_passed_to_a_jitted_function_brings_its_own_numbers():
    value = jax.jit(chex.assert_max_traces(lambda problem: problem.value(X), n=1))
    for centre in (1.0, 3.0):
        problem = Problem.from_function(partial(bowls_around, centre), X)
        np.testing.assert_allclose(value(problem)[1], np.sum((X - centre) ** 2))


def test_the_solvers_never_call_the_function_again():
    problem = Problem.from_function(chex.assert_max_traces(reads_a_global, n=1), X)
    for solver in SOLVERS.values():
        assert np.isfinite(points(solver(problem, KEY))[1]).all()


def test_a_rules_schedule_is_read_when_the_rule_is_made():
    now = SimpleNamespace(alpha=1.0)

    def schedule(_):
        return now.alpha

    problem = Problem.from_data(
        lambda x, rows: jnp.mean(rows * x), [np.ones(1), 3 * np.ones(1)], 0.0
    )
    for now.alpha, weights in ((1.0, [0.5, 0.5]), (0.0, [1, 0])):
        run = smgjax.smg(problem, KEY, 1, weighting=smgjax.weighting.smoothed(schedule))
        np.testing.assert_allclose(run.history.weights[0], weights)


def test_a_pickled_problem_keeps_its_numbers(monkeypatch):
    model = Model()
    problem = Problem.from_function(model, X)
    model.centre[:] = 3
    assert_centred(pickle.loads(pickle.dumps(problem)), 1)
    means = np.array([rows.mean(axis=0) for rows in cloud_rows()])
    data = pickle.loads(pickle.dumps(clouds()))
    np.testing.assert_allclose(data.jacobian(X), 2 * (X - means), rtol=1e-5)
    monkeypatch.setattr(Model, "__call__", lambda self, x: -bowls_around(self.centre, x))
    with pytest.raises(pickle.PicklingError, match="build it again"):
        pickle.dumps(problem)

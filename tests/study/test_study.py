"""A study's table: against single runs, closed forms and counts made by hand."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pandas as pd
import pytest
from toys import KEY, bowls, bowls_front, cloud_rows, clouds, compilations, error_and_size

import smgjax
from smgjax import Problem, algorithms, gradients, schedules, study, weighting
from smgjax._host import memory


def ends(table):
    return table[table.status != "RUNNING"]


def position(state):
    return state.x


def skewed(x, key):
    return x**2 / 2 + x * jnp.where(jax.random.uniform(key, (2,)) < 0.25, 3.0, -1.0)


def shortest(a, b):
    """The min-norm combinations of pairs of vectors."""
    weight = np.sum((b - a) * b, -1) / np.maximum(np.sum((b - a) ** 2, -1), 1e-30)
    return b + weight.clip(0, 1)[..., None] * (a - b)


PROBLEMS = {
    "groups": clouds,
    "shared rows": lambda: Problem.from_dataset(error_and_size, cloud_rows()[1], jnp.ones(2)),
    "sampler": lambda: smgjax.problems.get("SP1"),
    "no mean": lambda: Problem.from_data(lambda x, a: jnp.var(a @ x), cloud_rows(), jnp.ones(2)),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_cell_is_the_single_run_with_that_key(name, either_layout):
    problem, keys = PROBLEMS[name](), jax.random.split(KEY, 3)
    vary = {"batch_size": [35, 200], "step_size": [0.02, 0.1]}
    measure = "objectives", "weights", position
    table = study(
        algorithms.smg, problem, KEY, seeds=3, steps=25, every=10, vary=vary, measure=measure
    )
    assert table.step.tolist() == [0, 10, 20, 25] * 12
    assert table.status.tolist() == (["RUNNING"] * 3 + ["BUDGET_SPENT"]) * 12
    for (size, step, seed), rows in table[table.step > 0].groupby([*vary, "seed"]):
        options = {"batch_size": int(size), "step_size": step, "record": ("f", "x")}
        history = jax.device_get(smgjax.smg(problem, keys[seed], 25, **options).history)
        for columns, wanted in (
            (["f1", "f2"], history.f),
            (["weight_1", "weight_2"], history.weights),
            (["batch_1", "batch_2"], history.batch_size),
            (rows.filter(like="position").columns, history.x.reshape(25, -1)),
        ):
            np.testing.assert_allclose(rows[columns], wanted[rows.step - 1], rtol=2e-4, atol=2e-5)


def test_other_seeds_step_sizes_and_batch_sizes_compile_nothing():
    def run(key, sizes, step_sizes):
        vary = {"batch_size": sizes, "step_size": step_sizes}
        return study(algorithms.smg, clouds(), key, seeds=2, steps=5, vary=vary, measure="bias")

    other = jax.random.key(1)
    with compilations() as names:
        run(KEY, [1, 16], [0.1, 0.2])
    assert names.count("jit(inner)") <= 4  # compiling ahead is not done twice
    with compilations() as names:
        run(other, [2, 3, 5, 40, 200], [0.3, 0.05])
    assert not names


@pytest.mark.parametrize("problem", ["groups", "sampler"])
def test_a_batch_pays_for_its_own_samples_alone(problem):
    seen = []

    def loss(x, rows):
        jax.debug.callback(lambda: seen.append(len(rows)))
        return jnp.mean((rows - x) ** 2)

    def draw(x, key):
        jax.debug.callback(lambda _: seen.append(1), jax.random.key_data(key))
        return skewed(x, key)

    given = Problem.from_sampler(draw, 1.0, samples=2)
    given = Problem.from_data(loss, [np.arange(300.0)] * 2, 1.0) if problem == "groups" else given
    totals = []
    for steps in (1, 2):
        seen.clear()
        study(
            algorithms.smg, given, KEY, seeds=1, steps=steps, every=(), vary={"batch_size": [1, 35]}
        )
        jax.effects_barrier()
        totals.append(sum(seen))
    assert totals[1] - totals[0] == (1 + 35) * (2 if problem == "groups" else 1)


class Passes(NamedTuple):
    passes: int


def exact_at_the_start(oracle):
    is_first = oracle.step == 0
    found = jax.lax.cond(is_first, lambda: oracle.exact(oracle.x), lambda: oracle.jacobian)
    return found, Passes(is_first.astype(jnp.int32))


@pytest.mark.parametrize(
    ("options", "samples"),
    [  # 10 steps on groups of 300 and 170 rows, with batches of 4 unless they say otherwise
        ({}, 80),
        ({"batch_size": (200, 200)}, 3700),
        ({"batch_size": schedules.geometric_batch(1, 2.0)}, 255 + 256 + 300 + 255 + 2 * 170),
        ({"weighting": weighting.sdmgrad()}, 240),
        ({"weighting": weighting.alternating()}, 40),
        ({"gradients": gradients.stimulus(4)}, 80 + 3 * 470),
        ({"gradients": lambda oracle: oracle.exact(oracle.x)}, 80 + 4700),
        ({"gradients": (lambda oracle: Passes(jnp.int32(0)), exact_at_the_start)}, 80 + 470),
    ],
)
def test_samples_are_those_really_used(options, samples):
    options = {"batch_size": 4} | options
    table = study(algorithms.smg, clouds(), KEY, seeds=1, steps=10, measure=(), **options)
    assert table.samples.iloc[-1] == samples


def test_a_budget_of_samples_ends_each_run_where_it_is_reached():
    vary = {"batch_size": [1, 7]}
    table = ends(study(algorithms.smg, PROBLEMS["sampler"](), KEY, seeds=1, samples=30, vary=vary))
    assert table[["step", "samples"]].values.tolist() == [[30, 30], [5, 35]]
    assert set(table.status) == {"BUDGET_SPENT"}


def test_runs_that_end_short_of_what_was_asked_are_warned_of():
    with pytest.warns(
        RuntimeWarning, match="1 of 2 runs reached their last step before 30 samples"
    ):
        study(
            algorithms.smg,
            PROBLEMS["sampler"](),
            KEY,
            seeds=1,
            steps=9,
            samples=30,
            vary={"batch_size": [1, 7]},
        )
    with pytest.warns(RuntimeWarning, match="at most 9 steps, not 20"):
        study(lambda problem: algorithms.smg(problem, 9), bowls(), KEY, seeds=1, steps=20)


def test_large_counts_of_samples_are_exact():
    def costly(problem):
        step = lambda x: (x, {"samples": 999_999})  # noqa: E731
        return algorithms.Algorithm(lambda key: problem.x0, step, lambda x: False, lambda x: x)

    table = study(costly, bowls(), KEY, seeds=1, steps=5000, every=(), measure=())
    assert table.samples.tolist() == [4_999_995_000]


@pytest.mark.parametrize("bytes_for_chunk", [2**28, 2**17])
def test_bias_and_variance_agree_with_every_possible_batch(bytes_for_chunk, monkeypatch):
    monkeypatch.setattr(memory, "for_chunk", lambda: bytes_for_chunk)  # the draws in blocks
    rows = [group[:12] * 2 for group in cloud_rows()]
    problem = Problem.from_data(
        lambda x, a: jnp.mean(jnp.sum((a - x[None]) ** 2, 1)), rows, jnp.ones(2)
    )
    options = {"measure": ("bias", "variance", "stationarity"), "draws": 2000, "every": [0]}
    table = study(algorithms.smg, problem, KEY, steps=1, vary={"batch_size": [1, 2, 12]}, **options)
    each = [2 * (1 - group) for group in rows]
    exact = shortest(*(g.mean(axis=0) for g in each))
    for size, found in table[table.step == 0].groupby("batch_size"):
        np.testing.assert_allclose(found.stationarity, np.linalg.norm(exact), rtol=1e-4)
        if size == 12:  # `smg` takes the whole groups, which `bias_sweep` does not
            assert not found[["bias", "variance"]].to_numpy().any()
            continue
        a, b = (np.mean(list(itertools.product(g, repeat=size)), axis=1) for g in each)
        directions = shortest(a[:, None], b).reshape(-1, 2)
        bias, variance = np.linalg.norm(directions.mean(0) - exact), directions.var(0).sum()
        errors = (found.bias - bias) / found.bias_error
        assert abs(errors).max() < 3 and errors.std() > 0.2
        assert (found.bias_error < np.sqrt(variance / 2000)).all()
        assert found.variance.mean() == pytest.approx(variance, rel=0.05)


def test_the_bias_that_moves_the_answer_is_measured_along_the_run():
    problem = Problem.from_sampler(skewed, 0.5, value=lambda x: jnp.stack([x**2 / 2] * 2))
    rules = {"plain": weighting.min_norm(), "fixed": weighting.fixed()}
    options = {"measure": ("bias", position), "vary": {"weighting": rules}, "draws": 4000}
    table = study(algorithms.smg, problem, KEY, seeds=4, steps=200, every=100, **options)
    x = table.position  # for −3 < x < 1 the direction is x + 3, x − 1, or 0 if the two differ
    wanted = np.where(table.weighting == "plain", abs((x + 3) / 16 + 9 * (x - 1) / 16 - x), 0)
    assert (abs(table.bias - wanted) < 4 * table.bias_error).all() and wanted.max() > 0.5


def test_distance_is_in_units_of_the_reference():
    reference = bowls_front(50) * [1, 10]
    table = study(algorithms.mg, bowls(), KEY, seeds=1, reference=reference)
    f = table[["f1", "f2"]].to_numpy()
    wanted = np.linalg.norm((f[:, None] - reference) / [2, 20], axis=2).min(axis=1)
    np.testing.assert_allclose(table.distance, wanted)
    assert table.status.tolist() == ["RUNNING", "CONVERGED"] and table.stationarity[1] < 1e-4


def test_objectives_keep_their_names():
    problem = Problem.from_function(lambda x: {"weight": x**2, "cost": (x - 1) ** 2}, 3.0)
    table = study(algorithms.mg, problem, KEY, seeds=1, measure=("objectives", "weights"))
    assert " ".join(table) == "seed step samples weight cost weight_1 weight_2 status"
    assert table[["weight", "cost"]].values[0].tolist() == [9, 4]


def test_a_diverged_run_is_a_row():
    with pytest.warns(RuntimeWarning, match="2 of 4 runs ended as DIVERGED"):
        table = study(
            algorithms.smg, clouds(), KEY, seeds=2, steps=200, vary={"step_size": [0.1, 30]}
        )
    assert ends(table).status.tolist() == ["BUDGET_SPENT"] * 2 + ["DIVERGED"] * 2
    assert (ends(table).step < 200).tolist() == [False, False, True, True]
    assert np.isfinite(table[table.step_size == 0.1].stationarity).all()


def test_chunks_change_no_row(monkeypatch):
    def run():
        return study(
            algorithms.smg, clouds(), KEY, seeds=5, steps=20, vary={"step_size": [0.1, 0.2]}
        )

    whole = run()
    monkeypatch.setattr(memory, "for_chunk", lambda: 100_000)
    widths = []
    monkeypatch.setattr(
        smgjax._study.ledger.Ledger, "resume", lambda _, runs: widths.append(len(runs))
    )
    pd.testing.assert_frame_equal(run(), whole, atol=1e-5)
    assert len(widths) > 1 and sum(widths) > 10  # the last chunk has a gap


def test_a_measure_may_use_numpy():
    measure = {
        "traced": lambda state: state.x @ state.x,
        "host": lambda s: np.linalg.norm(s.x) ** 2,
    }
    table = study(algorithms.smg, clouds(), KEY, seeds=2, steps=4, measure=measure)
    assert table.traced[0] == 25
    np.testing.assert_allclose(table.host, table.traced, rtol=1e-6)


def gradient_descent(problem, steps, rate=0.1, noise=1.0):
    """On the first objective, with noise of mean (1, 0)."""

    def step(state):
        key, own = jax.random.split(state["key"])
        error = jnp.array([1.0, 0.0]) + noise * jax.random.normal(own, (2,))
        direction = problem.jacobian(state["x"])[0] + error
        state = {"x": state["x"] - rate * direction, "key": key, "k": state["k"] + 1}
        return state, {"direction": direction, "batch_size": 3}

    def init(key):
        return {"x": problem.x0, "key": key, "k": 0}

    return algorithms.Algorithm(init, step, lambda s: s["k"] >= steps, lambda s: s["x"])


def test_an_algorithm_of_ones_own(lenient):
    problem, measure = bowls((-1.0, -1.0)), ("bias", "variance", "objectives")
    options = {"seeds": 2, "steps": 30, "every": 30, "measure": measure, "draws": 2000}
    with pytest.warns(RuntimeWarning, match="2 of 6 runs ended as DIVERGED"):
        table = study(gradient_descent, problem, KEY, vary={"rate": [0.1, 0.3, 1e3]}, **options)
    first = table[table.step == 0]  # where the exact multi-gradient is the first gradient
    np.testing.assert_allclose(first[["bias", "variance"]], [[1, 2]] * 6, rtol=0.08)
    for row in ends(table).query("rate < 1").itertuples():
        x = smgjax.run(gradient_descent(problem, 30, row.rate), jax.random.split(KEY)[row.seed])
        np.testing.assert_allclose([row.f1, row.f2], problem.value(x), rtol=1e-4)
        assert (row.status, row.samples) == ("DONE", 90)
    with compilations() as names:
        study(gradient_descent, problem, KEY, vary={"rate": [0.2, 0.4, 0.5]}, **options)
    assert not names


def test_a_wrapper_of_ours_keeps_its_samples_and_its_length():
    def wrapped(problem, **options):
        return algorithms.smg(problem, weighting=weighting.double_sampling(), **options)

    def brief(problem, until):
        ours = wrapped(problem, batch_size=2)
        return algorithms.Algorithm(ours.init, ours.step, lambda s: s.step >= until, ours.result)

    table = study(wrapped, clouds(), KEY, seeds=1, steps=1200, every=(), batch_size=2, measure=())
    assert table[["step", "samples"]].values.tolist() == [[1200, 9600]]
    table = ends(study(brief, clouds(), KEY, seeds=1, steps=9, vary={"until": [3]}, measure="bias"))
    assert table[["step", "samples", "status"]].values.tolist() == [[3, 24, "DONE"]]


@pytest.mark.parametrize(
    ("factory", "options", "per_gradient"),
    [
        (algorithms.pf_smg, {"max_points": 100, "batch_size": 4}, 8),
        (algorithms.adaptive, {"capacity": 100}, 470),
    ],
)
@pytest.mark.optimised
def test_fronts_are_those_of_single_runs(factory, options, per_gradient):
    problem = clouds()
    reference = np.asarray(smgjax.pareto_front(problem, KEY, 100).trim().f, float)
    measure = "igd", "hypervolume", "points", "distance"
    table = study(factory, problem, KEY, seeds=2, measure=measure, reference=reference, **options)
    low, high = reference.min(axis=0), reference.max(axis=0)
    for row, key in zip(ends(table).itertuples(), jax.random.split(KEY), strict=True):
        front = smgjax.run(factory(problem, **options), key).trim()
        f, truth = ((np.asarray(a, float) - low) / (high - low) for a in (front.f, reference))
        assert (row.points, row.status) == (len(f), smgjax.Status(int(front.status)).name)
        assert row.samples == per_gradient * int(front.gradients)
        assert row.igd == pytest.approx(moocore.igd(f, ref=truth))
        assert row.distance == pytest.approx(moocore.igd(truth, ref=f))
        volume = moocore.hypervolume(f, ref=[1.1, 1.1]) * np.prod(high - low)
        assert row.hypervolume == pytest.approx(volume, rel=1e-5)


@pytest.mark.slow
def test_fronts_side_by_side_as_on_an_accelerator(monkeypatch):
    options = {"seeds": 2, "steps": 3, "max_points": 100, "vary": {"radius": [0.05, 0.1]}}
    options |= {"reference": bowls_front()}
    staged = study(algorithms.pf_smg, bowls(), KEY, **options)
    monkeypatch.setattr(smgjax._study.work, "fronts_go_alone", lambda mesh: False)
    pd.testing.assert_frame_equal(
        study(algorithms.pf_smg, bowls(), KEY, **options), staged, rtol=0.05
    )


def never(problem, **options):
    return algorithms.Algorithm(lambda key: 0.0, lambda s: (s, None), lambda s: False, lambda s: s)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": {"batchsize": [1]}}, "no option 'batchsize'. Did you mean batch_size"),
        ({"stepsize": 0.1}, "Did you mean step_size"),
        ({"vary": {"batch_size": [1, 0]}}, "batch_size must be a whole number"),
        ({"vary": {"batch_size": 4}}, "must be a list"),
        ({"vary": {"batch_size": []}}, "one or more"),
        ({"vary": {"batch_size": [2, 2]}}, "no two alike"),
        ({"vary": {"weighting": [weighting.min_norm()]}}, "need names"),
        ({"vary": {"batch_size": [1]}, "batch_size": 2}, "both varied and given"),
        ({"measure": "bais"}, "Did you mean bias"),
        ({"measure": "igd"}, "no measure of one point"),
        ({"measure": "distance"}, "give reference="),
        ({"measure": lambda state: state.x}, "Name each function"),
        ({"measure": {"step": position}}, "Two columns"),
        ({"measure": {"batch": position}}, "Two columns"),
        ({"measure": {"a": lambda state: jnp.eye(2)}}, "a number or a vector"),
        ({"reference": np.ones((4, 3))}, "3 objectives"),
        ({"seeds": 0}, "seeds must be"),
        ({"every": 0}, "every must be"),
        ({"samples": -1}, "samples must be"),
        ({"factory": smgjax.smg}, "not a solver"),
        ({"factory": algorithms.pf_smg, "measure": "bias"}, "no measure of a front"),
        ({"factory": lambda problem: None}, "has no init"),
        ({"factory": never}, "Give steps"),
        ({"factory": never, "steps": 3}, "needs a result"),
        ({"factory": never, "steps": 3, "measure": (), "samples": 9}, "samples or batch_size"),
    ],
)
def test_what_is_wrong_is_refused_before_anything_runs(options, message, monkeypatch):
    monkeypatch.setattr("smgjax._study.loop.run", None)
    options = {"factory": algorithms.smg} | options
    with pytest.raises((TypeError, ValueError), match=message):
        study(problem=clouds(), key=KEY, **options)

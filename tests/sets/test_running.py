"""`pareto_set` as an algorithm like the others, and its files."""

import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import KEY

import smgjax
from smgjax import Front, ParetoSet, Problem, Status, algorithms, pareto_set

FORMATS = Path(__file__).parents[1] / "formats"


def loss(x, rows):
    return jnp.mean((rows - x["a"]) ** 2)


def groups():
    """The groups' means are 1 and 2."""
    rows = np.linspace(-0.5, 0.5, 200, dtype=np.float32)
    return Problem.from_data({"low": loss, "high": loss}, [1 + rows, 2 + rows], {"a": 0.0})


def ends(learned):
    return [float(learned({name: 1})["a"]) for name in ("low", "high")]


@pytest.fixture(scope="module")
def whole():
    return pareto_set(groups(), KEY, 400)


def test_stepping_gives_the_result_of_a_run(whole):
    algorithm = algorithms.pareto_set(groups(), 400)
    state, count = algorithm.init(KEY), 0
    while not algorithm.done(state):
        (state, info), count = algorithm.step(state), count + 1
    assert (count, info.samples, info.batch_size.tolist()) == (400, 256, [128, 128])
    assert info.preference.sum() == pytest.approx(1) == info.weights.sum()
    chex.assert_trees_all_equal(algorithm.result(state), whole)
    after, info = algorithm.step(state)
    chex.assert_trees_all_equal(after, state)
    assert info.step_size == 0 and ends(whole) == pytest.approx([1, 2], abs=0.05)


@pytest.mark.slow
def test_it_runs_under_jit_and_vmap():
    def middle(key):
        learned = pareto_set(problem := groups(), key, 400)
        return learned(jnp.ones(2))["a"], learned.front(problem, 5).x["a"]

    middles, fronts = jax.jit(jax.vmap(middle))(jax.random.split(KEY))
    np.testing.assert_allclose(middles, 1.5, atol=0.1)
    np.testing.assert_allclose(fronts[:, ::4], [[1, 2]] * 2, atol=0.05)


def test_a_checkpoint_resumes_bit_for_bit(whole, tmp_path):
    path = tmp_path / "run.npz"
    cut = pareto_set(groups(), KEY, 400, checkpoint=path, callback=lambda so_far: so_far.steps > 3)
    assert cut.status == Status.INTERRUPTED and 3 < cut.steps < 400
    assert ParetoSet.load(path).steps == cut.steps and Front.load(path).mask.sum() == 1
    chex.assert_trees_all_equal(
        pareto_set(groups(), KEY, 400, checkpoint=path, progress=True), whole
    )
    with pytest.raises(ValueError, match="another degree"):
        pareto_set(groups(), KEY, 400, checkpoint=path, degree=2)


def test_a_time_limit_returns_the_set_so_far():
    with pytest.warns(RuntimeWarning, match="time limit"):
        learned = pareto_set(groups(), KEY, 400, max_seconds=1e-3)
    assert learned.status == Status.BUDGET_SPENT and learned.steps < 400


def test_a_checkpoint_of_another_release_resumes_from_its_set(tmp_path):
    (path := tmp_path / "run.npz").write_bytes((FORMATS / "checkpoint-4-set.npz").read_bytes())
    assert 0 < ParetoSet.load(path).steps < 400
    with pytest.warns(RuntimeWarning, match="another release"):
        learned = pareto_set(groups(), jax.random.key(0), 400, checkpoint=path)
    assert learned.steps == 400 and ends(learned) == pytest.approx([1, 2], abs=0.05)


def test_a_set_is_saved_whole(whole, tmp_path):
    whole.save(path := tmp_path / "set.npz")
    for loaded in (
        ParetoSet.load(path),
        ParetoSet.load(path, like={"a": 0.0}),
        pickle.loads(pickle.dumps(whole)),
    ):
        chex.assert_trees_all_equal(loaded, whole)
    with pytest.raises(ValueError, match="not shaped like"):
        ParetoSet.load(path, like=jnp.zeros(2))
    with pytest.raises(ValueError, match="Pareto set file, not an smgjax front"):
        Front.load(path)
    with pytest.raises(ValueError, match="no checkpoint of pareto_set"):
        ParetoSet.load(FORMATS / "checkpoint-4.npz")


def test_format_1_opens():
    """Its b has the control points 0, 1 and 4, and its w is 1 plus 0, 1 and 4 times a product."""
    learned = ParetoSet.load(FORMATS / "set-1.npz")
    x = learned({"first": 3, "second": 1})  # with its tilt of 3, at the coordinates 3/4 and 1/4
    assert x["b"] == pytest.approx(6 / 16 + 4 / 16) and learned.status == Status.PLATEAU
    np.testing.assert_allclose(x["w"], 1 + 0.625 * np.outer([1, 2], [1, 0, -1]), atol=1e-6)


@pytest.mark.slow
def test_a_study_measures_its_front():
    t = np.linspace(0, 1, 200)[:, None]
    truth = np.hstack([t, 1 - t]) ** 2 + np.var(np.linspace(-0.5, 0.5, 200))
    options = {"seeds": 2, "steps": 400, "every": 200, "reference": truth}
    table = smgjax.study(algorithms.pareto_set, groups(), KEY, **options)
    assert table.step.tolist() == [0, 200, 400] * 2 and table.samples.diff()[1] == 200 * 256
    last = table[table.step == 400]
    assert (last.igd < 0.02).all() and (last.status == "BUDGET_SPENT").all()

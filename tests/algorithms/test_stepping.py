"""`init`, `step`, `done` and `result`, in a user's own loops."""

import inspect
import shutil
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from toys import KEY, assert_same, bowls, bowls_front, clouds

import smgjax
from smgjax import Problem, Status, algorithms

FACTORIES = {
    "smg": lambda: algorithms.smg(clouds(), 30),
    "mg": lambda: algorithms.mg(bowls(), 50),
    "pf_smg": lambda: algorithms.pf_smg(clouds(), max_points=100),
    "pf_mg": lambda: algorithms.pf_mg(bowls(), max_points=100),
    "adaptive": lambda: algorithms.adaptive(bowls(), 100),
}
every_algorithm = pytest.mark.parametrize("make", FACTORIES.values(), ids=FACTORIES)


def by_hand(algorithm, key=KEY):
    states, infos = [algorithm.init(key)], []
    while not algorithm.done(states[-1]):
        state, info = algorithm.step(states[-1])
        states.append(state), infos.append(info)
    return states, infos


def assert_close(a, b):
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-5), a, b)


@every_algorithm
@pytest.mark.optimised
def test_a_loop_of_steps_is_run_and_an_ended_state_stays(make):
    algorithm = make()
    last = by_hand(algorithm)[0][-1]
    result = algorithm.result(last)
    is_front = isinstance(result, smgjax.Front)  # a point's run is one program, which rounds apart
    (assert_same if is_front else assert_close)(result, smgjax.run(algorithm, KEY))
    again, info = algorithm.step(last)
    assert_same(again, last)
    assert not np.any(info.weights) and not np.any(info.direction)


@pytest.mark.parametrize(
    "solver, name, options",
    [
        (smgjax.smg, "smg", {"steps": 30}),
        (smgjax.pf_smg, "pf_smg", {"max_points": 100}),
        (smgjax.pareto_front, "adaptive", {"capacity": 100}),
    ],
)
def test_a_solver_runs_its_algorithm_and_shows_its_options(solver, name, options):
    factory, problem = getattr(algorithms, name), bowls() if name == "adaptive" else clouds()
    assert_same(solver(problem, KEY, **options), smgjax.run(factory(problem, **options), KEY))
    for option in list(inspect.signature(factory).parameters)[1:]:
        assert option in inspect.signature(solver).parameters and option in solver.__doc__
    with pytest.raises(TypeError, match="stepsize"):
        solver(problem, KEY, stepsize=0.1)


def test_steps_are_those_of_algorithm_1_in_closed_form():
    states, infos = by_hand(algorithms.smg(bowls(), 20, step_size=0.1, x0=[3.0, -1.5]))
    x = np.array([3.0, -1.5])
    for state, info in zip(states[1:], infos, strict=True):
        a, b = 2 * x, 2 * (x - 1)
        weight = np.clip(b @ (b - a) / ((a - b) @ (a - b)), 0, 1)
        x = x - 0.1 * (direction := weight * a + (1 - weight) * b)
        assert_close((info.weights, info.direction), (np.r_[weight, 1 - weight], direction))
        assert_close((state.x, info.step_size), (x, 0.1))
    assert (states[-1].step, states[-1].status) == (20, Status.BUDGET_SPENT)


def test_points_step_under_scan_and_vmap_as_they_do_alone():
    algorithm, keys = FACTORIES["smg"](), jax.random.split(KEY, 3)

    def scanned(key):
        state, infos = jax.lax.scan(lambda s, _: algorithm.step(s), algorithm.init(key), length=35)
        return algorithm.result(state), infos

    runs, infos = jax.jit(jax.vmap(scanned))(keys)
    assert_close(jax.tree.map(lambda a: a[2], runs), smgjax.run(algorithm, keys[2]))
    assert (infos.batch_size[:, :30] == 32).all() and not infos.batch_size[:, 30:].any()


@pytest.mark.parametrize("name", ["pf_mg", pytest.param("adaptive", marks=pytest.mark.slow)])
def test_fronts_step_under_scan_and_vmap(name):
    algorithm = FACTORIES[name]()

    def scanned(key):
        state, infos = jax.lax.scan(lambda s, _: algorithm.step(s), algorithm.init(key), length=60)
        return algorithm.result(state), infos.added - infos.removed

    fronts, changes = jax.jit(jax.vmap(scanned))(jax.random.split(KEY, 2))
    assert not np.array_equal(*fronts.f) and (fronts.status != Status.RUNNING).all()
    first = int(algorithm.init(KEY).archive.size)
    np.testing.assert_array_equal(first + changes.sum(axis=1), fronts.mask.sum(axis=1))
    for f, mask in zip(fronts.f, fronts.mask, strict=True):
        assert smgjax.metrics.igd(f[mask], bowls_front()) < (0.1 if name == "pf_mg" else 0.01)


@pytest.mark.parametrize("name", ["pf_smg", "adaptive"])
def test_a_round_counts_the_points_that_came_and_went(name):
    states, infos = by_hand(FACTORIES[name]())
    lists = [{*map(tuple, np.asarray(s.archive.f)[s.archive.mask].tolist())} for s in states]
    for before, after, info in zip(lists, lists[1:], infos, strict=False):
        assert (info.added, info.removed) == (len(after - before), len(before - after))
        assert moocore.is_nondominated(np.array(list(after))).all()
        assert_close(info.weights.sum(axis=1), info.mask.astype(float))


def test_a_local_searchs_direction_is_its_weighted_gradient():
    """Σ λᵢ ∇fᵢ of two linear objectives is the same everywhere."""
    slopes = jnp.array([[1.0, 2.0], [-3.0, 1.0]])
    problem = Problem.from_function(lambda x: slopes @ x, jnp.zeros(2), bounds=(-1, 1))
    info = by_hand(algorithms.adaptive(problem, 100))[1][-1]
    assert info.mask.all() and info.batch_size is None
    assert_close(info.direction, info.weights @ slopes)


@pytest.mark.slow
def test_a_sampler_steps_to_the_front_that_run_gives():
    problem = Problem.from_sampler(
        lambda x, key: (x - jnp.array([0.0, 1.0]) - 0.1 * jax.random.normal(key)) ** 2, 0.3
    )
    algorithm = algorithms.adaptive(problem, 40)
    front = algorithm.result(by_hand(algorithm)[0][-1])
    assert front.status == Status.CONVERGED and front.error is not None
    assert_same(front, smgjax.run(algorithm, KEY))


def halving():
    return algorithms.Algorithm(
        init=lambda key: jnp.float32(64),
        step=lambda x: (x / 2, None),
        done=lambda x: x <= 1,
        result=lambda x: -x,
    )


def test_run_takes_an_algorithm_of_ones_own():
    assert smgjax.run(halving(), KEY) == jax.jit(partial(smgjax.run, halving()))(KEY) == -1
    assert smgjax.run(halving(), KEY, callback=lambda result: result >= -8, progress=True) == -8
    with pytest.raises(ValueError, match="mesh needs one of smgjax's own"):
        smgjax.run(halving(), KEY, mesh=jax.make_mesh((1,), ("devices",)))
    with pytest.raises(TypeError, match="must return a pair"):
        smgjax.run(halving()._replace(step=lambda x: x / 2), KEY)
    with pytest.raises(TypeError, match="This Problem has no init"):
        smgjax.run(bowls(), KEY)


def test_one_point_stops_at_a_callback_and_resumes_from_its_checkpoint(tmp_path):
    algorithm, path = FACTORIES["smg"](), tmp_path / "run.npz"
    cut = smgjax.run(algorithm, KEY, checkpoint=path, callback=lambda run: run.steps >= 3)
    assert cut.status == Status.INTERRUPTED and 3 <= cut.steps < 30
    np.testing.assert_array_equal(smgjax.Front.load(path).x, cut.x[None])
    resumed = smgjax.run(algorithm, KEY, checkpoint=path)
    assert_same(resumed, smgjax.run(algorithm, KEY, progress=True))
    assert_close(resumed, smgjax.run(algorithm, KEY))
    with pytest.raises(ValueError, match="step_size"):
        smgjax.run(algorithms.smg(clouds(), 30, step_size=0.01), KEY, checkpoint=path)


def test_a_checkpoint_is_not_taken_for_that_of_other_weights(tmp_path):
    first, second = (
        algorithms.smg(bowls(), 20, weighting=smgjax.weighting.fixed(w)) for w in np.eye(2)
    )
    smgjax.run(first, KEY, checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="another weighting"):
        smgjax.run(second, KEY, checkpoint=tmp_path / "run.npz")


def test_one_point_goes_on_from_another_releases_checkpoint(tmp_path, monkeypatch):
    path = shutil.copy(Path(__file__).parents[1] / "formats" / "checkpoint-4-point.npz", tmp_path)
    algorithm = FACTORIES["smg"]()
    monkeypatch.setattr("smgjax._run.checkpoint.RELEASE", "a later one")
    assert smgjax.Front.load(path).iterations == 5
    with pytest.warns(RuntimeWarning, match="another release"):
        assert_close(smgjax.run(algorithm, KEY, checkpoint=path), smgjax.run(algorithm, KEY))


@pytest.mark.parametrize("through_run", [False, True])
def test_a_warning_names_the_users_line(through_run):
    problem, options = bowls(), {"steps": 300, "step_size": 50.0}
    with pytest.warns(RuntimeWarning, match="diverged") as caught:
        if through_run:
            smgjax.run(algorithms.smg(problem, **options), KEY)
        else:
            smgjax.smg(problem, KEY, **options)
    assert caught[0].filename == __file__


def test_info_gives_every_move_even_the_last():
    states, infos = by_hand(algorithms.mg(bowls(), step_size=0.25, tol=0.3))
    assert states[-1].status == Status.CONVERGED
    for before, after, info in zip(states, states[1:], infos, strict=False):
        assert_close(before.x - after.x, info.step_size * info.direction)

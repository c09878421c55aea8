"""Which checkpoints resume bit for bit, which from their front, and which are refused."""

import shutil
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import linalg
from toys import KEY, after, assert_same, bowls, bowls_front, cloud_rows, squared_error, two_bowls

import smgjax
from smgjax import Front, Problem, Status, fair
from smgjax._host import storage
from smgjax._run import checkpoint
from smgjax.algorithms import _sizes

FORMATS = Path(__file__).parents[1] / "formats"
solve = partial(smgjax.pareto_front, capacity=40)
published = partial(smgjax.pf_smg, max_points=100)
EVEN = 0.013  # 40 even points score an IGD of 0.0104


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture
def stored(path):
    solve(bowls(), KEY, checkpoint=path, callback=after(1))
    return path


def from_its_front():
    return pytest.warns(RuntimeWarning, match="resumes from the front that it holds")


@pytest.mark.parametrize("solver", [solve, published])
@pytest.mark.optimised
def test_a_resumed_run_ends_bit_for_bit_where_an_unbroken_one_does(solver, path):
    part, seen = solver(bowls(), KEY, checkpoint=path, callback=after(1)), []
    assert part.status == Status.INTERRUPTED
    np.testing.assert_array_equal(Front.load(path).f, part.f)
    resumed = solver(bowls(), KEY, checkpoint=path, callback=lambda f: seen.append(f.iterations))
    assert min(seen) > part.iterations
    assert_same(resumed, solver(bowls(), KEY))
    assert_same(solver(bowls(), KEY, checkpoint=path, callback=pytest.fail), resumed)


def test_a_spent_budget_can_be_raised(path):
    assert solve(bowls(), KEY, max_rounds=3, checkpoint=path).status == Status.BUDGET_SPENT
    assert_same(solve(bowls(), KEY, checkpoint=path), solve(bowls(), KEY))


def test_an_optimizer_whose_state_has_bfloat16_and_a_key(path):
    def run(rounds, **options):
        noise = optax.add_noise(1e-4, 0.5, key=jax.random.key(1))
        optimizer = optax.chain(noise, optax.adam(1e-2, mu_dtype=jnp.bfloat16))
        return solve(bowls(), KEY, optimizer=optimizer, max_rounds=rounds, **options)

    run(3, checkpoint=path)
    assert_same(run(6, checkpoint=path), run(6))


def test_the_file_names_its_state_and_its_release(stored):
    file = storage.load(stored, "smgjax checkpoint", 5)
    assert f"smgjax {smgjax.__version__} " in file["release"]
    assert file["state"]["round"] == 1 and file["state"]["memory.searches.radius"].shape == (32,)


def test_a_checkpoint_of_another_run_is_refused_and_left_alone(stored):
    before = stored.read_bytes()
    other = Problem.from_function(lambda x: (x - np.array([0.0, 1.0])) ** 2, bowls().x0)
    for problem, key, options, cause in [
        (other, KEY, {}, "problem"),
        (bowls((1.0, 1.0)), KEY, {}, "problem"),
        (bowls(), jax.random.key(1), {}, "key"),
        (bowls(), KEY, {"capacity": 41}, "solver or capacity"),
        (bowls(), KEY, {"tol": 0.5}, "tol"),
        (bowls(), KEY, {"batch_size": 3}, "batch_size"),
        (bowls(), KEY, {"starts": np.zeros(2)}, "set of starts"),
    ]:
        with pytest.raises(ValueError, match=f"another {cause}"):
            solve(problem, key, checkpoint=stored, **options)
    assert stored.read_bytes() == before


def test_other_data_or_another_schedule_is_refused(path):
    def run(seed=0, **options):
        problem = Problem.from_data(squared_error, cloud_rows(seed), jnp.array([4.0, -3.0]))
        return published(problem, KEY, checkpoint=path, **options)

    assert_same(run(), run(step_size=smgjax.schedules.halving(0.3)))
    with pytest.raises(ValueError, match="another problem"):
        run(seed=1)
    with pytest.raises(ValueError, match="another step_size"):
        run(step_size=smgjax.schedules.halving(0.3, every=100))


@pytest.mark.parametrize("factory", [smgjax.algorithms.smg, smgjax.algorithms.pf_smg])
def test_numbers_that_changed_places_are_refused(factory, path):
    def run(centres=(0.0, 1.0), step=1, bounds=(-9, 9), region=(-5, 5), sizes="ab"):
        losses = {
            name: lambda x, rows, c=c: squared_error(x - c, rows)
            for name, c in zip("ab", centres, strict=True)
        }
        boxes = {"bounds": bounds, "region": region}
        problem = Problem.from_data(losses, cloud_rows()[::step], np.zeros(2), **boxes)
        algorithm = factory(problem, batch_size=dict(zip(sizes, (1, 4), strict=True)))
        return smgjax.run(algorithm, KEY, checkpoint=path, callback=lambda _: True)

    run()
    for change, cause in [
        ({"centres": (1.0, 0.0)}, "problem"),
        ({"step": -1}, "order of the problem's arrays"),
        ({"bounds": (-5, 5), "region": (-9, 9)}, "order of the problem's arrays"),
        ({"sizes": "ba"}, "weighting, batch_size or other part"),
    ]:
        with pytest.raises(ValueError, match=f"another {cause}"):
            run(**change)
    run()


@pytest.mark.parametrize("offset", [0.0, 1e5, -1e5])
def test_a_changed_objective_is_refused_whatever_its_offset(offset, path):
    def run(centre):
        def f(x):
            return offset + jnp.stack([jnp.sum(x**2), jnp.sum((x - centre) ** 2)])

        return solve(Problem.from_function(f, bowls().x0), KEY, checkpoint=path, max_rounds=5)

    assert_same(run(1.0), run(1.0))
    with pytest.raises(ValueError, match="another problem"):
        run(2.0)


def test_a_change_that_the_stored_front_does_not_show_is_searched_again(path):
    def with_a_well(x):
        return two_bowls(x) - jnp.where(x[0] > 4, 50.0, 0.0)

    assert solve(bowls(), KEY, checkpoint=path).status == Status.CONVERGED
    with from_its_front():
        front = solve(Problem.from_function(with_a_well, bowls().x0), KEY, checkpoint=path)
    np.testing.assert_allclose(front.trim().f.min(axis=0), [16 - 50, 9 - 50], atol=0.1)


def test_a_checkpoint_of_another_feasible_set_is_refused(path):
    def run(radius):
        problem = bowls(project=partial(jnp.clip, min=-radius, max=radius))
        return smgjax.pf_mg(problem, KEY, max_points=40, checkpoint=path)

    assert_same(run(2.0), run(2.0))
    for radius in (0.5, 3.0):
        with pytest.raises(ValueError, match="another feasible set"):
            run(radius)


def test_a_release_with_other_defaults_resumes_from_the_front(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "RELEASE", "smgjax 9.0")
        patch.setattr(_sizes, "CURVE_TOL", 0.5)
        patch.setattr(_sizes, "local_searches", lambda *_: 8)
        stopped = solve(bowls(), KEY, checkpoint=path, max_rounds=8)
    with pytest.warns(RuntimeWarning, match="another release, smgjax 9.0"):
        assert_same(solve(bowls(), KEY, checkpoint=path, max_rounds=8).mask, stopped.mask)
    with from_its_front():
        front = solve(bowls(), KEY, checkpoint=path)
    assert front.iterations > 8 and front.status == Status.CONVERGED
    assert_same(solve(bowls(), KEY, checkpoint=path), front)  # now the file is this release's


@pytest.mark.parametrize("name", [f"checkpoint-{version}.npz" for version in (1, 2, 3)])
def test_a_stored_file_resumes_from_its_front(name, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "RELEASE", "a later one")
    path = shutil.copy(FORMATS / name, tmp_path)
    stopped, seen = Front.load(path), []
    for problem, key, options in [
        (bowls((1.0, 1.0)), KEY, {}),
        (Problem.from_function(lambda x: 2 * two_bowls(x), bowls().x0), KEY, {}),
        (bowls(), jax.random.key(1), {}),
        (bowls(), KEY, {"capacity": 41}),
    ]:
        with pytest.raises(ValueError, match="from a run with another"):
            solve(problem, key, checkpoint=path, **options)
    with from_its_front():
        front = solve(bowls(), KEY, checkpoint=path, callback=seen.append)
    assert seen[0].iterations == stopped.iterations + 1 == 4
    assert seen[0].evaluations > stopped.evaluations
    assert front.status == Status.CONVERGED and front.mask.all()
    roots, half_spacing = np.sqrt(np.asarray(front.f) / 2), 0.5 / (len(front.f) - 1)
    distances = np.linalg.norm(np.asarray(front.f)[:, None] - bowls_front(), axis=2) / 2
    assert distances.min(axis=1).max() < half_spacing
    np.testing.assert_allclose(roots.min(axis=0), 0, atol=half_spacing)


def test_runs_that_resume_from_a_front_cover_the_true_one_evenly(tmp_path, monkeypatch):
    def runs(**options):
        keys = enumerate(map(jax.random.key, range(10)))
        return [solve(bowls(), k, checkpoint=tmp_path / f"{i}.npz", **options) for i, k in keys]

    runs(max_rounds=3)
    monkeypatch.setattr(checkpoint, "RELEASE", "a later one")
    with from_its_front():
        assert np.median([smgjax.metrics.igd(front, bowls_front()) for front in runs()]) < EVEN


def test_format_1_of_the_published_method_loses_no_point(tmp_path):
    path = shutil.copy(FORMATS / "checkpoint-1-published.npz", tmp_path)
    stopped = np.asarray(Front.load(path).trim().f)
    with pytest.raises(ValueError, match="another dominance"):
        published(bowls(), KEY, checkpoint=path, dominance="strict")
    with from_its_front():
        front = published(bowls(), KEY, checkpoint=path)
    assert front.status == Status.LIST_FULL
    assert (np.asarray(front.trim().f)[:, None] <= stopped + 1e-6).all(axis=2).any(axis=0).all()


def test_a_classifier_resumes_though_its_whitening_would_now_turn(path, monkeypatch):
    rng = np.random.default_rng(0)
    X, groups = rng.normal(size=(200, 3)), rng.integers(2, size=200)
    y = X[:, 0] * (2 * groups - 1) + X[:, 1] + rng.logistic(size=200) > 0

    def fit(X=X, **options):
        model = fair.ParetoClassifier(capacity=40)
        model._fit(X, y, groups, **options)
        return model.front_

    whole = fit()
    assert fit(checkpoint=path, callback=after(1)).status == Status.INTERRUPTED
    eigh = linalg.eigh  # with other threads, LAPACK may give eigenvectors of the other sign
    monkeypatch.setattr(linalg, "eigh", lambda a: (eigh(a)[0], -eigh(a)[1]))
    assert_same(fit(checkpoint=path), whole)
    with pytest.raises(ValueError, match="another problem"):
        fit(X + 1, checkpoint=path)


def test_damaged_newer_and_foreign_files(stored):
    front = Front.load(stored)
    for spoil, message in [
        (lambda: stored.write_bytes(stored.read_bytes()[:-200]), "truncated"),
        (lambda: storage.save(stored, "smgjax checkpoint", 6, {}), "upgrade smgjax"),
        (lambda: storage.save(stored, "smgjax checkpoint", 3, {}), "lacks part"),
        (lambda: front.save(stored), "not an smgjax checkpoint"),
    ]:
        spoil()
        with pytest.raises(ValueError, match=message):
            solve(bowls(), KEY, checkpoint=stored)
    with pytest.raises(ValueError, match="writable folder"):
        solve(bowls(), KEY, checkpoint=stored.parent / "missing" / "run.npz")
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(partial(solve, checkpoint=stored))(bowls(), KEY)

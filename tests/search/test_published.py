from functools import partial

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from toys import KEY, bowls, cloud_rows, clouds, off_segment, two_bowls

import smgjax
from experiments import oracle
from experiments.paper import comparison
from smgjax import Problem, Status
from smgjax._search.sites import largest_hole


def one_round(problem, sizes, **options):
    """The list before and after, with no perturbed points."""
    options |= {"step_size": lambda k: jnp.array(sizes)[k], "max_iterations": 2, "perturbed": 0}
    algorithm = smgjax.algorithms.pf_mg(problem, max_points=100, **options)
    before = algorithm.init(KEY)
    return before, algorithm.step(before)[0].archive


def test_strict_dominance_keeps_ties_and_agrees_with_the_oracle_over_a_round(x64):
    """Steps end on the face x₁ = 0, where f₁ ties."""
    problem = Problem.from_function(lambda x: jnp.stack([x[0], x.sum()]), np.ones(2), bounds=(0, 1))
    before, after = one_round(problem, [0.3, 0.2], dominance="strict")
    points = list(np.asarray(before.archive.x[:30]))
    for x in list(points):
        for size in (0.3, 0.2):
            x = oracle.step(x, np.array([[1.0, 0.0], [1.0, 1.0]]), size, (0, 1))
        points.append(x)
    values = np.array([[x[0], x.sum()] for x in points])
    expected = values[oracle.strict_survivors(values)]
    assert len(expected) > 5 * len(oracle.survivors(values))
    np.testing.assert_allclose(after.f[: int(after.size)], sorted(expected.tolist()))


@pytest.mark.parametrize("solver", [smgjax.pf_smg, smgjax.pf_mg])
def test_under_strict_dominance_the_list_of_zdt1_fills_with_ties(solver, tmp_path):
    solve = partial(solver, smgjax.problems.get("ZDT1"), KEY, checkpoint=tmp_path / "run.npz")
    front = solve(dominance="strict").trim()
    f = np.asarray(front.f)
    assert front.status == Status.LIST_FULL
    assert len(oracle.strict_survivors(f)) == len(f) > 10 * moocore.is_nondominated(f).sum()
    assert moocore.is_nondominated(f)[int(front.select().index)]
    with pytest.raises(ValueError, match="another dominance"):
        solve()
    with pytest.raises(ValueError, match='dominance must be "weak" or "strict"'):
        solve(dominance="strong")


def test_with_finite_gradients_the_strict_list_fills_about_when_the_papers_does():
    problem = comparison.with_finite_gradients(smgjax.problems.get("ZDT1"))
    assert 13 < smgjax.pf_mg(problem, KEY, dominance="strict").iterations < 52  # the paper: 26


def test_a_round_agrees_with_the_oracle(x64):
    problem = bowls(bounds=(-1, 0.8))
    before, after = one_round(problem, [0.1, 0.05])
    points = list(np.asarray(before.archive.x[:30]))
    for x in list(points):
        for size in (0.1, 0.05):
            x = oracle.step(x, np.array([2 * x, 2 * (x - 1)]), size, (-1, 0.8))
        points.append(x)
    values = np.array([[x @ x, (x - 1) @ (x - 1)] for x in points])
    expected = values[oracle.survivors(values)]
    np.testing.assert_allclose(after.f[: int(after.size)], expected[np.argsort(expected[:, 0])])


@pytest.mark.parametrize("size", [1, 2, 17, 40])
@pytest.mark.usefixtures("lenient")
def test_the_largest_hole_agrees_with_the_oracle(size):
    values = np.random.default_rng(size).normal(size=40).astype("float32")
    values[size:] = np.inf
    assert jax.jit(largest_hole)(values, size).tolist() == oracle.hole_ends(values[:size]).tolist()


@pytest.mark.parametrize("solver", [smgjax.pf_smg, smgjax.pf_mg])
def test_the_list_fills_with_non_dominated_points_near_the_pareto_set(solver):
    front = solver(clouds(), KEY)
    assert front.status == Status.LIST_FULL and front.iterations % 2 == 0
    x, f = np.asarray(front.trim().x), np.asarray(front.trim().f)
    assert len(f) >= 1500 and moocore.is_nondominated(f).all()
    truth = [((rows - x[:, None]) ** 2).sum(axis=2).mean(axis=1) for rows in cloud_rows()]
    np.testing.assert_allclose(f.T, truth, rtol=1e-5)
    assert np.median(off_segment(x, *[rows.mean(axis=0) for rows in cloud_rows()])) < 0.05


def test_pausing_for_a_progress_bar_changes_nothing():
    plain = smgjax.pf_smg(clouds(), KEY)
    np.testing.assert_array_equal(plain.x, smgjax.pf_smg(clouds(), KEY, progress=True).x)


def test_three_objectives_and_the_iteration_limit():
    corners = jnp.eye(3)
    problem = Problem.from_function(
        lambda x: jnp.sum((x[None] - corners) ** 2, axis=1), np.zeros(3)
    )
    front = smgjax.pf_mg(problem, KEY, max_iterations=6)
    assert front.status == Status.BUDGET_SPENT and front.iterations == 6
    assert moocore.is_nondominated(np.asarray(front.trim().f)).all()
    assert np.median(np.abs(front.trim().x.sum(axis=1) - 1)) < 0.02


def test_nan_regions_are_avoided_and_no_finite_point_is_reported():
    def holed(edge, x):
        return jnp.where(x[0] > edge, jnp.array([jnp.nan, -jnp.inf]), two_bowls(x))

    def solve(edge):
        return smgjax.pf_mg(
            Problem.from_function(jax.tree_util.Partial(holed, edge), [0.0, 0.0]), KEY
        )

    front = solve(0.5).trim()
    assert len(front.f) >= 1500 and np.isfinite(front.f).all() and (front.x[:, 0] <= 0.5).all()
    with pytest.warns(RuntimeWarning, match="NaN or infinite at every point"):
        front = solve(-100.0)
    assert front.status == Status.NO_FINITE_POINT and not front.mask.any()

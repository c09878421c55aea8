"""The weighting rules: against TorchJD, their formulas, and the bias that they should remove."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear, nnls
from toys import KEY, cloud_rows, clouds, off_segment

import smgjax
from smgjax import Problem, weighting

RNG = np.random.default_rng(0)
MATRICES = {shape: RNG.normal(size=(12, *shape)).astype(np.float32) for shape in [(2, 5), (4, 9)]}


def updates(rule, jacobians, **extra):
    """The update for each of a sequence of Jacobians."""
    tx = smgjax.multi_gradient(rule, num_objectives=jacobians.shape[1])

    def step(state, given):
        return tx.update(given[0], state, **given[1])[::-1]

    return np.asarray(jax.lax.scan(step, tx.init(jacobians[0, 0]), (jacobians, extra))[1])


def onto_simplex(v):
    ordered = np.sort(v)[::-1]
    return np.maximum(v - np.max((np.cumsum(ordered) - 1) / np.arange(1, len(v) + 1)), 0)


@pytest.mark.parametrize("shape", MATRICES)
def test_against_torchjd(shape):
    jd, torch = pytest.importorskip("torchjd.aggregation"), pytest.importorskip("torch")
    ours = MATRICES[shape]
    theirs, other = torch.from_numpy(ours), torch.from_numpy(ours[::-1].copy())

    class Exact(jd.Weighting):  # their MGDA stops short of the minimum, so SciPy stands in for it
        def forward(self, matrix):
            solution = nnls(np.r_[matrix.T, np.ones((1, shape[0]))], np.eye(shape[1] + 1)[-1])[0]
            return torch.tensor(solution / solution.sum(), dtype=matrix.dtype)

    smooth, modo = (
        jd.CRMOGMWeighting(Exact(), 0.9, torch.ones(shape[0]) / shape[0]),
        jd.MoDoWeighting(),
    )
    pairs = [
        (weighting.fixed(), map(jd.Mean(), theirs), 1e-5),
        (weighting.upgrad(), map(jd.UPGrad(), theirs), 5e-3),  # theirs has a ridge of 1e-4
        (weighting.smoothed(0.9), [smooth(j) @ j for j in theirs], 1e-4),
        (
            weighting.double_sampling(),
            [modo(a @ b.T) @ (a + b) / 2 for a, b in zip(theirs, other, strict=True)],
            1e-4,
        ),
    ]
    for rule, expected, tolerance in pairs:
        found = updates(rule, ours, second=ours[::-1])
        np.testing.assert_allclose(found, np.stack(list(expected)), atol=tolerance)
    shortest = np.linalg.norm(updates(weighting.min_norm(), ours), axis=1)
    ratios = shortest / np.linalg.norm([jd.MGDA()(j).numpy() for j in theirs], axis=1)
    assert 0.9 < ratios.min() <= ratios.max() < 1 + 1e-5
    # PCGrad's order is random: each of our updates must be one that theirs can give.
    few = ours[0, :3]
    possible = np.stack([jd.PCGrad()(torch.from_numpy(few)) for _ in range(100)])
    found = updates(weighting.pcgrad(), np.stack([few] * 20))
    assert np.abs(found[:, None] - possible).max(axis=2).min(axis=1).max() < 1e-5


def test_upgrad_is_the_mean_of_projections_onto_the_dual_cone():
    jacobians = MATRICES[4, 9] * np.float32([1e-3, 1, 1, 1e3])[:, None]
    jacobians[0, 1], jacobians[1, 1] = 0, -jacobians[1, 2]
    for matrix, found in zip(jacobians, updates(weighting.upgrad(), jacobians), strict=True):
        matrix = matrix.astype(float)
        expected = np.mean(
            [g + lsq_linear(matrix.T, -g, (0, np.inf), "bvls").x @ matrix for g in matrix], axis=0
        )
        np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


def test_tracked_follows_its_formula():
    mean, weights, expected = MATRICES[4, 9][0], np.full(4, 0.25), []
    for jacobian in MATRICES[4, 9]:
        mean = 0.7 * mean + 0.3 * jacobian
        weights = onto_simplex(weights - 0.1 * (mean @ mean.T + 0.1 * np.eye(4)) @ weights)
        expected.append(weights @ mean)
    np.testing.assert_allclose(updates(weighting.tracked(0.3), MATRICES[4, 9]), expected, atol=1e-5)


def skewed(x, key):
    return x**2 / 2 + x * jnp.where(jax.random.uniform(key, (2,)) < 0.25, 3.0, -1.0)


@pytest.mark.parametrize(
    ("name", "end"), [("min_norm", 0.6), ("smoothed", 0), ("tracked", 0), ("double_sampling", 0)]
)
def test_each_correction_removes_the_bias_that_moves_the_answer(name, end):
    problem, rule = Problem.from_sampler(skewed, 1.0), getattr(weighting, name)()

    def run(key):
        return smgjax.smg(problem, key, weighting=rule, record=()).x

    assert jax.vmap(run)(jax.random.split(KEY, 64)).mean() == pytest.approx(end, abs=0.05)


def concave(x):
    return 1 - jnp.exp(-jnp.sum((x[None] - jnp.array([[0.7], [-0.7]])) ** 2, axis=1))


@pytest.mark.parametrize("ratio", [(1, 1), (1, 3), (10, 1)])
def test_preference_reaches_its_ratio_on_a_concave_front(ratio):
    problem = Problem.from_function(concave, jnp.array([0.9, -0.2]))
    run = smgjax.smg(problem, KEY, step_size=0.1, weighting=weighting.preference(ratio))
    assert run.f[0] / run.f[1] == pytest.approx(ratio[0] / ratio[1], rel=1e-3)
    assert abs(run.x[0] - run.x[1]) < 1e-3 and abs(run.x[0]) < 0.7


def test_svrg_converges_at_a_constant_step_where_mini_batches_do_not():
    means = [rows.mean(axis=0) for rows in cloud_rows()]
    options = {"step_size": 0.1, "batch_size": 2, "record": ("x",)}
    plain, reduced = (smgjax.smg(clouds(), KEY, 300, svrg=k, **options) for k in (None, 20))
    assert off_segment(reduced.history.x[-50:], *means).max() < 1e-4
    assert off_segment(plain.history.x[-50:], *means).max() > 1e-2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: weighting.smoothed(1.5), "from 0 to 1"),
        (lambda: weighting.preference([1, 0]), "positive"),
        (lambda: smgjax.smg(clouds(), KEY, weighting=weighting.fixed([1, 2, 3])), "each of 2"),
        (lambda: smgjax.smg(clouds(), KEY, weighting=weighting.upgrad), "must be a rule"),
        (lambda: smgjax.smg(Problem.from_function(concave, [0.0, 0.0]), KEY, svrg=5), "from_data"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

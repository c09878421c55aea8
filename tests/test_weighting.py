"""The weighting rules: against TorchJD, their formulas, and the bias that they should remove."""

import pickle
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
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
            weighting.double_sampling(0.1, 0.1, relative=False),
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


def test_tracked_follows_the_published_formula():
    mean, weights, expected = MATRICES[4, 9][0], np.full(4, 0.25), []
    for jacobian in MATRICES[4, 9]:
        mean = 0.7 * mean + 0.3 * jacobian
        weights = onto_simplex(weights - 0.1 * (mean @ mean.T + 0.1 * np.eye(4)) @ weights)
        expected.append(weights @ mean)
    found = updates(weighting.tracked(0.3, 0.1, 0.1, relative=False), MATRICES[4, 9])
    np.testing.assert_allclose(found, expected, atol=1e-5)


UNBIASED = {
    "tracked": weighting.tracked(),
    "double_sampling": weighting.double_sampling(),
    "sdmgrad": weighting.sdmgrad(pull=0.0),
}
STEPS = np.arange(4000)[:, None, None]
SCALES = {
    "1e-12": 1e-12,
    "1e12": 1e12,
    "shrinking": 10.0 ** (12 - 24 * STEPS / len(STEPS)),
    "growing": 10.0 ** (24 * STEPS / len(STEPS) - 12),
    "falling at once": np.where(STEPS < 1000, 1e3, 1e-3),
    "rising at once": np.where(STEPS < 2000, 1e-12, 1e12),
    "zero at first": STEPS >= 1000,
}
CONFLICTING = np.array([[1, 0, 0], [-0.5, 1, 0], [-0.3, -0.3, 1]])


def inner_min_norm(jacobian):
    """The min-norm weights, if all are positive: they are in proportion to (JJᵀ)⁻¹1."""
    lengths = np.linalg.norm(jacobian, axis=1)
    unit = jacobian / lengths[:, None]
    weights = np.linalg.solve(unit @ unit.T, 1 / lengths) / lengths
    return weights / weights.sum()


def noisy(jacobian, spread, runs=8):
    """Three batches for each step of several runs."""
    noise = np.random.default_rng(0).normal(size=(runs, 3, len(STEPS), *np.shape(jacobian)))
    return jacobian + np.array(spread)[:, None] * noise


@partial(jax.jit, static_argnames="normalize")
def late_weights(rule, batches, normalize=False):
    """The mean of `state.weights` over the runs' last quarter, and the steps that were skipped."""
    tx = smgjax.multi_gradient(rule, num_objectives=batches.shape[3], normalize=normalize)

    def step(state, each):
        state = tx.update(each[0], state, second=each[1], third=each[2])[1]
        return state, state.weights

    def run(own):
        state, weights = jax.lax.scan(step, tx.init(own[0, 0, 0]), own.swapaxes(0, 1))
        return weights[-len(weights) // 4 :].mean(axis=0), state.skipped

    weights, skipped = jax.lax.map(run, batches)
    return weights.mean(axis=0), skipped.sum()


@pytest.mark.optimised
@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("name", UNBIASED)
def test_weights_settle_at_those_of_the_mean_jacobian_at_any_scale(name, scale):
    """The first gradient is far the noisier, so a batch's own weights give it 0.19 and not 0.53."""
    mean = np.array([[1, 0, 0], [-1, 0.5, 0]])
    batches = noisy(mean, [2, 0.2]) * SCALES[scale]
    weights, skipped = late_weights(UNBIASED[name], batches.astype("f"))
    np.testing.assert_allclose(weights, inner_min_norm(mean), atol=0.04)
    assert skipped == 0


@pytest.mark.optimised
@pytest.mark.parametrize("lengths", [(1, 2, 1e3), (1e-6, 2e-6, 1e6), (1e12, 1e6, 1)])
@pytest.mark.parametrize("name", UNBIASED)
def test_every_weight_settles_however_the_gradients_lengths_differ(name, lengths):
    lengths = np.array(lengths)[:, None]
    batches = noisy(CONFLICTING, [0.3] * 3) * lengths
    weights = late_weights(UNBIASED[name], batches.astype("f"))[0]
    np.testing.assert_allclose(weights, inner_min_norm(CONFLICTING * lengths), rtol=0.1)


@pytest.mark.optimised
@pytest.mark.parametrize("name", UNBIASED)
def test_a_gradient_beyond_the_others_hull_comes_to_no_weight(name):
    batches = noisy(np.array([[1, 0, 0], [0, 2, 0], [2, 2, 1]]), [0.3] * 3)
    weights = late_weights(UNBIASED[name], batches.astype("f"))[0]
    np.testing.assert_allclose(weights, [0.8, 0.2, 0], atol=0.01)


@pytest.mark.parametrize("name", UNBIASED)
def test_no_step_of_the_weights_overshoots_among_many_parallel_gradients(name):
    """On one exact Jacobian, each update is then no longer than the last."""
    jacobian = np.random.default_rng(0).normal(size=(40, 50)).astype("f") / 10
    jacobian[:, 0] += 3 * (-1) ** np.arange(40)
    same = np.stack([jacobian] * 50)
    lengths = np.linalg.norm(updates(UNBIASED[name], same, second=same, third=same), axis=1)
    assert np.diff(lengths).max() < 1e-5 and lengths[-1] < lengths[0]


@pytest.mark.optimised
def test_the_gramian_of_independent_batches_is_unbiased_on_its_own_scale():
    """A scale from the same batches would shrink the noisy gradient's entry against the other's."""
    rule = weighting.resampled(Partial(lambda seen: jnp.diag(seen.gram)))
    entries = late_weights(rule, noisy(np.eye(2), [2, 0.2], runs=64).astype("f"))[0]
    assert entries[0] / entries[1] == pytest.approx(1, abs=0.1)


@pytest.mark.optimised
def test_normalize_keeps_two_batches_independent():
    """In one variable a normalised gradient is its sign, whose mean is here −1/2."""
    rule = weighting.resampled(Partial(lambda seen: seen.gram[0] * seen.scale**2))
    batches = np.where(np.random.default_rng(0).random((8, 3, 4000, 2, 1)) < 0.25, 3, -1)
    entries = late_weights(rule, batches.astype("f"), normalize=True)[0]
    np.testing.assert_allclose(entries, 1 / 4, atol=0.05)


@pytest.mark.parametrize("name", [*UNBIASED, "preference", "famo"])
def test_a_run_does_not_depend_on_the_units_of_the_losses(name):
    """Powers of two round alike."""
    others = {"preference": weighting.preference([2, 1]), "famo": weighting.famo()}
    rule = (UNBIASED | others)[name]

    def end(unit):
        def loss(x, rows):
            return unit * jnp.mean(jnp.sum((x[None] - rows) ** 2, axis=1))

        problem = Problem.from_data(loss, cloud_rows(), jnp.array([3.0, -2.0]))
        return smgjax.smg(problem, KEY, 100, weighting=rule, batch_size=4, step_size=0.05 / unit).x

    for unit in (2.0**-40, 2.0**40):
        np.testing.assert_allclose(end(unit), end(1.0), atol=1e-4)


@pytest.mark.parametrize(
    "name", ["tracked", "relative", "double_sampling", "sdmgrad", "preference"]
)
def test_a_pickled_rule_and_state_of_release_0_13_0_take_the_step_that_they_took(name):
    """The file holds each rule, its state after three of these steps, and its fourth update."""
    stored = pickle.loads((Path(__file__).parent / "formats/rules-0.13.0.pickle").read_bytes())
    rule, state, expected = stored[name]
    first, second, third = np.random.default_rng(0).normal(size=(4, 3, 2, 3)).astype("f")[-1]
    extra = {"second": second, "third": third, "value": jnp.array([1.0, 2.5])}

    def update(rule):
        return smgjax.multi_gradient(rule, num_objectives=2).update(first, state, **extra)

    np.testing.assert_allclose(update(rule)[0], expected, atol=1e-5)
    if name in ("tracked", "double_sampling"):
        published = getattr(weighting, name)(gamma=0.1, rho=0.1, relative=False)
        np.testing.assert_allclose(update(published)[0], expected, atol=1e-5)
    if name in UNBIASED:  # today's rule goes on from the state
        assert update(UNBIASED[name])[1].steps == 4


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

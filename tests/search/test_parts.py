"""The parts of `pareto_front`: thinning, the quasi-Newton metric and the measure of progress."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from scipy.optimize import LbfgsInvHessProduct

from smgjax._maths.thinning import thin
from smgjax._search import curvature, progress

pytestmark = pytest.mark.usefixtures("lenient")

ROWS, CAPACITY = 320, 60
compiled_thin, compiled_progress = jax.jit(thin, static_argnums=2), jax.jit(progress.gain)


def padded(f):
    rows = np.full((ROWS, f.shape[1]), np.inf, np.float32)
    rows[: len(f)] = f
    return rows, np.int32(len(f))


def kept(f):
    index, size = compiled_thin(*padded(f), CAPACITY)
    return np.asarray(index)[: int(size)]


def line(t):
    return np.c_[t, 1 - t]


def sphere(count, m, seed=0):
    f = np.abs(np.random.default_rng(seed).normal(size=(count, m)))
    f /= np.linalg.norm(f, axis=1, keepdims=True)
    return f[np.argsort(f[:, 0])]


@pytest.mark.parametrize("m", [2, 3])
def test_thinning_drops_only_the_excess_and_keeps_the_order_and_the_ends(m):
    for count in 1, CAPACITY - 1, CAPACITY:
        np.testing.assert_array_equal(kept(sphere(count, m)), np.arange(count))
    for count in CAPACITY + 1, 200, ROWS:
        f = sphere(count, m)
        index = kept(f)
        assert len(index) == CAPACITY and (np.diff(index) > 0).all() and index[-1] < count
        np.testing.assert_allclose(f[index].min(axis=0), f.min(axis=0), atol=2e-4)


@pytest.mark.parametrize("m", [2, 3])
def test_thinning_ignores_units_even_where_the_range_overflows(m):
    f = 1.5 * (sphere(300, m) - 0.5)
    np.testing.assert_array_equal(kept(f * 2.0 ** np.array([128, -40, 0])[:m]), kept(f))


def test_thinning_evens_out_a_crowded_curve():
    t = np.sort(np.random.default_rng(0).uniform(size=300)) ** 2
    gaps = np.diff(t[kept(line(t))]) * (CAPACITY - 1)
    # IGD follows the mean squared gap: 1 when even, and over 2 for a random choice.
    assert np.mean(gaps**2) < 1.4 and gaps.max() < 2.5


def test_thinning_ends_when_every_cost_ties():
    gaps = np.diff(kept(line(np.arange(257) / 256)))
    assert len(gaps) == CAPACITY - 1 and gaps.max() < 2.5 * gaps.mean()


def test_thinning_keeps_the_ends_of_each_piece():
    t = np.r_[np.linspace(0, 0.2, 150), np.linspace(0.7, 1, 150)]
    assert {0, 149, 150, 299} <= set(kept(line(t)).tolist())


def test_thinning_prefers_a_converged_point_to_a_well_placed_one():
    f = line(np.arange(CAPACITY) / (CAPACITY - 1))
    step = 1 / (CAPACITY - 1)
    lagging = f[30] + 0.1 * step
    f[30] += [0.2 * step, -0.2 * step]
    assert set(range(CAPACITY + 1)) - set(kept(np.insert(f, 30, lagging, axis=0))) == {30}


def test_thinning_a_surface_keeps_nearly_the_hypervolume_of_exact_greedy_removal():
    f, ref = sphere(200, 3), [1.1] * 3
    greedy = f
    while len(greedy) > CAPACITY:
        greedy = np.delete(greedy, moocore.hv_contributions(greedy, ref=ref).argmin(), axis=0)
    whole, best, ours = (moocore.hypervolume(g, ref=ref) for g in (f, greedy, f[kept(f)]))
    assert whole - ours < 1.3 * (whole - best)


def steps_on_a_quadratic(count, n=6):
    rng = np.random.default_rng(0)
    root, s = rng.normal(size=(n, n)), rng.normal(size=(count, n))
    return s, s @ (root @ root.T + np.eye(n))


def learned(s, y, pairs=4):
    metric = curvature.blank(pairs, s.shape[1], jnp.float32)
    for pair in zip(s, y, strict=True):
        metric = jax.jit(curvature.learn)(metric, *np.float32(pair))
    return metric


def dense(metric, gamma):
    return np.stack([jax.jit(curvature.apply)(metric, gamma, e) for e in np.eye(6)])


@pytest.mark.parametrize("count", [1, 3, 4, 11])
def test_the_metric_is_scipys_lbfgs_on_the_latest_pairs(count):
    s, y = steps_on_a_quadratic(count)
    metric = learned(s, y)
    gamma = s[-1] @ y[-1] / (y[-1] @ y[-1])
    np.testing.assert_allclose(metric.gamma, gamma, rtol=1e-5)
    # SciPy builds on the identity, so gamma goes into the pairs.
    expected = gamma * LbfgsInvHessProduct(s[-4:], gamma * y[-4:]).todense()
    np.testing.assert_allclose(dense(metric, float(gamma)), expected, atol=1e-5)


def test_a_blank_metric_is_a_plain_gradient_step():
    np.testing.assert_array_equal(dense(curvature.blank(4, 6, jnp.float32), 0.5), np.eye(6) / 2)


@pytest.mark.parametrize("factor", [-1, 0, np.nan, np.inf])
def test_a_pair_without_positive_curvature_is_not_learned(factor):
    s, y = steps_on_a_quadratic(5)
    y[-1] *= factor
    metric = learned(s, y)
    assert metric.learnt == 4 and metric.gamma == np.inf
    expected = LbfgsInvHessProduct(s[:4], y[:4]).todense()
    np.testing.assert_allclose(dense(metric, 1.0), expected, atol=1e-5)


def gain(old, new):
    return float(compiled_progress(*padded(old), *padded(new)))


def test_progress_on_a_curve_is_the_gain_in_hypervolume_in_any_units():
    old, new = line(np.linspace(0, 1, 20)), line(np.linspace(0, 1, 90)) ** 2
    expected = moocore.hypervolume(new, ref=[1.1, 1.1]) - moocore.hypervolume(old, ref=[1.1, 1.1])
    assert gain(old, new) == pytest.approx(expected, rel=1e-4)
    assert gain(*(f * [1e6, 1e-3] - [5e6, 0] for f in (old, new))) == pytest.approx(expected, 1e-4)


def test_progress_sees_a_flat_tail_grow():
    old = np.array([[0, 1], [0.5, 1e-6]])
    assert gain(old, np.r_[old, [[1, 0]]]) > 1e-3  # the area grows by 1e-7


def test_progress_on_a_surface_follows_the_root_of_the_hypervolume():
    f = sphere(200, 3)
    f = (f - f.min(axis=0)) / np.ptp(f, axis=0)
    # The volume of an eighth of a ball is π r³ / 6.
    old, new = (np.cbrt(6 / np.pi * moocore.hypervolume(g, ref=[1.1] * 3)) for g in (f + 0.01, f))
    assert gain(f + 0.01, f) == pytest.approx(new - old, rel=0.05)
    assert gain(f, f + 0.01) == pytest.approx(old - new, rel=0.05)


@pytest.mark.parametrize("m", [2, 3])
def test_an_unchanged_front_is_no_progress(m):
    for count in 1, 100:
        assert gain(sphere(count, m), sphere(count, m)) == pytest.approx(0, abs=1e-6)

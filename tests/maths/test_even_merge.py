"""The merge of `pareto_front`: what its slack removes and spares, and how it thins a surface."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from scipy.spatial import KDTree

from smgjax._maths.dominance import GRID_ROWS, nondominated, order_by
from smgjax.archives import Archive, even

pytestmark = pytest.mark.usefixtures("lenient")

T = np.linspace(0, 1, 200)
CURVES = {
    "ZDT1": (T**2, 1 - T),
    "quadratics": (T**2, (1 - T) ** 2),
    "quadratics below zero": (T**2 - 5, (1 - T) ** 2 - 0.5),
    "knee just below zero": (np.exp(-12 * T) - 1e-4, np.exp(12 * T - 12) - 1e-4),
    "quartics": (T**4, (1 - T) ** 4),
    "knee": (np.exp(-30 * T), np.exp(30 * T - 30)),
}


def merged(old, new, capacity=300):
    f = np.full((capacity, old.shape[1]), np.inf, np.float32)
    f[: len(old)] = old
    archive = Archive(jnp.zeros((capacity, 1)), jnp.array(f), jnp.int32(len(old)))
    new = jnp.array(new, jnp.float32)
    result = jax.jit(even, static_argnums=3)(archive, new[:, :1], new, capacity)
    return np.asarray(result.f[: result.size])


def sphere(count):
    f = abs(np.random.RandomState(0).normal(size=(count, 3)))
    return (f / np.linalg.norm(f, axis=1, keepdims=True)).astype(np.float32)


@pytest.mark.parametrize("name", CURVES)
def test_a_curve_keeps_its_true_ends(name):
    f = np.stack(CURVES[name], axis=1).astype(np.float32)
    np.testing.assert_array_equal(merged(f, f[:1]), f[np.argsort(f[:, 0])])


@pytest.mark.parametrize("units", [(1, 1), (1e-8, 1e6)])
@pytest.mark.parametrize("is_listed", [False, True])
def test_an_end_that_wins_by_a_rounding_error_goes(units, is_listed):
    angle = (T * np.pi / 2).astype(np.float32)
    f = np.stack([np.cos(angle), np.sin(angle)], axis=1) * units
    outlier, dominated = 868 * f[-1:], 868 * f[100:101]
    old, new = ([f, outlier], [dominated]) if is_listed else ([f], [outlier, dominated])
    kept = merged(np.concatenate(old), np.concatenate(new))
    assert len(kept) == len(f)
    assert kept[:, 1].max() == pytest.approx(units[1])


def test_small_wins_of_a_positive_objective_count():
    tail = np.stack([1 + 30 * T, 1e-2 / (1 + 30 * T), 0 * T], axis=1)
    assert len(merged(tail, [[0.01, 2e4, 4e8]])) == len(tail) + 1
    assert len(merged(np.concatenate([tail, [[0.01, 2e4, 4e8]]]), tail[:1])) == len(tail) + 1


def test_a_long_list_is_thinned_evenly():
    f = sphere(3000)
    kept = merged(f[:1500], f[1500:], 1500)
    assert len(kept) == 1500
    spacing = np.sqrt(np.pi / 2 / 1500)
    # The search for neighbours misses a few. Of points kept at random, 29% would be so close.
    nearest = KDTree(kept).query(kept, 2)[0][:, 1]
    assert np.mean(nearest < spacing / 3) < 0.02 and nearest.min() > spacing / 5
    assert KDTree(kept).query(f)[0].max() < 1.5 * spacing


@pytest.mark.parametrize("levels", [3, 30, 10**6])
def test_the_grid_agrees_with_moocore_whatever_the_ties(levels):
    f = np.round(sphere(GRID_ROWS + 501) * levels)
    f[::7] += 1
    f[5::50, 1] = np.nan
    index, size = jax.jit(nondominated)(f)
    rows = np.flatnonzero(np.isfinite(f).all(axis=1))
    rows = np.sort(rows[np.unique(f[rows], axis=0, return_index=True)[1]])
    np.testing.assert_array_equal(index[:size], rows[moocore.is_nondominated(f[rows])])


@pytest.mark.parametrize("size", [2**16, 2**16 + 1])
def test_ordering_keeps_ties_in_place(size):
    rank = np.random.RandomState(0).randint(size, size=size)
    order = jax.jit(order_by)(rank, np.arange(size))
    np.testing.assert_array_equal(order, np.argsort(rank, kind="stable"))

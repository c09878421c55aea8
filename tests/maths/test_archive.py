import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from scipy import stats

from experiments import oracle
from smgjax import archives
from smgjax._maths import dominance, random

pytestmark = pytest.mark.usefixtures("lenient")

merge = jax.jit(archives.nondominated, static_argnums=3)


def merged_rows(f, held=0, merge=merge):
    x = np.arange(len(f), dtype="float32")[:, None]
    result = merge(archives.Archive(x[:held], f[:held], held), x[held:], f[held:], len(f))
    assert np.isinf(result.f[int(result.size) :]).all()
    return sorted(np.asarray(result.x)[: int(result.size), 0].astype(int))


def with_ties_and_non_finite_values(m):
    rng = np.random.default_rng(m)
    for levels in (2, 5, 30, 10**6):
        f = rng.integers(-levels, levels, size=(300, m)).astype("float32")
        f[:, -1] -= np.round(0.8 * f[:, :-1].sum(axis=1))
        f[rng.integers(300, size=40), rng.integers(m, size=40)] = [
            np.nan,
            np.inf,
            -np.inf,
            -0.0,
        ] * 10
        yield f


@pytest.mark.parametrize("m", [1, 2, 3, 5])
def test_merge_agrees_with_the_oracle_on_ties_and_non_finite_values(m):
    for f in with_ties_and_non_finite_values(m):
        assert merged_rows(f, 100) == oracle.survivors(f)
        finite = f[np.isfinite(f).all(axis=1)]
        assert len(oracle.survivors(f)) == (m == 1 or moocore.is_nondominated(finite).sum())


def test_nan_evicts_nothing():
    assert merged_rows(np.array([[1, 1], [np.nan, 0], [2, 2]], "float32")) == [0]
    assert merged_rows(np.full((3, 2), np.nan, "float32")) == []


def test_many_objectives_never_build_the_full_matrix():
    size = 6000
    compiled = jax.jit(dominance.nondominated).lower(jnp.zeros((size, 3))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < size * size / 4


def test_random_streams_are_uniform_and_independent():
    @jax.jit
    def draws(key):
        seeds = jax.vmap(random.fold, (None, 0))(random.seed(key), jnp.arange(300))
        return jax.vmap(lambda seed: random.uniform(seed, (300,), "float32"))(seeds)

    first, second = np.asarray(draws(jax.random.key(0))), np.asarray(draws(jax.random.key(1)))
    assert stats.kstest(first.ravel(), "uniform").pvalue > 1e-3
    for a, b in [(first, second), (first[1:], first[:-1]), (first[:, 1:], first[:, :-1])]:
        counts = np.histogram2d(a.ravel(), b.ravel(), 16, [(0, 1)] * 2)[0]
        assert stats.chisquare(counts.ravel()).pvalue > 1e-3


@pytest.mark.parametrize("m", [1, 2, 3, 5])
def test_the_strict_merge_agrees_with_the_oracle(m):
    strictly = jax.jit(archives.strict, static_argnums=3)
    for f in with_ties_and_non_finite_values(m):
        assert merged_rows(f, 100, strictly) == oracle.strict_survivors(f)

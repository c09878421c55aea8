import jax.numpy as jnp
import numpy as np
import pytest

from smgjax._maths.welford import Welford, inner_products


@pytest.mark.parametrize("offset", [0, 1e4])
@pytest.mark.parametrize("seed", range(3))
def test_chunks_give_the_moments_of_the_draws_that_are_used(seed, offset, lenient):
    rng = np.random.default_rng(seed)
    draws = (offset + rng.normal(size=(40, 3, 2))).astype("f4")
    counts = rng.integers(2, 41, size=3)
    is_used = (np.arange(40)[:, None] < counts)[..., None]
    some, whole = Welford.empty(draws[0]), Welford.empty(draws[0], inner_products)
    for rows in np.split(np.arange(40), 5):
        some = some.added(jnp.where(is_used[rows], draws[rows], np.nan), is_used[rows])
        whole = whole.added(draws[rows], squares=inner_products)
    for i, count in enumerate(counts):
        used = draws[:count, i].astype(float)
        np.testing.assert_allclose(some.mean[i], used.mean(axis=0), rtol=1e-6, atol=1e-6)
        assert some.squares[i] == pytest.approx(count * used.var(axis=0).sum(), rel=5e-3)
    covariance = sum(np.cov(draws[:, :, j].T.astype(float)) for j in range(2))
    np.testing.assert_allclose(whole.squares / 39, covariance, atol=5e-3)

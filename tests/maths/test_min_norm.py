import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import smgjax
from experiments.common import enable_x64


def hard_jacobians(m, n, count=40):
    rng = np.random.default_rng(100 * m + n)
    cases = []
    for _ in range(count):
        plain = rng.normal(size=(m, n))
        zero, equal, opposite = plain.copy(), plain.copy(), plain.copy()
        zero[rng.integers(m)] = 0
        equal[m // 2 :] = equal[0]
        opposite[-1] = -opposite[0]
        clustered = plain[:1] + 10 ** rng.uniform(-7, 0) * rng.normal(size=(m, n))
        low_rank = rng.normal(size=(m, 2)) @ rng.normal(size=(2, n)) + plain[:1]
        uneven = (plain + 1) * 10 ** rng.uniform(-6, 0, size=(m, 1))
        cases += [plain, plain + 2, zero, equal, opposite, clustered, low_rank, uneven]
    cases.append(np.zeros((m, n)))
    return np.array(cases) * 10.0 ** rng.choice([-25, -10, 0, 20], size=(len(cases), 1, 1))


@pytest.mark.parametrize("m, n", [(1, 3), (2, 4), (3, 2), (10, 30), (50, 5), (50, 80)])
@pytest.mark.parametrize("dtype, limit", [("float32", 1e-5), ("float64", 1e-10)])
def test_duality_gap_on_degenerate_and_rescaled_gradients(m, n, dtype, limit):
    jacobians = hard_jacobians(m, n, 10 if m == 50 else 40).astype(dtype)
    with enable_x64(dtype == "float64"):
        result = jax.tree.map(np.asarray, jax.jit(jax.vmap(smgjax.min_norm))(jacobians))
    assert result.weights.dtype == dtype and (result.weights >= 0).all()
    np.testing.assert_allclose(result.weights.sum(axis=1), 1, atol=limit)
    exact = jacobians.astype(float)
    gram = exact @ exact.transpose(0, 2, 1)
    slopes = np.einsum("kij,kj->ki", gram, result.weights)
    scale = np.maximum(gram.max(axis=(1, 2)), 1e-300)
    gaps = ((slopes * result.weights).sum(axis=1) - slopes.min(axis=1)) / scale
    assert gaps.max() <= limit
    np.testing.assert_allclose(result.gap, gaps, atol=limit)
    error = result.direction - np.einsum("ki,kin->kn", result.weights, exact)
    assert (np.abs(error).max(axis=1) <= limit * np.sqrt(scale)).all()


@pytest.mark.parametrize("m, n", [(2, 4), (10, 30)])
def test_direction_matches_scipy(m, n):
    for seed in range(5):
        jacobian = np.random.default_rng(seed).normal(size=(m, n)) + 0.5
        truth = minimize(
            lambda w, j=jacobian: np.sum((w @ j) ** 2),
            np.full(m, 1 / m),
            bounds=[(0, 1)] * m,
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
            tol=1e-13,
        ).x
        np.testing.assert_allclose(smgjax.min_norm(jacobian).direction, truth @ jacobian, atol=1e-4)


def test_the_case_that_traps_frank_wolfe():
    direction = smgjax.min_norm(jnp.array([[1, 0], [-1, 0.1], [0, 1]])).direction
    assert np.linalg.norm(direction) == pytest.approx(0.1 / np.sqrt(4.01), rel=1e-4)


def test_short_gradients_beside_a_long_one_keep_their_accuracy():
    weights = smgjax.min_norm(jnp.array([[1e-5, 0], [0, 2e-5], [1.0, 1.0]])).weights
    np.testing.assert_allclose(weights, [0.8, 0.2, 0], atol=1e-5)


def test_pytrees_and_integers():
    result = smgjax.min_norm({"a": jnp.array([2, 0]), "b": jnp.array([[[0]], [[1]]])})
    np.testing.assert_allclose(result.weights, [0.2, 0.8], rtol=1e-6)
    assert result.direction["a"] == pytest.approx(0.4) and result.direction["b"].shape == (1, 1)


@pytest.mark.parametrize(
    "jacobian, cause",
    [
        ({"a": np.ones((2, 3)), "b": np.ones(3)}, "leading axis"),
        (np.ones((0, 3)), "leading axis"),
        (np.array([[1, np.nan], [0, 1]]), "NaN"),
        (np.array([[1, np.inf], [0, 1], [1, 1]]), "infinity"),
    ],
)
def test_bad_jacobians(jacobian, cause):
    with pytest.raises(ValueError, match=cause):
        smgjax.min_norm(jacobian)

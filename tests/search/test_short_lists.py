"""What a short list keeps: a sharp knee, the steep ends of pieces, and no end that only rounding
favours."""

import jax.numpy as jnp
import numpy as np
import pytest
from toys import KEY, bowls_front

import smgjax
from smgjax._maths.normalisation import Normalisation
from smgjax.archives import Archive, empty, even, nondominated


@pytest.mark.usefixtures("lenient")
def test_an_ordinary_front_is_only_scaled_to_its_range():
    f = jnp.asarray(bowls_front(40) / 2)
    np.testing.assert_array_equal(Normalisation.of(2 * f, 40)(2 * f), f)


def test_a_short_list_still_resolves_a_sharp_knee():
    def hyperbola(x):
        return jnp.stack([jnp.exp(x[0]), jnp.exp(-x[0])]) + x[1] ** 2

    problem = smgjax.Problem.from_function(hyperbola, jnp.ones(2), bounds=(-7, 7))
    f = np.asarray(smgjax.pareto_front(problem, KEY, 40).trim().f)
    knee = f[(f < 10).all(axis=1)]  # a hundredth of the curve
    assert len(knee) >= 10 and f.max(axis=0) == pytest.approx(np.exp(7), rel=0.05)
    np.testing.assert_allclose(knee.prod(axis=1), 1, atol=0.05)


@pytest.mark.parametrize("lead, stays", [(1e-7, False), (1e-4, True)])
@pytest.mark.usefixtures("lenient")
def test_an_end_stays_only_if_it_wins_by_more_than_rounding(lead, stays):
    f = jnp.array([[1 - lead, 50], [1, 1], [2, 0], [np.inf, np.inf]])
    listed = Archive(jnp.arange(4.0)[:, None], f, jnp.int32(3))
    kept = even(listed, listed.x[:1], jnp.full((1, 2), np.inf), ulps=16)
    assert kept.x[kept.mask, 0].tolist() == [0, 1, 2][1 - stays :]


@pytest.mark.usefixtures("lenient")
def test_thinning_keeps_the_steep_end_of_each_piece():
    t = np.linspace(0, 1, 300)
    f = jnp.asarray(np.r_[np.c_[0.4 * t, 1 - 0.2 * t], np.c_[0.9 + 0.1 * t, 0.79 * (1 - t)]])
    kept = nondominated(empty(Archive(f[:40], f[:40], jnp.int32(0))), f, f, 40)
    assert all((kept.f == f[end]).all(axis=1).any() for end in (0, 299, 300, 599))

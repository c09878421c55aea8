"""The scan that tells a front which may be local from one that is not."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import find_peaks
from toys import KEY

from smgjax import Front, Problem, Status, pareto_front
from smgjax._search.valleys import count_valleys


def test_the_valleys_are_one_more_than_the_ridges(lenient):
    merit = np.random.default_rng(0).integers(0, 9, (100, 30)) / 10
    assert count_valleys(jnp.array(merit)).tolist() == [len(find_peaks(m)[0]) + 1 for m in merit]


def test_rounding_and_undefined_values_make_no_valley(lenient):
    bowl = np.linspace(-1, 1, 48) ** 2
    flat, holed = 1e-5 * np.sin(99 * bowl), np.where(np.arange(48) % 5, bowl, np.nan)
    assert count_valleys(jnp.array([bowl, flat, holed])).tolist() == [1, 1, 1]


def rippled(depths):
    """Each variable with a depth has ten valleys. All these problems are one program."""
    depths = jnp.asarray(depths, jnp.float32)

    def objectives(x):
        g = jnp.sum(x[1:] ** 2 + depths * (1 - jnp.cos(10 * np.pi * x[1:])))
        return jnp.stack([x[0] + g, 1 - x[0] + g])

    return Problem.from_function(objectives, jnp.full(8, 0.7), bounds=(-1, 1))


@pytest.mark.parametrize(
    ("rugged", "status"), [(0, Status.CONVERGED), (2, Status.CONVERGED), (7, Status.MAYBE_LOCAL)]
)
def test_the_status_is_in_doubt_when_there_are_too_many_basins_to_try(rugged, status, tmp_path):
    warns = pytest.warns(RuntimeWarning, match="may be a local one")
    with warns if status == Status.MAYBE_LOCAL else nullcontext():
        front = pareto_front(rippled(np.arange(7) < rugged), jax.random.fold_in(KEY, 1), 100)
    front.save(tmp_path / "front.npz")
    assert front.status == status == Front.load(tmp_path / "front.npz").status
    assert ("may be a local one" in front.message) == (status == Status.MAYBE_LOCAL)

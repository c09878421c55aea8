"""The host's loop gives a user's own algorithm checkpoints and Ctrl-C, as it does ours."""

import shutil
import signal
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import KEY, assert_same, clouds

import smgjax
from smgjax.algorithms import Algorithm


def counting(stride=3, steps=10):
    """Its total after k steps is k · stride. It carries a key, as most algorithms do."""

    def step(state):
        key = jax.random.split(state["key"])[0]
        return {"key": key, "k": state["k"] + 1, "total": state["total"] + stride}, None

    def init(key):
        return {"key": key, "k": 0, "total": jnp.zeros(2)}

    return Algorithm(init, step, lambda state: state["k"] >= steps, lambda state: state["total"][0])


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "run.npz"
    assert smgjax.run(counting(), KEY, checkpoint=path, callback=lambda total: total >= 12) == 12
    return path


def test_it_resumes_where_it_stopped_and_may_be_given_more_steps(path):
    seen = []
    assert smgjax.run(counting(), KEY, checkpoint=path, callback=seen.append) == 30
    assert smgjax.run(counting(), KEY, checkpoint=path, callback=seen.append) == 30
    assert smgjax.run(counting(steps=11), KEY, checkpoint=path, callback=seen.append) == 33
    np.testing.assert_array_equal(seen, range(15, 34, 3))


@pytest.mark.parametrize(
    ("algorithm", "key", "difference"),
    [
        (counting(), jax.random.key(1), "key"),
        (counting(stride=4), KEY, "init or step"),
        (
            counting()._replace(init=lambda key: counting().init(key) | {"k": 5}),
            KEY,
            "init or step",
        ),
        (Algorithm(lambda _: 0, lambda k: (k + 1, None), bool, int), KEY, "shape of state"),
    ],
)
def test_another_runs_file_is_refused_and_left_alone(path, algorithm, key, difference):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another {difference}"):
        smgjax.run(algorithm, key, checkpoint=path)
    assert path.read_bytes() == before


def test_numbers_that_have_changed_places_make_another_algorithm(tmp_path):
    def mixing(w):
        return Algorithm(lambda _: 1.0, lambda x: (w * x + (1 - w), None), lambda x: x < 0, float)

    smgjax.run(mixing(0.25), KEY, checkpoint=tmp_path / "run.npz", callback=bool)
    with pytest.raises(ValueError, match="another init or step"):
        smgjax.run(mixing(0.75), KEY, checkpoint=tmp_path / "run.npz")


def test_its_file_is_not_taken_for_one_of_ours(path):
    with pytest.raises(ValueError, match="is an smgjax state file"):
        smgjax.run(smgjax.algorithms.smg(clouds(), 30), KEY, checkpoint=path)


def test_an_earlier_releases_file_resumes(tmp_path, monkeypatch):
    path = shutil.copy(Path(__file__).parents[1] / "formats" / "state-1.npz", tmp_path)
    monkeypatch.setattr("smgjax._run.checkpoint.RELEASE", "a later one")
    seen = []
    with pytest.warns(RuntimeWarning, match="resumes from its state"):
        smgjax.run(counting(), KEY, checkpoint=path, callback=seen.append)
    np.testing.assert_array_equal(seen, range(15, 31, 3))


def test_one_that_wraps_ours_resumes_bit_for_bit(tmp_path):
    def wrapped():
        ours = smgjax.algorithms.smg(clouds(), 30)
        return Algorithm(ours.init, ours.step, ours.done, ours.result)

    path = tmp_path / "run.npz"
    assert smgjax.run(wrapped(), KEY, checkpoint=path, callback=lambda r: r.steps > 6).steps == 7
    resumed = smgjax.run(wrapped(), KEY, checkpoint=path)
    assert_same(resumed, smgjax.run(wrapped(), KEY, progress=True))


def test_ctrl_c_returns_the_result_so_far():
    with pytest.warns(RuntimeWarning, match="Interrupted"):
        assert (
            smgjax.run(counting(), KEY, callback=lambda _: signal.raise_signal(signal.SIGINT)) == 3
        )

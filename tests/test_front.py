from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smgjax import Front, Status
from smgjax._host import storage

F = np.array([[10, 0], [0, 1], [np.inf, np.inf], [2, 0.3], [0.8, 0.8], [6, 0.1]], "float32")


def sample(x=None):
    x = {"w": jnp.arange(12.0).reshape(6, 2), "b": (jnp.arange(6.0), None)} if x is None else x
    counts = map(jnp.int32, (Status.LIST_FULL, 4, 50, 60))
    return Front(x, jnp.array(F), jnp.isfinite(F[:, 0]), *counts, residual=jnp.arange(6.0) / 8)


def assert_same(first, second):
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), first, second)


def test_trim_drops_the_padding_and_sorts():
    front = sample().trim()
    assert front.x["b"][0].tolist() == [1, 4, 3, 5, 0] == (8 * front.residual).tolist()
    assert front.mask.all()


@pytest.mark.parametrize(
    "options, index",
    [
        ({}, 3),
        ({"rule": "minmax"}, 4),
        ({"weights": [1, 0]}, 1),
        ({"weights": [1, 5]}, 5),
        ({"limits": [1, None]}, 4),
        ({"weights": [1, 0], "limits": [None, 0.2]}, 5),
    ],
)
def test_select(options, index):
    point = sample().select(**options)
    assert point.index == index == point.x["b"][0] and (point.f == F[index]).all()
    assert jax.jit(lambda front: front.select(**options).index)(sample()) == index


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"limits": [1, 0.1]}, "No point is within"),
        ({"limits": [1]}, "each of 2"),
        ({"weights": [0, 0]}, "sum of the weights"),
        ({"rule": "best"}, "knee"),
    ],
)
def test_bad_selection(options, cause):
    with pytest.raises(ValueError, match=cause):
        sample().select(**options)


def test_dominated_points_do_not_move_the_knee_of_two_objectives():
    t = np.linspace(0, 1, 11)
    f = np.r_[np.c_[t**2, (1 - t) ** 2], [[50, 0.5]]]
    assert Front(f[:, 0], f, np.ones(12, bool)).select("knee").index == 5


@pytest.mark.parametrize("transform", [jax.jit, lambda f: f], ids=["jit", "eager"])
@pytest.mark.parametrize("options", [{"weights": [1, 0, 0]}, {"rule": "minmax"}])
def test_a_tie_never_goes_to_a_dominated_point(options, transform):
    f = jnp.array([[4.0, 3, 3], [4, 2, 3], [4, 2, 1], [5, 0, 0], [4, 0, 0]])
    front = Front(jnp.arange(5.0), f, jnp.arange(5) < 4)
    assert transform(lambda front: front.select(**options))(front).index == 2


def test_round_trip_and_the_stored_version_1(tmp_path):
    sample().save(tmp_path / "front")
    assert_same(Front.load(tmp_path / "front"), sample())
    assert_same(Front.load(Path(__file__).parent / "formats" / "front-1.npz"), sample())


def test_standard_errors_are_trimmed_and_stored_as_version_2(tmp_path):
    front = replace(sample(), error=jnp.arange(12.0).reshape(6, 2))
    assert (front.trim().error == front.trim().x["w"]).all()
    front.save(tmp_path / "front")
    assert_same(Front.load(tmp_path / "front"), front)
    assert_same(Front.load(Path(__file__).parent / "formats" / "front-2.npz"), front)


def test_custom_containers_and_float64_come_back_whole(tmp_path):
    class Pair(NamedTuple):
        z: np.ndarray
        a: np.ndarray

    x = Pair(np.arange(6) / 3, np.ones((6, 2)))
    sample(x).save(tmp_path / "f.npz")
    assert_same(Front.load(tmp_path / "f.npz", like=Pair(0, np.zeros(2))).x, x)
    assert_same(dict(Front.load(tmp_path / "f.npz").x), x._asdict())
    with pytest.raises(ValueError, match="not shaped like"):
        Front.load(tmp_path / "f.npz", like=np.zeros(2))


def test_damaged_foreign_and_newer_files(tmp_path):
    path = tmp_path / "f.npz"
    sample().save(path)
    whole = path.read_bytes()
    for content in (b"", b"f1,f2\n", whole[:-30], whole[:200] + b"\1" * 9 + whole[209:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged"):
            Front.load(path)
    storage.save(path, "smgjax front", 99, {})
    with pytest.raises(ValueError, match="upgrade smgjax"):
        Front.load(path)


def test_a_failed_write_keeps_the_earlier_file(tmp_path):
    sample().save(tmp_path / "f.npz")
    with pytest.raises(ValueError, match="pickle"):
        sample(np.array([object()] * 6)).save(tmp_path / "f.npz")
    assert_same(Front.load(tmp_path / "f.npz"), sample())
    assert len(list(tmp_path.iterdir())) == 1


def test_bfloat16_and_keys_come_back_as_they_were(tmp_path):
    x = {"half": jnp.array([1.5, -3e30], jnp.bfloat16), "key": jax.random.split(jax.random.key(3))}
    Front(x, jnp.eye(2), jnp.ones(2, bool)).save(tmp_path / "front.npz")
    loaded = Front.load(tmp_path / "front.npz").x
    for name, array in x.items():
        assert loaded[name].dtype == array.dtype and (loaded[name] == array).all()


def test_saving_again_keeps_the_permissions_and_follows_a_link(tmp_path):
    (tmp_path / "elsewhere").mkdir()
    link, target = tmp_path / "link.npz", tmp_path / "elsewhere" / "front.npz"
    link.symlink_to("elsewhere/front.npz")
    for number, mode in enumerate((0o600, 0o664, 0o640)):
        front = Front(jnp.full(2, number), jnp.eye(2), jnp.ones(2, bool))
        front.save(link)  # the first time, the link leads to no file yet
        target.chmod(mode)
        front.save(link)
        assert link.is_symlink() and target.stat().st_mode & 0o777 == mode
        assert Front.load(target).x.tolist() == [number] * 2
    assert sorted(path.name for path in tmp_path.rglob("*")) == [
        "elsewhere",
        "front.npz",
        "link.npz",
    ]

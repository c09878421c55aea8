"""Two runs on one checkpoint."""

import errno
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from toys import KEY, assert_same, bowls, clouds

import smgjax
from smgjax._host import storage

solve = partial(smgjax.pareto_front, bowls(), KEY, capacity=40)
in_use = partial(pytest.raises, ValueError, match="run.npz is in use by another run")
HOLD = """
import sys
from smgjax._host.claims import claimed
with claimed(sys.argv[1], None):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture
def no_locks(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)


def test_without_locks_a_run_still_keeps_its_checkpoint(path, no_locks):
    assert_same(solve(checkpoint=path), smgjax.Front.load(path))
    assert [*path.parent.iterdir()] == [path]


def test_another_thread_is_refused_and_the_first_run_goes_on(path):
    def second_run(_):
        with ThreadPoolExecutor(1) as pool, in_use():
            pool.submit(
                solve, checkpoint=path.parent / ".." / path.parent.name / path.name
            ).result()

    assert_same(solve(checkpoint=path, callback=second_run), solve())
    assert [*path.parent.iterdir()] == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="needs flock")
def test_another_process_holds_the_file_until_it_is_killed(path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, path], **pipes) as holder:
        assert holder.stdout.readline()
        with in_use():
            solve(checkpoint=path)
        with in_use():
            smgjax.study(smgjax.algorithms.smg, clouds(), KEY, steps=30, checkpoint=path)
        holder.kill()
    assert solve(checkpoint=path).status == smgjax.Status.CONVERGED
    assert [*path.parent.iterdir()] == [path]


def test_a_run_that_fails_lets_go(path):
    with pytest.raises(ZeroDivisionError):
        solve(checkpoint=path, callback=lambda _: 1 / 0)
    assert not [*path.parent.iterdir()]
    assert solve(checkpoint=path).status == smgjax.Status.CONVERGED


def test_without_locks_writes_that_collide_are_explained(path, no_locks, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: storage.remove_drafts(path))  # as the other run does
    with in_use():
        solve(checkpoint=path)


def test_another_users_lock_is_respected(path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    (theirs := path.with_name(".run.npz.lock")).touch()
    monkeypatch.setattr("filelock.FileLock.acquire", refuse)
    with in_use():
        solve(checkpoint=path)
    assert [*path.parent.iterdir()] == [theirs]

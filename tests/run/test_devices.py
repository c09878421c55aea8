"""Four devices in one process, and two processes on loopback."""

import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from toys import KEY, bowls, bowls_front

import smgjax

COMMAND = [
    sys.executable,
    "-W",
    "error::DeprecationWarning",
    Path(__file__).with_name("on_devices.py"),
]


def check_split_rows(results, devices):
    assert results["most_rows_held"] == 4000 / devices and results["gathers"] == 0
    for count, x, f in zip((4000, 3999), results["rows_x"], results["rows_f"], strict=True):
        rows, live = results["rows"][:count].astype(float), np.isfinite(f[:, 0])
        centres, spread = rows.mean(axis=0) + np.array([[0], [2]]), rows.var(axis=0).sum()
        exact = spread + np.sum((x[live, None] - centres) ** 2, axis=2)
        np.testing.assert_allclose(f[live], exact, rtol=2e-5)
        assert smgjax.metrics.igd(f[live], spread + 4 * bowls_front()) < 0.0055


def check(results):
    assert smgjax.metrics.igd(results["whole"], smgjax.problems.true_front("ZDT3")) < 5e-4
    assert results["half"] == smgjax.Status.INTERRUPTED
    np.testing.assert_array_equal(results["resumed"], results["whole"])
    assert results["studies"].shape[:2] == (3, 2 * 3 * 3)
    np.testing.assert_allclose(results["studies"][[0, 2]], results["studies"][[1, 1]], atol=1e-4)
    assert abs(results["ends"] - [[0], [2]]).max() < 0.05
    # With batches of one row, every pair of rows can be tried.
    a, b = results["gradients"][0][:, None], results["gradients"][1]
    weight = np.clip(np.sum((b - a) * b, axis=2) / np.sum((b - a) ** 2, axis=2), 0, 1)[..., None]
    a, b = a - a.mean(axis=0), b - b.mean(axis=0)
    noise = np.linalg.norm(np.mean(weight * a + (1 - weight) * b, axis=(0, 1)))
    assert abs(results["noise_bias"][0] - noise) < 3 * results["noise_error"][0] < 0.05 * noise


def test_four_devices(tmp_path):
    subprocess.run([*COMMAND, tmp_path], check=True, timeout=300)
    with np.load(tmp_path / "0.npz") as results:
        check(results)
        check_split_rows(results, devices=4)
        alone = smgjax.pf_smg(smgjax.problems.get("MOP1"), KEY)
        assert len(results["published"]) >= 1500
        assert smgjax.metrics.igd(results["published"], alone) < 1e-5


@pytest.mark.slow
def test_two_processes_agree_and_one_acts(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [subprocess.Popen([*COMMAND, tmp_path, str(port), str(i)]) for i in (0, 1)]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    with np.load(tmp_path / "0.npz") as first, np.load(tmp_path / "1.npz") as second:
        check(second)
        check_split_rows(second, devices=2)
        np.testing.assert_array_equal(first["whole"], second["whole"])
        assert first["calls"] > 0 == second["calls"]


def test_a_mesh_is_required():
    with pytest.raises(TypeError, match="jax.sharding.Mesh"):
        smgjax.pareto_front(bowls(), KEY, mesh=jax.devices())

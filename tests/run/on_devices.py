"""Solve on a mesh, in a process of its own, and save the results for test_devices.py.

Arguments: the folder, then for one of two processes the coordinator's port and its own number.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import smgjax


def main(folder, port=None, process="0"):
    if port:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, 2, int(process), coordinator_bind_address=address)
    else:
        jax.config.update("jax_num_cpu_devices", 4)
    shape = (2,) if port else (2, 2)
    mesh, key = jax.make_mesh(shape, ("a", "b")[: len(shape)]), jax.random.key(0)
    problem, seen = smgjax.problems.get("ZDT3"), []
    options = {"mesh": mesh, "checkpoint": Path(folder, "run.npz")}
    half = smgjax.pareto_front(
        problem, key, callback=lambda f: seen.append(1) or f.iterations > 5, **options
    )
    front = smgjax.pareto_front(problem, key, **options)
    whole = smgjax.pareto_front(problem, key, mesh=mesh)
    gradients = np.eye(2)[:, None] + 0.3 * np.random.default_rng(0).normal(size=(2, 50, 2))
    bias = smgjax.bias_sweep(gradients, key, [1], draws=40_001, mesh=mesh)
    results = {
        "half": half.status,
        "resumed": front.trim().f,
        "whole": whole.trim().f,
        "calls": len(seen),
    }
    if not port:
        published = jax.jit(lambda k: smgjax.pf_smg(smgjax.problems.get("MOP1"), k, mesh=mesh))(key)
        results["published"] = published.trim().f
    np.savez(Path(folder, f"{process}.npz"), gradients=gradients, **results, **bias._asdict())


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Solve on a mesh, in a process of its own, and save the results for test_devices.py.

Arguments: the folder, then for one of two processes the coordinator's port and its own number.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import smgjax
from smgjax._problem.many import Ask, tell
from smgjax._problem.sample import Sample


def distances(x, rows):
    return jnp.mean(jnp.sum((rows[:, None] - jnp.stack([x, x - 2])) ** 2, axis=2), axis=0)


def on_split_rows(mesh, key, folder):
    """Each process builds its own shards alone of the first problem's rows."""
    rows = np.random.default_rng(0).normal(size=(4000, 2)).astype(np.float32)
    split = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    sharded = jax.make_array_from_callback(rows.shape, split, lambda index: rows[index])
    problem = smgjax.Problem.from_dataset(distances, sharded, jnp.zeros(2))
    uneven = smgjax.Problem.from_dataset(distances, rows[:3999], jnp.zeros(2))
    options = {"capacity": 100, "checkpoint": Path(folder, "rows.npz")}
    smgjax.pareto_front(problem, key, callback=lambda front: True, **options)
    fronts = [
        smgjax.pareto_front(problem, key, **options),
        smgjax.pareto_front(uneven, key, 100, mesh=mesh),
    ]
    held, programs = [], []
    for each in problem, uneven:
        evaluator = each._evaluator(256).on_mesh(mesh)
        held += [
            s.data.shape[0]
            for a in jax.tree.leaves(evaluator.source.data)
            for s in a.addressable_shards
        ]
        ask = Ask(np.zeros((3, 2), np.float32), values=True, jacobians=True)
        for asked in (
            evaluator,
            evaluator.on(Sample(np.zeros(2, np.uint32), np.int32(1), None, 256)),
        ):
            programs.append(jax.jit(tell).lower(asked, ask).compile().as_text())
    return {
        "rows": rows,
        "rows_x": [front.x for front in fronts],
        "rows_f": [front.f for front in fronts],
        "most_rows_held": max(held),
        "gathers": sum("all-gather" in text for text in programs),
    }


def studies(mesh, key, folder):
    """Three seeds, which do not divide among the devices: run, run alone, and read again."""
    arguments = smgjax.algorithms.smg, smgjax.problems.get("SP1"), key
    options = {"seeds": 3, "steps": 20, "every": 10, "vary": {"batch_size": [1, 3]}}
    options["measure"] = "bias", {"x": lambda state: state.x}
    shared = {"mesh": mesh, "checkpoint": Path(folder, "study.npz")}
    tables = [smgjax.study(*arguments, **options, **more) for more in (shared, {}, shared)]
    return {"studies": [table.drop(columns="status").to_numpy(float) for table in tables]}


def learned_sets(mesh, key, folder):
    """On uneven rows and on draws, whose batches the devices share; the first from a checkpoint."""
    rows = np.random.default_rng(0).normal(size=(999, 2)).astype(np.float32) / 10
    on_rows = smgjax.Problem.from_dataset(distances, rows, jnp.zeros(2))
    on_draws = smgjax.Problem.from_sampler(
        lambda x, key: distances(x, jax.random.normal(key, (1, 2)) / 10), jnp.zeros(2)
    )
    options = {"mesh": mesh, "checkpoint": Path(folder, "set.npz")}
    smgjax.pareto_set(on_rows, key, 300, callback=lambda so_far: True, **options)
    found = [smgjax.pareto_set(on_rows, key, 300, **options)]
    found += [smgjax.pareto_set(on_draws, key, 300, mesh=mesh)] * (jax.process_count() == 1)
    return {"ends": [[learned(row) for row in np.eye(2)] for learned in found]}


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
    results |= on_split_rows(mesh, key, folder) | studies(mesh, key, folder)
    results |= learned_sets(mesh, key, folder)
    if not port:
        published = jax.jit(lambda k: smgjax.pf_smg(smgjax.problems.get("MOP1"), k, mesh=mesh))(key)
        results["published"] = published.trim().f
    np.savez(Path(folder, f"{process}.npz"), gradients=gradients, **results, **bias._asdict())


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Time and peak memory at 1, 10 and 100 times the usual size, each in a process of its own."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import smgjax
from experiments import cases, common

Job = tuple[Callable[[], smgjax.Front], Any]  # the run, and its true front if that is known


def capacity(name: str, size: int, key: jax.Array) -> Job:
    truth = smgjax.problems.true_front(name, 400_000 if name == "ZDT1" else 100_000)
    return partial(smgjax.pareto_front, smgjax.problems.get(name), key, size), truth


def variables(size: int, key: jax.Array) -> Job:
    curvature, t = np.geomspace(1, 10, size) / size, np.linspace(0, 1, 2001)

    def f(x: jax.Array) -> jax.Array:
        return jnp.stack([jnp.sum(curvature * x**2), jnp.sum(curvature * (x - 1) ** 2)])

    problem = smgjax.Problem.from_function(f, jnp.full(size, -1.0), bounds=(-2, 2))
    truth = cases.evenly(curvature.sum() * np.c_[t**2, (1 - t) ** 2])
    return partial(smgjax.pareto_front, problem, key), truth


def rows(size: int, key: jax.Array) -> Job:
    rng = np.random.default_rng(0)
    weights, X, groups = (
        rng.normal(size=(100, 2)) / 10,
        rng.normal(size=(size, 100)),
        rng.random(size) < 0.3,
    )
    y = rng.random(size) < expit(X @ weights[:, 0] + groups * (X @ weights[:, 1]))
    return lambda: smgjax.fair.ParetoClassifier().fit(X, y, groups).front_, None


AXES = {
    "capacity, ZDT1": (partial(capacity, "ZDT1"), (1500, 15_000, 150_000)),
    "capacity, DTLZ2": (partial(capacity, "DTLZ2"), (150, 1500, 15_000)),
    "variables": (variables, (100, 1000, 10_000)),
    "rows": (rows, (10_000, 100_000, 1_000_000)),
}


def measure(axis: str, size: int, seed: int) -> dict[str, Any]:
    run, truth = AXES[axis][0](size, jax.random.key(seed))
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event))
    )
    front, first = common.timed(run)
    # A long run is timed once, less its compilation; tracing then adds about a second.
    seconds = common.timed(run)[1] if first < 30 else first - sum(compiling)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    igd = np.nan if truth is None else _igd(np.asarray(front.trim().f), truth)
    return {
        "compile s": sum(compiling),
        "s": seconds,
        "rounds": int(front.iterations),
        "peak GB": peak / 1e9,
        "IGD": igd,
    }


def _igd(f: np.ndarray, truth: np.ndarray) -> float:
    """By a k-d tree, since comparing all pairs would take longer than the run."""
    from scipy.spatial import KDTree

    span = np.ptp(truth, axis=0)
    return KDTree(f / span).query(truth / span)[0].mean()


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--axis", choices=AXES, action="append")
    args, results = common.start(parser, argv), []
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for axis in args.axis or (["variables"] if args.quick else AXES):
            for size in AXES[axis][1][: 1 if args.quick else 3]:
                results.append(
                    {"grows": axis, "size": size}
                    | pool.submit(measure, axis, size, args.seed).result()
                )
                print(results[-1], flush=True)
    common.table(args, "growth", results)


if __name__ == "__main__":
    main()

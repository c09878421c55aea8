"""Check smgjax on an accelerator against known answers, and time it beside this machine's CPU.

It downloads nothing. With --quick the timed jobs are tiny, and it also runs with no accelerator.
"""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax

from experiments import common
from experiments.gpu.checks import CHECKS, outcome
from experiments.gpu.jobs import JOBS

MOST_PROCESSES = 8  # that check at once. Their time is compiling, and each takes some device memory


def checked(seed: int) -> list[dict[str, Any]]:
    workers = min(os.cpu_count() or 1, MOST_PROCESSES)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(partial(outcome, seed=seed), CHECKS))


def timed(name: str, seed: int, is_quick: bool) -> dict[str, Any]:
    """On each device in turn, in a new process with empty caches."""
    arguments = [name, "--seed", str(seed), *["--quick"] * is_quick]
    run = partial(common.in_new_process, "experiments.gpu.jobs", arguments, cache="0")
    on_device = run()
    on_cpu = on_device if jax.default_backend() == "cpu" else run(JAX_PLATFORMS="cpu")
    print(f"{name}: {on_device['warm s']:.3g} s; on the CPU {on_cpu['warm s']:.3g} s", flush=True)
    row = {"job": name} | on_device | {f"CPU {figure}": value for figure, value in on_cpu.items()}
    return row | {"CPU / device, warm": on_cpu["warm s"] / on_device["warm s"]}


def main(argv: list[str] | None = None) -> None:
    started, args = time.perf_counter(), common.start(common.parser(__doc__), argv)
    if jax.default_backend() == "cpu" and not args.quick:
        sys.exit(
            f"The JAX of {sys.executable} finds no accelerator. Install one that supports yours, "
            "such as jax[cuda12]; or give --quick, for a small run on the CPU."
        )
    print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} CPU cores, jax {jax.__version__}")
    checks = common.table(args, "checks", checked(args.seed))
    common.table(args, "times", [timed(name, args.seed, args.quick) for name in JOBS])
    print(f"\nThis took {time.perf_counter() - started:.0f} s. The tables are in {args.out}.")
    if not checks["passed"].all():
        sys.exit(f"These checks failed: {', '.join(checks['check'][~checks['passed']])}")


if __name__ == "__main__":
    main()

"""A long-lived notebook: the memory and the memory mappings of one process, over 500 problems that
differ in their objectives and their number of variables. It reads Linux's /proc."""

import os
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import smgjax
from experiments import common

PROBLEMS, MOST_VARIABLES = 500, 250


def problem(i: int) -> smgjax.Problem:
    n, power = 1 + i % MOST_VARIABLES, 1 + i // MOST_VARIABLES

    def f(x: jax.Array) -> jax.Array:
        return jnp.stack([jnp.mean(x**2), jnp.mean((x - 1) ** 2)]) ** power

    return smgjax.Problem.from_function(f, np.zeros(n), bounds=(-2, 2))


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    rows, converged, started = [], 0, time.perf_counter()
    count = 10 if args.quick else PROBLEMS
    for i in range(1, count + 1):
        front = smgjax.pareto_front(problem(i - 1), jax.random.key(args.seed))
        converged += int(front.status) == smgjax.Status.CONVERGED
        if i % (count // 10) == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            rows.append(
                {
                    "problems": i,
                    "converged": converged,
                    "seconds": time.perf_counter() - started,
                    "resident MB": pages * os.sysconf("SC_PAGE_SIZE") // 2**20,
                    "mappings": Path("/proc/self/maps").read_bytes().count(b"\n"),
                }
            )
    common.table(args, "notebook", rows)


if __name__ == "__main__":
    main()

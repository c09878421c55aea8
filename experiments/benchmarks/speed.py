"""Time to IGD 5e-4 on the 13 test problems: `pareto_front` beside pygmo's and pymoo's NSGA-II."""

import subprocess
import sys
from functools import partial
from statistics import median

import jax
from scipy.stats import gmean

import smgjax
from experiments import cases, common
from experiments.benchmarks import peers

TARGET, SIZE, GENERATIONS = 5e-4, 1500, 300
FIRST_CALL = """
import sys, time, jax, smgjax
jax.config.update("jax_enable_compilation_cache", False)
get = smgjax.problems.get
started = time.perf_counter()
smgjax.pareto_front(get(sys.argv[1]), jax.random.key(0)).f.block_until_ready()
print(time.perf_counter() - started)
"""


def cold_seconds(name: str, repeats: int) -> float:
    """The first call in a new process: tracing, compiling and running, but not importing."""
    command = [sys.executable, "-c", FIRST_CALL, name]
    return median(float(subprocess.check_output(command)) for _ in range(repeats))


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    rows = []
    for name, problem, truth in cases.synthetic(names=["MOP1"] if args.quick else None):
        solve = partial(smgjax.pareto_front, problem, jax.random.key(args.seed))
        solve()
        front, warm = common.timed(solve, 7)
        row = {"problem": name, "IGD": smgjax.metrics.igd(front, truth), "warm s": warm}
        row["cold s"], fastest = cold_seconds(name, 1 if args.quick else 3), float("inf")
        for peer, run in (("pygmo", peers.pygmo_nsga2), ("pymoo", peers.pymoo_nsga2)):
            # A peer that misses the target counts with the time that it spent.
            seconds, _, reached = peers.race(
                run(name, SIZE, args.seed), truth, TARGET, GENERATIONS, give_up=2 * fastest
            )
            row |= {f"{peer} s": seconds, f"{peer} reached": reached}
            fastest = min(fastest, seconds)
        rows.append(row | {"warm ratio": fastest / warm, "cold ratio": fastest / row["cold s"]})
    frame = common.table(args, "speed", rows)
    common.table(args, "geometric_means", [frame.select_dtypes("float").apply(gmean)])


if __name__ == "__main__":
    main()

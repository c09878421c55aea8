"""Time to IGD 5e-4 on the 13 test problems: `pareto_front` beside pygmo's and pymoo's NSGA-II."""

from functools import partial

import jax
import pandas as pd
from scipy.stats import gmean

import smgjax
from experiments import cases, common
from experiments.benchmarks import peers

TARGET, SIZE, GENERATIONS = 5e-4, 1500, 300
REPEATS = 15
CALLS = ("first", "cached", "edit", "plain", "jit")


def first_calls(name: str, processes: int) -> dict[str, float]:
    """Medians over new processes. They count building, tracing and compiling, but not importing."""
    measure = partial(common.with_empty_and_filled_cache, "experiments.benchmarks.first_calls")
    return pd.DataFrame(measure([name]) for _ in range(processes)).median().to_dict()


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--processes", type=int, default=1, help="for each problem's first calls")
    args = common.start(parser, argv)
    rows, key, jitted = [], jax.random.key(args.seed), jax.jit(smgjax.pareto_front)
    for name, problem, truth in cases.synthetic(names=["MOP1"] if args.quick else None):
        row = {"problem": name, **first_calls(name, args.processes)}
        for call, solver in (("plain", smgjax.pareto_front), ("jit", jitted)):
            solve = partial(solver, problem, key)
            row[f"{call} warm-up s"] = common.timed(solve)[1]
            front, row[f"{call} s"] = common.timed(solve, REPEATS)
            row[f"{call} IGD"] = smgjax.metrics.igd(front, truth)
        fastest = float("inf")
        for peer, run in (("pygmo", peers.pygmo_nsga2), ("pymoo", peers.pymoo_nsga2)):
            # A peer that misses the target counts with the time that it spent.
            seconds, _, reached = peers.race(
                run(name, SIZE, args.seed), truth, TARGET, GENERATIONS, give_up=2 * fastest
            )
            row |= {f"{peer} s": seconds, f"{peer} reached": reached}
            fastest = min(fastest, seconds)
        row |= {f"peer / {call}": fastest / row[f"{call} s"] for call in CALLS}
        rows.append(row | {"first / edit": row["first s"] / row["edit s"]})
    frame = common.table(args, "speed", rows)
    common.table(args, "geometric_means", [frame.select_dtypes("float").apply(gmean)])


if __name__ == "__main__":
    main()

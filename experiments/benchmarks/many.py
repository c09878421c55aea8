"""Three and five objectives: hypervolume and time beside pymoo's NSGA-III after 200 generations."""

import math
from functools import partial
from itertools import islice

import jax
import numpy as np

import smgjax
from experiments import common
from experiments.benchmarks import peers

PARTITIONS = {3: 12, 5: 6}  # the usual reference directions: 91 and 210 points


def compare(name: str, m: int, seed: int, generations: int) -> dict[str, float]:
    truth = smgjax.problems.true_front(name, objectives=m)

    def volume(f: np.ndarray) -> float:
        scaled = (np.asarray(f) - truth.min(axis=0)) / np.ptp(truth, axis=0)
        return smgjax.metrics.hypervolume(scaled, np.full(m, 1.1))

    points = math.comb(PARTITIONS[m] + m - 1, m - 1)
    problem = smgjax.problems.get(name, objectives=m)
    solve = partial(smgjax.pareto_front, problem, jax.random.key(seed), points)
    _, cold = common.timed(solve)
    front, warm = common.timed(solve, 3)
    run = peers.pymoo_nsga3(name, m, PARTITIONS[m], seed)
    theirs, seconds = common.timed(lambda: next(islice(run, generations - 1, None)))
    ours = {
        "points": points,
        "first call s": cold,
        "warm s": warm,
        "volume": volume(front.trim().f),
    }
    return ours | {"NSGA-III s": seconds, "NSGA-III volume": volume(theirs)}


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    rows = []
    for name, m in [("DTLZ2", 3), ("DTLZ7", 3), ("DTLZ2", 5), ("DTLZ7", 5)][
        : 1 if args.quick else 4
    ]:
        seeds = range(args.seed, args.seed + (1 if args.quick else 5))
        runs = [compare(name, m, seed, 10 if args.quick else 200) for seed in seeds]
        row = {column: np.median([run[column] for run in runs]) for column in runs[0]}
        row |= {"first call s": runs[0]["first call s"], "ratio": row["NSGA-III s"] / row["warm s"]}
        wins = sum(run["volume"] >= run["NSGA-III volume"] for run in runs)
        rows.append({"problem": name, "objectives": m} | row | {"seeds ahead": wins})
    common.table(args, "many_objectives", rows)


if __name__ == "__main__":
    main()

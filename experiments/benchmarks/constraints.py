"""Fronts under constraints: their accuracy, and their time beside NSGA-II and a sweep by SLSQP."""

from collections import Counter
from typing import Any

import numpy as np

from experiments import common, constrained
from experiments.benchmarks import rivals
from experiments.families import mw
from experiments.formulas import Case

SEEDS, MW_SEEDS = 10, 3  # each MW seed also costs a run of NSGA-II
CAP = 10.0  # seconds for each rival on each problem: enough for the faster to finish on most


def end_error(f: np.ndarray, truth: np.ndarray) -> float:
    """How far the worse end is from the true one, in either objective, as a share of its range."""
    if not len(f):
        return np.inf
    return np.max(np.abs(f[f.argmin(axis=0)] - truth[truth.argmin(axis=0)]) / np.ptp(truth, axis=0))


def _statuses(runs: list[rivals.Run]) -> str:
    return ", ".join(f"{n} {status}" for status, n in Counter(r.status for r in runs).items())


def _bound(value: float, reached: bool) -> str:
    return f"{'' if reached else 'more than '}{value:.3g}"


def _measured(case: Case, seeds: range, cap: float) -> tuple[dict[str, Any], dict[str, Any]]:
    """A row on accuracy, and a row on the time to the median IGD."""
    truth, (runs, compiling) = case.front(), rivals.ours(case, seeds)
    scores = [rivals.igd(run.f, truth) for run in runs]
    target, seconds = np.median(scores), np.median([run.seconds for run in runs])
    accuracy = {
        "median IGD": target,
        "worst IGD": max(scores),
        "worst end": max(end_error(run.f, truth) for run in runs),
        "statuses": _statuses(runs),
    }
    jitted = rivals.under_jit(case, seeds)
    speed = {"IGD": target, "compile s": compiling, "warm s": seconds, "jit s": jitted}
    if np.isfinite(target):
        races = {
            "NSGA-II": rivals.nsga2_race(case, truth, target, cap, seeds[0]),
            "SLSQP": rivals.slsqp_race(case, truth, target, cap),
        }
        for name, race in races.items():
            speed |= {f"{name} s": _bound(race.seconds, race.reached), f"{name} IGD": race.igd}
        faster = min(races.values())
        speed["speed-up"] = _bound(faster.seconds / seconds, faster.reached)
        speed["under jit"] = _bound(faster.seconds / jitted, faster.reached)
    return accuracy, speed


def _at_equal_time(case: Case, seeds: range) -> dict[str, Any]:
    truth, (runs, _) = case.front(), rivals.ours(case, seeds)
    volumes = [
        [rivals.hypervolume(f, truth) for f in (run.f, *rivals.nsga2(case, seed, run.seconds))]
        for seed, run in zip(seeds, runs, strict=True)
    ]
    return {
        "warm s": np.median([run.seconds for run in runs]),
        **dict(zip(("HV", "NSGA-II HV", "archive HV"), np.median(volumes, axis=0), strict=True)),
        "median IGD": np.median([rivals.igd(run.f, truth) for run in runs]),
        "statuses": _statuses(runs),
    }


def main(argv: list[str] | None = None) -> None:
    parser, known = common.parser(__doc__), [*constrained.CASES, *mw.CASES]
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(known)}")
    parser.add_argument("--cap", type=float, default=CAP, help="the most seconds for a rival")
    args = common.start(parser, argv)
    if unknown := set(args.names) - set(known):
        parser.error(f"unknown problems: {', '.join(sorted(unknown))}")
    names = args.names or (["BNH", "MW3"] if args.quick else known)
    seeds = range(args.seed, args.seed + (2 if args.quick else SEEDS))
    accuracy, speed, volumes = [], [], []
    for name in names:
        print(name, end=" ", flush=True)
        if name in mw.CASES:
            volumes.append({"problem": name} | _at_equal_time(mw.CASES[name], seeds[:MW_SEEDS]))
        else:
            rows = _measured(constrained.CASES[name], seeds, 1.0 if args.quick else args.cap)
            accuracy.append({"problem": name} | rows[0])
            speed.append({"problem": name} | rows[1])
    if accuracy:
        common.table(args, "accuracy", accuracy)
        common.table(args, "speed", speed)
    if volumes:
        table = common.table(args, "mw", volumes)
        for rival, column in (("population", "NSGA-II HV"), ("archive", "archive HV")):
            wins = ((table["HV"] >= table[column]) & (table["HV"] > 0)).sum()
            print(f"Hypervolume above 0 and at least NSGA-II's {rival}: {wins} of {len(table)}")


if __name__ == "__main__":
    main()

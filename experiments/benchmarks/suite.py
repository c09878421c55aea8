"""`pareto_front` with its defaults on published problems, beside NSGA-II at equal time.

NSGA-II gets the time of each warm run, and on the first seed also that of the first call, with all
its compiling. It is scored on the best of all the points it has seen, not only on its last
population. Hypervolumes are shares of the true front's.
"""

from collections.abc import Iterator
from typing import Any

import jax

from experiments import common, constrained
from experiments.benchmarks import rivals
from experiments.families import dtlz, mw, small, uf, wfg, zdt

_DESIGNS = ("BNH", "SRN", "TNK", "OSY", "two-bar-truss", "welded-beam")
_BOXED = zdt.CASES | dtlz.CASES | uf.CASES | wfg.CASES | small.CASES
CASES = _BOXED | constrained.CASES | mw.CASES
DEFAULT = (*_BOXED, *_DESIGNS)  # the constraints benchmark has the others
# The IGD above which a front is poor, by the number of objectives. A perfect 1,500 points score
# about 0.0003 on a curve and 0.012 on a surface.
POOR = {2: 0.01, 3: 0.03}


def _rows(name: str, seeds: range) -> Iterator[dict[str, Any]]:
    case = CASES[name]
    jax.clear_caches()  # or an earlier problem of this shape would have compiled most of it
    truth, (runs, compiling) = case.front(), rivals.ours(case, seeds)
    for seed, run in zip(seeds, runs, strict=True):
        _, theirs = rivals.nsga2(case, seed, run.seconds)
        score = rivals.igd(run.f, truth)
        row = {
            "problem": name,
            "seed": seed,
            "status": run.status,
            "poor": score > POOR[truth.shape[1]],
            "IGD": score,
            "NSGA-II IGD": rivals.igd(theirs, truth),
            "HV": rivals.hypervolume(run.f, truth),
            "NSGA-II HV": rivals.hypervolume(theirs, truth),
            "warm s": run.seconds,
        }
        if seed == seeds[0]:
            _, theirs = rivals.nsga2(case, seed, run.seconds + compiling)
            row["first call s"] = run.seconds + compiling
            row["first-call NSGA-II IGD"] = rivals.igd(theirs, truth)
            row["first-call NSGA-II HV"] = rivals.hypervolume(theirs, truth)
        yield row


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, default=1, help="runs for each problem")
    args = common.start(parser, argv)
    if unknown := set(args.names) - set(CASES):
        parser.error(f"unknown problems: {', '.join(sorted(unknown))}")
    if args.seeds < 1:
        parser.error("--seeds must be at least 1")
    rows = []
    for name in args.names or (["ZDT1"] if args.quick else DEFAULT):
        print(name, end=" ", flush=True)
        rows += _rows(name, range(args.seed, args.seed + args.seeds))
    table = common.table(args, "suite", rows)
    converged, in_doubt = (table["status"] == status for status in ("CONVERGED", "MAYBE_LOCAL"))
    firsts, others = table[table["seed"] == args.seed], ~converged & ~in_doubt
    kinds = {
        "lower IGD than NSGA-II": table["IGD"] < table["NSGA-II IGD"],
        "higher HV than NSGA-II": table["HV"] > table["NSGA-II HV"],
        "lower IGD, at the first call's time": firsts["IGD"] < firsts["first-call NSGA-II IGD"],
        "higher HV, at the first call's time": firsts["HV"] > firsts["first-call NSGA-II HV"],
        "converged and good": converged & ~table["poor"],
        "converged but poor": converged & table["poor"],
        "maybe local, good": in_doubt & ~table["poor"],
        "maybe local, poor": in_doubt & table["poor"],
        "not converged, good": others & ~table["poor"],
        "not converged, poor": others & table["poor"],
    }
    counts = [{"runs": kind, "count": rows.sum(), "of": len(rows)} for kind, rows in kinds.items()]
    common.table(args, "counts", counts)
    print(f"\nPoor is an IGD above {POOR[2]} with two objectives, or {POOR[3]} with three.")
    print("Converged but poor:", *table["problem"][kinds["converged but poor"]].unique())


if __name__ == "__main__":
    main()

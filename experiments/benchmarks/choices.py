"""Fronts over whole numbers and catalogues, beside pymoo's NSGA-II at equal time and brute force.

NSGA-II gets our warm time for the same seed, and the time of our first call in a new process. It is
scored by the population that it returns, and also by the best of all that it has evaluated, which
may be far more points than a front holds. Each side's points are valued again in float64.
"""

import multiprocessing
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import moocore
import numpy as np

import smgjax
from experiments import common, designs
from experiments.benchmarks import rivals
from experiments.designs import Cantilever, Design

SEEDS = 5
_CORNER = 1.1  # the hypervolume's reference point, where the ideal is 0 and the nadir is 1
_RIVALS = (  # in the order of `nsga2`
    "NSGA-II, warm time",
    "NSGA-II, first call's time",
    "all it evaluated, warm time",
    "all it evaluated, first call's time",
)
_QUICK_SECONDS = 0.5  # the most for a run of NSGA-II under --quick


class Run(NamedTuple):
    x: Any
    seconds: float
    evaluations: int
    status: str = ""


def ours(case: Design | Cantilever, seeds: range) -> tuple[list[Run], float]:
    """Warm runs of `pareto_front` with its defaults, and the seconds of the call before them."""
    problem = case.problem()

    def run(seed: int) -> Run:
        front, seconds = common.timed(lambda: smgjax.pareto_front(problem, jax.random.key(seed)))
        status = smgjax.Status(int(front.status)).name
        return Run(jax.device_get(front.trim().x), seconds, int(front.evaluations), status)

    with warnings.catch_warnings(action="ignore"):  # the tables give each status
        first = run(seeds[0])
        return [run(seed) for seed in seeds], first.seconds


def _in_new_process(case: Design | Cantilever, seeds: range) -> tuple[list[Run], float]:
    """Problems share compiled stages, so only the first in a process pays for all of them."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(ours, case, seeds).result()


def _generations(design: Design, seed: int, mixed: bool) -> Iterator[tuple[float, Any, Any]]:
    """The seconds that each generation of NSGA-II takes, its new points, and its population.

    A choice is an integer position, so that the operators know its order. `mixed` takes pymoo's
    operators for mixed variables, which handle a dict for each point. Otherwise its usual ones work
    on arrays, and the positions are rounded, which is three times as fast.
    """
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core import mixed as operators
    from pymoo.core.problem import Problem
    from pymoo.core.repair import Repair
    from pymoo.core.variable import Integer, Real

    catalogues = {i: np.array(choices, float) for i, choices in design.choices.items()}
    lower, upper = design.bounds
    for i, catalogue in catalogues.items():
        lower[i], upper[i] = 0, len(catalogue) - 1

    def decoded(genes: np.ndarray) -> np.ndarray:
        x = np.array([[g[i] for i in range(len(lower))] for g in genes] if mixed else genes, float)
        for i, catalogue in catalogues.items():
            x[:, i] = catalogue[x[:, i].astype(int)]
        return x

    class Vectorised(Problem):
        def _evaluate(self, genes: np.ndarray, out: dict) -> None:
            out["F"] = design.values(decoded(genes), np)

    class Rounding(Repair):
        def _do(self, problem: Problem, genes: np.ndarray, **_: Any) -> np.ndarray:
            genes[:, list(catalogues)] = genes[:, list(catalogues)].round()
            return genes

    if mixed:
        kinds = {
            i: Integer(bounds=(0, int(high))) if i in catalogues else Real(bounds=(low, high))
            for i, (low, high) in enumerate(zip(lower, upper, strict=True))
        }
        problem = Vectorised(n_obj=len(design.ideal), vars=kinds)
        distinct = {"eliminate_duplicates": operators.MixedVariableDuplicateElimination()}
        sampling, mating = operators.MixedVariableSampling(), operators.MixedVariableMating
        algorithm = NSGA2(rivals.POPULATION, sampling, mating=mating(**distinct), **distinct)
    else:
        problem = Vectorised(len(lower), len(design.ideal), xl=lower, xu=upper)
        algorithm = NSGA2(rivals.POPULATION, repair=Rounding())
    algorithm.setup(problem, termination=("n_gen", 10**6), seed=seed)
    while algorithm.has_next():
        started = time.perf_counter()
        algorithm.next()
        seconds = time.perf_counter() - started
        yield seconds, decoded(algorithm.off.get("X")), decoded(algorithm.pop.get("X"))


def nsga2(design: Design, seed: int, budgets: Sequence[float], mixed: bool = True) -> list[Run]:
    """One run's population at the end of the generation in which each budget ends; and then all
    that it had evaluated by each."""
    spent, seen, populations = [0.0], [], []
    for seconds, x, population in _generations(design, seed, mixed):
        spent.append(spent[-1] + seconds)
        seen.append(x)
        populations.append(population)
        if spent[-1] >= max(budgets):
            break
    ends = np.searchsorted(spent, budgets).clip(1, len(seen))
    everything = [Run(np.concatenate(seen[:n]), spent[n], sum(map(len, seen[:n]))) for n in ends]
    returned = [run._replace(x=populations[n - 1]) for run, n in zip(everything, ends, strict=True)]
    return returned + everything


def _best(f: np.ndarray) -> np.ndarray:
    return moocore.filter_dominated(f) if len(f) else f


def _statuses(runs: list[Run]) -> str:
    return ", ".join(f"{n} {status}" for status, n in Counter(r.status for r in runs).items())


def _times(runs: list[Run], first: float) -> dict[str, Any]:
    warm = np.median([run.seconds for run in runs])
    return {"compile s": first - runs[0].seconds, "warm s": warm, "statuses": _statuses(runs)}


def scores(design: Design, methods: dict[str, list[Run]]) -> list[dict[str, Any]]:
    """A row for each method. IGD+ is against brute force, or else the best of all these runs."""

    def front(run: Run) -> np.ndarray:
        return _best(design.values(design.nearest(run.x[design.allows(run.x)]), np))

    fronts = {method: [front(run) for run in runs] for method, runs in methods.items()}
    found = np.concatenate([f for group in fronts.values() for f in group])
    truth, rows = design.normalised(design.front() if design.front else _best(found)), []
    corner = [_CORNER] * len(design.ideal)
    for method, runs in methods.items():
        group = [design.normalised(f) for f in fronts[method]]
        volumes = [moocore.hypervolume(f, ref=corner) if len(f) else 0.0 for f in group]
        distances = [moocore.igd_plus(f, ref=truth) if len(f) else np.inf for f in group]
        # Volumes agree to more digits than a table prints. Their shortfalls do not.
        shortfalls = moocore.hypervolume(truth, ref=corner) - np.array(volumes)
        rows.append(
            {
                "method": method,
                "s": np.median([run.seconds for run in runs]),
                "evaluations": int(np.median([run.evaluations for run in runs])),
                "points": int(np.median([len(f) for f in group])),
                "not allowed": sum(np.sum(~design.allows(run.x)) for run in runs),
                "median HV": np.median(volumes),
                "worst HV": min(volumes),
                "median HV gap": np.median(shortfalls),
                "worst HV gap": max(shortfalls),
                "median IGD+": np.median(distances),
                "worst IGD+": max(distances),
            }
        )
    return rows


def counts(beam: Cantilever, runs: list[Run]) -> dict[str, Any]:
    """How many of the true designs the runs have found, and how many other points they return."""

    def rows(x: dict[str, np.ndarray]) -> set[tuple[float, ...]]:
        return set(zip(*(x[name].tolist() for name in beam.choices), strict=True))

    truth = rows(beam.truth()[0])
    found = np.array([len(rows(run.x) & truth) for run in runs])
    extra = np.array([len(run.x["height"]) for run in runs]) - found
    return {
        "designs": len(truth),
        "median found": np.median(found),
        "fewest found": found.min(),
        "median extra": np.median(extra),
        "most extra": extra.max(),
    }


def main(argv: list[str] | None = None) -> None:
    parser, known = common.parser(__doc__), [*designs.RE, "beam"]
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(known)}")
    parser.add_argument("--seeds", type=int, help=f"how many, from --seed on; {SEEDS} by default")
    parser.add_argument("--arrays", action="store_true", help="pymoo's usual operators, rounded")
    args = common.start(parser, argv)
    if unknown := set(args.names) - set(known):
        parser.error(f"unknown problems: {', '.join(sorted(unknown))}")
    if args.seeds is not None and args.seeds < 1:
        parser.error("--seeds must be at least 1")
    seeds = range(args.seed, args.seed + (args.seeds or (1 if args.quick else SEEDS)))
    solve, cap = (ours, _QUICK_SECONDS) if args.quick else (_in_new_process, np.inf)
    tables: dict[str, list[dict[str, Any]]] = {"times": [], "scores": [], "beam": []}
    for name in args.names or (["RE25", "beam"] if args.quick else known):
        print(name, end=" ", flush=True)
        if name == "beam":
            beam = Cantilever(step=20 if args.quick else 1)
            runs, first = solve(beam, seeds)
            tables["beam"].append(counts(beam, runs) | _times(runs, first))
            continue
        design = designs.RE[name]
        runs, first = solve(design, seeds)
        rival = [
            nsga2(design, seed, [min(run.seconds, cap), min(first, cap)], not args.arrays)
            for seed, run in zip(seeds, runs, strict=True)
        ]
        methods = {"pareto_front": runs} | {
            method: [each[i] for each in rival] for i, method in enumerate(_RIVALS)
        }
        tables["times"].append({"problem": name} | _times(runs, first))
        tables["scores"] += [{"problem": name} | row for row in scores(design, methods)]
    for name, rows in tables.items():
        if rows:
            common.table(args, name, rows)


if __name__ == "__main__":
    main()

"""What each part of `pareto_front` earns: its success over problems and seeds with that part taken
out. A run succeeds if its IGD is within twice the least that any run has on its problem."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy.stats import gmean

import smgjax
from experiments import cases, common, large, noisy
from experiments.benchmarks import suite
from smgjax import algorithms, archives, proposals
from smgjax._search.growth import Growth, Sizes
from smgjax.stopping import stalled

SEEDS = 12
SETTLED = smgjax.Status.CONVERGED, smgjax.Status.MAYBE_LOCAL  # the stopping rule was met
NEAR_BEST = 2  # times the least IGD
CURVES = ("ZDT3", "ZDT4", "UF1", "UF3", "UF6", "WFG4", "WFG8", "Kursawe", "TKLY1", "OSY")
SURFACES = ("DTLZ1", "DTLZ3", "DTLZ4", "DTLZ7", "UF9", "RE32")


def variants(m: int) -> dict[str, dict[str, Any]]:
    """The options that take out each part."""
    shares = proposals.default(m)
    found: dict[str, dict[str, Any]] = {"nothing": {}}
    for kind in shares:
        found[f"{kind.__name__} proposals"] = {"proposals": shares | {kind: 0}}
    found["local searches"] = {"trials": 0}
    found["curvature (one pair kept)"] = {"pairs": 1}
    found["the last try"] = {"stopping": stalled(last_try=False)}
    found["patience after a new basin"] = {"stopping": stalled(new_basin=0)}
    if m > 2:  # patience at a knee acts on none of these problems: `networks` takes that out
        found["patience on a surface"] = {"stopping": stalled(patience=1)}
        found["slack, and thinning by distance"] = {"archive": archives.nondominated}
    return found | {"the stopping rule (30 rounds)": {"max_rounds": 30, "tol": 0}}


def problems(quick: bool) -> Iterator[cases.Case]:
    yield from cases.synthetic(names=["SP1" if quick else "MOP2"])
    if not quick:
        yield from (cases.far_basin(), cases.ripples(), cases.quadratics(20, 1e4))
        for name in CURVES + SURFACES:
            yield cases.Case(name, suite.CASES[name].problem(), suite.CASES[name].front())


def runs(seed: int, quick: bool) -> Iterator[dict[str, Any]]:
    for name, problem, truth in problems(quick):
        print(name, end=" ", flush=True)
        m = problem.num_objectives
        for part, options in list(variants(m).items())[: 2 if quick else None]:
            for each in range(seed, seed + (2 if quick else SEEDS)):
                front = smgjax.pareto_front(problem, jax.random.key(each), **options)
                igd = smgjax.metrics.igd(front, truth)
                yield {
                    "objectives": m,
                    "taken out": part,
                    "problem": name,
                    "seed": each,
                    "IGD": igd,
                    "rounds": int(front.iterations),
                    "converged but poor": int(front.status) in SETTLED and igd > suite.POOR[m],
                }


def summary(table: pd.DataFrame) -> pd.DataFrame:
    best = table.groupby("problem")["IGD"].transform("min")
    table = table.assign(succeeds=table["IGD"] <= NEAR_BEST * best, excess=table["IGD"] / best)
    columns = {
        "runs": ("seed", "size"),
        "succeed": ("succeeds", "sum"),
        "converged but poor": ("converged but poor", "sum"),
        "IGD over the least": ("excess", gmean),
        "rounds": ("rounds", gmean),
    }
    return table.groupby(["objectives", "taken out"], sort=False).agg(**columns).reset_index()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Uncorrected(Growth):
    """The search ends on its first sample."""

    def after_search(self, last: Sizes, after: Any) -> tuple[Array, Sizes]:
        return after.status, last._replace(due=last.due + 5)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ungrowing(Growth):
    """The samples keep their first sizes, with a correction every ten rounds."""

    def after_correction(self, last: Sizes, found: Any, round: Array) -> tuple[Array, Sizes]:
        status, sizes = super().after_correction(last, found, round)
        kept = sizes._replace(blocks=last.blocks, fresh_blocks=last.fresh_blocks)
        return status, kept._replace(due=round + 10)


def true_values(case: cases.Case | noisy.Noisy, front: smgjax.Front) -> Any:
    return case.expected(np.asarray(front.x, float)) if isinstance(case, noisy.Noisy) else front.f


def sampling(seed: int, quick: bool) -> Iterator[dict[str, Any]]:
    """The true IGD and the warm time, with each part of the search on samples taken out."""
    rows, keys = 20_000 if quick else 100_000, [jax.random.key(seed + i) for i in range(3)]
    data = [large.case(loss, rows, 0.1) for loss in ("logistic", "least squares")[: 2 - quick]]
    for case in data if quick else [*data, noisy.regression(), noisy.portfolio()]:
        whole, short = (algorithms.adaptive(case.problem, max_rounds=n) for n in (1000, 60))
        sampled, growth = whole.method, vars(whole.method.growth)
        exact = replace(sampled.search.settings, tol=sampled.exact_tol)
        methods = {
            "nothing": sampled,
            "sampling": replace(sampled.search, evaluator=sampled.evaluator, settings=exact),
            "corrections": replace(sampled, growth=Uncorrected(**growth)),
        }
        if isinstance(case, noisy.Noisy):
            methods["growth"] = replace(short.method, growth=Ungrowing(**vars(short.method.growth)))
        for part, method in methods.items():
            algorithm = replace(whole, method=method)
            smgjax.run(algorithm, keys[0])
            timed = [common.timed(partial(smgjax.run, algorithm, key)) for key in keys]
            f = [true_values(case, front.trim()) for front, _ in timed]
            yield {
                "problem": case.name,
                "taken out": part,
                "IGD × 1e4": 1e4 * np.mean([smgjax.metrics.igd(each, case.truth) for each in f]),
                "s": np.median([seconds for _, seconds in timed]),
            }


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    with warnings.catch_warnings(action="ignore"):  # many of these runs fall short
        common.table(args, "sampling", list(sampling(args.seed, args.quick)))
        table = pd.DataFrame(runs(args.seed, args.quick))
    table.to_csv(args.out / "runs.csv", index=False)
    common.table(args, "success", summary(table))


if __name__ == "__main__":
    main()

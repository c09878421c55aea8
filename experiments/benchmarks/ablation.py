"""What each part of `pareto_front` buys: IGD and work with that part taken out."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.stats import gmean

import smgjax
from experiments import cases, common, large, noisy
from smgjax._maths import archive
from smgjax._run import driver
from smgjax._search import growing
from smgjax._search.adaptive import Adaptive, configure
from smgjax._search.loop import State
from smgjax._search.proposals import CURVE, Kind
from smgjax._search.schedule import Schedule, Scheduler
from smgjax._search.step_rules import QuasiNewton
from smgjax._search.survey import Survey

SEEDS = 20


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unthinned(Adaptive):
    """A full list keeps every k-th point, wherever they lie."""

    def merge(self, old: archive.Archive, x: Array, f: Array) -> archive.Archive:
        x, f, size = archive.merge(old, x, f, self.capacity + len(x))
        kept = size.clip(max=self.capacity)
        index = np.arange(self.capacity) * (size - 1) // (kept - 1).clip(min=1)
        return archive.take(x, f, index, kept, self.capacity)


def descent(**changes: object) -> Callable[[Adaptive], Adaptive]:
    return lambda method: replace(method, descent=replace(method.descent, **changes))


def without(kind: Kind) -> Callable[[Adaptive], Adaptive]:
    return lambda method: replace(method, mix=tuple(pair for pair in CURVE if pair[0] is not kind))


VARIANTS = {
    "nothing": lambda method: method,
    "scouts": descent(trials=0),
    "curvature (one pair kept)": descent(rule=QuasiNewton(pairs=1)),
    **{f"{kind.__name__} proposals": without(kind) for kind, _ in CURVE},
    "thinning by arc length": lambda method: Unthinned(**vars(method)),
    "stopping rule (30 rounds)": lambda method: replace(method, rounds=30, tol=0.0),
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unsurveyed(Scheduler):
    """The search ends on its first sample."""

    def after_search(self, last: Schedule, after: State) -> tuple[Array, Schedule]:
        return after.status, last._replace(due=last.due + 5)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ungrowing(Scheduler):
    """The samples keep their first sizes, with a survey every ten rounds."""

    def after_survey(self, last: Schedule, result: Survey, round: Array) -> tuple[Array, Schedule]:
        status, schedule = super().after_survey(last, result, round)
        kept = schedule._replace(blocks=last.blocks, fresh_blocks=last.fresh_blocks)
        return status, kept._replace(due=round + 10)


def true_values(case: cases.Case | noisy.Noisy, front: smgjax.Front) -> Any:
    return case.expected(np.asarray(front.x, float)) if isinstance(case, noisy.Noisy) else front.f


def sampling(seed: int, quick: bool) -> Iterator[dict[str, Any]]:
    """The true IGD and the warm time, with each part of the search on samples taken out."""
    rows, keys = 20_000 if quick else 100_000, [jax.random.key(seed + i) for i in range(3)]
    data = [large.case(loss, rows, 0.1) for loss in ("logistic", "least squares")[: 2 - quick]]
    samplers = [noisy.skewed()] if quick else [noisy.regression(), noisy.portfolio()]
    for case in [*data, *samplers]:
        whole = growing.configure(case.problem, capacity=1500, rounds=1000)
        variants = {
            "nothing": whole,
            "sampling": configure(case.problem, capacity=1500, rounds=1000),
            "surveys": replace(whole, scheduler=Unsurveyed(**vars(whole.scheduler))),
        }
        if isinstance(case, noisy.Noisy):
            short = growing.configure(case.problem, capacity=1500, rounds=60)
            variants["growth"] = replace(short, scheduler=Ungrowing(**vars(short.scheduler)))
        for part, method in variants.items():
            solve = partial(
                driver.solve, method, case.problem, starts=None, options={}, host=driver.Host()
            )
            with warnings.catch_warnings(action="ignore"):
                solve(keys[0])
                runs = [common.timed(partial(solve, key)) for key in keys]
            f = [true_values(case, front.trim()) for front, _ in runs]
            yield {
                "problem": case.name,
                "taken out": part,
                "IGD × 1e4": 1e4 * np.mean([smgjax.metrics.igd(each, case.truth) for each in f]),
                "s": np.median([seconds for _, seconds in runs]),
            }


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    variants, problems = dict(list(VARIANTS.items())[:2]), list(cases.synthetic(names=["SP1"]))
    if not args.quick:
        variants = VARIANTS
        problems = [*cases.synthetic(names=["ZDT3", "MOP2"]), cases.quadratics(20, 1e5)]
        problems += [*cases.logistic(["german.numer"]), next(cases.others()), cases.far_basin()]
    rows = []
    for part, change in variants.items():
        row, rounds = {"taken out": part}, []
        for name, problem, truth in problems:
            method = change(configure(problem, capacity=1500, rounds=1000))
            keys = [jax.random.key(args.seed + i) for i in range(SEEDS)]
            fronts = [driver.solve(method, problem, key, None, {}, driver.Host()) for key in keys]
            row[name] = 1e4 * np.mean([smgjax.metrics.igd(front, truth) for front in fronts])
            rounds.append(np.mean([front.iterations for front in fronts]))
        rows.append(row | {"rounds": gmean(rounds)})
    common.table(args, "ablation_igd_times_1e4", rows)
    common.table(args, "sampling", list(sampling(args.seed, args.quick)))


if __name__ == "__main__":
    main()

"""What each part of `pareto_front` buys: IGD and work with that part taken out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import numpy as np
from jax import Array
from scipy.stats import gmean

import smgjax
from experiments import cases, common
from smgjax._maths import archive
from smgjax._run import driver
from smgjax._search.adaptive import Adaptive, configure
from smgjax._search.proposals import CURVE, Kind
from smgjax._search.step_rules import QuasiNewton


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
    "SVRG steps": descent(steps=1),
    **{f"{kind.__name__} proposals": without(kind) for kind, _ in CURVE},
    "thinning by arc length": lambda method: Unthinned(**vars(method)),
    "stopping rule (30 rounds)": lambda method: replace(method, rounds=30, tol=0.0),
}


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    variants, problems = dict(list(VARIANTS.items())[:2]), list(cases.synthetic(names=["SP1"]))
    if not args.quick:
        variants = VARIANTS
        problems = [*cases.synthetic(names=["ZDT3", "MOP2", "DEB41"]), cases.quadratics()]
        problems += [*cases.logistic(["german.numer"]), *list(cases.others())[:3:2]]
    rows = []
    for part, change in variants.items():
        row, rounds = {"taken out": part}, []
        for name, problem, truth in problems:
            method = change(configure(problem, capacity=1500, rounds=1000))
            keys = [jax.random.key(args.seed + i) for i in range(5)]
            fronts = [driver.solve(method, problem, key, None, {}, driver.Host()) for key in keys]
            row[name] = 1e4 * np.mean([smgjax.metrics.igd(front, truth) for front in fronts])
            rounds.append(np.mean([front.iterations for front in fronts]))
        rows.append(row | {"rounds": gmean(rounds)})
    common.table(args, "ablation_igd_times_1e4", rows)


if __name__ == "__main__":
    main()

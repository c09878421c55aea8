"""The IGD of `pareto_front` with its defaults, over ten seeds."""

import itertools

import jax
import numpy as np

import smgjax
from experiments import cases, common


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    noisy = list(cases.synthetic(names=["SP1"] if args.quick else None))
    families = {"noisy": noisy}
    if not args.quick:
        data = list(cases.logistic(common.DATA_SETS))
        families |= {
            "exact": cases.synthetic(noise=False),
            "data": data,
            "rescaled": map(cases.rescaled, noisy + data),
            "other": itertools.chain([cases.quadratics(), cases.sampler()], cases.others()),
        }
    rows = []
    for family, members in families.items():
        for name, problem, truth in members:
            keys = [jax.random.key(args.seed + i) for i in range(10)]
            fronts = [smgjax.pareto_front(problem, key) for key in keys]
            igd = [smgjax.metrics.igd(front, truth) for front in fronts]
            rows.append(
                {
                    "family": family,
                    "problem": name,
                    "median IGD": np.median(igd),
                    "worst IGD": max(igd),
                    "rounds": np.median([front.iterations for front in fronts]),
                    "converged": sum(int(f.status) == smgjax.Status.CONVERGED for f in fronts),
                }
            )
    common.table(args, "accuracy", rows)


if __name__ == "__main__":
    main()

"""`pareto_front` on the data sets, beside 1,500 warm-started weighted fits by scikit-learn."""

from functools import partial

import jax
import numpy as np
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import smgjax
from experiments import cases, common
from smgjax.fair._objectives import DEFAULT_L2


@threadpool_limits.wrap(1)  # on data this small, threads only slow scikit-learn down
def weighted_fits(data: smgjax.fair.Dataset, count: int) -> dict[str, np.ndarray]:
    model = LogisticRegression(warm_start=True, max_iter=1000)
    sizes, fits = DEFAULT_L2 * np.bincount(data.groups), []
    for weight in np.linspace(0, 1, count):
        model.fit(data.X, data.y, sample_weight=([weight, 1 - weight] / sizes)[data.groups])
        fits.append(np.r_[model.coef_[0], model.intercept_])
    return {"w": np.array(fits)[:, :-1], "b": np.array(fits)[:, -1]}


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    rows = []
    for name, problem, truth in cases.logistic(["diabetes"] if args.quick else common.DATA_SETS):
        solve = partial(smgjax.pareto_front, problem, jax.random.key(args.seed))
        _, cold = common.timed(solve)
        front, warm = common.timed(solve, 5)
        fit = partial(weighted_fits, smgjax.fair.load(name), 50 if args.quick else 1500)
        fits, seconds = common.timed(fit)
        rows.append(
            {
                "data": name,
                "cold s": cold,
                "warm s": warm,
                "IGD": smgjax.metrics.igd(front, truth),
                "scikit-learn s": seconds,
                "scikit-learn IGD": smgjax.metrics.igd(jax.vmap(problem.value)(fits), truth),
                "ratio": seconds / warm,
            }
        )
    common.table(args, "logistic", rows)


if __name__ == "__main__":
    main()

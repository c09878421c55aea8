"""Time the compiled PF-SMG against its point-by-point NumPy transcription."""

from functools import partial
from itertools import product

import jax
import numpy as np

import smgjax
from experiments import common, oracle
from experiments.paper.forms import THINNED

THINNED_ITERATIONS = 400  # enough to fill the lists; all 1,000 would take NumPy ten minutes


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    rows = []
    names = ("diabetes",) if args.quick else common.DATA_SETS
    for is_thinned, name in product((False, True), names):
        most = 20 if args.quick else THINNED_ITERATIONS if is_thinned else 1000
        data = smgjax.fair.load(name)
        problem = smgjax.fair.group_logistic(data.X, data.y, data.groups)
        options = {"step_size": data.step_size, "max_iterations": most}
        options |= THINNED if is_thinned else {}
        solve = partial(smgjax.pf_smg, problem, jax.random.key(args.seed), **options)
        _, cold = common.timed(solve)
        front, warm = common.timed(solve, 5)
        groups = [(data.X[data.groups == g], data.y[data.groups == g]) for g in (0, 1)]
        box = (-np.ones(problem.num_variables), np.ones(problem.num_variables))
        rng = np.random.default_rng(args.seed)
        plain = partial(oracle.pf_smg, *oracle.logistic(groups), box, data.step_size, rng)
        (_, iterations, gradients), seconds = common.timed(partial(plain, most, is_thinned))
        rows.append(
            {
                "data": name,
                "thinned": is_thinned,
                "compile s": cold - warm,
                "warm s": warm,
                "iterations": int(front.iterations),
                "NumPy s": seconds,
                "NumPy iterations": iterations,
                "ratio": seconds / warm,
                # The two runs draw different numbers, so they do different amounts of work.
                "ratio per step": (seconds / gradients) / (warm / int(front.gradients)),
            }
        )
    common.table(args, "published", rows)


if __name__ == "__main__":
    main()

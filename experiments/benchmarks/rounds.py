"""A round of `pareto_front` on a sampler, as the variables grow; and the front that it ends with.

The sampler is a linear regression with two targets, so each draw has the curvature in one direction
alone. Its expected losses are |x − a|² + 0.09, for two points a.
"""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import smgjax
from experiments import common


def draw(targets: Array, x: Array, key: Array) -> Array:
    inputs, noise = jnp.split(jax.random.normal(key, (len(x) + 2,)), [len(x)])
    return ((x - targets) @ inputs + 0.3 * noise) ** 2


def measure(n: int, key: Array, to_the_end: bool) -> dict[str, Any]:
    targets = np.random.default_rng(0).normal(0, n**-0.5, (2, n)).astype(np.float32)
    problem = smgjax.Problem.from_sampler(partial(draw, targets), jnp.zeros(n))
    algorithm = smgjax.algorithms.adaptive(problem)
    state = algorithm.step(algorithm.step(algorithm.init(key))[0])[0]
    row = {"variables": n, "round s": common.timed(lambda: algorithm.step(state), 3)[1]}
    if not to_the_end:
        return row
    front, seconds = common.timed(lambda: smgjax.run(algorithm, key).trim())
    t, excess = np.linspace(0, 1, 2000), np.sum((np.asarray(front.x)[:, None] - targets) ** 2, 2)
    truth = np.sum(np.diff(targets, axis=0) ** 2) * np.c_[t, 1 - t] ** 2
    status = smgjax.Status(int(front.status)).name
    return row | {"run s": seconds, "true IGD": smgjax.metrics.igd(excess, truth), "status": status}


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 300, 1000])
    parser.add_argument("--finish", type=int, default=300, help="the largest to run to its end")
    args = common.start(parser, argv)
    warnings.simplefilter("ignore", RuntimeWarning)  # the status is in the table
    sizes, key = [10] if args.quick else args.sizes, jax.random.key(args.seed)
    common.table(args, "rounds", [measure(n, key, n <= args.finish) for n in sizes])


if __name__ == "__main__":
    main()

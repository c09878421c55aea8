"""Fronts of two-task networks: `pareto_front` with its defaults, beside a vmapped sweep of weighted
Adam runs that is given the same time.

The sweep has as many networks as the front, at evenly spaced weights, and a cosine schedule. It is
run at three learning rates, and the best of them counts, at no charge for the other two.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import optax
from jax import Array

import smgjax
from experiments import common
from experiments.benchmarks import digits
from smgjax._maths import normalisation

CAPACITY = 48
RATES = (5e-3, 2e-2, 5e-2)
TRIAL_STEPS = 200


class Task(NamedTuple):
    name: str
    problem: smgjax.Problem
    losses: Callable[[Any, Array], Array]  # of a network, on the batch that a key draws
    learnt: float  # both tasks are learnt where both losses are below this


def regression(key: Array) -> Task:
    """A 6-8-8-2 perceptron fits two smooth functions on 256 rows, all at once."""
    X = np.random.default_rng(0).normal(size=(256, 6)).astype(np.float32)
    first = np.sin(X[:, 0] + X[:, 1]) + X[:, 2] * X[:, 3] / 2
    Y = np.c_[first, np.tanh(X[:, 0] - X[:, 4]) + np.cos(X[:, 5] + X[:, 2])]
    shapes = zip(jax.random.split(key, 3), (6, 8, 8), (8, 8, 2), strict=True)
    start = [(jax.random.normal(k, (a, b)) / a**0.5, jnp.zeros(b)) for k, a, b in shapes]

    def losses(net: Any, key: Any = None) -> Array:
        hidden = X
        for w, b in net[:-1]:
            hidden = jnp.tanh(hidden @ w + b)
        return jnp.mean((hidden @ net[-1][0] + net[-1][1] - Y) ** 2, axis=0)

    return Task("regression", smgjax.Problem.from_function(losses, start), losses, 0.02)


def overlaid_digits(key: Array) -> Task:
    rows = jax.tree.map(jnp.asarray, digits.pairs(0, 2000)[0])

    def losses(net: Any, key: Array) -> Array:
        chosen = jax.random.randint(key, (digits.BATCH,), 0, len(rows[0]))
        return digits.losses(net, jax.tree.map(lambda a: a[chosen], rows))

    problem = smgjax.Problem.from_dataset(digits.losses, rows, digits.network(key))
    return Task("digits", problem, losses, 1.0)


def sweep(task: Task, key: Array, rate: float, steps: int) -> Array:
    """The losses of one trained network for each weight. All see the same batches."""
    adam, start = optax.scale_by_adam(), task.problem.x0

    def train(weight: Array) -> Array:
        def step(k: Array, carry: Any) -> Any:
            net, state = carry
            batch = jax.random.fold_in(key, k)
            slope = jax.grad(lambda net: task.losses(net, batch) @ jnp.stack([weight, 1 - weight]))
            direction, state = adam.update(slope(net), state)
            size = rate * (1 + jnp.cos(jnp.pi * k / steps)) / 2
            return jax.tree.map(lambda a, d: a - size * d, net, direction), state

        return task.problem.value(jax.lax.fori_loop(0, steps, step, (start, adam.init(start)))[0])

    return jax.vmap(train)((jnp.arange(CAPACITY) + 0.5) / CAPACITY)


def scores(f: Any, learnt: float) -> tuple[float, float]:
    """The least mean loss, and the share of the region of learnt tasks that is dominated."""
    f = np.asarray(f, float)
    return np.nanmin(f.mean(axis=1)), moocore.hypervolume(
        np.nan_to_num(f, nan=learnt) / learnt, ref=[1, 1]
    )


def compare(task: Task, key: Array, **options: Any) -> dict[str, Any]:
    solve = partial(smgjax.pareto_front, task.problem, key, CAPACITY)
    solve(max_rounds=2)
    front, seconds = common.timed(partial(solve, **options))
    run = jax.jit(partial(sweep, task, key))
    # The quickest of several trials sets the steps, so that timing noise favours the sweep.
    quickest = min(common.timed(partial(run, RATES[0], TRIAL_STEPS))[1] for _ in range(5))
    steps = int(TRIAL_STEPS * seconds / quickest)
    sweeps = [common.timed(partial(run, rate, steps)) for rate in RATES]
    theirs = np.array([scores(f, task.learnt) for f, _ in sweeps])
    least, volume = scores(front.trim().f, task.learnt)
    return {
        "task": task.name,
        "status": smgjax.Status(int(front.status)).name,
        "rounds": int(front.iterations),
        "s": seconds,
        "least mean loss": least,
        "hypervolume": volume,
        "Adam steps": steps,
        "Adam s": np.median([each for _, each in sweeps]),
        "Adam least mean loss": theirs[:, 0].min(),
        "Adam hypervolume": theirs[:, 1].max(),
    }


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    keys = [jax.random.key(args.seed + i) for i in range(1 if args.quick else 3)]
    makers = [regression] if args.quick else [regression, overlaid_digits]
    options = {"max_rounds": 10} if args.quick else {}
    rows = [compare(make(key), key, **options) for make in makers for key in keys]
    common.table(args, "networks", rows)
    impatient = {"stopping": smgjax.stopping.stalled(knee=0), **options}
    rows = [compare(regression(key), key, **impatient) for key in keys]
    common.table(args, "without_patience_at_a_knee", rows)
    with mock.patch.object(normalisation, "KNEE_POINTS", 0):
        jax.clear_caches()
        rows = [compare(regression(key), key, **options) for key in keys]
    jax.clear_caches()
    common.table(args, "without_the_magnified_knee", rows)


if __name__ == "__main__":
    main()

"""The jobs that are timed. `python -m experiments.gpu.jobs NAME` prints one's figures as JSON.

A job makes its own data, and returns the call to time and a way to score its result. The score
shows that two devices have done the same work.
"""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import smgjax
from experiments import common, large, sets
from smgjax import Front, ParetoSet, Problem

Job = tuple[Callable[[], Any], Callable[[Any], float]]
RULES = "min_norm", "smoothed", "tracked", "double_sampling"
WARM_SECONDS, MOST_WARM_CALLS = 2.0, 5  # warm calls are repeated until they reach either


def _least_sum(front: Front) -> float:
    """Of the objectives; for several fronts, the median."""
    return np.median(np.where(front.mask, front.f.sum(axis=-1), np.inf).min(axis=-1))


def bias_study(key: Array, is_quick: bool) -> Job:
    """9 batch sizes, 4 rules and 256 seeds of `smg`, on logistic losses of 24 features. Each of the
    9,216 runs takes 1,000 steps, and its bias is measured six times, on 500 draws."""
    problem = large.problem("logistic", 2000, 0.3, n=24)
    rules = {name: getattr(smgjax.weighting, name)() for name in RULES[: 1 if is_quick else None]}
    vary = {"weighting": rules, "batch_size": [2**i for i in range(2 if is_quick else 9)]}
    options = {"seeds": 2 if is_quick else 256, "steps": 1000, "every": 200, "draws": 500}
    study = partial(smgjax.study, smgjax.algorithms.smg, problem, key, vary=vary, measure="bias")

    def bias_of_single_rows(table: pd.DataFrame) -> float:
        return table.query("weighting == 'min_norm' and batch_size == 1")["bias"].mean()

    return partial(study, **options), bias_of_single_rows


def pf_smg_under_vmap(key: Array, is_quick: bool) -> Job:
    """32 fronts of those losses."""
    solve = partial(smgjax.pf_smg, max_points=100 if is_quick else 1500)
    fronts = jax.jit(jax.vmap(solve, (None, 0)))
    keys = jax.random.split(key, 2 if is_quick else 32)
    return partial(fronts, large.problem("logistic", 2000, 0.3, n=24), keys), _least_sum


def pareto_front_on_a_million_rows(key: Array, is_quick: bool) -> Job:
    """Logistic losses of 40 features."""
    problem = large.problem("logistic", 50_000 if is_quick else 1_000_000, 0.3)
    return partial(smgjax.pareto_front, problem, key), _least_sum


def pareto_front_on_zdt1(key: Array, is_quick: bool) -> Job:
    """A small problem, which has little for an accelerator to do."""
    return partial(smgjax.pareto_front, smgjax.problems.get("ZDT1"), key), _least_sum


def pareto_set(key: Array, is_quick: bool) -> Job:
    """1,000 steps for a perceptron of 560,000 weights, whose one output has two targets."""
    rng, width = np.random.default_rng(0), 8 if is_quick else 512
    inputs = rng.standard_normal((20_000, 64), np.float32)
    targets = np.tanh(inputs @ rng.standard_normal((64, 2), np.float32) / 8)

    def losses(layers: Any, batch: tuple[Array, Array]) -> Array:
        return jnp.mean((sets.forward(layers, batch[0]) - batch[1]) ** 2, axis=0)

    def least_sum(learned: ParetoSet) -> float:
        return _least_sum(learned.front(problem, points=5))

    network = sets.dense_layers(rng, 64, width, width, width, 1)
    problem = Problem.from_dataset(losses, (inputs, targets), network)
    return partial(smgjax.pareto_set, problem, key, 1000), least_sum


_ALL = bias_study, pf_smg_under_vmap, pareto_front_on_a_million_rows, pareto_set
JOBS = {job.__name__: job for job in (*_ALL, pareto_front_on_zdt1)}


def measured(name: str, seed: int, is_quick: bool) -> dict[str, float]:
    call, score = JOBS[name](jax.random.key(seed), is_quick)
    (result, first), warm = common.timed(call), list[float]()
    while sum(warm) < WARM_SECONDS and len(warm) < (1 if is_quick else MOST_WARM_CALLS):
        warm.append(common.timed(call)[1])
    return {"first s": first, "warm s": float(np.median(warm)), "score": float(score(result))}


if __name__ == "__main__":
    parser = common.parser(__doc__)
    parser.add_argument("name", choices=JOBS)
    args = parser.parse_args()
    print(json.dumps(measured(args.name, args.seed, args.quick)))

"""Samplers with closed-form expectations: the IGD of the true values, the coverage of the standard
errors, also for rare events and heavy tails, and true IGD against draws beside `pf_smg` and a
vmapped sweep of weighted SGD.

A draw is one call of f(x, key), with or without its gradient, even if points share the key. The
sweep averages its iterates, is told each objective's range, and is run at several rates and
widths, of which the best counts at no charge for the others.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import smgjax
from experiments import common, figures, lowered, noisy
from smgjax._problem import many, slopes
from smgjax._problem.evaluator import Evaluator

RATES, WIDTHS = (0.003, 0.03, 0.3), (100, 1500)
SGD_STEPS, SGD_BATCH = 500, 16  # at most, and at least: a larger budget takes larger batches
REVALUATIONS = 200
ROUNDS = (4, 6, 10, 15, 1000)  # budgets of pareto_front; the last is the default
ITERATIONS = (4, 16, 64, 1000)  # and of pf_smg
CALLS_PER_PROBE = 5 * slopes.STATIONS  # in the check of the gradients, for each draw of a station
TAIL_CAPACITY, TAIL_KEYS = 40, 100
FEW_KEYS = 4  # for tails so long that most runs spend the whole budget


def true_igd(case: noisy.Noisy, x: Any) -> float:
    f = case.expected(np.asarray(x, float))
    return smgjax.metrics.igd(f, case.truth) if np.isfinite(f).all() else np.inf


def coverage(case: noisy.Noisy, front: smgjax.Front, objectives: Any = slice(None)) -> float:
    """The share of these objectives' values that lie within two standard errors of the truth."""
    truth = case.expected(np.asarray(front.x, float))
    rounding = np.finfo(front.f.dtype).eps * np.abs(truth)
    return np.mean((np.abs(truth - front.f) <= 2 * front.error + rounding)[:, objectives])


def accuracy(case: noisy.Noisy, seeds: range, revaluations: int) -> dict[str, Any]:
    solve = partial(smgjax.pareto_front, case.problem)
    cold = common.timed(partial(solve, jax.random.key(seeds[0])))[1]
    runs = [common.timed(partial(solve, jax.random.key(seed))) for seed in seeds]
    fronts = [front.trim() for front, _ in runs]
    scores = [true_igd(case, front.x) for front in fronts]
    few = smgjax.Front(fronts[0].x[::30], fronts[0].f[::30], fronts[0].mask[::30])
    again = [few.evaluate(case.problem, jax.random.key(i)) for i in range(revaluations)]
    return {
        "problem": case.name,
        "median IGD": np.median(scores),
        "worst IGD": max(scores),
        "converged": sum(int(front.status) == smgjax.Status.CONVERGED for front in fronts),
        "cold s": cold,
        "worst warm s": max(seconds for _, seconds in runs),
        "coverage": np.mean([coverage(case, front) for front in fronts]),
        "coverage, revalued": np.mean([coverage(case, front) for front in again]),
    }


def tails(case: noisy.Noisy, seeds: range) -> dict[str, Any]:
    """Only the second objective is noisy, so only its values count."""
    solve = partial(smgjax.pareto_front, case.problem, capacity=TAIL_CAPACITY)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The budget ended")
        fronts = [solve(jax.random.key(seed)).trim() for seed in seeds]
    converged = [front for front in fronts if int(front.status) == smgjax.Status.CONVERGED]
    errors = [float(front.error[:, 1].mean() / np.ptp(front.f[:, 1])) for front in converged]
    few = smgjax.Front(*(a[::13] for a in (fronts[0].x, fronts[0].f, fronts[0].mask)))
    again = [few.evaluate(case.problem, jax.random.key(i)) for i in range(TAIL_KEYS)]
    return {
        "problem": case.name,
        "runs": len(fronts),
        "converged": len(converged),
        "their worst IGD": max((true_igd(case, front.x) for front in converged), default=np.nan),
        "their worst error": max(errors, default=np.nan),
        "coverage": np.mean([coverage(case, front, 1) for front in fronts]),
        "coverage, revalued": np.mean([coverage(case, front, 1) for front in again]),
    }


def counted(case: noisy.Noisy, key: Array, rounds: int) -> tuple[int, float]:
    """The draws that a run takes, those for its final values included, and its true IGD."""
    draws = []

    def count(stage: Any, evaluator: Any, *args: Any) -> None:
        sample, x = evaluator.sample, args[0].x if stage is many.tell else args[1][0]
        calls = CALLS_PER_PROBE if stage is many.each and len(args[1]) == 2 else 1
        draws.append(calls * len(x) * int(sample.blocks) * sample.block_size)

    with lowered.evaluations(count), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The budget ended")
        front = smgjax.pareto_front(case.problem, key, max_rounds=rounds)
    return sum(draws), true_igd(case, front.trim().x)


def published(case: noisy.Noisy, key: Array, iterations: int) -> tuple[int, float]:
    front = smgjax.pf_smg(case.problem, key, max_iterations=iterations)
    draws = int(front.evaluations) * len(case.problem.source.sample) + int(front.gradients)
    return draws, true_igd(case, front.trim().x)


@partial(jax.jit, static_argnames="width")
def sweep(
    evaluator: Evaluator, ranges: Array, key: Array, rate: float, batches: int, width: int
) -> Array:
    """Projected SGD with steps of rate / √k, and the mean of the last half of the iterates. Each
    chain takes so many `batches`, spread over its steps."""
    space, share = evaluator.space, jnp.linspace(0, 1, width)
    weights = jnp.stack([share, 1 - share], axis=1) / ranges
    per_step = -(-batches // SGD_STEPS)
    steps = batches // per_step

    def weighted(x: Array, batch: Array) -> Array:
        keys = jax.random.key_data(jax.random.split(jax.random.fold_in(key, batch), SGD_BATCH))
        return jnp.sum(weights * jax.vmap(evaluator.source.value, (0, None))(x, keys))

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, mean = carry
        total = jax.lax.fori_loop(
            k * per_step, (k + 1) * per_step, lambda i, g: g + jax.grad(weighted)(x, i), 0 * x
        )
        x = jax.vmap(space.project)(x - rate * space.scale**2 * total / per_step / jnp.sqrt(k + 1))
        return x, mean + (x - mean) / jnp.maximum(k + 1 - steps // 2, 1)

    start = jnp.broadcast_to(space.x0, (width, space.n))
    return jax.lax.fori_loop(0, steps, step, (start, start))[1]


def best_sweep(case: noisy.Noisy, key: Array, draws: int) -> tuple[int, float]:
    run = partial(sweep, case.problem._evaluator(), np.ptp(case.truth, axis=0), key)
    sweeps = (run(rate, draws // (SGD_BATCH * width), width) for rate in RATES for width in WIDTHS)
    return draws, min(true_igd(case, x) for x in sweeps)


def curves(case: noisy.Noisy, key: Array, quick: bool) -> Iterator[dict[str, Any]]:
    ours = [counted(case, key, rounds) for rounds in (ROUNDS[-1:] if quick else ROUNDS)]
    methods = {
        "pareto_front": ours,
        "PF-SMG": [
            published(case, key, each) for each in (ITERATIONS[:1] if quick else ITERATIONS)
        ],
        "weighted SGD": [best_sweep(case, key, ours[-1][0] // part) for part in (9, 3, 1)],
    }
    for method, points in methods.items():
        for draws, igd in sorted(set(points)):
            yield {"problem": case.name, "method": method, "draws": draws, "true IGD": igd}


def draw(table: pd.DataFrame, out: Path) -> None:
    problems = table.groupby("problem", sort=False)
    figure, axes = figures.panels(len(problems), 3, (3.4, 2.7))
    for ax, (name, rows) in zip(axes, problems, strict=True):
        for method, own in rows.groupby("method", sort=False):
            colour = figures.COLOURS.get(method, figures.BLUE)
            ax.loglog(own["draws"], own["true IGD"], "o-", ms=4, color=colour, label=method)
        ax.set(title=name, xlabel="draws", ylabel="IGD of the true values")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figures.save(figure, out, "sampling")


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    cases = [noisy.concave()] if args.quick else list(noisy.cases())
    seeds = range(args.seed, args.seed + (2 if args.quick else 10))
    revaluations = 20 if args.quick else REVALUATIONS
    common.table(args, "accuracy", [accuracy(case, seeds, revaluations) for case in cases])
    if not args.quick:
        many, few = (range(args.seed, args.seed + count) for count in (TAIL_KEYS, FEW_KEYS))
        long = [tails(case, many) for case in (noisy.rare(1e-3), noisy.lognormal(2))]
        longer = [tails(case, few) for case in (noisy.rare(1e-4), noisy.lognormal(3))]
        common.table(args, "tails", long + longer)
    rows = [row for case in cases for row in curves(case, jax.random.key(args.seed), args.quick)]
    draw(common.table(args, "draws", rows), args.out)


if __name__ == "__main__":
    main()

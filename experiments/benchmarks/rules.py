"""Every rule and estimator at equal samples, in Algorithm 1.

The steps are a / √k, and each method has the best of seven values of a. No rule's own constants are
tuned. Variance reduction is for the data sets alone: a sampler has no pass over all its rows.
"""

import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import smgjax
from experiments import cases, common, figures
from experiments.cases import Case
from smgjax import algorithms, gradients, schedules, weighting

RULES = (
    *("min_norm", "smoothed", "tracked", "double_sampling", "sdmgrad", "periodic"),
    *("fixed", "alternating", "famo", "cagrad", "upgrad", "pcgrad"),
)
FIRST_STEPS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
BATCHES, SAMPLES = (1, 16), 20_000
NEAR = 0.01  # of the range: a run that ends nearer has reached the front
LIFT = 21  # makes CAGrad's example positive, as `famo` and `preference` need


def methods(problem: smgjax.Problem) -> dict[str, dict[str, Any]]:
    found = {name: {"weighting": getattr(weighting, name)()} for name in RULES}
    found["preference"] = {"weighting": weighting.preference([1, 1])}
    if rows := problem.source.rows:
        every = int(np.sqrt(sum(rows)))  # as STIMULUS's authors choose it
        found |= {
            name: {"gradients": getattr(gradients, name)(every)} for name in ("svrg", "stimulus")
        }
    return found


def with_noise(value: Any, noise: Any, x0: Any, **options: Any) -> smgjax.Problem:
    """Exact values, and gradients to which `noise(key, shape)` is added."""

    def draw(x: Array, key: Array) -> Array:
        return value(x) + noise(key, (2, len(x))) @ (x - jax.lax.stop_gradient(x))

    return smgjax.Problem.from_sampler(draw, jnp.array(x0), value=value, **options)


def skewed_bowls(n: int = 5) -> Case:
    """‖x‖² / 2 and ‖x − e₁‖² / 2. A gradient's entries err by +3 or, thrice as often, by −1."""

    def value(x: Array) -> Array:
        return jnp.stack([x @ x, (x - jnp.eye(n)[0]) @ (x - jnp.eye(n)[0])]) / 2

    def noise(key: Array, shape: tuple[int, int]) -> Array:
        return jnp.where(jax.random.bernoulli(key, 0.25, shape), 3.0, -1.0)

    t = np.linspace(0, 1, 2001)
    truth = cases.evenly(np.c_[t**2, (1 - t) ** 2] / 2)
    return Case("skewed bowls", with_noise(value, noise, [1.0] * n, region=(-2, 2)), truth)


def valleys(x: Any, xp: Any = jnp) -> Any:
    """The example of CAGrad (Liu, Liu, Jin, Stone and Liu, 2021). Above x₂ = 0 each objective has a
    narrow valley, in which its gradient is huge. The Pareto set lies below, near x₂ = −8.4."""
    above, below = (xp.maximum(xp.tanh(sign * x[1] / 2), 0) for sign in (1, -1))

    def objective(side: int) -> Any:
        across = (x[0] + 7 * side) / 2 - side * xp.tanh(x[1])
        bowl = ((x[0] - 7 * side) ** 2 + (x[1] + 8) ** 2 / 10) / 10 - 20
        return above * (xp.log(xp.maximum(abs(across), 5e-6)) + 6) + below * bowl + LIFT

    return xp.stack([objective(1), objective(-1)])


def cagrad_example() -> Case:
    """With normal noise, from a start beyond one of the valleys."""
    grid = np.reshape(np.meshgrid(np.linspace(-7, 7, 4001), np.linspace(-9, -7, 201)), (2, -1))
    problem = with_noise(valleys, jax.random.normal, [-8.5, 7.5], region=(-10, 10))
    return Case("valleys", problem, cases.evenly(valleys(grid, np).T))


def one_point(problem: smgjax.Problem, steps: int, method: Any, a: float, batch_size: int) -> Any:
    step_size = schedules.inverse_sqrt(a)
    return algorithms.smg(problem, steps, step_size=step_size, batch_size=batch_size, **method)


def problems(is_quick: bool) -> list[Case]:
    if is_quick:
        return [skewed_bowls()]
    return [*cases.logistic(common.DATA_SETS), skewed_bowls(), cagrad_example()]


def at_best_step(runs: pd.DataFrame, scores: pd.Series) -> pd.DataFrame:
    """The runs at each setting's best step size. `scores` are the lower the better, and indexed by
    the columns of `runs` that name a setting, and last by that of the step size."""
    columns = scores.index.names
    best = scores.groupby(columns[:-1]).idxmin()
    return runs[runs.set_index(columns).index.isin(best)]


def draw(out: Path) -> None:
    table = pd.read_csv(out / "points.csv")
    table = table[table["batch_size"] == BATCHES[0]].drop(columns="a")
    groups = table.groupby("problem", sort=False)
    figure, axes = figures.panels(len(groups), 3, (3.8, 3.2))
    for ax, (problem, rows) in zip(axes, groups, strict=True):
        smgjax.plot.study(rows, x="method", y="distance", ax=ax).set(title=problem, xlabel="")
        ax.tick_params("x", labelrotation=60, labelsize=8)
    figures.save(figure, out, "rules-point")


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    key, found = jax.random.key(args.seed), {}
    samples, seeds = (SAMPLES // 10, 4) if args.quick else (SAMPLES, 32)
    warnings.filterwarnings("ignore", r"\d+ of \d+ runs ended as")  # at the longest steps
    for name, problem, truth in problems(args.quick):
        chosen = dict(list(methods(problem).items())[: 2 if args.quick else None])
        vary = {"method": chosen, "a": FIRST_STEPS, "batch_size": BATCHES}
        size = {"seeds": seeds, "steps": samples, "samples": samples, "every": 1000}
        table = smgjax.study(
            one_point, problem, key, vary=vary, reference=truth, progress=True, **size
        )
        ends = table[table["status"] != "RUNNING"].copy()
        ends["distance"] = ends["distance"].where(ends["status"] == "BUDGET_SPENT", np.inf)
        means = ends.groupby(["method", "batch_size", "a"])["distance"].mean()
        found[name] = at_best_step(ends, means)
        jax.clear_caches()  # or the process runs out of memory mappings
    points = pd.concat(found, names=["problem"]).reset_index(0)
    points.to_csv(args.out / "points.csv", index=False)
    for size, rows in points.groupby("batch_size"):
        medians = rows.pivot_table("distance", "method", "problem", "median", sort=False)
        common.table(args, f"distance at batch {size}", medians.reset_index())
    arrived = points.assign(near=points["distance"] < NEAR).query("problem == 'valleys'")
    arrived = arrived.pivot_table("near", "method", "batch_size", "sum", sort=False)
    common.table(args, "seeds that leave the valleys", arrived.reset_index())
    draw(args.out)


if __name__ == "__main__":
    main()

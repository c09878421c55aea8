"""Theorems 5.1 to 5.3: the gaps they bound, with a batch of one and with dynamic sampling.

Each objective is the mean of ‖x − row‖² / 2 over its rows, so c = L = 1, the Pareto set is the
segment between the two mean rows, and S(x, λ) − min S(·, λ) at the true weights λ of x is half the
squared distance from x to that segment. With one Pareto point these are the theorems' own gaps.
"""

from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import smgjax
from experiments import common, figures
from smgjax import schedules

ROWS = 2**14  # more than any batch, which would otherwise be exact
THEOREMS = {  # step sizes, the exponent of the bound, and the gap
    "Theorem 5.1": (schedules.strongly_convex(1.0), -1.0, "least mean gap in S"),
    "Theorem 5.2": (schedules.harmonic(2.0), -1.0, "mean squared distance"),
    "Theorem 5.3": (schedules.inverse_sqrt(0.5), -0.5, "least mean gap in S"),
}


def loss(x: Array, rows: Array) -> Array:
    return jnp.mean(jnp.sum((x - rows) ** 2, axis=1)) / 2


def problems(seed: int) -> dict[str, tuple[smgjax.Problem, float]]:
    """Each problem, and the half length of its Pareto set, which lies on the second axis."""
    normal = np.random.default_rng(seed).normal(size=(2, ROWS // 2, 2))
    normal = np.concatenate([normal, -normal], axis=1)
    skewed = np.tile([[-3.0, 0], [1, 0], [1, 0], [1, 0]], (2, ROWS // 4, 1))
    cases = {
        "symmetric noise": (normal, 0.0),
        "skewed noise": (skewed, 0.0),
        "two centres": (normal + np.array([[[0, -1]], [[0, 1]]]), 1.0),
    }
    return {
        name: (smgjax.Problem.from_data(loss, list(rows), jnp.array([2.0, 0.0])), reach)
        for name, (rows, reach) in cases.items()
    }


@partial(jax.jit, static_argnames="batch")
def paths(problem: smgjax.Problem, keys: Array, step_sizes: Array, batch: str) -> Any:
    size = schedules.dynamic_batch(10.0, 0.0, limit=ROWS - 1) if batch == "dynamic" else 1
    options = {"step_size": step_sizes, "batch_size": size, "record": ("x",)}
    return jax.vmap(lambda key: smgjax.smg(problem, key, len(step_sizes), **options).history)(keys)


def draw(out: Path) -> None:
    groups = pd.read_csv(out / "gaps.csv").groupby(["problem", "theorem"], sort=False)
    slopes = pd.read_csv(out / "slopes.csv").set_index(["problem", "theorem", "batch"])["slope"]
    figure, axes = figures.panels(len(groups), 3, (3.6, 2.6))
    for ax, ((problem, theorem), rows) in zip(axes, groups, strict=True):
        _, exponent, label = THEOREMS[theorem]
        for batch, colour, line in (
            ("fixed", figures.ORANGE, "--"),
            ("dynamic", figures.BLUE, "-"),
        ):
            own, slope = rows[rows["batch"] == batch], slopes[problem, theorem, batch]
            ax.loglog(own["k"], own["gap"], line, color=colour, label=f"{batch}: {slope:.2f}")
        rate = "1/k" if exponent == -1 else "1/√k"
        ax.loglog(own["k"], own["k"] ** exponent, ":", color="0.3", label=rate)
        ax.set(xlabel="step k", ylabel=label)
        ax.set_title(f"{theorem}, {problem}", fontsize=10)
        ax.minorticks_off()
        ax.legend(fontsize=9, loc="lower left")
    figures.save(figure, out, "rates")


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    steps, seeds = (150, 64) if args.quick else (500, 200)
    keys, k = jax.random.split(jax.random.key(args.seed), seeds), np.arange(1, steps + 1)
    curves, rows, late = [], [], k >= steps // 5
    for (name, (problem, reach)), theorem, batch in product(
        problems(args.seed).items(), THEOREMS, ("fixed", "dynamic")
    ):
        schedule, exponent, _ = THEOREMS[theorem]
        history = paths(problem, keys, schedule(jnp.arange(steps)), batch)
        x = np.asarray(history.x, float)
        gap = np.mean(x[..., 0] ** 2 + np.maximum(np.abs(x[..., 1]) - reach, 0) ** 2, axis=0)
        gap = gap if theorem == "Theorem 5.2" else np.minimum.accumulate(gap / 2)
        case = {"problem": name, "theorem": theorem, "batch": batch}
        curves.append(pd.DataFrame(case | {"k": k, "gap": gap}))
        rows.append(
            case
            | {
                "slope": np.polyfit(np.log(k[late]), np.log(gap[late]), 1)[0],
                "bound's slope": exponent,
                "last gap": gap[-1],
                "last mean x1": x[:, -1, 0].mean(),
                "last batch": np.mean(np.asarray(history.batch_size)[:, -1]),
            }
        )
    pd.concat(curves).to_csv(args.out / "gaps.csv", index=False)
    common.table(args, "slopes", rows)
    draw(args.out)


if __name__ == "__main__":
    main()

"""Figure 3 and Table 2: the fronts of two groups' logistic losses, and five classifiers on each."""

from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import smgjax
from experiments import cases, common, figures
from experiments.paper.pooled import accuracies


def draw(out: Path) -> None:
    groups = pd.read_csv(out / "figure3.csv").groupby("problem", sort=False)
    chosen = pd.read_csv(out / "table2_points.csv").query("method == 'PF-SMG'")
    figure, axes = figures.panels(len(groups), 2, (5, 3.6))
    for ax, (name, rows) in zip(axes, groups, strict=True):
        ring = {"s": 90, "facecolor": "none", "edgecolor": "k", "zorder": 3}
        five = chosen[chosen["data"] == name]
        ax.scatter(five["f1"], five["f2"], label="five points of PF-SMG", **ring)
        figures.fronts(ax, rows, ("loss of group 1", "loss of group 2"))
        ax.set_title(name)
    figures.save(figure, out, "figure3")


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    key, runs, chosen, points = jax.random.key(args.seed), [], [], []
    for name, problem, truth in cases.logistic(("diabetes",) if args.quick else common.DATA_SETS):
        data = smgjax.fair.load(name)
        points.append(figures.points(name, "true front", truth[::10]))
        solvers = {
            "PF-MG": partial(smgjax.pf_mg, step_size=data.step_size),
            "PF-SMG": partial(smgjax.pf_smg, step_size=data.step_size),
            "pareto_front": smgjax.pareto_front,
        }
        for method, solver in solvers.items():
            _, cold = common.timed(partial(solver, problem, key))
            front, warm = common.timed(partial(solver, problem, key))
            x, f = jax.device_get((front.trim().x, front.trim().f))
            case = {"data": name, "method": method}
            counts = {"iterations": int(front.iterations), "points": len(f)}
            seconds = {"first call s": cold, "warm s": warm}
            runs.append(case | counts | seconds | {"IGD": smgjax.metrics.igd(f, truth)})
            points.append(figures.points(name, method, f))
            # Both ends and the quartiles of the list, from worst to best for group 1.
            ranks = np.linspace(len(f) - 1, 0, 5).round().astype(int)
            for number, i in enumerate(np.argsort(f[:, 0])[ranks], 1):
                first, second, _ = accuracies(data, {part: a[i] for part, a in x.items()})
                scores = {"f1": f[i, 0], "f2": f[i, 1], "accuracy 1": first, "accuracy 2": second}
                chosen.append(case | {"point": number} | scores)
    pd.concat(points).to_csv(args.out / "figure3.csv", index=False)
    common.table(args, "table2_runs", runs)
    common.table(args, "table2_points", chosen)
    draw(args.out)


if __name__ == "__main__":
    main()

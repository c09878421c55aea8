"""Figure 3 and Table 2: the fronts of two groups' logistic losses, and five classifiers on each."""

from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import smgjax
from experiments import cases, common, figures
from experiments.paper.forms import GROWING, THINNED
from experiments.paper.pooled import accuracies


def solvers(step_size: float) -> dict[tuple[str, str], Callable[..., smgjax.Front]]:
    """By form and method. `step_size` is the paper's for the data set."""
    exact, sampled = (partial(each, step_size=step_size) for each in (smgjax.pf_mg, smgjax.pf_smg))
    return {
        ("as published", "PF-MG"): exact,
        ("as published", "PF-SMG"): sampled,
        ("thinned", "PF-MG"): partial(exact, **THINNED),
        ("thinned", "PF-SMG"): partial(sampled, **THINNED),
        ("thinned, growing", "PF-MG"): partial(exact, **THINNED, step_size=GROWING["step_size"]),
        ("thinned, growing", "PF-SMG"): partial(sampled, **THINNED, **GROWING),
        ("default", "pareto_front"): smgjax.pareto_front,
    }


def draw(out: Path) -> None:
    """A column for each data set, and a row for each form."""
    points = pd.read_csv(out / "figure3.csv")
    chosen = pd.read_csv(out / "table2_points.csv").query("method == 'PF-SMG'")
    forms, names = chosen["form"].unique(), chosen["data"].unique()
    figure, axes = figures.panels(len(forms) * len(names), len(names), (3.2, 2.7))
    for ax, (form, name) in zip(axes, product(forms, names), strict=True):
        ring = {"s": 70, "facecolor": "none", "edgecolor": "k", "zorder": 3}
        five = chosen[(chosen["data"] == name) & (chosen["form"] == form)]
        ax.scatter(five["f1"], five["f2"], label="P1 to P5", **ring)
        figures.fronts(
            ax, points, name, form, ("loss of group 1", "loss of group 2"), ax is axes[0]
        )
        ax.set_title(f"{name}: {form}", fontsize=10)
    figures.save(figure, out, "figure3")


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    key, runs, chosen, points = jax.random.key(args.seed), [], [], []
    for name, problem, truth in cases.logistic(("diabetes",) if args.quick else common.DATA_SETS):
        data = smgjax.fair.load(name)
        points.append(figures.points(name, "true front", truth[::10]))
        for (form, method), solver in solvers(data.step_size).items():
            if args.quick and form.startswith("thinned"):
                solver = partial(solver, max_points=100)
            _, cold = common.timed(partial(solver, problem, key))
            front, warm = common.timed(partial(solver, problem, key))
            x, f = jax.device_get((front.trim().x, front.trim().f))
            case = {"data": name, "form": form, "method": method}
            counts = {"iterations": int(front.iterations), "points": len(f)}
            seconds = {"first call s": cold, "warm s": warm}
            runs.append(case | counts | seconds | {"IGD": smgjax.metrics.igd(f, truth)})
            points.append(figures.points(name, method, f).assign(form=form))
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

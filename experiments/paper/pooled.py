"""Table 1: the accuracy in each group of one classifier, fitted to all rows by plain SG."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import smgjax
from experiments import common, figures

PARTS = ("group 1", "group 2", "all")
PAPER = {  # with the groups in the order of the paper's Table 2, which is smgjax's
    "heart": (80.3, 93.1, 84.4),
    "australian": (85.9, 89.2, 87.0),
    "svmguide3": (79.4, 23.0, 76.6),
    "german.numer": (79.4, 73.0, 77.0),
}


def accuracies(data: Any, x: dict[str, Any]) -> list[float]:
    """The percentage of rows that the classifier gets right, for each of `PARTS`."""
    right = (data.X @ np.asarray(x["w"]) + float(x["b"]) >= 0) == data.y
    return [100 * part.mean() for part in (right[data.groups == 0], right[data.groups == 1], right)]


def draw(out: Path) -> None:
    groups = pd.read_csv(out / "table1.csv").groupby("data", sort=False)
    figure, axes = figures.panels(len(groups), 4, (2.8, 3.2))
    for ax, (name, rows) in zip(axes, groups, strict=True):
        at = np.arange(len(PARTS))
        ax.bar(at - 0.2, rows["accuracy"], 0.4, yerr=rows["sd"], color=figures.BLUE, label="smgjax")
        ax.bar(at + 0.2, rows["paper"], 0.4, color=figures.ORANGE, label="paper")
        ax.set_xticks(at, PARTS)
        ax.set(title=name, xlabel="rows", ylabel="training accuracy, %", ylim=(0, 115))
        ax.legend(ncols=2, loc="upper center", fontsize=8)
    figures.save(figure, out, "table1")


def main(argv: list[str] | None = None) -> None:
    args, rows = common.start(common.parser(__doc__), argv), []
    keys = jax.random.split(jax.random.key(args.seed), 10)
    for name in ("diabetes",) if args.quick else common.DATA_SETS:
        data = smgjax.fair.load(name)
        # With one objective, SMG is the stochastic gradient method.
        problem = smgjax.fair.group_logistic(data.X, data.y, np.zeros_like(data.groups))
        options = {"step_size": smgjax.schedules.halving(data.step_size), "record": ()}
        scores = [accuracies(data, smgjax.smg(problem, key, 1000, **options).x) for key in keys]
        for part, own, paper in zip(
            PARTS, np.transpose(scores), PAPER.get(name, [np.nan] * 3), strict=True
        ):
            summary = {"accuracy": own.mean(), "sd": own.std(ddof=1), "paper": paper}
            rows.append({"data": name, "rows": part} | summary)
    common.table(args, "table1", rows)
    draw(args.out)


if __name__ == "__main__":
    main()

"""Table 3 and Figure 4: the 13 test problems, and a computed front of each of the four shapes."""

from itertools import product
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import smgjax
from experiments import common, figures, oracle
from experiments.paper.forms import LITERAL, THINNED

FORMS = {"literal": LITERAL, "thinned": THINNED}
PAPER = {
    "convex": ("ZDT1", "SP1", "MOP1", "DEB41"),
    "concave": ("ZDT2", "IM1", "FF1", "MOP2"),
    "mixed": ("JOS2", "Far1"),
    "disconnected": ("ZDT3", "SK1", "MOP3"),
}
SHAPES = {name: shape for shape, names in PAPER.items() for name in names}


def measure(name: str) -> dict[str, float]:
    """How many pieces the true front has, and how much of its length bends the convex way."""
    f = smgjax.problems.true_front(name, 400)
    steps = np.diff(f, axis=0) / np.ptp(f, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    jumps = lengths > 3 * np.median(lengths)
    turns = np.diff(np.arctan2(steps[:, 1], steps[:, 0]))[~jumps[1:] & ~jumps[:-1]]
    return {"pieces": 1 + int(jumps.sum()), "convex share": np.mean(turns > 0)}


def union(problem: smgjax.Problem, key: jax.Array, options: dict[str, Any]) -> dict[str, Any]:
    """Each method's points that no point of either beats in both objectives."""
    solvers = smgjax.pf_mg, smgjax.pf_smg
    both = [np.asarray(solve(problem, key, **options).trim().f) for solve in solvers]
    joined = np.concatenate(both)
    stays = np.isin(np.arange(len(joined)), oracle.strict_survivors(joined))
    exact, sampled = np.split(stays, [len(both[0])])
    return {"PF-MG": both[0][exact], "PF-SMG": both[1][sampled]}


def draw(out: Path) -> None:
    """A column for each problem, and a row for each form."""
    points = pd.read_csv(out / "figure4.csv")
    names = points["problem"].unique()
    figure, axes = figures.panels(len(FORMS) * len(names), len(names), (3.2, 2.7))
    for ax, (form, name) in zip(axes, product(FORMS, names), strict=True):
        figures.fronts(ax, points, name, form, ("f1", "f2"), ax is axes[0])
        ax.set_title(f"{name}, {SHAPES[name]}: {form}", fontsize=10)
    figures.save(figure, out, "figure4")


def main(argv: list[str] | None = None) -> None:
    args, rows, points = common.start(common.parser(__doc__), argv), [], []
    for name in smgjax.problems.names():
        problem = smgjax.problems.get(name)
        size = {"n": problem.num_variables, "m": problem.num_objectives}
        rows.append({"problem": name} | size | {"paper": SHAPES[name]} | measure(name))
    common.table(args, "table3", rows)
    for name in ("SK1",) if args.quick else ("SP1", "FF1", "JOS2", "ZDT3"):
        problem, key = smgjax.problems.get(name), jax.random.key(args.seed)
        points.append(figures.points(name, "true front", smgjax.problems.true_front(name, 1000)))
        for form, options in FORMS.items():
            for method, f in union(problem, key, options).items():
                points.append(figures.points(name, method, f).assign(form=form))
    pd.concat(points).to_csv(args.out / "figure4.csv", index=False)
    draw(args.out)


if __name__ == "__main__":
    main()

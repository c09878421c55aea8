"""Table 4 and Figure 5: PF-MG against PF-SMG on the 13 problems; then IGD, and `pareto_front`."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import smgjax
from experiments import cases, common, figures
from smgjax import Front, metrics

COLUMNS = ("purity", "gamma", "delta", "iterations", "points")
PAPER = {  # COLUMNS for PF-MG, then for PF-SMG
    "ZDT1": ((1.000, 0.0332, 1.4404, 26, 1575), (1.000, 0.0666, 1.6958, 26, 1789)),
    "ZDT2": ((1.000, 0.9336, 1.0407, 48, 1524), (1.000, 0.0705, 1.5637, 32, 1680)),
    "ZDT3": ((0.999, 0.1716, 1.5941, 84, 1524), (0.999, 0.6539, 1.3005, 70, 1544)),
    "JOS2": ((1.000, 0.1853, 1.3520, 24, 1530), (1.000, 0.7358, 1.5445, 18, 2271)),
    "SP1": ((0.996, 0.0763, 1.5419, 24, 1826), (0.880, 0.2817, 0.9742, 102, 1503)),
    "IM1": ((0.992, 0.0936, 0.8879, 18, 1581), (0.973, 0.2591, 1.0613, 16, 2161)),
    "FF1": ((0.982, 0.0788, 1.5637, 46, 1533), (0.630, 0.0671, 1.5701, 20, 1834)),
    "Far1": ((0.843, 0.3800, 1.5072, 26, 1741), (0.958, 0.4192, 1.5996, 44, 1602)),
    "SK1": ((1.000, 24.6399, 1.0053, 68, 1531), (0.999, 24.6196, 0.9195, 48, 1614)),
    "MOP1": ((1.000, 0.0329, 0.9003, 78, 1505), (1.000, 0.1091, 0.9462, 14, 2036)),
    "MOP2": ((1.000, 0.0614, 1.8819, 140, 1527), (0.841, 0.0609, 0.8057, 124, 1504)),
    "MOP3": ((0.990, 19.8772, 1.7938, 26, 1530), (0.863, 19.8667, 1.7664, 50, 1571)),
    "DEB41": ((0.953, 26.8489, 1.8430, 14, 1813), (0.920, 18.8147, 1.5101, 18, 1997)),
}
TITLES = {"purity": "1 / Purity", "gamma": "Γ", "delta": "Δ", "IGD": "IGD"}


def scores(name: str, fronts: dict[str, Front], ends: Any, truth: Any) -> list[dict[str, Any]]:
    """One row per method. Γ and Δ take their extreme points from `ends`."""
    purities = metrics.purity(list(fronts.values()))
    return [
        {
            "problem": name,
            "method": method,
            "purity": purity,
            "gamma": metrics.gamma(front, ends),
            "delta": metrics.delta(front, ends),
            "iterations": int(front.iterations),
            "points": int(front.mask.sum()),
            "IGD": metrics.igd(front, truth),
        }
        for (method, front), purity in zip(fronts.items(), purities, strict=True)
    ]


def draw(out: Path) -> None:
    for source, name, count in (("table4", "figure5", 3), ("three_methods", "three_methods", 4)):
        table = pd.read_csv(out / f"{source}.csv")
        table["purity"] = 1 / table["purity"]
        methods = list(table["method"].unique())
        figure, axes = figures.panels(count, 3 if count == 3 else 2, (3.8, 3))
        for ax, (column, title) in zip(axes, TITLES.items(), strict=False):
            costs = table.pivot(index="problem", columns="method", values=column)[methods]
            smgjax.plot.performance_profile(costs, methods, ax).set_title(title)
        figures.save(figure, out, name)


def main(argv: list[str] | None = None) -> None:
    args, two, three = common.start(common.parser(__doc__), argv), [], []
    keys = jax.random.split(jax.random.key(args.seed), 3 if args.quick else 10)
    for name, problem, truth in cases.synthetic(names=["SK1"] if args.quick else None):
        exact = smgjax.pf_mg(problem, keys[0])
        runs = [smgjax.pf_smg(problem, key) for key in keys]
        holes = np.array([metrics.gamma(run, [exact, run]) for run in runs])
        fronts = {"PF-MG": exact, "PF-SMG": runs[np.abs(holes - holes.mean()).argmin()]}
        rows = scores(name, fronts, list(fronts.values()), truth)
        for row, paper in zip(rows, PAPER[name], strict=True):
            two.append(row | {f"paper {c}": value for c, value in zip(COLUMNS, paper, strict=True)})
        fronts["pareto_front"] = smgjax.pareto_front(problem, keys[0])
        three += scores(name, fronts, truth, truth)
    common.table(args, "table4", two)
    common.table(args, "three_methods", three)
    draw(args.out)


if __name__ == "__main__":
    main()

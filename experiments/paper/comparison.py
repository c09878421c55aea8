"""Table 4 and Figure 5: PF-MG against PF-SMG on the 13 problems. The forms are the literal one,
the default with its weak dominance, and the thinned one, which then meets `pareto_front`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pandas as pd
from jax import Array
from jax.lax import stop_gradient

import smgjax
from experiments import cases, common, figures, oracle
from experiments.paper.forms import LITERAL, THINNED
from smgjax import Front, Problem, metrics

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
FORMS = {"literal": LITERAL, "default": {}, "thinned": THINNED}
INSET = 1e-6  # of a variable's range


def strict_purity(lists: list[np.ndarray]) -> list[float]:
    """Purity under Algorithm 2's rule: the share of each list that no point beats in both."""
    union = np.concatenate(lists)
    return [1 - np.mean([(union < point).all(axis=1).any() for point in f]) for f in lists]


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
            "non-dominated": int(moocore.is_nondominated(np.asarray(front.trim().f)).sum()),
            "IGD": metrics.igd(front, truth),
        }
        for (method, front), purity in zip(fronts.items(), purities, strict=True)
    ]


def union(fronts: Iterable[Front], form: str) -> np.ndarray:
    """The points of the fronts that stay when they are joined under this form's rule of removal."""
    f = np.concatenate([front.trim().f for front in fronts])
    return f[oracle.strict_survivors(f) if form == "literal" else moocore.is_nondominated(f)]


def both_methods(problem: Problem, keys: Array, form: str) -> dict[str, Front]:
    """PF-MG's one run, and the run of PF-SMG whose Γ is nearest to the mean."""
    exact = smgjax.pf_mg(problem, keys[0], **FORMS[form])
    runs = [smgjax.pf_smg(problem, key, **FORMS[form]) for key in keys]
    holes = np.array([metrics.gamma(run, union([exact, run], form)) for run in runs])
    return {"PF-MG": exact, "PF-SMG": runs[np.abs(holes - holes.mean()).argmin()]}


def with_finite_gradients(problem: Problem) -> Problem:
    """The same values, with gradients taken just inside the lower bounds. On the bound itself a
    root has none, and the solvers leave such a point where it is."""
    inside = problem.lower + INSET * (problem.upper - problem.lower)

    def objectives(x: Array) -> Array:
        fixed = stop_gradient(x)
        nearby = problem.value(jnp.maximum(fixed, inside) + (x - fixed))
        return problem.value(fixed) + (nearby - stop_gradient(nearby))

    return Problem.from_function(objectives, problem.x0, bounds=(problem.lower, problem.upper))


def table4(name: str, fronts: dict[str, Front], form: str, truth: Any) -> list[dict[str, Any]]:
    """The paper's measures under the rule that made the lists, and the paper's own numbers."""
    rows = scores(name, fronts, union(fronts.values(), form), truth)
    for row, paper in zip(rows, PAPER[name], strict=True):
        row |= {"form": form, "usual purity": row["purity"]}
        row |= {f"paper {column}": value for column, value in zip(COLUMNS, paper, strict=True)}
    if form == "literal":
        purities = strict_purity([np.asarray(front.trim().f) for front in fronts.values()])
        for row, purity in zip(rows, purities, strict=True):
            row["purity"] = purity
    return rows


def draw(out: Path) -> None:
    table4, three = (pd.read_csv(out / f"{name}.csv") for name in ("table4", "three_methods"))
    literal = table4[table4["form"] == "literal"].copy()
    for table, name, count in ((literal, "figure5", 3), (three, "three_methods", 4)):
        table["purity"] = 1 / table["purity"]
        methods = list(table["method"].unique())
        figure, axes = figures.panels(count, 3 if count == 3 else 2, (3.8, 3))
        for ax, (column, title) in zip(axes, TITLES.items(), strict=False):
            costs = table.pivot(index="problem", columns="method", values=column)[methods]
            smgjax.plot.performance_profile(costs, methods, ax).set_title(title)
        figures.save(figure, out, name)


def main(argv: list[str] | None = None) -> None:
    args, two, finite, three = common.start(common.parser(__doc__), argv), [], [], []
    keys = jax.random.split(jax.random.key(args.seed), 3 if args.quick else 10)
    for name, problem, truth in cases.synthetic(names=["SK1"] if args.quick else None):
        found = {form: both_methods(problem, keys, form) for form in FORMS}
        for form, fronts in found.items():
            two += table4(name, fronts, form, truth)
        if problem.bounded and not np.isfinite(problem.jacobian(problem.lower)).all():
            exact = smgjax.pf_mg(with_finite_gradients(problem), keys[0], **LITERAL)
            finite += table4(name, found["literal"] | {"PF-MG": exact}, "literal", truth)[:1]
        fronts = found["thinned"] | {"pareto_front": smgjax.pareto_front(problem, keys[0])}
        three += scores(name, fronts, truth, truth)
    common.table(args, "table4", two)
    common.table(args, "finite_gradients", finite)
    common.table(args, "three_methods", three)
    draw(args.out)


if __name__ == "__main__":
    main()

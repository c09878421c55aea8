"""Whether the batch size and the corrections of the bias matter to a PF-SMG that runs to its end.

The problems are those of `rules`. Each rule and batch size has the better of two first step sizes.
Runs are compared after 1,000 iterations, and at the samples that min-norm weights on the smallest
batches have used by then.
"""

from pathlib import Path

import jax
import pandas as pd

import smgjax
from experiments import common, figures
from experiments.benchmarks.rules import at_best_step, problems
from experiments.paper.forms import THINNED

RULES = "min_norm", "smoothed", "tracked", "double_sampling", "alternating"
BATCHES, FIRST_STEPS, POINTS = (1, 4, 16, 64), (0.2, 2.0), 200
SETTING = ["weighting", "batch_size"]
MARKS = sorted({round(1.2**k) for k in range(35)})  # rounds, a fifth apart


def last_at_best_step(rows: pd.DataFrame) -> pd.DataFrame:
    """Each run's last row, under the step size with which its setting has the least median IGD."""
    setting = [*SETTING, "step_size"]
    last = rows.groupby([*setting, "seed"], sort=False).tail(1)
    return at_best_step(last, last.groupby(setting)["igd"].median())


def draw(out: Path) -> None:
    table = pd.read_csv(out / "fronts.csv").query("equal == 'iterations'")
    groups = table.drop(columns=["step_size", "equal"]).groupby("problem", sort=False)
    figure, axes = figures.panels(len(groups), 3, (3.8, 3))
    for ax, (problem, rows) in zip(axes, groups, strict=True):
        smgjax.plot.study(rows, x="batch_size", y="igd", by="weighting", ax=ax).set_title(problem)
        ax.get_legend().set_visible(ax is axes[-1])
    figures.save(figure, out, "rules-front")


def main(argv: list[str] | None = None) -> None:
    args, found = common.start(common.parser(__doc__), argv), {}
    some = slice(2 if args.quick else None)
    rules = {name: getattr(smgjax.weighting, name)() for name in RULES[some]}
    vary = {"weighting": rules, "batch_size": BATCHES[some], "step_size": FIRST_STEPS}
    size = {"seeds": 2, "max_points": 50} if args.quick else {"seeds": 5, "max_points": POINTS}
    for name, problem, truth in problems(args.quick):
        options = {"vary": vary, "reference": truth, "every": MARKS, "progress": True} | size
        key = jax.random.key(args.seed)
        table = smgjax.study(smgjax.algorithms.pf_smg, problem, key, **THINNED, **options)
        found[name, "iterations"] = ends = last_at_best_step(table)
        plain = ends[(ends["weighting"] == RULES[0]) & (ends["batch_size"] == BATCHES[0])]
        found[name, "samples"] = last_at_best_step(
            table[table["samples"] <= plain["samples"].max()]
        )
        jax.clear_caches()  # or the process runs out of memory mappings
    fronts = pd.concat(found, names=["problem", "equal"]).reset_index([0, 1])
    fronts.to_csv(args.out / "fronts.csv", index=False)
    for equal, rows in fronts.groupby("equal"):
        medians = rows.pivot_table("igd", SETTING, "problem", "median", sort=False)
        common.table(args, f"igd at equal {equal}", medians.reset_index())
    draw(args.out)


if __name__ == "__main__":
    main()

"""Figure 2: both biases against the batch size, by control variates and by the plain mean."""

from pathlib import Path

import jax
import pandas as pd

import smgjax
from experiments import common, figures
from experiments.benchmarks.bias import paper_gradients

DRAWS = 10_000  # as in the paper
TITLES = {"noise": "‖E[g − ∇S(x, λᵍ)]‖", "direction": "‖E[g] − ∇S(x, λ)‖"}


def draw(out: Path) -> None:
    table = pd.read_csv(out / "figure2.csv")
    figure, axes = figures.panels(2, 2, (5, 4))
    for ax, (kind, title) in zip(axes, TITLES.items(), strict=True):
        looks = ((figures.BLUE, "o-"), (figures.ORANGE, "s--"))
        for (name, own), (colour, line) in zip(table.groupby("estimator"), looks, strict=True):
            values = own["batch size"], own[f"{kind} bias"], own[f"{kind} error"]
            ax.errorbar(*values, fmt=line, color=colour, ms=4, capsize=3, label=name)
        ax.set_yscale("symlog", linthresh=1e-7, linscale=0.5)
        ax.set(xscale="log", xlabel="batch size", ylabel=title, ylim=(-3e-8, 0.3))
        ax.legend(title=f"{DRAWS:,} draws, ± one standard error", loc="lower left")
    figures.save(figure, out, "figure2")


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    sizes = [1, 10, 100] if args.quick else [1, 2, 4, 10, 30, 100, 300, 1000, 2000, 3000]
    gradients, parts = paper_gradients(args.seed, sizes[-1]), []
    for name, control in (("control variates", True), ("plain mean", False)):
        with common.enable_x64(True):
            key = jax.random.key(args.seed)
            bias = smgjax.bias_sweep(
                gradients, key, sizes, draws=DRAWS, replace=False, control_variate=control
            )
        columns = {
            field.replace("_", " "): column
            for field, column in jax.device_get(bias)._asdict().items()
            if column.ndim == 1
        }
        parts.append(pd.DataFrame({"estimator": name} | columns))
    common.table(args, "figure2", pd.concat(parts))
    draw(args.out)


if __name__ == "__main__":
    main()

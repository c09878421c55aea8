"""Figure 1: the shortest convex combination of the true gradients, and of two estimates of them."""

from pathlib import Path

import numpy as np
import pandas as pd

import smgjax
from experiments import common, figures

# The coordinates in the paper's drawing: two gradients, then their multi-gradient.
PAPER = {
    "true gradients": [[-2.5, 0.8], [5, 5], [-0.938, 1.675]],
    "estimate 1": [[-3, 0.3], [6, 3.5], [-0.431, 1.213]],
    "estimate 2": [[-1.5, 1], [3, 5], [-1.162, 1.311]],
}


def draw(out: Path) -> None:
    figure, (ax,) = figures.panels(1, 1, (7, 4.6))
    table = pd.read_csv(out / "figure1.csv")
    for (_, row), colour in zip(table.iterrows(), ("k", figures.BLUE, figures.ORANGE), strict=True):
        x, y = (row[[f"{name} {axis}" for name in ("g1", "g2", "g")]].to_numpy() for axis in "xy")
        ax.plot(x[:2], y[:2], ":", color=colour)
        ax.plot([], [], color=colour, label=row["gradients"])
        for tip, width in zip(zip(x, y, strict=True), (0.8, 0.8, 2.5), strict=True):
            arrow = {"arrowstyle": "->", "color": colour, "lw": width, "shrinkA": 0, "shrinkB": 0}
            ax.annotate("", tip, (0, 0), arrowprops=arrow)
    ax.set(xlabel="first component", ylabel="second component", ylim=(-0.2, 5.3), aspect="equal")
    ax.set_title("Gradients (thin), their hull (dotted), its shortest vector (thick)")
    ax.legend(loc="upper left")
    figures.save(figure, out, "figure1")


def main(argv: list[str] | None = None) -> None:
    args, rows = common.start(common.parser(__doc__), argv), []
    for name, (first, second, drawn) in PAPER.items():
        solution = smgjax.min_norm(np.array([first, second], float))
        row = {"gradients": name, "weight 1": float(solution.weights[0])}
        vectors = {"g1": first, "g2": second, "g": solution.direction.tolist(), "paper g": drawn}
        for label, (x, y) in vectors.items():
            row |= {f"{label} x": x, f"{label} y": y}
        rows.append(row)
    common.table(args, "figure1", rows)
    draw(args.out)


if __name__ == "__main__":
    main()

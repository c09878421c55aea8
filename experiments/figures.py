"""The look that the paper's figures share."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import smgjax

BLUE, ORANGE, GREEN = "#0072B2", "#E69F00", "#009E73"  # from Okabe and Ito's palette
COLOURS = {"PF-MG": BLUE, "PF-SMG": ORANGE, "pareto_front": GREEN}


def panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes, each of `size` inches."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def save(figure: Figure, out: Path, name: str) -> None:
    """Write a PNG file with a palette, which is a third of the size."""
    path = out / f"{name}.png"
    figure.savefig(path, dpi=90)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)


def points(problem: str, method: str, f: np.ndarray) -> pd.DataFrame:
    """A front as rows of a CSV file."""
    return pd.DataFrame({"problem": problem, "method": method, "f1": f[:, 0], "f2": f[:, 1]})


def fronts(
    ax: Axes, rows: pd.DataFrame, problem: str, form: str, labels: tuple[str, str], has_legend: bool
) -> None:
    """Draw one problem's `points`: the true front as a grey band, and on it each method's in one
    form of Algorithm 2."""
    is_shown = (rows["form"] == form) | (rows["method"] == "true front")
    for method, own in rows[is_shown & (rows["problem"] == problem)].groupby("method", sort=False):
        size = {"true front": 60, "PF-MG": 14}.get(method, 3)
        style = {"color": COLOURS.get(method, "0.85"), "s": size}
        smgjax.plot.front(own[["f1", "f2"]], labels=labels, label=method, ax=ax, **style)
    for handle in ax.legend(loc="best").legend_handles:
        handle.set_sizes([25])
    ax.get_legend().set_visible(has_legend)

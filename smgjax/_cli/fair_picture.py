"""front.png for a file: measured accuracy against the measured gap, for any number of groups."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from smgjax._cli.fair_result import Result
from smgjax.fair._rates import TITLES

_BLUE, _ORANGE = "#0072b2", "#d55e00"  # as in the report


def _panel(ax: Any, result: Result, part: str) -> None:
    accuracy, gap = result.scores(part)
    x, y, best, point = gap.value, accuracy.value, result.undominated(), result.point
    ax.plot(x[:-1], y[:-1], ".", color="0.75", markersize=4, label="other points")
    ax.plot(x[best], y[best], "o", color=_BLUE, markersize=4, label="undominated in training")
    ax.plot(x[result.plain], y[result.plain], "D", color=_ORANGE, label=result.plain_name)
    ax.plot(x[-1], y[-1], "s", color="black", label=result.always)
    ring = {"color": "black", "fillstyle": "none", "markersize": 13, "markeredgewidth": 1.6}
    ax.plot(x[point], y[point], "o", **ring, label=f"selected, point {point}")
    if part == "held-out":
        line = {"color": "black", "linewidth": 0.9}
        ax.plot(
            [gap.low[point], gap.high[point]], y[[point] * 2], **line, label="its 95% intervals"
        )
        ax.plot(x[[point] * 2], [accuracy.low[point], accuracy.high[point]], **line)
    if np.isnan(x).all():
        ax.text(0.5, 0.5, "the gap is undefined on these rows", ha="center", transform=ax.transAxes)
    ax.set_title(f"{result.tallies[part].counts.sum():,} {part} rows", fontsize="medium")
    ax.set_xlabel(f"largest gap between groups in {TITLES[result.gap]}")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(color="0.92")


def draw(title: str, result: Result) -> Any:
    """A panel for each part of the rows, on the same axes. Return the last."""
    count = len(result.tallies)
    figure = Figure(figsize=(3.5 + 3.5 * count, 5), layout="constrained")
    axes = figure.subplots(1, count, sharex=True, sharey=True, squeeze=False)[0]
    for ax, part in zip(axes, result.tallies, strict=True):
        _panel(ax, result, part)
    axes[0].set_ylabel("accuracy")
    figure.suptitle(title, parse_math=False, wrap=False)
    legend = figure.legend(
        *axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=3
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return axes[-1]

"""A front as points: two objectives in a plane, or three in space."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection

from smgjax.plot import _chart
from smgjax.plot._chart import Chart
from smgjax.plot._layer import Layer, error_bars
from smgjax.plot._style import ERROR_BARS, GREY, MARK, NOTE, Order, halo, legend

_BARS = 24  # points with error bars: more would hide the front
_AREA = 8  # of a point, in square points
_FEW, _AREA_OF_FEW = 100, 30  # so few points can be large enough to show their colour well
_PALE_GREY = "0.88"  # of a reference surface, which fills a panel behind the palest points
_RING = {"s": 90, "facecolor": "none", "edgecolor": "black", "linewidth": 1.5}
_STAR = {"s": 220, "marker": "*", "facecolor": MARK, "edgecolor": "black", "linewidth": 0.7}
_ONLY_3D = {"depthshade", "depthshade_minalpha", "zdir", "axlim_clip"}
_GAP = 2  # between an axis label and its note, in points


def draw(chart: Chart) -> None:
    """Add the newest front of two objectives."""
    points(chart, chart.ax, [0, 1], by=None)
    note_directions(chart, chart.ax, [0, 1])
    legend(chart.ax, loc="best")


def points(chart: Chart, ax: Axes, columns: list[int], by: int | None) -> Collection:
    """Draw some objectives of the newest layer, coloured by another. Return the front's artist."""
    layer, is_pair = chart.layers[-1], len(chart.names) == 2

    def scatter(values: np.ndarray, **look: Any) -> Collection:
        if ax.name == "3d":
            look.setdefault("depthshade", False)
        else:
            look = {key: value for key, value in look.items() if key not in _ONLY_3D}
        return ax.scatter(*values[:, columns].T, **look)

    if len(layer.reference):
        grey = GREY if is_pair else _PALE_GREY
        scatter(layer.reference, color=grey, s=2, label="reference", zorder=Order.REFERENCE)
    area = _AREA if is_pair or len(layer.f) > _FEW else _AREA_OF_FEW
    look = _chart.colouring(chart, len(chart.layers) - 1, by) | {"s": area, "zorder": Order.FRONT}
    artist = scatter(layer.f, label=layer.label, **look | layer.style)
    _chart.keep(chart, artist, layer)
    if layer.error is not None:
        _draw_errors(ax, layer, columns)
    if len(layer.selected):
        mark = _RING if is_pair else _STAR | {"path_effects": halo(3.5)}
        scatter(layer.selected, label="selected", zorder=Order.SELECTED, **mark)
    ax.autoscale_view()
    return artist


def _draw_errors(ax: Axes, layer: Layer, columns: list[int]) -> None:
    f, reach = error_bars(layer, _BARS)
    options = dict(ERROR_BARS)
    for axis, i in zip("xyz", columns, strict=False):
        options |= {axis: f[:, i], f"{axis}err": reach[:, i]}
    ax.errorbar(**options)


def name_axes(chart: Chart, ax: Axes, columns: list[int]) -> None:
    for axis, i in zip("xyz", columns, strict=False):
        getattr(ax, f"set_{axis}label")(chart.names[i], parse_math=False)


def note_directions(chart: Chart, ax: Axes, columns: list[int]) -> None:
    """If anything is maximised, say beyond each axis label which way is better."""
    if not chart.maximize:
        return
    across, up = (chart.better(i) for i in columns)
    look: dict[str, Any] = NOTE | {"textcoords": "offset points"}
    chart.notes += [
        ax.annotate(across, (0.5, 0), (0, -_GAP), ax.xaxis.label, ha="center", va="top", **look),
        ax.annotate(
            up, (0, 0.5), (-_GAP, 0), ax.yaxis.label, ha="right", va="center", rotation=90, **look
        ),
    ]

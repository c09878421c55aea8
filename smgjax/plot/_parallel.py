"""Four objectives or more: parallel coordinates, with each objective's own values on its axis."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.transforms import Transform

from smgjax.plot import _chart
from smgjax.plot._chart import Chart
from smgjax.plot._layer import error_bars
from smgjax.plot._scales import Scale
from smgjax.plot._style import ERROR_BARS, GREY, MARK, NOTE, Order, halo, legend

_LEAST_WIDTH, _WIDTH_PER_AXIS, _HEIGHT = 8, 1.2, 5.5  # inches
_BARS = 6  # lines with error bars: more would run into each other
_FEW = 60  # lines; more are drawn thinner and fainter, down to these:
_THINNEST, _FAINTEST = 0.5, 0.35
_WIDTH, _ALPHA = 1.5, 0.9
_SIDE = 0.4  # room beside the outer axes for their values, as a share of the gap between axes
_TICK_GAP = 0.07  # the least distance between two values, as a share of the picture's height
_ERROR_WIDTH = 3.5  # in points: a bar lies on its axis, and must stand out from it
_TICK_OFFSET = -5, 0  # of a value from its axis, in points
_PLATE = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}
_ROW = 1.4  # the height of a row of names, as a share of their font size
_NAME_PAD = 6  # points above the names


def arrange(figure: Figure, objectives: int) -> Axes:
    figure.set_size_inches(max(_LEAST_WIDTH, _WIDTH_PER_AXIS * objectives), _HEIGHT)
    return figure.add_subplot()


def draw(chart: Chart) -> None:
    """Add the newest front, on the scales of the first."""
    ax, newest = chart.ax, len(chart.layers) - 1
    by = _chart.varying(chart, *range(len(chart.names)))
    is_rescaled = chart.drawn_on != chart.scales
    if is_rescaled:
        _erase(chart)
    for number in range(0 if is_rescaled else newest, newest + 1):
        _draw_layer(chart, number, by)
    chart.drawn_on = chart.scales
    _draw_axes(chart)
    _name_axes(chart)
    key = _chart.colour_key(chart, by)
    chart.notes.append(
        ax.annotate(key, (0.5, 0), xycoords=ax.xaxis.label, ha="center", va="top", **NOTE)
    )
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)


def _erase(chart: Chart) -> None:
    chart.ax.ignore_existing_data_limits = True
    while chart.drawn:
        drawn = chart.drawn.pop()
        drawn.remove()
        if drawn in chart.ax.containers:
            chart.ax.containers.remove(drawn)


def _heights(chart: Chart, f: np.ndarray) -> np.ndarray:
    return np.stack([s.share(column) for s, column in zip(chart.scales, f.T, strict=True)], axis=1)


def _draw_layer(chart: Chart, number: int, by: int | None) -> None:
    layer = chart.layers[number]

    def lines(f: np.ndarray, **look: Any) -> LineCollection:
        corners = np.broadcast_arrays(np.arange(f.shape[1]), _heights(chart, f))
        artist = LineCollection(list(np.stack(corners, axis=-1)), **look)
        chart.drawn.append(chart.ax.add_collection(artist))
        return artist

    if len(layer.reference):
        lines(layer.reference, color=GREY, lw=0.3, label="reference", zorder=Order.REFERENCE)
    look = _chart.colouring(chart, number, by, lines=True) | _weight(len(layer.f), layer.style)
    front = lines(layer.f, label=layer.label, **{"zorder": Order.FRONT} | look | layer.style)
    front.update_scalarmappable()  # the legend copies its colour
    _chart.keep(chart, front, layer)
    if layer.error is not None:
        _draw_errors(chart, *error_bars(layer, _BARS))
    if len(layer.selected):
        mark: dict[str, Any] = {"color": MARK, "lw": 2.5, "path_effects": halo(5)}
        lines(layer.selected, label="selected", zorder=Order.SELECTED, **mark)


def _weight(count: int, style: dict[str, Any]) -> dict[str, Any]:
    thinning = min(1, np.sqrt(_FEW / count))
    look = {"alpha": max(_FAINTEST, _ALPHA * thinning)}
    if not {"lw", "linewidths"} & set(style):
        look["linewidth"] = max(_THINNEST, _WIDTH * thinning)
    return look


def _draw_errors(chart: Chart, f: np.ndarray, reach: np.ndarray) -> None:
    """A bar that would pass zero on a logarithmic axis ends at the foot of the axis."""
    feet = [extent.low if extent.is_log else -np.inf for extent in chart.extents()]
    is_cut = np.isfinite(feet) & (f <= reach)
    ends = np.where(is_cut, feet, f - reach), f, f + reach
    low, middle, high = (_heights(chart, end).ravel() for end in ends)
    places = np.tile(np.arange(f.shape[1]), len(f))
    look: dict[str, Any] = ERROR_BARS | {"elinewidth": _ERROR_WIDTH}
    chart.drawn.append(chart.ax.errorbar(places, middle, [middle - low, high - middle], **look))


def _draw_axes(chart: Chart) -> None:
    """Replace the frame with an upright line for each objective."""
    ax, extents = chart.ax, chart.extents()
    ax.set(xlim=(-_SIDE, len(extents) - 1 + _SIDE), yticks=[])
    ax.spines[:].set_visible(False)
    ax.tick_params(axis="x", length=0)
    bottom, top = min(ax.dataLim.y0, 0), max(ax.dataLim.y1, 1)
    gap = _TICK_GAP * (top - bottom)
    headings = [_heading(chart, place) for place in range(len(extents))]
    ax.set_ylim(bottom - gap, top + gap * (2 if any(headings) else 1))
    for place, (extent, heading) in enumerate(zip(extents, headings, strict=True)):
        chart.notes += ax.plot([place] * 2, [bottom, top], c="0.15", lw=0.8, zorder=Order.FRONT)
        chart.notes.append(ax.text(place, top + gap, heading, ha="center", **NOTE))
        _write_values(chart, place, extent, gap)


def _heading(chart: Chart, place: int) -> str:
    words = ["↑ better" if place in chart.maximize else "↓ better"] if chart.maximize else []
    return ", ".join(words + ["log scale"] * chart.scales[place].is_log)


def _write_values(chart: Chart, place: int, extent: Scale, gap: float) -> None:
    """Both ends of an objective's range, and the round values that fit between them."""
    ax, heights = chart.ax, list[float]()
    look: dict[str, Any] = {"ha": "right", "fontsize": "small", "bbox": _PLATE}
    look |= {"textcoords": "offset points", "zorder": Order.TEXT}
    ends = [(extent.low, "top"), (extent.high, "bottom")]  # beyond the lines, which they would hide
    for value, side in [*ends, *((tick, "center") for tick in extent.ticks())]:
        height = float(chart.scales[place].share(np.asarray(value)))
        if all(abs(height - other) >= gap for other in heights):
            heights.append(height)
            text = extent.text(value)
            chart.notes.append(ax.annotate(text, (place, height), _TICK_OFFSET, va=side, **look))
    chart.notes += ax.plot([place] * len(heights), heights, "_", c="0.15", zorder=Order.TEXT)


def _name_axes(chart: Chart) -> None:
    """Stagger the names over as many rows as keep them apart."""
    ax, count = chart.ax, len(chart.names)
    ax.set_xticks(range(count), chart.names, parse_math=False)
    ticks = ax.xaxis.get_major_ticks()
    widths = np.array([tick.label1.get_window_extent().width for tick in ticks])
    overhang = (widths[0] + widths[-1]) / 2  # a layout takes this from the axes
    between_axes = min(ax.bbox.width / count, (ax.bbox.width - overhang) / (count - 1))

    def fit_in(rows: int) -> bool:
        return bool(((widths[rows:] + widths[:-rows]) / 2 < rows * between_axes).all())

    rows = next(filter(fit_in, range(1, count)), count)
    for i, tick in enumerate(ticks):
        tick.label1.set_transform(_below(ax, i % rows * _ROW * float(tick.label1.get_fontsize())))


def _below(ax: Axes, points: float) -> Transform:
    return ax.get_xaxis_text1_transform(_NAME_PAD + points)[0]

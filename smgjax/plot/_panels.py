"""Three objectives: a 3-D view, and a panel for each pair, coloured by the one it leaves out."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter
from matplotlib.transforms import ScaledTranslation

from smgjax.plot import _chart, _scatter
from smgjax.plot._chart import Chart
from smgjax.plot._scales import Scale
from smgjax.plot._style import NOTE, Order, halo, legend

_INCHES = 11, 8.5
_GUTTER = 0.06  # a share of the figure: keeps a colour bar's label from the next panel's
_AZIMUTH, _ELEVATION = 35, 25  # degrees: faces a front whose objectives are all minimised
_PAIRS = ([0, 1], [0, 2], [1, 2])
_LINK = "_smgjax_panels"  # on the 3-D Axes
_BAR = 1.03, 0.06, 0.035, 0.88  # left, bottom, width and height, as shares of the panel
_GAP = 6  # points between a colour bar and the word at its better end
_ZOOM = 0.82  # leaves room around the 3-D box for its labels
_INTERVALS_3D = 4  # between ticks, at most: the axes are foreshortened
_HALF_CHARACTER = 2.5  # in points: a centred tick label reaches out so far for each character
_LINE = 0.15  # the height of a line of notes, in inches
_LONG_NAME = 24  # characters: longer names would meet at the corner of the 3-D box
_MOST_NUMBERED = 9  # selected points: more numbers would hide the front


def arrange(figure: Figure) -> Axes:
    """Fill an empty figure with the four Axes. Return the 3-D one."""
    figure.set_size_inches(_INCHES)
    grid = figure.add_gridspec(2, 2, wspace=_GUTTER, hspace=_GUTTER / 2)
    ax = figure.add_subplot(grid[0], projection="3d", azim=_AZIMUTH, elev=_ELEVATION)
    setattr(ax, _LINK, [figure.add_subplot(grid[cell]) for cell in (1, 2, 3)])
    figure.sca(ax)
    return ax


def draw(chart: Chart) -> None:
    """Add the newest front to the 3-D view, and to its panels if it has any."""
    panels = getattr(chart.ax, _LINK, [])
    if panels and chart.maximize and len(chart.layers) == 1:
        _face_front(chart.ax, chart.maximize)
    _draw_view(chart)
    for panel, pair in zip(panels, _PAIRS, strict=False):
        if len(chart.layers) == 1:
            panel.clear()  # the user may have cleared the 3-D Axes, to draw again
        _draw_panel(chart, panel, pair)


def _face_front(ax: Any, maximize: tuple[int, ...]) -> None:
    """Maximising an objective mirrors the front: mirror the eye too, or it sees an edge."""
    x, y, z = (-1 if i in maximize else 1 for i in range(3))
    angle = np.radians(_AZIMUTH)
    ax.view_init(_ELEVATION, np.degrees(np.arctan2(y * z * np.sin(angle), x * z * np.cos(angle))))


def _draw_view(chart: Chart) -> None:
    ax: Any = chart.ax
    by = _chart.varying(chart, 2, 1, 0)
    _scatter.points(chart, ax, [0, 1, 2], by)
    _number_selected(chart, ax, [0, 1, 2])
    ax.computed_zorder = False  # keeps the marks on top
    ax.set_box_aspect(None, zoom=_ZOOM)
    for axis, scale in zip((ax.xaxis, ax.yaxis, ax.zaxis), chart.scales, strict=True):
        if len(chart.layers) == 1 and axis.get_scale() == "linear":
            axis.set_major_locator(scale._replace(is_log=False).locator(_INTERVALS_3D))
            axis.set_major_formatter(FuncFormatter(partial(_in_full, axis)))
        _make_room(axis, is_upright=axis is ax.zaxis)
        if max(map(len, chart.names)) > _LONG_NAME:
            axis.label.set_fontsize("small")
    _write_key(chart, by)


def _write_key(chart: Chart, by: int | None) -> None:
    """Above the box: what the colours mean, what is maximised, and the legend."""
    ax: Any = chart.ax
    directions = [f"{chart.names[i]}: {chart.better(i)}" for i in chart.maximize]
    lines = [line for line in (_chart.colour_key(chart, by), *directions) if line]
    place = {"ha": "center", "va": "top", "transform": ax.transAxes}
    chart.notes.append(ax.text2D(0.5, 1, "\n".join(lines), **place, **NOTE))
    below = ax.transAxes + ScaledTranslation(0, -_LINE * len(lines), ax.figure.dpi_scale_trans)
    look = {"ncols": 3, "fontsize": "small", "frameon": False, "borderaxespad": 0}
    legend(ax, loc="upper center", bbox_to_anchor=(0.5, 1), bbox_transform=below, **look)


def _in_full(axis: Axis, value: float, _: int | None) -> str:
    """A tick label with no common offset, which would land on the text at the end of the axis."""
    ends = axis.get_view_interval()
    return Scale(min(ends), max(ends)).text(value)


def _make_room(axis: Any, *, is_upright: bool) -> None:
    """Move a 3-D axis's ticks and label outwards: matplotlib does not measure their text."""
    texts = axis.get_major_formatter().format_ticks(axis.get_majorticklocs())
    reach = _HALF_CHARACTER * max(map(len, texts), default=0)
    pad = reach / 2 if is_upright else 0
    axis.set_tick_params(labelsize="small", pad=pad)
    axis.labelpad = pad + (reach if is_upright else reach * np.sqrt(0.5))  # the others slant


def _draw_panel(chart: Chart, ax: Axes, pair: list[int]) -> None:
    (left_out,) = {0, 1, 2} - {*pair}
    extents = chart.extents()
    for name, i in zip("xy", pair, strict=True):
        _set_scale(ax, name, extents[i])
    artist = _scatter.points(chart, ax, pair, _chart.varying(chart, left_out))
    if artist in chart.shaded:
        _add_colour_bar(chart, ax, artist, left_out)
    _number_selected(chart, ax, pair)
    _scatter.name_axes(chart, ax, pair)
    _scatter.note_directions(chart, ax, pair)
    ax.set_axisbelow(True)
    ax.grid(color="0.92")


def _set_scale(ax: Axes, name: str, scale: Scale) -> None:
    axis = getattr(ax, f"{name}axis")
    if scale.is_log:
        ax.set(**{f"{name}scale": "log"})
        _write_log_ticks(axis, scale)
    elif axis.get_scale() == "log":
        ax.set(**{f"{name}scale": "linear"})


def _write_log_ticks(axis: Axis, scale: Scale) -> None:
    """Plain numbers, and more of them than the one or two powers of ten within the range."""
    axis.set_major_locator(scale.locator())
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def _add_colour_bar(chart: Chart, ax: Axes, artist: Collection, objective: int) -> None:
    bar = ax.figure.colorbar(artist, cax=ax.inset_axes(_BAR))
    bar.set_label(chart.names[objective], parse_math=False)
    if bar.ax.get_yscale() == "log":
        _write_log_ticks(bar.ax.yaxis, Scale(*bar.ax.get_ylim(), is_log=True))
    else:
        bar.ax.yaxis.set_major_formatter(FuncFormatter(partial(_in_full, bar.ax.yaxis)))
    is_top = objective in chart.maximize
    place: dict[str, Any] = {"va": "bottom" if is_top else "top", "textcoords": "offset points"}
    bar.ax.annotate(
        "better", (0, is_top), (0, _GAP if is_top else -_GAP), "axes fraction", **place, **NOTE
    )
    chart.bars.append(bar)


def _number_selected(chart: Chart, ax: Axes, columns: list[int]) -> None:
    """Number several selected points, so that each can be followed from panel to panel."""
    selected = np.concatenate([layer.selected for layer in chart.layers])
    if not 1 < len(selected) <= _MOST_NUMBERED:
        return
    look: dict[str, Any] = {"weight": "bold", "path_effects": halo(3), "zorder": Order.TEXT}
    for number, point in enumerate(selected[:, columns], start=1):
        place = dict(zip("xyz", point, strict=False))
        chart.notes.append(ax.text(**place, s=f"  {number}", va="bottom", **look))

"""What an Axes shows so far, so that a later front can join it; and the colours of fronts."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colorbar import Colorbar

from smgjax._decision.table import objective_names
from smgjax._problem.names import Objectives
from smgjax.plot._layer import Layer
from smgjax.plot._scales import Scale
from smgjax.plot._style import COLOURS, shades

_COLOUR_KEYS = {"c", "color", "colors", "array"}
_FILL_KEYS = {"facecolor", "facecolors", "fc"}
_EDGE_KEYS = {"edgecolor", "edgecolors", "ec"}
_LINK = "_smgjax_chart"  # on a front's artist, so that clearing the Axes forgets the chart


@dataclass
class Chart:
    ax: Axes
    names: list[str]
    scales: list[Scale]  # those of the first front
    layers: list[Layer] = field(default_factory=list)
    shaded: list[Collection] = field(default_factory=list)  # coloured by an objective
    bars: list[Colorbar] = field(default_factory=list)
    notes: list[Artist] = field(default_factory=list)  # written afresh for each front
    drawn: list[Any] = field(default_factory=list)  # drawn afresh if a scale changes
    drawn_on: list[Scale] = field(default_factory=list)

    @property
    def objectives(self) -> Objectives:
        """All that its fronts have told of them. `names` are only what the axes say."""
        return replace(self.layers[-1].objectives, whose="ax")

    @property
    def maximize(self) -> tuple[int, ...]:
        return self.objectives.maximize or ()

    def extents(self) -> list[Scale]:
        """The scales, stretched over all that is drawn."""
        values = np.concatenate([layer.everything() for layer in self.layers])
        return [
            Scale(column.min(), column.max(), scale.is_log)
            for column, scale in zip(values.T, self.scales, strict=True)
        ]

    def better(self, objective: int) -> str:
        return "higher is better" if objective in self.maximize else "lower is better"


def find(ax: Axes) -> Chart | None:
    return next((getattr(a, _LINK) for a in ax.collections if hasattr(a, _LINK)), None)


def start(ax: Axes, layer: Layer) -> Chart:
    columns = np.concatenate([layer.f, layer.reference]).T
    return Chart(ax, objective_names(None, len(columns)), [*map(Scale.of, columns)])


def join(chart: Chart, layer: Layer) -> None:
    """Make room for a front. From the second on, colour tells fronts apart and not values."""
    chart.layers.append(layer)
    for note in chart.notes:
        note.remove()
    for bar in chart.bars:
        bar.remove()
    for artist in chart.shaded:
        artist.set_array(None)
        artist.set_color(COLOURS[0])
    chart.notes, chart.bars, chart.shaded = [], [], []
    chart.scales = [
        scale._replace(is_log=scale.is_log and bool(least > 0))
        for scale, least in zip(chart.scales, layer.everything().min(axis=0), strict=True)
    ]


def keep(chart: Chart, artist: Collection, layer: Layer) -> None:
    """Remember the artist that shows a front."""
    setattr(artist, _LINK, chart)
    if artist.get_array() is not None and not _COLOUR_KEYS & set(layer.style):
        chart.shaded.append(artist)


def varying(chart: Chart, *preferred: int) -> int | None:
    """The first of these objectives that is not constant, and so can give a colour."""
    return next((i for i in preferred if chart.scales[i].low < chart.scales[i].high), None)


def colouring(chart: Chart, number: int, by: int | None, *, lines: bool = False) -> dict[str, Any]:
    """Colour options for a layer: the user's, else by an objective if it is alone, else its own."""
    layer = chart.layers[number]
    given = set(layer.style)
    if given & _COLOUR_KEYS:
        return {}
    if by is None or len(chart.layers) > 1 or given & (_EDGE_KEYS if lines else _FILL_KEYS):
        return {"color": COLOURS[number % len(COLOURS)]}
    look = {"array" if lines else "c": layer.f[:, by], "cmap": shades(by in chart.maximize)}
    return look if given & {"vmin", "vmax"} else look | {"norm": chart.scales[by].norm()}


def colour_key(chart: Chart, by: int | None) -> str:
    """What the colours mean, for a picture in which that objective's axis is the colour bar."""
    if by is None or not chart.shaded:
        return ""
    is_own_map = "cmap" in chart.layers[0].style
    return f"colour: {chart.names[by]}" + ("" if is_own_map else ", darker is better")

"""The look that all the plots share."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.patheffects import AbstractPathEffect, withStroke

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
DASHES = ("-", "--", "-.", ":")
GREY = "0.75"  # of a reference front
MARK = "#E8112D"  # of a selected point: no front and no shade is red
NOTE: dict[str, Any] = {"fontsize": "small", "color": "0.3", "parse_math": False}
_PALEST = 0.92  # of viridis: its last yellows vanish on white


class Order:
    """What lies on top of what."""

    REFERENCE, FRONT, ERRORS, SELECTED, TEXT = 1, 2, 2.5, 3, 4


ERROR_BARS: dict[str, Any] = {
    "label": "± 2 standard errors",
    "fmt": "none",
    "ecolor": "0.15",
    "elinewidth": 0.8,
    "zorder": Order.ERRORS,
}


def shades(is_maximised: bool) -> Colormap:
    """Colours for an objective's values, from low to high. Darker is always better."""
    colours = colormaps["viridis"](np.linspace(0, _PALEST, colormaps["viridis"].N))
    return ListedColormap(colours[::-1] if is_maximised else colours)


def halo(width: float) -> list[AbstractPathEffect]:
    """A white outline, which sets a mark or a text off from a dense front."""
    return [withStroke(linewidth=width, foreground="white")]


def legend(ax: Axes, **place: Any) -> None:
    handles, texts = ax.get_legend_handles_labels()
    entries: dict[str, Any] = {}
    for text, handle in zip(texts, handles, strict=True):
        entries.setdefault(text, handle)  # "reference" once, however often drawn
    if entries:
        for text in ax.legend(entries.values(), entries.keys(), **place).get_texts():
            text.set_parse_math(False)

"""Plots of fronts, performance profiles and studies. Each takes ``ax=`` and returns the Axes."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter
from numpy.typing import ArrayLike

from smgjax import metrics
from smgjax.plot import _chart, _layer, _panels, _parallel, _scatter
from smgjax.plot._layer import Point
from smgjax.plot._study import study
from smgjax.plot._style import COLOURS, DASHES, legend

__all__ = ["front", "performance_profile", "study"]


def front(
    front: metrics.Points,
    *,
    labels: Sequence[str] | None = None,
    label: str | None = None,
    reference: metrics.Points | None = None,
    selected: ArrayLike | Point | Sequence[Point | int] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a front, in the objectives' own values and signs.

    Two objectives give a scatter plot. Three give a 3-D view, which is the Axes returned, and a
    panel for each pair, coloured by the objective that it leaves out. More give parallel
    coordinates, coloured by the first. Darker is better. Panels, colours and parallel axes are
    logarithmic for an objective whose values would crowd the low end of a linear scale.

    A front that has an `error` gets bars of two standard errors, on some of its points.

    Args:
        front: A `Front`, a (points, objectives) array, or a data frame or dict of columns.
        labels: What the axes say, in the order of this front's objectives; by default their names.
        label: The front's name in the legend.
        reference: A front to draw behind it in grey, such as the true one.
        selected: Points to mark: what `Front.select` returns, or an index into the rows of
            ``front.f`` or of the array, or a list of either.
        ax: Where to draw; a new figure by default. Three objectives need 3-D axes, and your own
            get the 3-D view alone. Pass the returned Axes back to compare fronts: each then has
            one colour, in every panel. Objectives are matched by name, as in `smgjax.metrics`.
        **style: Passed to ``Axes.scatter``, or to ``LineCollection`` for parallel coordinates.
            A colour given here replaces the colouring by an objective.

    >>> ax = front([[0, 2], [1, 1], [2, 0]], labels=["cost", "risk"], selected=[1])
    >>> ax.get_ylabel()
    'risk'
    >>> plt.close(ax.figure)
    """
    chart = None if ax is None else _chart.find(ax)
    shown = None if chart is None else chart.objectives
    layer = _layer.read(front, reference, selected, label, style, shown)
    shown = shown or layer.objectives
    m, columns = shown.m, shown.columns_in(layer.objectives)
    if labels is None and chart is None:
        labels = layer.objectives.names
    if labels is not None:
        _check_names("labels", labels, m, "objective")
    if ax is None:
        ax = _new_axes(plt.figure(layout="constrained"), m)
    _check_axes(ax, m)

    chart = chart or _chart.start(ax, layer)
    if labels is not None:
        chart.names = [str(labels[i]) for i in columns]
    if m <= 3 and (labels is not None or not chart.layers):
        _scatter.name_axes(chart, ax, [*range(m)])
    _chart.join(chart, layer.among(shown))
    {2: _scatter, 3: _panels}.get(m, _parallel).draw(chart)
    return ax


def performance_profile(costs: ArrayLike, names: Sequence[str], ax: Axes | None = None) -> Axes:
    """Draw `metrics.performance_profile` of (problems, solvers) costs, one line for each name.

    >>> ax = performance_profile([[1, 2], [3, 3]], ["PF-SMG", "PF-MG"])
    >>> len(ax.lines)
    2
    >>> plt.close(ax.figure)
    """
    ratios, shares = metrics.performance_profile(costs)
    _check_names("names", names, shares.shape[1], "solver (column of costs)")
    if ax is None:
        ax = plt.figure(layout="constrained").add_subplot()
    end = 1.05 * ratios[-1] ** 1.05  # past the last step, so that its height shows
    for i, (name, share) in enumerate(zip(names, shares.T, strict=True)):
        colour, dash = COLOURS[i % len(COLOURS)], DASHES[i % len(DASHES)]
        ax.step(
            np.r_[ratios, end], np.r_[share, share[-1]], dash, c=colour, where="post", label=name
        )
    if end > 4:
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.set(xlim=(1, end), xlabel="factor τ of the best solver's cost")
    ax.set(ylim=(-0.02, 1.02), ylabel="share of problems within τ")
    legend(ax, loc="lower right")
    return ax


def _new_axes(figure: Figure, objectives: int) -> Axes:
    """Lay out an empty figure for a front. Return the Axes to pass to `front`."""
    if objectives == 3:
        return _panels.arrange(figure)
    return _parallel.arrange(figure, objectives) if objectives > 3 else figure.add_subplot()


def _check_axes(ax: Axes, m: int) -> None:
    if (ax.name == "3d") != (m == 3):
        projection = "3d" if m == 3 else None
        raise ValueError(f"{m} objectives need figure.add_subplot(projection={projection!r}).")


def _check_names(what: str, names: Sequence[str], count: int, each: str) -> None:
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"{what} must list {count} names, one for each {each}, not {names!r}.")

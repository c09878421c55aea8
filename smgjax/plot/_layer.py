"""What one call of `plot.front` draws, read from its arguments and checked."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from smgjax import metrics
from smgjax._decision.point import Point as Selection
from smgjax._front import Front
from smgjax._problem.names import Objectives


@runtime_checkable
class Point(Protocol):
    """What a plot needs of the result of `Front.select`."""

    @property
    def f(self) -> Any: ...
    @property
    def index(self) -> Any: ...


class Layer(NamedTuple):
    """A front and what goes with it. Arrays are (points, objectives), in the user's own sign."""

    f: np.ndarray
    reference: np.ndarray
    selected: np.ndarray
    error: np.ndarray | None
    objectives: Objectives
    label: str | None
    style: dict[str, Any]

    def everything(self) -> np.ndarray:
        return np.concatenate([self.f, self.reference, self.selected])

    def among(self, shown: Objectives) -> "Layer":
        """This layer with its columns in the order of the objectives that a chart shows."""
        columns = shown.columns_in(self.objectives)
        return self._replace(
            f=self.f[:, columns],
            reference=self.reference[:, columns],
            selected=self.selected[:, columns],
            error=None if self.error is None else self.error[:, columns],
            objectives=shown.joined(self.objectives),
        )


def read(
    front: metrics.Points,
    reference: Any,
    selected: Any,
    label: str | None,
    style: dict[str, Any],
    shown: Objectives | None,
) -> Layer:
    """The layer in the front's own order of objectives. `shown` are those of any earlier fronts."""
    if reference is None:
        (f,), objectives = metrics._together({"front": front}, shown)
        truth = f[:0]
    else:
        f, truth, objectives = metrics._pair(front, reference, shown)
    if f.shape[1] < 2:
        raise ValueError("front has one objective: pass an array of shape (points, 2 or more).")
    error = None
    if isinstance(front, Front) and front.error is not None:
        error = np.asarray(front.error, float)[np.asarray(front.mask, bool)]
    marked = _selected(front if isinstance(front, Front) else f, selected, objectives)
    return Layer(f, truth, marked, error, objectives, label, style)


def error_bars(layer: Layer, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Some points, spread along the first objective, and two standard errors of each."""
    assert layer.error is not None
    order = np.argsort(layer.f[:, 0], kind="stable")
    rows = order[np.linspace(0, len(order) - 1, min(len(order), most)).astype(int)]
    return layer.f[rows], 2 * layer.error[rows]


def _selected(front: metrics.Points, selected: Any, objectives: Objectives) -> np.ndarray:
    if isinstance(selected, Point):
        return _values_of(selected, objectives)
    if isinstance(selected, list | tuple) and any(isinstance(s, Point) for s in selected):
        return np.concatenate([_selected(front, item, objectives) for item in selected])
    return _rows(front, np.ravel([] if selected is None else selected))


def _values_of(point: Point, objectives: Objectives) -> np.ndarray:
    """Its own `f`, not the row at its index: a polished point is no row of the front."""
    f, m = np.asarray(point.f, dtype=float), objectives.m
    if f.shape[-1:] != (m,) or not np.isfinite(f).all():
        raise ValueError(f"A selected point needs {m} finite objectives, not {f}.")
    names = point._around.names if isinstance(point, Selection) else None
    return f.reshape(-1, m)[:, objectives.columns_in(Objectives("the selected point", m, names))]


def _rows(front: metrics.Points, index: np.ndarray) -> np.ndarray:
    f = np.asarray(front.f if isinstance(front, Front) else front, dtype=float)
    if index.size == 0:
        return f[:0]
    if index.dtype.kind not in "iu" or index.min() < -len(f) or index.max() >= len(f):
        raise ValueError(
            f"selected must be integer indices below {len(f)}, or what front.select() returns, "
            f"not {index}."
        )
    if isinstance(front, Front) and not np.asarray(front.mask)[index].all():
        raise ValueError("selected points at padding: index rows where front.mask is true.")
    return f[index]

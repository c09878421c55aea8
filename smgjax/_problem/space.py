"""A problem without its objectives: the variables in one vector, and where they may lie."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._host import backend
from smgjax._maths import checks
from smgjax._maths.dykstra import dykstra
from smgjax._maths.faces import Faces
from smgjax._problem import variables
from smgjax._problem.choices import Choices
from smgjax._problem.snapshot import Snapshot
from smgjax._types import Bool, Float, PyTree

Box = tuple[Array, Array]


def _box(x0: PyTree, lower: Array, upper: Array, region: Box | None) -> Box:
    """The region, or else the bounds, or else x0 ± max(1, |x0|); always within the bounds."""
    given = variables.leaves(x0), lower, upper, region
    xp = checks.array_module(given)
    x0, lower, upper, region = jax.tree.map(xp.asarray, given)
    if region is None:
        centre = xp.concatenate([leaf.ravel().astype(lower.dtype) for leaf in x0])
        centre = centre.clip(lower, upper)
        reach = xp.where(xp.isfinite(upper - lower), xp.inf, xp.maximum(1, abs(centre)))
        region = centre - reach, centre + reach
    return region[0].clip(lower, upper), region[1].clip(lower, upper)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Space:
    """All that a search knows of a problem. Most fields are those of `Problem`."""

    start: PyTree  # `x0` as the user's pytree
    lower: Array
    upper: Array
    box: Box  # where random starts are drawn
    scale: Array  # each variable's size: a side of the box
    projections: tuple[Snapshot, ...]
    term: Snapshot | None  # the penalty h(x), which steps pass through by way of its `prox`
    prox: Snapshot | None
    m: int = field(metadata={"static": True})
    bounded: bool = field(metadata={"static": True})
    widths: backend.Widths = field(metadata={"static": True})
    faces: Faces | None = None  # the constraints, linearised at a point from which a step is taken
    choices: Choices | None = None

    @staticmethod
    @np.errstate(over="ignore")  # bounds too far apart for their type count as infinite
    def of(
        x0: PyTree,
        bounds: Box,
        region: Box | None,
        projections: tuple[Snapshot, ...],
        penalty: tuple[Snapshot, Snapshot] | None,
        *,
        m: int,
        bounded: bool,
        choices: Choices | None,
    ) -> "Space":
        """The space of a `Problem` with these fields."""
        term, prox = penalty or (None, None)
        low, high = _box(x0, *bounds, region)
        # A projection is Euclidean, so under one all variables have the same size.
        sides = checks.array_module((low, high)).where(high > low, high - low, 1)
        return Space(
            x0,
            *bounds,
            box=jax.device_put((low, high)),
            scale=jax.device_put(sides.mean() if projections or penalty else sides),
            projections=projections,
            term=term,
            prox=prox,
            m=m,
            bounded=bounded,
            widths=backend.widths(),
            choices=choices,
        )

    def flat(self) -> "Space":
        """The space with x0 as one vector and anonymous choices, so that compiled stages serve all
        problems with as many variables, however those are named. It must have no projection or
        penalty: those take the user's own pytree."""
        leaves = variables.leaves(self.start)
        xp = checks.array_module(leaves)
        start = xp.concatenate([xp.asarray(leaf).ravel() for leaf in leaves]).astype(self.dtype)
        choices = self.choices and self.choices.anonymous(self.dtype)
        return replace(self, start=jax.device_put(start), choices=choices)

    @property
    def n(self) -> int:
        return len(self.lower)

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def x0(self) -> Array:
        return self.ravel(self.start)

    @property
    def euclidean(self) -> bool:
        """Whether steps pass through a user's map, which measures all variables alike."""
        return bool(self.projections) or self.prox is not None

    @property
    def has_own_penalties(self) -> bool:
        """Whether each objective has a penalty of its own, which may be all that there is to it."""
        return self.term is not None and self.term.shapes.shape != ()

    def ravel(self, tree: PyTree) -> Array:
        """The variables of a pytree like `x0` in one vector, shape (n,)."""
        return variables.ravel(tree)[0].astype(self.dtype)

    def unravel(self, x: Array) -> PyTree:
        """The pytree of a vector. Every call of a user's function passes through here, so none sees
        a value that its choices do not allow."""
        if self.choices is not None:
            x = self.choices.for_objectives(x, self.lower, self.upper)
            return variables.with_leaves(
                self.start, variables.split(x, variables.leaves(self.start))
            )
        return variables.ravel(self.start)[1](x)

    def as_tree(self, x: Array) -> PyTree:
        """`unravel`, but with `None` for a model's leaves that are not variables."""
        return variables.alone(self.unravel(x))

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper) if self.bounded else x

    def snap(self, x: Array) -> Array:
        """Round the variables that have choices to their nearest allowed values. NaN stays."""
        return x if self.choices is None else jnp.where(jnp.isnan(x), x, self.choices.snapped(x))

    def holding(self, slopes: Array, holds: Bool = True) -> Array:
        """Zero the `slopes` of the variables that have choices, where `holds` is true, so that a
        step leaves those variables alone."""
        if self.choices is None:
            return slopes
        return jnp.where(holds & self.choices.mask(slopes.shape[-1]), 0, slopes)

    def penalty(self, x: Array) -> Any:
        """h(x): a scalar, or shape (m,) if each objective has its own; 0 if there is no penalty."""
        return 0 if self.term is None else self.term(self.unravel(x))

    def penalty_weight(self, weights: Array) -> Array:
        """The weight of the penalty in a weighted sum of the objectives: the sum of `weights`, or
        `weights` itself if each objective has a penalty of its own."""
        return weights if self.has_own_penalties else weights.sum()

    def _onto_faces(self, move: Array) -> Array:
        """The move nearest to `move` that satisfies the linearised constraints and the bounds."""
        assert self.faces is not None
        return self.faces.nearest_move(move, self.scale, self.lower, self.upper).change

    def _onto(self, function: Callable[..., PyTree], *args: Array) -> Callable[[Array], Array]:
        """A user's map of pytrees, as a map of vectors."""
        return lambda x: self.ravel(function(self.as_tree(x), *args))

    def _proximal(self, x: Array, step: Float | None) -> Array:
        """Combine the projections, the bounds, any faces and, given a step, the penalty's proximal
        map, by Dykstra's method."""
        maps = [self._onto(each) for each in self.projections]
        maps += [self.clip] * (self.bounded and self.faces is None)
        alone = len(maps) <= 1  # then the last map makes the point feasible, agreed or not
        if self.prox is not None and step is not None:
            maps.insert(0, self._onto(self.prox, jnp.asarray(step, self.dtype)))
        if (faces := self.faces) is not None:
            # The faces are only a model, which need not meet the sets: those have the last word.
            x = dykstra([lambda x: faces.x + self._onto_faces(x - faces.x), *maps], x)[0]
            return replace(self, faces=None)._proximal(x, None)
        x, met = dykstra(maps or [self.clip], x)
        return x if alone else jnp.where(met, x, jnp.nan)

    def project(self, x: Array, step: Float | None = None) -> Array:
        """The nearest feasible point, or given a step its proximal point under the penalty. It is
        NaN where the sets seem not to meet."""
        x = self.snap(self._proximal(x, step))
        # From far away, rounding leaves a projection outside its set: once more from close by.
        return self._proximal(x, None) if len(self.projections) == 1 and not self.bounded else x

    def residual(self, x: Array, gradient: Array, step: Float, total: Float = 1) -> Array:
        """(x − project(x − step · gradient)) / step: the part of the gradient that x can follow.

        `total` is the `penalty_weight` of the gradient's weights. Any faces must be those at x.
        """
        if self.euclidean:
            return (x - self._proximal(x - step * gradient, step * total)) / step
        if self.faces is not None:
            return -self._onto_faces(-step * gradient) / step
        if self.bounded:
            return jnp.clip(gradient, (x - self.upper) / step, (x - self.lower) / step)
        return gradient

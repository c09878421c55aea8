"""The result of `pareto_set`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._front import CHECKPOINT, Front, in_terms_of
from smgjax._host import devices, storage
from smgjax._maths import checks, settings
from smgjax._maths.status import Status
from smgjax._problem import inputs, variables
from smgjax._problem.names import labels, leaves_like, of_variables, order
from smgjax._problem.problem import Problem, check_problem
from smgjax._set import simplex, spacing
from smgjax._set.bezier import Bezier, LowRank
from smgjax._types import PyTree

SET = "smgjax Pareto set", 1  # the format and its version
MOST_POINTS = 10**6  # of a front, each of which is valued


def frame_of(x0: PyTree) -> PyTree:
    """The containers and constants of `x0`, with a scalar in place of each array of variables."""
    return variables.mapped(lambda leaf: jax.device_put(np.zeros((), leaf.dtype)), x0)


@settings.jit
def _point(bezier: Bezier, tilt: Array, preference: Array) -> list[Array]:
    return bezier.strictly_at(simplex.coordinates_of(tilt * preference))


@settings.jit
def _points(bezier: Bezier, u: Array) -> list[Array]:
    return jax.lax.map(bezier.strictly_at, u)


@settings.jit
def _in_order(
    u: Array, is_chosen: Array, slices: list[tuple[Array, Array | None]]
) -> tuple[Array, Array, Array | None, Array]:
    """Join the slices. Return u, f, error and a mask, with the non-dominated rows first."""
    f, error = jax.tree.map(lambda *each: jnp.concatenate(each)[: len(u)], *slices)
    rows, mask = spacing.nondominated_first(jnp.where(is_chosen[:, None], f, jnp.inf))
    error = None if error is None else jnp.where(mask[:, None], error[rows], 0)
    return u[rows], jnp.where(mask[:, None], f[rows], jnp.inf), error, mask


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ParetoSet:
    """A function from preferences to variables, and a pytree that passes through `jit` and `vmap`.

    Attributes:
        status: Why the training ended, a `smgjax.Status`; `message` says it in words.
        steps: The steps of training.
        gradients: All the gradients that it took, with those that found the step size and the ends.
        names: Those of the objectives, if they came as a dict.

    The other attributes may change.

    >>> import jax, jax.numpy as jnp, smgjax
    >>> problem = smgjax.Problem.from_function(lambda x: {"a": x**2, "b": (x - 2) ** 2}, 5.0)
    >>> learned = smgjax.pareto_set(problem, jax.random.key(0))
    >>> round(float(learned({"b": 1})), 1), learned.front(problem, points=25)
    (2.0, Front(25 points, 2 objectives, CONVERGED))
    """

    bezier: Bezier
    frame: PyTree
    tilt: Array  # the scales of the training, over the front's ranges
    status: Array
    steps: Array
    gradients: Array
    names: tuple[str, ...] | None = field(default=None, metadata={"static": True})

    @property
    def message(self) -> str:
        """Why the training ended, in words."""
        return Status(int(self.status)).message

    def __repr__(self) -> str:
        shape = f"{self.bezier.m} objectives, degree {self.bezier.degree}"
        if not isinstance(self.status, Array) or checks.traced(self) or self.status.ndim:
            return f"ParetoSet({shape})"
        return f"ParetoSet({shape}, {int(self.steps):,} steps, {Status(int(self.status)).name})"

    @property
    def _dtype(self) -> np.dtype:
        return jax.dtypes.canonicalize_dtype(jax.tree.leaves(self.bezier)[0].dtype)

    def _check_single(self) -> None:
        if self.status.ndim:
            raise ValueError(
                "This is a batch of sets: take one with jax.tree.map(lambda a: a[i], sets)."
            )

    @settings.own()
    def __call__(self, preference: Any) -> PyTree:
        """The variables for a preference, shaped like `x0`.

        It has a weight for each objective, in a sequence or a dict by name. As in `Front.select`, a
        larger one favours its objective, and neither their sum nor the objectives' units matter.
        """
        self._check_single()
        m = self.bezier.m
        if isinstance(preference, Mapping) or (self.names and labels(preference)):
            preference = inputs.per_objective("preference", preference, m, self.names, 0)
        xp = checks.array_module(preference)
        if np.shape(weights := xp.asarray(preference)) != (m,):
            raise ValueError(
                f"preference needs one weight for each of {m} objectives, but has shape "
                f"{weights.shape}. For several preferences, use jax.vmap."
            )
        checks.positive("preference", weights, or_zero=True)
        checks.positive("The sum of the preference", weights.sum())
        found = _point(
            self.bezier, self.tilt, inputs.as_array(weights / weights.sum(), self._dtype)
        )
        return variables.for_user(variables.with_leaves(self.frame, found))

    def _bezier_like(self, x0: PyTree) -> Bezier | None:
        """The simplex with its arrays in the order that their names have in `x0`, or `None` if the
        variables have other names or shapes."""
        places = order(*(of_variables(variables.alone(a)) for a in (self.frame, x0)))
        shapes, wanted = self._shapes(), [leaf.shape for leaf in variables.leaves(x0)]
        if places is None or [shapes[i] for i in places] != wanted:
            return None
        return replace(self.bezier, controls=[self.bezier.controls[i] for i in places])

    def _bezier_for(self, problem: Problem) -> Bezier:
        """The simplex in a problem's variables and precision. Raises if it does not fit."""
        check_problem(problem)
        bezier = self._bezier_like(problem.x0)
        if bezier is None or bezier.m != problem.num_objectives:
            own = variables.with_leaves(variables.alone(self.frame), self._shapes())
            raise ValueError(
                f"The set has {self.bezier.m} objectives and variables of shapes {own}, but the "
                f"problem has {problem.num_objectives} and {variables.shapes(problem.x0)}. Build "
                "it with the same."
            )
        return jax.tree.map(lambda a: a.astype(problem.lower.dtype), bezier)

    def _shapes(self) -> list[tuple[int, ...]]:
        return [
            c.base.shape if isinstance(c, LowRank) else c.shape[1:] for c in self.bezier.controls
        ]

    @settings.own()
    def front(
        self, problem: Problem, points: int = 25, *, key: Array | None = None, x: str = "variables"
    ) -> Front:
        """Up to so many points, evenly spaced along the front that the set has in a problem.

        Args:
            problem: The one that it was trained on, or another with variables of the same names,
                such as one of held-out rows. Points are valued as by `Front.evaluate`, and those
                that are dominated or infeasible there are left out.
            points: The length of the front's arrays.
            key: For a sampler's fresh draws.
            x: What the front's `x` holds: the `"variables"`, or the `"preferences"` that give them.
                With those, in the order of the set's own objectives, its memory does not grow with
                the model; but it cannot be valued again, polished or given as `starts`.
        """
        self._check_single()
        bezier = self._bezier_for(problem)
        points = checks.whole("points", points, self.bezier.m, MOST_POINTS)
        if x not in ("variables", "preferences"):
            raise ValueError(f'x must be "variables" or "preferences", not {x!r}.')
        evaluator = problem._evaluator().on_mesh(None)
        found = spacing.spread_like(evaluator, bezier, np.empty(points, bool))
        u, is_chosen = devices.collect(found, evaluator.mesh)

        def valued(rows: np.ndarray) -> tuple[Array, Array | None]:
            at = variables.stacked(problem.x0, _points(bezier, u[rows]))
            part = Front(at, np.zeros((len(rows), bezier.m)), np.ones(len(rows), bool))  # type: ignore[arg-type]
            part = part.evaluate(problem, key)
            return part._minimised, part.error

        width = int(np.clip(spacing.SLICE_BYTES // problem.lower.nbytes, 1, points))
        slices = [valued(np.arange(i, i + width) % points) for i in range(0, points, width)]
        u, f, error, mask = _in_order(u, is_chosen, slices)
        if x == "variables":
            rows = variables.stacked(problem.x0, _points(bezier, u))
        else:
            rows = simplex.preference_at(u / jnp.sqrt(self.tilt))
        counts: dict[str, Any] = {"iterations": self.steps, "gradients": self.gradients}
        status = jnp.where(mask.any(), self.status, _why_empty(self.status))
        front = Front(rows, f, mask, status, error=error, **counts)
        return in_terms_of(evaluator, replace(front, _holds_preferences=x == "preferences"))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned .npz with no pickle. A failed write leaves an earlier file intact."""
        storage.save(path, *SET, as_stored(self))

    @staticmethod
    def load(path: str | os.PathLike[str], *, like: PyTree = None) -> "ParetoSet":
        """Read a saved set, or the set so far in a checkpoint. As with `Front.load`, a model or a
        named tuple needs `like=x0`."""
        stored = storage.load(path, *SET, CHECKPOINT)
        if "identity" in stored and "set" not in stored:
            raise ValueError(f"{path} is no checkpoint of pareto_set: open it with Front.load.")
        return from_stored(stored.get("set", stored), like, str(path))


def _why_empty(status: Array) -> Array:
    has_failed = (status >= Status.DIVERGED) & (status < Status.INFEASIBLE)
    return jnp.where(has_failed, status, jnp.int32(Status.INFEASIBLE))


def as_stored(learned: ParetoSet) -> dict[str, Any]:
    """The set as the tree that its file holds, which docs/formats.md describes."""
    learned._check_single()
    bezier, fields = learned.bezier, dict(vars(learned))
    del fields["bezier"]
    return fields | {
        "objectives": np.int32(bezier.m),
        "degree": np.int32(bezier.degree),
        "controls": [tuple(c) if isinstance(c, LowRank) else c for c in bezier.controls],
        "is_variable": np.array(variables.flags(learned.frame)),
    }


def from_stored(stored: dict[str, Any], like: PyTree = None, path: str = "the file") -> ParetoSet:
    """The inverse of `as_stored`. `like` gives the variables their containers."""
    controls = [LowRank(*c) if isinstance(c, tuple) else c for c in stored["controls"]]
    bezier = Bezier(controls, int(stored["objectives"]), int(stored["degree"]))
    fields = (stored[name] for name in ("tilt", "status", "steps", "gradients", "names"))
    frame, is_variable = stored["frame"], np.asarray(stored["is_variable"]).tolist()
    flags = iter(is_variable)  # a model's constants are left out, or they would pass for variables
    learned = ParetoSet(bezier, jax.tree.map(lambda a: a if next(flags) else None, frame), *fields)
    if like is None:
        return learned
    like = inputs.point(like)
    arranged, leaves = learned._bezier_like(like), leaves_like(frame, like)
    if arranged is None or leaves is None:
        raise ValueError(
            f"The variables in {path} are not shaped like `like`, or not named like it: they are "
            f"{of_variables(frame)}."
        )
    frame = jax.tree.unflatten(jax.tree.structure(like), leaves)
    return replace(learned, bezier=arranged, frame=frame)

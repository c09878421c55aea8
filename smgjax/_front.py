"""The result of a front solver."""

import os
import warnings
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._decision import point, rules, table
from smgjax._decision.point import Point
from smgjax._decision.select import selected
from smgjax._host import devices, storage
from smgjax._maths import checks, derivatives, random, rounding, settings
from smgjax._maths.status import Status
from smgjax._problem import expectation, feasibility, inputs, signs, variables
from smgjax._problem.choices import Choices, is_discrete
from smgjax._problem.constraints import ConstraintValues
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.names import leaves_like, of_variables, with_categories, with_columns
from smgjax._problem.problem import Problem, check_problem
from smgjax._types import Float, Int, PyTree

if TYPE_CHECKING:
    import pandas as pd

FRONT, CHECKPOINT = ("smgjax front", 4), ("smgjax checkpoint", 5)  # formats and their versions
_PREFERENCES = "smgjax preferences"  # in a file, the name under which `x` holds those

# A number or `None` for each objective: in their order, or by name.
PerObjective = Sequence[Float | None] | Mapping[str, Float | None] | Array | np.ndarray


def _zero() -> Array:
    return jnp.int32(0)


class _Knowing:
    """A front's problem and cached weights, kept outside its pytree. A pytree that held its problem
    would copy the data for every run of a `vmap`; and one that is rebuilt, perhaps with other
    points, must forget both."""

    __slots__ = ("_known",)

    def _knowing(self, problem: Problem | None, weights: tuple[Array, Int] | None = None) -> Self:
        """Attach the problem, and any result of `Front._weighed`, in place."""
        object.__setattr__(self, "_known", (problem, weights))
        return self

    @property
    def _problem(self) -> Problem | None:
        return getattr(self, "_known", (None, None))[0]

    @property
    def _weights(self) -> tuple[Array, Int] | None:
        return getattr(self, "_known", (None, None))[1]

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields alone: a problem's functions may not go into a pickle."""
        return vars(self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Front(_Knowing):
    """Non-dominated points in padded arrays: a pytree that passes through `jit` and `vmap`.

    Attributes:
        x: The variables, a pytree like `x0` with a leading axis of length `capacity`.
        f: The objectives, shape (capacity, m); in the padding infinite, and the worst there is.
        mask: True for the rows that are points.
        status: Why the run ended, a `smgjax.Status`; `message` says it in words.
        iterations: SMG steps for the published solvers, rounds for `pareto_front`.
        evaluations: How often the objectives were evaluated at a point.
        gradients: How many Jacobians were computed, exact or on a mini-batch.
        residual: Each point's Pareto-stationarity residual, if it was asked for.
        error: The standard errors of `f`, shaped like it, where it estimates a sampler's expected
            values; otherwise `None`.
        names: The names of the columns of `f`, if the objectives came as a dict: its keys, in the
            order written. Otherwise `None`.
        maximize: The indices of the objectives that are maximised.
        choices: The values that the variables allow, which `to_pandas` shows; or `None`.

    >>> import jax.numpy as jnp, smgjax
    >>> f = jnp.array([[0.0, 4.0], [1.0, 1.0], [4.0, 0.0], [jnp.inf, jnp.inf]])
    >>> front = smgjax.Front(jnp.arange(4.0), f, jnp.isfinite(f[:, 0]))
    >>> front.trim().x.tolist(), front.select().f.tolist()
    ([0.0, 1.0, 2.0], [1.0, 1.0])
    >>> front.select(limits=(None, 0.5)).f.tolist()
    [4.0, 0.0]
    """

    x: PyTree
    f: Array
    mask: Array
    status: Array = field(default_factory=_zero)
    iterations: Array = field(default_factory=_zero)
    evaluations: Array = field(default_factory=_zero)
    gradients: Array = field(default_factory=_zero)
    residual: Array | None = None
    error: Array | None = None
    names: tuple[str, ...] | None = field(default=None, metadata={"static": True})
    maximize: tuple[int, ...] = field(default=(), metadata={"static": True})
    choices: Choices | None = field(default=None, metadata={"static": True})
    _holds_preferences: bool = field(default=False, metadata={"static": True})  # of a set, in `x`

    def __post_init__(self) -> None:
        if self.names is not None:
            names = tuple(self.names)
            are_text = not isinstance(self.names, str) and all(isinstance(n, str) for n in names)
            if not are_text or len(set(names)) < len(names):
                raise ValueError(f"names must be distinct strings, not {self.names!r}.")
            object.__setattr__(self, "names", names)  # `jit` needs to hash them
        if not isinstance(self.maximize, tuple) or self.maximize:
            object.__setattr__(self, "maximize", signs.indices(self.maximize, self.names))

    @property
    def _minimised(self) -> Array:
        """`f` with the maximised objectives negated."""
        if not self.maximize:
            return self.f
        return signs.flipped(checks.array_module(self.f).asarray(self.f), self.maximize)

    @property
    def message(self) -> str:
        """Why the run ended, in words."""
        return Status(int(self.status)).message

    def __repr__(self) -> str:
        if not isinstance(self.mask, Array) or checks.traced(self) or self.mask.ndim != 1:
            return f"Front(f={getattr(self.f, 'shape', self.f)})"
        counts = f"{int(self.mask.sum())} points, {self.f.shape[1]} objectives"
        return f"Front({counts}, {Status(int(self.status)).name})"

    def _check_single(self) -> None:
        if self.mask.ndim != 1:
            raise ValueError(
                "This is a batch of fronts: take one with jax.tree.map(lambda a: a[i], fronts)."
            )

    def _check_not_empty(self) -> None:
        if not checks.traced(self.mask) and not np.asarray(self.mask).any():
            raise ValueError(f"The front is empty. {self.message}")

    def _checked_names(self) -> tuple[str, ...] | None:
        """`names`, after checking them and `maximize` against the width of `f`. Building a front
        cannot check this, since JAX builds some with placeholders for `f`."""
        if self.names is not None and len(self.names) != self.f.shape[-1]:
            raise ValueError(f"The front has {self.f.shape[-1]} objectives but names {self.names}.")
        if max(self.maximize, default=-1) >= self.f.shape[-1]:
            raise ValueError(f"The front has no objective {self.maximize[-1]} to maximize.")
        return self.names

    def _rows_in_order(self) -> np.ndarray:
        self._check_single()
        rows = np.flatnonzero(self.mask)
        return rows[np.argsort(np.asarray(self.f)[rows, 0], kind="stable")]

    def trim(self) -> "Front":
        """The same front without the padding, in order of the first objective. Not under `jit`."""
        if checks.traced(self):
            raise ValueError("trim changes shapes, so call it outside jax.jit; inside, use mask.")
        rows = self._rows_in_order()
        columns = self.x, self.f, self.mask, self.residual, self.error
        x, f, mask, residual, error = jax.tree.map(lambda a: table.row(a, rows), columns)
        weights = self._weights and (table.row(self._weights[0], rows), self._weights[1])
        trimmed = replace(self, x=x, f=f, mask=mask, residual=residual, error=error)
        return trimmed._knowing(self._problem, weights)

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each point, in order of the first objective: the objectives, then the
        variables. The index is the point's row in the front's arrays, as in `select().index`.

        Objectives without names are `f1`, `f2`, and so on. A variable is named by its place in
        `x`, with `x.` in front if that name is taken.

        >>> import jax.numpy as jnp, smgjax
        >>> x, mask = {"depth": jnp.array([5.0, 7.0])}, jnp.ones(2, bool)
        >>> smgjax.Front(x, jnp.eye(2), mask, names=("mass", "cost")).to_pandas()
           mass  cost  depth
        1   0.0   1.0    7.0
        0   1.0   0.0    5.0
        """
        import pandas as pd

        if checks.traced(self):
            raise ValueError("to_pandas needs the front's numbers, so call it outside jax.jit.")
        rows, f = self._rows_in_order(), np.asarray(self.f)
        names = table.objective_names(self._checked_names(), f.shape[1])
        columns = dict(zip(names, f[rows].T, strict=True))
        for name, values in table.variable_columns(self.x, self.choices):
            while name in columns:
                name = f"x.{name}"
            columns[name] = values[rows]
        return pd.DataFrame(columns, index=rows)

    @property
    def weights(self) -> Array:
        """Each point's multipliers, shaped like `f`: the weights, summing to one, of the sum of
        objectives that is stationary there within the constraints and bounds. A maximised objective
        enters that sum negated. They are the normal of the front in the objectives' own units, so
        their ratios are the rates of exchange; at a kink they are one of its normals.

        They are computed when first asked for, and need the problem (docs/decisions.md). They are
        zero in the padding, and NaN with a warning if every variable has choices.

        >>> import jax, jax.numpy as jnp, smgjax
        >>> f = lambda x: jnp.stack([x, -3 * x])
        >>> problem = smgjax.Problem.from_function(f, 0.5, bounds=(0, 1))
        >>> smgjax.pareto_front(problem, jax.random.key(0), 40).trim().weights[20].round(2).tolist()
        [0.75, 0.25]
        """
        if is_discrete(self.choices):
            warnings.warn(f"{point.DISCRETE} The weights are NaN.", RuntimeWarning, stacklevel=2)
            return jnp.full_like(self.f, jnp.nan)
        weights, astray = self._weighed()
        if not checks.traced(astray) and astray:
            warnings.warn(
                f"The weights are only the best fit at {int(astray):,} points, which are "
                f"{point.NOT_STATIONARY}.",
                RuntimeWarning,
                stacklevel=2,
            )
        message = "front.weights cannot be differentiated: apply jax.lax.stop_gradient to it."
        return derivatives.tied(weights, self._problem, message)

    @settings.own()
    def _weighed(self) -> tuple[Array, Int]:
        """The weights, and at how many points they are only the best fit."""
        if self._weights is not None:
            return self._weights
        self._check_holds_variables()
        if self._problem is None:
            raise ValueError(point.NO_PROBLEM.format("front.weights"))
        problem, rows, f = derivatives.held(
            (self._problem, self._rows_for(self._problem), self._minimised)
        )
        found = point.weights_of(problem, rules.spans(f, self.mask), rows, self.mask)
        if not checks.traced(found):
            self._knowing(self._problem, found)
        return found

    @settings.own()
    def select(
        self,
        rule: str | None = None,
        *,
        weights: PerObjective | None = None,
        limits: PerObjective | None = None,
        polish: bool = False,
    ) -> Point:
        """One point: its `x`, `f` and `index`, its `rate` of exchange, and what is `binding` there.

        Args:
            rule: `"knee"`, the default, has the least sum of objectives, each scaled to run from 0
                at its best to 1 over the front: with two, the point farthest from the chord between
                the ends. `"minmax"` has the best worst objective, in the objectives' own units.
            weights: Preferences instead of a rule, one per objective; a larger one favours its
                objective. The point has the least largest weighted, scaled objective, so it may
                lie on a concave part.
            limits: The worst that each objective may be, or `None`; only points within them
                compete. If there is none this raises `ValueError`, or under `jit` gives index -1.
            polish: Go on from the best points of the list to the exact best within the limits, by
                local searches. `index` is then the row from which the point came.

        If the objectives have names, `weights` and `limits` may be dicts. An objective that is
        left out has no weight, or no limit.
        """
        self._check_single()
        if polish:
            self._check_holds_variables()
        return selected(self, rule, weights, limits, polish)

    def _check_holds_variables(self) -> None:
        if self._holds_preferences:
            raise ValueError(
                "This front holds preferences in x, and not variables. Make it with "
                'learned.front(problem, x="variables"), or take one point as learned(point.x).'
            )

    @settings.own()
    def _as_rows(self, problem: Problem) -> Array | np.ndarray:
        """The points as flat rows of that problem's variables, shape (capacity, n). Variables and
        categories are matched by name."""
        self._check_single()
        self._check_holds_variables()
        rows = inputs.points(self.x, problem.x0)
        if rows is None or len(rows) != len(self.mask):
            own = jax.tree.map(lambda a: a.shape[1:], variables.alone(self.x))
            raise ValueError(
                f"The front's points have shapes {own}, but the problem's x0 has "
                f"{variables.shapes(problem.x0)}. Build the problem with the same variables."
            )
        if self.choices is None or problem.choices is None:
            return rows
        own = with_columns(self.choices, variables.columns(inputs.point(self.x), problem.x0))
        return with_categories(rows, own, problem.choices)

    def _rows_for(self, problem: Problem) -> Array:
        """`_as_rows` in the problem's precision, of a front that must have points."""
        check_problem(problem)
        rows = self._as_rows(problem)
        self._check_not_empty()
        return inputs.as_array(rows, problem.lower.dtype)

    def _with_variables_of(self, problem: Problem, rows: Array) -> "Front":
        """With `x` made from its `rows`, if the problem has other containers or choices."""
        is_alike = variables.are_alike(inputs.point(self.x), problem.x0, axes=1)
        if is_alike and self.choices in (None, problem.choices):
            return self
        flat = checks.array_module(rows).asarray(rows)
        parts = jax.device_put(variables.split(flat, variables.leaves(problem.x0)))
        return replace(self, x=variables.stacked(problem.x0, parts))

    def evaluate(self, problem: Problem, key: Array | None = None) -> "Front":
        """The same points, row for row, valued on another problem such as held-out rows.

        Some may now be dominated, and those stay. One that breaks that problem's bounds,
        projections or constraints becomes padding, and outside `jit` a warning counts them. If none
        is left, `status` is `Status.INFEASIBLE`. A sampler's expected values come from fresh draws,
        which `key` decides, and `error` has their standard errors.

        Variables and categories are matched by name. The result is all in the terms of `problem`,
        whose objectives may be any others: their names, order and signs, the containers and
        categories of `x`, and `weights`, `polish` and rates.

        >>> import jax.numpy as jnp, smgjax
        >>> front = smgjax.Front(jnp.arange(2.0), jnp.eye(2), jnp.ones(2, bool))
        >>> other = smgjax.Problem.from_function(lambda x: jnp.stack([x, (x - 3) ** 2]), 0.0)
        >>> front.evaluate(other).f.tolist()
        [[0.0, 9.0], [1.0, 4.0]]
        """
        x = self._rows_for(problem)
        key = jnp.zeros(2, jnp.uint32) if key is None else key
        random.check_key(key)
        evaluator, front = problem._evaluator().on_mesh(None), self._with_variables_of(problem, x)
        if problem.bounded or problem.projections or problem.constraints is not None:
            faults = feasibility.faults(problem.constraints, evaluator.space, x, self.mask)
            front = _without_infeasible(front, faults)
        valued = expectation.true_values(evaluator, x, front.mask, key)
        f, error = devices.collect(valued, evaluator.mesh)
        bad = None if checks.traced(f) else ~np.isfinite(np.asarray(f)[np.asarray(front.mask)])
        if bad is not None and bad.any():
            warnings.warn(
                f"The objectives are NaN or infinite at {bad.any(axis=1).sum():,} of the points. "
                "Check the problem's data.",
                RuntimeWarning,
                stacklevel=2,
            )
        front = replace(front, f=f, error=error, residual=None)
        if bad is not None and not bad.any() and _is_blurred(front):
            warnings.warn(Status.BLURRED.message, RuntimeWarning, stacklevel=2)
            front = replace(front, status=jax.device_put(np.int32(Status.BLURRED)))
        return in_terms_of(evaluator, front)._knowing(problem)

    def constraint_values(self, problem: Problem) -> ConstraintValues:
        """Each point's g(x) and h(x) in a problem, as the pair `constraints` and `equalities`.

        Each is what the function given under that name returns, with a leading axis for the rows:
        an array or a dict of them, a list if there are several functions, or `None` if there is
        none. The padding is infinite, as is a point with a value that the problem's choices lack. A
        point on a constraint may be above zero by rounding.

        >>> import jax.numpy as jnp, smgjax
        >>> front = smgjax.Front(jnp.arange(2.0), jnp.eye(2), jnp.ones(2, bool))
        >>> f, g = lambda x: jnp.stack([x, -x]), lambda x: {"stress": x - 3}
        >>> problem = smgjax.Problem.from_function(f, 0.0, constraints=g)
        >>> front.constraint_values(problem).constraints["stress"].tolist()
        [-3.0, -2.0]
        """
        x = self._rows_for(problem)
        if problem.constraints is None:
            return ConstraintValues()
        space, mask = problem._space(), self.mask
        if problem.choices not in (None, self.choices):
            mask = mask & ~feasibility.faults(None, space, x, mask).choices
        return feasibility.values(problem.constraints, space, x, mask)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned .npz with no pickle. A failed write leaves an earlier file intact.

        It holds the `weights` only if they have been asked for, since they take time to find."""
        storage.save(path, *FRONT, self._as_stored())

    def _as_stored(self) -> dict[str, Any]:
        """The front as a dict for saving, in the format of docs/formats.md."""
        fields = {name: a for name, a in vars(self).items() if name != "_holds_preferences"}
        return fields | {
            "x": OrderedDict({_PREFERENCES: self.x}) if self._holds_preferences else self.x,
            "choices": self.choices and self.choices.as_stored(),
            "weights": self._weights,
        }

    @staticmethod
    def _from_stored(stored: dict[str, Any]) -> "Front":
        stored = dict(stored)
        weights, choices = stored.pop("weights", None), stored.pop("choices", None)
        stored["maximize"] = tuple(map(int, stored.get("maximize", ())))
        if isinstance(stored["x"], OrderedDict) and _PREFERENCES in stored["x"]:
            stored |= {"x": stored["x"][_PREFERENCES], "_holds_preferences": True}
        return Front(**stored, choices=choices and Choices.from_stored(choices))._knowing(
            None, weights
        )

    @staticmethod
    def load(path: str | os.PathLike[str], *, like: PyTree = None) -> "Front":
        """Read a saved front, or the front so far in a checkpoint.

        Dictionaries, lists and tuples in `x` come back as they were. Other containers, such as
        named tuples and models, need `like=x0`; without it their leaves come in a dictionary. The
        variables of `like` are matched by name. Float64 arrays stay float64, as NumPy arrays if
        JAX's 64-bit mode is off.
        """
        stored = storage.load(path, *FRONT, CHECKPOINT)
        front = Front._from_stored(stored.get("front", stored))
        if like is None or front._holds_preferences:
            return front
        like = variables.held(like)
        saved, wanted = leaves_like(front.x, like), list(map(np.shape, jax.tree.leaves(like)))
        if saved is None or [a.shape[front.mask.ndim :] for a in saved] != wanted:
            raise ValueError(
                f"The variables in {path} are not shaped like `like`, or not named like it: they "
                f"are {of_variables(front.x)}."
            )
        x, choices = jax.tree.unflatten(jax.tree.structure(like), saved), front.choices
        choices = choices and with_columns(choices, variables.columns(front.x, like))
        return replace(front, x=x, choices=choices)._knowing(None, front._weights)


def in_terms_of(evaluator: Evaluator, front: Front) -> Front:
    """Give a front of the minimised objectives the user's signs, names and choices."""
    source, choices = evaluator.source, evaluator.space.choices
    f = signs.flipped(front.f, source.maximize)
    return replace(front, f=f, names=source.names, maximize=source.maximize, choices=choices)


def _is_blurred(front: Front) -> bool:
    f, mask = jax.device_get((front.f, front.mask))
    return bool(mask.any() and rounding.is_blurred(f, mask, rounding.last_place(f, mask)))


def _without_infeasible(front: Front, faults: feasibility.Faults) -> Front:
    """Mask out the rows with any fault and zero their variables, with a warning outside `jit`. `f`
    is left for the caller to replace."""
    xp = checks.array_module((front, faults))
    is_out = xp.any(xp.asarray(faults), axis=0)
    if not checks.traced(faults):
        counts = {name: np.count_nonzero(rows) for name, rows in faults._asdict().items()}
        if not any(counts.values()):
            return front
        causes = ", ".join(f"{count:,} break its {name}" for name, count in counts.items() if count)
        warnings.warn(
            f"{np.count_nonzero(is_out):,} of the {np.count_nonzero(front.mask):,} points are "
            f"infeasible in this problem, and are masked out: {causes}. To find its own front, "
            "give this one to pareto_front as starts.",
            RuntimeWarning,
            stacklevel=3,
        )

    def cleared(a: Array | np.ndarray) -> Array | np.ndarray:
        rows = xp.where(is_out.reshape(-1, *[1] * (a.ndim - 1)), xp.zeros_like(a), a)
        return jax.device_put(rows) if isinstance(a, Array) else rows

    x, mask = variables.mapped(cleared, (front.x, front.mask))
    status = xp.where(is_out.any() & ~xp.any(mask), xp.int32(Status.INFEASIBLE), front.status)
    return replace(front, x=x, mask=mask, status=jax.device_put(status))

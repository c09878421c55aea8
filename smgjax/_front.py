"""The result of a front solver."""

import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._host import devices, storage
from smgjax._maths import checks, random, settings
from smgjax._maths.status import Status
from smgjax._problem import expectation, feasibility, inputs, variables
from smgjax._problem.constraints import ConstraintValues
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem, check_problem
from smgjax._problem.space import Space

if TYPE_CHECKING:
    import pandas as pd

FRONT, CHECKPOINT = ("smgjax front", 3), ("smgjax checkpoint", 4)  # formats and their versions


class Point(NamedTuple):
    """One point of a front, and its row in the front's arrays."""

    x: Any
    f: Array
    index: Array  # type: ignore[assignment]


def _zero() -> Array:
    return jnp.int32(0)


def scale_to_unit(f: Any, mask: Any) -> tuple[Any, Any, Any]:
    """The objectives scaled to [0, 1] over the points, zero in the padding; and their ranges.

    With two objectives, 1 is each one's value at the other's best point. That is its largest value
    unless some points are dominated, and those then do not stretch the scale.
    """
    xp, live = checks.array_module((f, mask)), mask[:, None]
    low = xp.min(xp.where(live, f, xp.inf), axis=0, initial=xp.inf)
    high = xp.max(xp.where(live, f, -xp.inf), axis=0, initial=-xp.inf)
    worst = high
    if f.shape[1] == 2:
        at_other_end = live & (f == low[None])[:, ::-1]
        worst = xp.min(xp.where(at_other_end, f, xp.inf), axis=0, initial=xp.inf)
    with np.errstate(invalid="ignore", over="ignore"):
        return xp.where(live, (f - low) / xp.where(worst > low, worst - low, 1), 0), low, high


def knee_scores(f: Any, mask: Any) -> Any:
    """The knee is the point with the least."""
    return scale_to_unit(f, mask)[0].sum(axis=1)


def _row(array: Any, index: Any) -> Any:
    """`array[index]`, by way of NumPy where it can be, since JAX would compile the indexing."""
    if checks.traced((array, index)) or jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jnp.asarray(array)[index]
    return jax.device_put(np.asarray(array)[index]) if isinstance(array, Array) else array[index]


def _variable_columns(x: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Each scalar variable's values, under a name such as `x[2]`, `depth` or `layer.w[0,1]`."""
    for path, leaf in jax.tree.leaves_with_path(variables.alone(x)):
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        if not path or isinstance(path[0], jax.tree_util.SequenceKey):
            stem = f"x.{stem}" if path else "x"
        array = np.asarray(leaf)
        for index in np.ndindex(array.shape[1:]):
            place = f"[{','.join(map(str, index))}]" if index else ""
            yield stem + place, array[:, *index]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Front:
    """Non-dominated points in padded arrays: a pytree that passes through `jit` and `vmap`.

    Attributes:
        x: The variables, a pytree like `x0` with a leading axis of length `capacity`.
        f: The objectives, shape (capacity, m); infinite in the padding.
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

    >>> import jax.numpy as jnp, smgjax
    >>> f = jnp.array([[0.0, 4.0], [1.0, 1.0], [4.0, 0.0], [jnp.inf, jnp.inf]])
    >>> front = smgjax.Front(jnp.arange(4.0), f, jnp.isfinite(f[:, 0]))
    >>> front.trim().x.tolist(), front.select().f.tolist()
    ([0.0, 1.0, 2.0], [1.0, 1.0])
    >>> front.select(limits=(None, 0.5)).f.tolist()
    [4.0, 0.0]
    """

    x: Any
    f: Array
    mask: Array
    status: Array = field(default_factory=_zero)
    iterations: Array = field(default_factory=_zero)
    evaluations: Array = field(default_factory=_zero)
    gradients: Array = field(default_factory=_zero)
    residual: Array | None = None
    error: Array | None = None
    names: tuple[str, ...] | None = field(default=None, metadata={"static": True})

    def __post_init__(self) -> None:
        if self.names is None:
            return
        names = tuple(self.names)
        are_text = not isinstance(self.names, str) and all(isinstance(n, str) for n in names)
        if not are_text or len(set(names)) < len(names):
            raise ValueError(f"names must be distinct strings, not {self.names!r}.")
        object.__setattr__(self, "names", names)  # `jit` needs to hash them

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

    def _checked_names(self) -> tuple[str, ...] | None:
        """Building a front cannot check this, since JAX builds some with placeholders for `f`."""
        if self.names is not None and len(self.names) != self.f.shape[-1]:
            raise ValueError(f"The front has {self.f.shape[-1]} objectives but names {self.names}.")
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
        x, f, mask, residual, error = jax.tree.map(lambda a: jax.device_put(_row(a, rows)), columns)
        return replace(self, x=x, f=f, mask=mask, residual=residual, error=error)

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
        names = self._checked_names() or [f"f{i + 1}" for i in range(f.shape[1])]
        columns = dict(zip(names, f[rows].T, strict=True))
        for name, values in _variable_columns(self.x):
            while name in columns:
                name = f"x.{name}"
            columns[name] = values[rows]
        return pd.DataFrame(columns, index=rows)

    @settings.own()
    def select(self, rule: str | None = None, *, weights: Any = None, limits: Any = None) -> Point:
        """One point: its `x`, `f` and `index`.

        Args:
            rule: `"knee"`, the default, has the least sum of objectives, each scaled to [0, 1]
                over the front: with two, the point farthest below the chord between the ends.
                `"minmax"` has the least worst objective, in the objectives' own units.
            weights: Preferences instead of a rule, one per objective; a larger one favours its
                objective. The point has the least largest weighted, scaled objective, so it may
                lie on a concave part.
            limits: Upper limits, one per objective or `None`; only points within them compete.
                If there is none this raises `ValueError`, or under `jit` gives index -1.

        If the objectives have names, `weights` and `limits` may be dicts. An objective that is
        left out has no weight, or no limit.
        """
        self._check_single()
        if rule not in (None, "knee", "minmax", "min-max") or (rule and weights is not None):
            raise ValueError(f'Give rule "knee" or "minmax", or weights alone; got rule {rule!r}.')
        xp = checks.array_module((self, weights, limits))
        f, mask = xp.asarray(self.f), xp.asarray(self.mask)
        scaled, low, high = scale_to_unit(f, mask)
        if weights is not None:
            weights = self._per_objective("weights", weights, missing=0)
            checks.positive("weights", weights, or_zero=True)
            checks.positive("The sum of the weights", weights.sum())
            score = (scaled * weights).max(axis=1)
        else:
            score = knee_scores(f, mask) if rule in (None, "knee") else f.max(axis=1)
        allowed = mask
        if limits is not None:
            allowed = allowed & (f <= self._per_objective("limits", limits, np.inf)).all(axis=1)
        if not checks.traced(allowed) and not allowed.any():
            if not mask.any():
                raise ValueError(f"The front is empty. {self.message}")
            raise ValueError(
                f"No point is within the limits {limits}: on this front the objectives run from "
                f"{np.asarray(low)} to {np.asarray(high)}. Raise a limit."
            )
        index = xp.argmin(xp.where(allowed, score, xp.inf))
        # Where a front keeps dominated points, one of them can tie with the point that beats it.
        better = allowed & (f <= f[index]).all(axis=1) & (f < f[index]).any(axis=1)
        best = xp.argmin(xp.where(better, scaled.sum(axis=1), xp.inf))
        index = xp.where(better.any(), best, index)
        x, f = jax.tree.map(lambda a: _row(a, index), (self.x, self.f))
        index = jax.device_put(xp.where(allowed.any(), index, -1))
        return Point(x=variables.for_user(x), f=f, index=index)

    def _per_objective(self, name: str, values: Any, missing: float) -> Array:
        if isinstance(values, list | tuple | Mapping):
            count, names = self.f.shape[1], self._checked_names()
            values = inputs.per_objective(name, values, count, names, missing)
        # In the front's own precision, so that a point is within the limits that are its values.
        dtype = self.f.dtype if jnp.issubdtype(self.f.dtype, jnp.floating) else float
        with np.errstate(over="ignore"):
            values = checks.array_module(values).asarray(values, dtype)
        if values.shape != self.f.shape[1:]:
            raise ValueError(f"{name} needs one entry for each of {self.f.shape[1]} objectives.")
        return values

    def _rows_for(self, problem: Problem) -> Array:
        """The points as flat rows of that problem's variables."""
        self._check_single()
        check_problem(problem)
        if not checks.traced(self.mask) and not np.asarray(self.mask).any():
            raise ValueError(f"The front is empty. {self.message}")
        rows = inputs.points(self.x, problem.x0)
        if rows is None or len(rows) != len(self.mask):
            own = jax.tree.map(lambda a: a.shape[1:], variables.alone(self.x))
            raise ValueError(
                f"The front's points have shapes {own}, but the problem's x0 has "
                f"{variables.shapes(problem.x0)}. Build the problem with the same variables."
            )
        return inputs.as_array(rows, problem.lower.dtype)

    def evaluate(self, problem: Problem, key: Array | None = None) -> "Front":
        """The same points, row for row, valued on another problem such as held-out rows.

        Some may now be dominated, and those stay. One that breaks that problem's bounds,
        projections or constraints becomes padding, and outside `jit` a warning counts them. If none
        is left, `status` is `Status.INFEASIBLE`. A sampler's expected values come from fresh draws,
        which `key` decides, and `error` has their standard errors. The names are those of
        `problem`.

        >>> import jax.numpy as jnp, smgjax
        >>> front = smgjax.Front(jnp.arange(2.0), jnp.eye(2), jnp.ones(2, bool))
        >>> other = smgjax.Problem.from_function(lambda x: jnp.stack([x, (x - 3) ** 2]), 0.0)
        >>> front.evaluate(other).f.tolist()
        [[0.0, 9.0], [1.0, 4.0]]
        """
        x = self._rows_for(problem)
        key = jnp.zeros(2, jnp.uint32) if key is None else key
        random.check_key(key)
        evaluator, front = Evaluator.of(problem).on_mesh(None), self
        if problem.bounded or problem.project or problem.constraints is not None:
            faults = feasibility.faults(problem.constraints, evaluator.space, x, self.mask)
            front = _without_infeasible(self, faults)
        told = expectation.true_values(evaluator, x, front.mask, key)
        f, error = devices.collect(told, evaluator.mesh)
        bad = None if checks.traced(f) else ~np.isfinite(np.asarray(f)[np.asarray(front.mask)])
        if bad is not None and bad.any():
            warnings.warn(
                f"The objectives are NaN or infinite at {bad.any(axis=1).sum():,} of the points. "
                "Check the problem's data.",
                RuntimeWarning,
                stacklevel=2,
            )
        return replace(front, f=f, error=error, residual=None, names=problem.source.names)

    def constraint_values(self, problem: Problem) -> ConstraintValues:
        """Each point's g(x) and h(x) in a problem, as the pair `constraints` and `equalities`.

        Each is what the function given under that name returns, with a leading axis for the rows:
        an array or a dict of them, a list if there are several functions, or `None` if there is
        none. The padding is infinite. A point on a constraint may be above zero by rounding.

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
        return feasibility.values(problem.constraints, Space.of(problem), x, self.mask)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned .npz with no pickle. A failed write leaves an earlier file intact."""
        storage.save(path, *FRONT, vars(self))

    @staticmethod
    def load(path: str | os.PathLike[str], *, like: Any = None) -> "Front":
        """Read a saved front, or the front so far in a checkpoint.

        Dictionaries, lists and tuples in `x` come back as they were. Other containers, such as
        named tuples and models, need `like=x0`; without it their leaves come in a dictionary.
        Float64 arrays stay float64, as NumPy arrays if JAX's 64-bit mode is off.
        """
        fields = storage.load(path, *FRONT, CHECKPOINT)
        fields = fields.get("front", fields)
        if like is not None:
            like = variables.held(like)
            saved, wanted = jax.tree.leaves(fields["x"]), jax.tree.leaves(like)
            batch = fields["mask"].ndim
            if [a.shape[batch:] for a in saved] != [np.shape(a) for a in wanted]:
                raise ValueError(f"The variables in {path} are not shaped like `like`.")
            fields["x"] = jax.tree.unflatten(jax.tree.structure(like), saved)
        return Front(**fields)


def _without_infeasible(front: Front, faults: feasibility.Faults) -> Front:
    """The rows with any fault become padding, but for their objectives."""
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

    def cleared(a: Any) -> Any:
        rows = xp.where(is_out.reshape(-1, *[1] * (a.ndim - 1)), xp.zeros_like(a), a)
        return jax.device_put(rows) if isinstance(a, Array) else rows

    x, mask = variables.mapped(cleared, (front.x, front.mask))
    status = xp.where(is_out.any() & ~xp.any(mask), xp.int32(Status.INFEASIBLE), front.status)
    return replace(front, x=x, mask=mask, status=jax.device_put(status))

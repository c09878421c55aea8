"""A multi-objective problem: objectives, a starting point and a feasible set, as one pytree."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
from jax import Array

from smgjax._host import programs
from smgjax._maths import checks, random, settings
from smgjax._problem import declared, inputs, signs, variables
from smgjax._problem import penalty as penalties
from smgjax._problem.choices import Choices
from smgjax._problem.constraints import Constraints
from smgjax._problem.evaluator import Evaluator, repair
from smgjax._problem.loss import Loss
from smgjax._problem.snapshot import Snapshot
from smgjax._problem.sources import (
    MOST_DRAWS,
    Function,
    Groups,
    Rows,
    Sampler,
    SharedRows,
    Source,
    differentiate,
)
from smgjax._problem.space import Space
from smgjax._types import Float, PyTree

Box = tuple[PyTree, PyTree]
Map = Callable[..., PyTree]
Sets = Map | Sequence[Map] | None
Functions = Sets | Mapping[str, Map]
Term = tuple[Map, Map] | None
Objectives = str | int | Sequence[str | int] | None
Penalty = Term | Sequence[Term] | Mapping[str, Term]
FIXED_SAMPLE = 512  # keys behind a sampler's `value`, unless `samples` says otherwise
MOST_OBJECTIVES = 1000  # a step's subproblem grows as their cube


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem:
    """Objectives to optimise together. Build one with `from_function`, `from_sampler`,
    `from_data` or `from_dataset`.

    `x` is any pytree of arrays shaped like `x0`. Of a Flax NNX or Equinox module, the trainable
    arrays are the variables, and the rest stays as it is in `x0`.

    `value`, `jacobian` and `project` are all that a method of your own needs (docs/algorithms.md).

    A problem means its functions as they were when it was built: after changing a global, an array
    or a model that they read, build it again. Their numbers, the data, the bounds and `x0` are
    leaves, so new ones compile nothing. Every constructor takes:

    - `bounds`: `(lower, upper)`, each a scalar, a pytree like `x0`, or `None`.
    - `project`: maps `x` to the nearest point of a convex set, as those of `optax.projections` do.
      With a list of them, or with `bounds` as well, the feasible set is the intersection.
    - `constraints`, `equalities`: differentiable functions of `x`, convex or not, for g(x) ≤ 0 and
      h(x) = 0. Each returns a number, an array or a dict of them; a list or dict of functions
      serves too. Only `pareto_front` takes such a problem (docs/problems.md).
    - `penalty`: a convex term h, added to every objective, that need not be smooth: `smgjax.l1`, or
      a pair `(h(x), prox(x, step))`, where `prox` minimises h(y) + ‖y − x‖² / (2 step).
      For `pareto_front` it may be one term or `None` for each objective, in a list or a dict.
    - `region`: a box like `bounds` that is no constraint. It says where to draw random starts and
      how large each variable is. The default is the bounds, or else `x0` ± max(1, |`x0`|).
    - `maximize`: the names or indices of objectives to maximise; the others are minimised. Results
      show them as you wrote them, and a limit on one is the least that it may be.
    - `choices`: the values that some variables allow, by key of `x0` or index of an array: a
      `range`, a list of numbers, or a list of names, for which the functions get the position.
      Only `pareto_front` takes such a problem (docs/decisions.md).

    >>> import jax.numpy as jnp, smgjax
    >>> problem = smgjax.Problem.from_function(lambda x: jnp.stack([x**2, (x - 2) ** 2]), 0.0)
    >>> problem.num_objectives, problem.num_variables
    (2, 1)
    """

    source: Source
    x0: PyTree
    lower: Array
    upper: Array
    region: tuple[Array, Array] | None
    projections: tuple[Snapshot, ...]
    penalty: tuple[Snapshot, Snapshot] | None
    num_objectives: int = field(metadata={"static": True})
    bounded: bool = field(metadata={"static": True})
    constraints: Constraints | None = None
    choices: Choices | None = field(default=None, metadata={"static": True})

    @staticmethod
    def from_function(
        f: Map,
        x0: PyTree,
        *,
        bounds: Box | None = None,
        project: Sets = None,
        region: Box | None = None,
        penalty: Penalty = None,
        constraints: Functions = None,
        equalities: Functions = None,
        maximize: Objectives = None,
        choices: Mapping[Any, Any] | None = None,
    ) -> "Problem":
        """Deterministic objectives: `f(x)` returns shape (m,), or a dict of scalars by name.

        >>> import jax.numpy as jnp, smgjax
        >>> f = lambda x: jnp.stack([x["a"] ** 2, (x["a"] - x["b"]) ** 2])
        >>> problem = smgjax.Problem.from_function(f, {"a": 1.0, "b": 3.0}, bounds=(0, 5))
        >>> problem.value(problem.x0).tolist()
        [1.0, 4.0]
        """
        source = partial(Function.of, f)
        feasible_set = bounds, project, constraints, equalities, choices
        return _build(source, x0, *feasible_set, region, penalty, maximize)

    @staticmethod
    def from_sampler(
        f: Map,
        x0: PyTree,
        *,
        value: Map | None = None,
        bounds: Box | None = None,
        project: Sets = None,
        region: Box | None = None,
        penalty: Penalty = None,
        samples: int | None = None,
        constraints: Functions = None,
        equalities: Functions = None,
        maximize: Objectives = None,
        choices: Mapping[Any, Any] | None = None,
    ) -> "Problem":
        """Noisy objectives: `f(x, key)` returns one random draw of shape (m,).

        By default `pareto_front` finds the front of the expected values: it takes fresh draws for
        as long as noise limits the front, and gives standard errors in `front.error`. The other
        solvers, and the method `value`, rank points by the mean over 512 fixed keys.

        With `samples`, the objectives are the mean of `f` over one fixed sample of so many keys,
        the same for every point and every run; `pareto_front` warns if it has overfitted them. With
        `value`, points are ranked by `value(x)`, and only the gradients come from `f`.

        >>> import jax, jax.numpy as jnp, smgjax
        >>> def f(x, key):
        ...     return (x - jnp.array([0.0, 2.0]) - 0.1 * jax.random.normal(key, (2,))) ** 2
        >>> smgjax.Problem.from_sampler(f, 1.0).value(1.0).round().tolist()
        [1.0, 1.0]
        """
        sample = None
        if value is None:
            count = FIXED_SAMPLE if samples is None else samples
            sample = inputs.fixed_keys(checks.whole("samples", count, most=MOST_DRAWS), seed=0)

        def source(x0: PyTree) -> Sampler:
            expectations = value is None and samples is None
            return replace(Sampler.of(f, value, sample, x0), expectations=expectations)

        feasible_set = bounds, project, constraints, equalities, choices
        return _build(source, x0, *feasible_set, region, penalty, maximize)

    @staticmethod
    def from_data(
        loss: Map | Sequence[Map] | Mapping[str, Map],
        data: Sequence[PyTree],
        x0: PyTree,
        *,
        bounds: Box | None = None,
        project: Sets = None,
        region: Box | None = None,
        penalty: Penalty = None,
        constraints: Functions = None,
        equalities: Functions = None,
        maximize: Objectives = None,
        choices: Mapping[Any, Any] | None = None,
    ) -> "Problem":
        """One objective per group of rows: `loss(x, batch)` returns the mean over the batch.

        `data` is a list with one pytree of rows per objective, of any lengths. `loss` is one
        function, or a list of one per objective, or a dict of them by name.

        >>> import jax.numpy as jnp, smgjax
        >>> loss = lambda x, rows: jnp.mean((rows - x) ** 2)
        >>> problem = smgjax.Problem.from_data(loss, [jnp.zeros(3), jnp.full(5, 2.0)], 0.0)
        >>> problem.value(0.5).tolist()
        [0.25, 2.25]
        """
        inputs.warn_if_one_dataset(loss, data)
        source = partial(Groups.of, loss, data)
        feasible_set = bounds, project, constraints, equalities, choices
        return _build(source, x0, *feasible_set, region, penalty, maximize)

    @staticmethod
    def from_dataset(
        losses: Map | Sequence[Map] | Mapping[str, Map],
        data: PyTree,
        x0: PyTree,
        *,
        bounds: Box | None = None,
        project: Sets = None,
        region: Box | None = None,
        penalty: Penalty = None,
        constraints: Functions = None,
        equalities: Functions = None,
        maximize: Objectives = None,
        choices: Mapping[Any, Any] | None = None,
    ) -> "Problem":
        """Several losses on one data set: `losses(x, batch)` returns their means, shape (m,).

        `data` is one pytree of rows, such as `(X, y)`. The objectives share each batch, and
        whatever `losses` computes once, such as a forward pass. A dict of means names them, and a
        list or dict of scalar losses serves too.

        >>> import jax.numpy as jnp, smgjax
        >>> def losses(w, batch):
        ...     errors = batch[0] @ w - batch[1]
        ...     return jnp.stack([jnp.mean(errors**2), jnp.mean(jnp.abs(errors))])
        >>> X, y = jnp.eye(2), jnp.array([1.0, 3.0])
        >>> smgjax.Problem.from_dataset(losses, (X, y), jnp.zeros(2)).value(jnp.zeros(2)).tolist()
        [5.0, 2.0]
        """
        source = partial(SharedRows.of, losses, data)
        feasible_set = bounds, project, constraints, equalities, choices
        return _build(source, x0, *feasible_set, region, penalty, maximize)

    @property
    def num_variables(self) -> int:
        """The number of scalars in `x`."""
        return self.lower.shape[-1]

    @property
    def maximize(self) -> tuple[int, ...]:
        """The indices of the objectives that are maximised."""
        return self.source.maximize

    # The oracle: what an `Evaluator` and its `Space` do for the solvers, by the same functions, but
    # for the user's pytree and signs.

    @settings.own()
    def value(self, x: PyTree, key: Array | None = None, batch_size: int = 1) -> Array:
        """The objectives at `x`, with any penalty: shape (m,).

        Args:
            x: A point shaped like `x0`.
            key: Draws one mini-batch, and the same key gives `jacobian` the same one. Without a key
                these are the values by which points are ranked: on all the rows of data, or a
                sampler's `value` or fixed sample. A plain function has no batches.
            batch_size: Draws of a sampler, or rows of each group. Rows are drawn with replacement,
                but a group no larger than its batch is taken whole.

        >>> import jax, jax.numpy as jnp, smgjax
        >>> loss = lambda x, rows: jnp.mean((rows - x) ** 2)
        >>> problem = smgjax.Problem.from_data(loss, [jnp.array([0.0, 2.0]), jnp.ones(9)], 0.0)
        >>> problem.value(0.0).tolist(), float(problem.value(0.0, jax.random.key(0))[0]) in (0, 4)
        ([2.0, 1.0], True)
        """
        x = self._typed(inputs.point(self._numbered(x)))
        source, batch = self._drawn(key, batch_size)
        values = source.value(x, batch)
        values = values if self.penalty is None else values + self.penalty[0](x)
        return signs.flipped(values, self.maximize)

    @settings.own()
    def jacobian(self, x: PyTree, key: Array | None = None, batch_size: int = 1) -> PyTree:
        """The gradients of `value` with the same arguments, less any penalty: a pytree like `x`
        whose arrays have a first axis of length m. A model's other leaves are `None`.

        With a key they are the gᵢ that `smg` steps by, which are always finite: an entry that is
        NaN counts as zero, and an infinite one as the largest of its gradient. Without a key they
        are just as JAX gives them.

        >>> import jax, smgjax
        >>> problem = smgjax.problems.get("MOP1", noise=False)  # x² and (x − 2)²
        >>> problem.jacobian([3.0], jax.random.key(0)).tolist()
        [[6.0], [2.0]]
        """
        flat, unravel = variables.ravel(inputs.start(self._numbered(x)))
        source, batch = self._drawn(key, batch_size)
        rows = differentiate(source, lambda v: self._typed(unravel(v)), flat, batch)[1]
        rows = signs.flipped(rows if key is None else repair(rows), self.maximize, axis=0)
        return jax.vmap(lambda row: variables.alone(unravel(row)))(rows)

    @settings.own()
    def project(self, x: PyTree, step_size: Float | None = None) -> PyTree:
        """The point nearest to `x` within the `bounds`, the sets of `project` and the `choices`.
        It is NaN if the sets do not meet. `constraints` and `equalities` play no part.

        Args:
            x: A point shaped like `x0`.
            step_size: Of the step that led to `x`. It matters only under a penalty, whose proximal
                map is then applied as well.

        >>> import smgjax
        >>> smgjax.problems.get("IM1").project([0.0, 1.5]).tolist()  # x₁ lies in [1, 4]
        [1.0, 1.5]
        """
        x = x if self.choices is None else self.choices.numbered(x)
        x = variables.arranged(inputs.point(x), self.x0)
        if not variables.are_alike(x, self.x0):
            raise ValueError(
                f"project takes one point shaped like x0, {variables.shapes(self.x0)}, not "
                f"{variables.shapes(x)}. For many points, use jax.vmap(problem.project)."
            )
        space = self._space()
        nearest = _project(space, space.ravel(x), step_size)
        leaves = variables.split(nearest, variables.leaves(self.x0))
        return variables.for_user(variables.with_leaves(x, leaves))

    def _space(self) -> Space:
        """The problem without its objectives, as the solvers see it."""
        given = self.x0, (self.lower, self.upper), self.region, self.projections, self.penalty
        return Space.of(*given, m=self.num_objectives, bounded=self.bounded, choices=self.choices)

    def _evaluator(self, *batch_sizes: int) -> Evaluator:
        """The objectives as the solvers see them, ready for batches of these sizes and of one."""
        source = self.source.for_batches(self.x0, *batch_sizes)
        return Evaluator(source, self._space(), self.constraints)

    def _drawn(self, key: Array | None, size: int) -> tuple[Source, PyTree]:
        """The source, ready for a mini-batch of this size, and the key's batch. `None` is all."""
        size = checks.whole("batch_size", size)
        if key is None:
            if size != 1:
                raise ValueError("batch_size needs a key, with which to draw the batch.")
            return self.source, None
        random.check_key(key)
        source = self.source.for_batches(self.x0, size)
        return source, source.draw(random.seed(key), size)

    def _numbered(self, x: PyTree) -> PyTree:
        """A user's point, with positions for the names of categories. Raises if a value is not
        among its variable's choices."""
        if self.choices is None:
            return x
        x = self.choices.numbered(x)
        if not checks.traced(rows := inputs.points(x, self.x0)) and rows is not None:
            flat = rows[0].astype(self.lower.dtype)
            is_astray = (self.choices.snapped(flat) != flat) & self.choices.mask(len(flat))
            if is_astray.any():
                i = int(is_astray.argmax())
                raise ValueError(f"Variable {i} is {flat[i]:g}, which is not among its choices.")
        return x

    def _typed(self, x: PyTree) -> PyTree:
        """`x` in the dtypes of `x0` if there are choices: the functions may rely on integers."""
        if self.choices is None:
            return x
        pairs = zip(variables.leaves(x), variables.leaves(self.x0), strict=True)
        return variables.with_leaves(x, [leaf.astype(like.dtype) for leaf, like in pairs])

    @settings.own()
    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. A pickle of release 0.1.0 holds plain functions, so take their snapshots."""
        if "project" in state:  # the field's name up to release 0.15
            state["projections"] = state.pop("project")
        source, x0 = state["source"], state["x0"]
        function = source.losses[0] if isinstance(source, Rows) else source.f
        if not isinstance(function, Snapshot | Loss):
            state = state | {
                "source": type(source).of(**vars(source), x0=x0),
                "projections": inputs.projections(state["projections"], x0),
                "penalty": inputs.penalty(state["penalty"], x0),
            }
        vars(self).update(state)


_project = programs.jit(Space.project)  # or every call would compile Dykstra's loop


def _build(
    source_of: Callable[[PyTree], Source],
    x0: PyTree,
    bounds: Box | None,
    project: Sets,
    constraints: Functions,
    equalities: Functions,
    given_choices: Mapping[Any, Any] | None,
    region: Box | None,
    penalty: Penalty,
    maximize: Objectives,
) -> Problem:
    floats, choices = declared.start(x0, given_choices)
    if choices is not None and (project or penalty is not None):
        raise ValueError(
            "project and penalty move variables off their choices. Give the set as constraints or "
            "equalities, and add the term to the objectives."
        )

    def traced(x0: PyTree) -> tuple[PyTree, Source, Constraints | None]:
        return x0, source_of(x0), Constraints.of(constraints, equalities, x0)

    with declared.refusing_names(choices):
        x0, source, restrictions = declared.with_indices(traced, floats, choices)
    if source.count > MOST_OBJECTIVES:
        raise ValueError(
            f"There are {source.count:,} objectives, and the limit is {MOST_OBJECTIVES:,}. If "
            "these are the losses of rows, return their mean; otherwise add like ones together."
        )
    sides, region = (declared.completed(box, floats, given_choices) for box in (bounds, region))
    sides = inputs.box("bounds", (None, None) if sides is None else sides, floats)
    return Problem(
        replace(source, maximize=signs.indices(maximize, source.names, source.count)),
        x0,
        *declared.narrowed(choices, *sides),
        region=None if region is None else inputs.box("region", region, floats, choices),
        projections=inputs.projections(project, x0),
        penalty=penalties.of(penalty, x0, source.count, source.names),
        constraints=restrictions,
        num_objectives=source.count,
        bounded=bounds is not None or choices is not None,
        choices=choices,
    )


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"Expected a Problem, not {type(problem).__name__}: "
            "build one with Problem.from_function, from_sampler, from_data or from_dataset."
        )

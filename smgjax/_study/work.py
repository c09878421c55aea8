"""The runs of one family: their size, and their steps from one measurement to the next."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from smgjax._descent.batches import losses_are_means
from smgjax._host import backend, devices, memory
from smgjax._maths import settings
from smgjax._problem import costs
from smgjax._problem.names import Objectives
from smgjax._problem.problem import Problem
from smgjax._problem.sources import Function, Rows
from smgjax._study import bias, chunks, measures, stepping
from smgjax._study.chunks import Family, Stack
from smgjax._study.measures import Measures, Reference
from smgjax._study.stepping import Progress, Subject, field_of, kernel_of

STATE_COPIES = 4  # before and after a step, the choice between them, and one in a measure
JACOBIAN_COPIES = 8  # that a step holds at once, roughly

_start = settings.jit(stepping.start)  # whose `eval_shape` traces once for each structure


@dataclass(frozen=True)
class Design:
    """What a study's runs have in common. Run i has setting i // seeds, and seed i % seeds."""

    subjects: list[Subject]  # one for each setting
    keys: Array  # one for each seed
    marks: list[int]  # the steps at which to measure
    budget: float  # in samples
    measures: Measures
    references: dict[Objectives, Reference]  # for each order that the settings give them; or none
    draws: int
    mesh: Mesh | None

    @property
    def runs(self) -> int:
        return len(self.subjects) * len(self.keys)


def pick(keys: Array, index: Any) -> Array:
    """`keys[index]`, which would compile."""
    words = np.asarray(jax.random.key_data(keys))[index]
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(keys))


def _bytes(tree: Any) -> int:
    return sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(tree))


def fronts_go_alone(mesh: Mesh | None) -> bool:
    """A round is wide already. On a CPU it is quicker stage by stage, and compiles far sooner."""
    return backend.platform() == "cpu" and mesh is None


class Work:
    """Making one checks all that can be checked, and runs nothing."""

    def __init__(self, design: Design, problem: Problem, family: Family) -> None:
        self.design, self.problem, self.family = design, problem, family
        self.subject, seeds = design.subjects[family.members[0]], len(design.keys)
        self.reference = design.references.get(measures.objectives_of(problem))
        self.first: Progress = _start.eval_shape(self.subject, pick(design.keys, 0))
        is_our_front = self.subject.is_ours and self.subject.finds == "front"
        self.is_staged = is_our_front and fronts_go_alone(design.mesh)
        if not self.subject.is_ours:
            self._check_own()
        self.functions = {
            name: measures.traced(name, function, self.first.state, self._first_state)
            for name, function in design.measures.functions.items()
        }
        runs = (np.array(family.members)[:, None] * seeds + np.arange(seeds)).ravel()
        self.chunks = chunks.cut(runs, self._most_side_by_side(), design.mesh)

    def _first_state(self) -> Any:
        return self.subject.algorithm.init(pick(self.design.keys, 0))

    def _check_own(self) -> None:
        """That a user's algorithm tells what the measures need."""

        def require(holds: Any, wanted: set[str], need: str) -> None:
            if wanted and not holds:
                raise ValueError(f"To measure {min(wanted)}, your algorithm needs {need}.")

        ours, found = {*self.design.measures.ours}, self.subject.result_shapes()
        has_result = found.x is not None or found.f is not None
        require(has_result, ours - {"weights"}, "a result that is a Front or like x0, or a state.x")
        require(self.first.last.weights is not None, ours & {"weights"}, "an info with weights")
        direction = field_of(self.subject.algorithm.step.shapes[1], "direction")
        is_like_x = sum(a.size for a in jax.tree.leaves(direction)) == self.problem.num_variables
        redrawn = ours & {"bias", "variance"}
        require(is_like_x, redrawn, "an info with a direction, a number for each variable")
        require(bias.has_randomness(self.first.state), redrawn, "a jax.random.key in its state")
        budgets = {"samples"} if np.isfinite(self.design.budget) else set()
        require(self.first.samples is not None, budgets, "an info with samples or batch_size")

    @cached_property
    def step_bytes(self) -> int:
        """Roughly, of one step of one run."""
        algorithm, evaluator = self.subject
        source, space = evaluator.source, evaluator.space
        passes = space.m * evaluator.source.point_bytes
        if (kernel := kernel_of(algorithm)) and not isinstance(source, Function):
            size = kernel.batches.at_once
            passes = space.m * source.batch_bytes(size)
            if isinstance(source, Rows):
                passes += sum(
                    _bytes(a) * min(size, len(a)) // len(a) for a in jax.tree.leaves(source.data)
                )
            passes *= kernel.weighting.batches
        return passes + JACOBIAN_COPIES * space.m * space.n * space.dtype.itemsize

    def _most_side_by_side(self) -> int:
        algorithm, evaluator = self.subject
        needs = {costs.TOO_LARGE: evaluator.space.m * evaluator.source.point_bytes}
        if self.subject.is_ours and self.subject.finds == "front":
            memory.require(needs := needs | dict(algorithm.footprint))
        each = sum(needs.values()) + self.step_bytes + STATE_COPIES * _bytes(self.first)
        most = np.clip(memory.for_chunk() // each, 1, backend.widths().chunk)
        return 1 if self.is_staged else int(most)

    @cached_property
    def redraw(self) -> Callable[..., Any]:
        """`bias.measure`, with as many draws side by side as fit."""
        mesh, draws, source = self.design.mesh, self.design.draws, self.problem.source
        runs = len(self.chunks[0]) // (1 if mesh is None else mesh.size)
        blocks = -(-draws // max(1, memory.for_chunk() // (runs * self.step_bytes)))
        is_unbiased = source.exact and not isinstance(source, Function)
        has_controls = is_unbiased and bool(losses_are_means(self.problem))
        return chunks.bound(bias.measure, bias.Plan(blocks, -(-draws // blocks), has_controls))

    @property
    def assess(self) -> Callable[..., Any]:
        return chunks.bound(measures.assess, self.design.measures.ours)

    def each(self, function: Callable[..., Any], stack: Stack, own: Any, *shared: Any) -> Any:
        if self.is_staged:
            return chunks.alone(function, stack, own, *shared)
        return chunks.each(function, self.design.mesh, stack)(stack, own, *shared)

    def _inputs(self, runs: np.ndarray) -> tuple[Stack, Array]:
        design, (setting, seed) = self.design, np.divmod(runs, len(self.design.keys))
        subjects = Stack.of([design.subjects[i] for i in setting], self.family.is_own)
        return devices.spread((subjects, pick(design.keys, seed)), design.mesh)

    @property
    def program(self) -> tuple[int, int]:
        """Alike for the works that share their compiled code."""
        return self.family.program, len(self.chunks[0])

    def lowered(self) -> Iterator[Any]:
        """The programs that are slow to compile, so that threads can begin on them early. The last
        is `stepping.advance`; `each` finds the others in JAX's cache."""
        if self.is_staged or self.design.mesh is not None:
            return
        subjects, keys = self._inputs(self.chunks[0])
        yield (start := chunks.each(stepping.start, None, subjects).lower(subjects, keys))
        run = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), start.out_info)
        if self.design.measures.redraws:
            space, count = self.subject.evaluator.space, len(keys)
            shapes = (count, space.m, space.n), (count, space.n)
            exact = (jax.ShapeDtypeStruct(shape, space.dtype) for shape in shapes)
            yield chunks.each(self.redraw, None, subjects).lower(subjects, (run.state, *exact))
        yield chunks.each(stepping.advance, None, subjects).lower(subjects, run, *self._span(0, 0))

    def _span(self, first: int, last: int) -> tuple[Any, ...]:
        return np.int32(first), np.int32(last), np.float32(self.design.budget)

    def states(
        self, runs: np.ndarray, paused: Any, begin: Callable[..., Any] | None
    ) -> Iterator[tuple[int, Stack, Progress]]:
        """A chunk at each mark, or at those after the one where it was `paused`. Given a way to
        `begin` `stepping.advance` in the background, it goes on while the caller measures it."""
        design, (subjects, keys) = self.design, self._inputs(runs)

        def towards(mark: int, step: int, run: Progress) -> Callable[[], Progress]:
            arguments: Any = subjects, run, *self._span(step, mark)
            if mark == step or not np.any(np.asarray(run.is_running)):
                return lambda: run
            return begin(*arguments) if begin else partial(self.each, stepping.advance, *arguments)

        run, step, marks = self.each(stepping.start, subjects, keys), 0, design.marks
        if paused is not None:
            leaves, step = devices.spread(paused["progress"], design.mesh), int(paused["step"])
            run = jax.tree.unflatten(jax.tree.structure(run), leaves)
            marks = [mark for mark in marks if mark > step]
        arrival = towards(marks[0], step, run)
        for mark, following in zip(marks, [*marks[1:], marks[-1]], strict=True):
            arrival = towards(following, mark, run := arrival())
            yield mark, subjects, run

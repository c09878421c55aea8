"""A run's state on disk. docs/formats.md describes the file.

A file from another problem or other options is refused. One from the very same code goes on bit
for bit. Any other, such as one from another release, goes on from the front that it holds.
"""

import warnings
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from smgjax._descent.history import Run
from smgjax._front import CHECKPOINT, Front
from smgjax._host import claims, storage
from smgjax._maths import random
from smgjax._maths.status import Status
from smgjax._problem import many, variables
from smgjax._problem.signs import flipped
from smgjax._problem.snapshot import snapshot
from smgjax._run import identity
from smgjax._run.own import Own
from smgjax._run.solver import Method, Result, Solver
from smgjax._set.result import ParetoSet, as_stored, from_stored
from smgjax._types import PyTree
from smgjax._version import __version__

RELEASE = f"smgjax {__version__} on jax {jax.__version__}"
OWN_STATE = "smgjax state", 1  # the format of a user's algorithm, and its version
# What earlier releases did, which had no such options.
ADDED_OPTIONS = {"dominance": "weak", "end_steps": 0, "set of parts or constants": None}


@dataclass(frozen=True)
class Derived:
    """The checkpoint of a problem that the library made from a user's `inputs`. Those identify the
    run, and the file keeps the `derivation`, since a second one may round otherwise."""

    path: str | PathLike[str]
    inputs: str
    derivation: PyTree = None

    def recall(self) -> PyTree:
        """The derivation that an earlier run made from the same inputs, or `None`."""
        stored = _load(Path(self.path)) if Path(self.path).is_file() else {}
        is_ours = stored.get("identity", {}).get("problem") == self.inputs
        return stored.get("derivation") if is_ours else None


def path_of(target: Any) -> Any:
    return target.path if isinstance(target, Derived) else target


def _load(path: Path) -> dict[str, Any]:
    stored = storage.load(path, *CHECKPOINT)
    if not isinstance(stored, dict) or not {"identity", "front", "state"} <= stored.keys():
        raise ValueError(f"{path} lacks part of a checkpoint: restore it, or name a new file.")
    return stored


def _by_name(state: PyTree) -> dict[str, Array]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): a for path, a in leaves}


def _points(front: Front) -> tuple[np.ndarray, np.ndarray]:
    """The live rows, with the variables in one vector."""
    live = np.asarray(front.mask)
    x = np.hstack([np.reshape(np.asarray(a), (len(live), -1)) for a in variables.leaves(front.x)])
    x = x if front.choices is None else x.astype(front.f.dtype)  # which may have integers
    return x[live], np.asarray(front._minimised)[live]


def _probes(rows: np.ndarray) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, identity.PROBES).astype(int)]


def _values_at(method: Method, x: Array) -> Array:
    return many.values(method.evaluator, x)


def _front_of_one(
    x: PyTree, f: Array, status: Array, steps: Array, maximize: tuple[int, ...]
) -> Front:
    *rows, values = jax.tree.map(lambda a: np.asarray(a)[None], [*variables.leaves(x), f])
    x, mask = variables.stacked(x, rows), jax.device_put(np.ones(1, bool))
    return Front(x, values, mask, status, iterations=steps, maximize=maximize)


def _refusal(path: Path, difference: str) -> str:
    return (
        f"The checkpoint {path} is from a run with another {difference}. Repeat that run's call to "
        "resume it, or name a new file."
    )


def opened(target: Any, algorithm: Solver | Own, key: Array) -> "Checkpoint | OwnCheckpoint":
    """The checkpoint of this run at `target`, a path or a `Derived`. No file is read yet."""
    kind: Any = OwnCheckpoint if algorithm.request is None else Checkpoint
    return kind(target, algorithm, key)


class OwnCheckpoint:
    """The file of a user's algorithm, of which only the state's arrays are known."""

    holds_result = True  # which follows from the state

    def __init__(self, path: Any, algorithm: Own, key: Array) -> None:
        self.path = Path(path)
        self.like = jax.eval_shape(lambda key: algorithm.step(algorithm.init(key))[0], key)
        code = snapshot(algorithm.init, key), snapshot(lambda s: algorithm.step(s)[0], self.like)
        self.identity = {
            "key": identity.checksums(key),
            "shape of state": str([(a.shape, str(a.dtype)) for a in jax.tree.leaves(self.like)]),
            f"init or step (under {RELEASE})": identity.of_code(None, code),  # no other can compare
        }

    def save(self, state: PyTree, result: Any, writes: bool) -> None:
        tree = {"release": RELEASE, "identity": self.identity, "state": jax.tree.leaves(state)}
        claims.save(self.path, *OWN_STATE, tree)

    def resume(self, first: PyTree) -> PyTree:
        """The state to go on from, which is `first` if there is no file yet."""
        if not self.path.exists():
            return first
        stored = storage.load(self.path, *OWN_STATE)
        for name, given in self.identity.items():
            if stored["identity"].get(name, given) != given:
                raise ValueError(_refusal(self.path, name))
        if stored["release"] != RELEASE:
            warnings.warn(
                f"The checkpoint {self.path} was written by {stored['release']}. The run resumes "
                "from its state, though the algorithms cannot be compared.",
                RuntimeWarning,
                stacklevel=5,
            )
        return jax.tree.unflatten(jax.tree.structure(self.like), stored["state"])


class Checkpoint:
    """The file of a run of one of our algorithms.

    It asks the method for its `kernel` or its `parts`, whose code it compares. To go on from
    another release's file, it calls `starting_at` for one point, and `adopt` for a front or a set.
    """

    def __init__(self, target: Any, algorithm: Solver, key: Array) -> None:
        method, request = algorithm.method, algorithm.request
        assert request is not None
        problem, options = request.problem, dict(request.words) | request.numbers
        starts = options.pop("starts", None)
        self.derived = target if isinstance(target, Derived) else None
        self.path = Path(path_of(target))
        self.holds_result = False  # whether the file had the outcome of a run that had ended
        self.algorithm, self.key = algorithm, key
        self.identity: dict[str, Any] = {
            "problem": identity.of_problem(problem) if self.derived is None else target.inputs,
            "key": identity.checksums(key),
            "set of starts": identity.checksums(starts if self.derived is None else None),
            **options,
        }
        if self.derived is None:
            self.identity["order of the problem's arrays"] = identity.of_arrays(problem)
        parts = method.parts if hasattr(method, "parts") else method.kernel
        self.code = identity.of_code(problem, parts)
        if hasattr(method, "kernel"):  # SMG's result depends on every step that led to it
            name = f"weighting, batch_size or other part (under {RELEASE})"  # no other can compare
            self.identity[name] = identity.of_code(None, parts)
        space = problem._space()
        if problem.constraints is not None:
            probes = identity.constraint_probes(problem.constraints, space)
            self.identity["set of constraints"] = probes
        self.projected = identity.projected_probes(space) if space.projections else None

    def _values(self, x: np.ndarray) -> Array:
        """The objectives at the rows of `x`, by which a later run knows that they are the same."""
        values_at = getattr(type(self.algorithm.method), "values_at", _values_at)
        return self.algorithm.call(values_at, jax.device_put(x))

    def _as_front(self, result: Result) -> Front:
        """The result as a `Front`, which every later release can read. A set gives its middle."""
        maximize = self.algorithm.method.evaluator.source.maximize
        if isinstance(result, Front):
            return result
        if isinstance(result, Run):
            return _front_of_one(result.x, result.f, result.status, result.steps, maximize)
        x = variables.held(result(np.ones(result.bezier.m)))
        row = np.concatenate([np.ravel(leaf) for leaf in variables.leaves(x)])
        f = flipped(np.asarray(self._values(row[None]))[0], maximize)
        return _front_of_one(x, f, result.status, result.steps, maximize)

    def save(self, state: PyTree, result: Any, writes: bool) -> None:
        """Store the state and its result. Every process takes part, and one `writes`."""
        front = self._as_front(result)
        x = _points(front)[0]
        tree = {
            "release": RELEASE,
            "identity": self.identity,
            "code": self.code,
            "probe_values": self._values(_probes(x)) if len(x) else None,
            "projected_probes": self.projected,
            "derivation": None if self.derived is None else self.derived.derivation,
            "state": _by_name(state),
            "front": front._as_stored(),
        }
        if isinstance(result, ParetoSet):
            tree["set"] = as_stored(result)
        if writes:
            claims.save(self.path, *CHECKPOINT, tree)

    def resume(self, first: PyTree) -> PyTree:
        """The state to go on from, which is `first` if there is no file yet."""
        if not self.path.exists():
            return first
        stored = _load(self.path)
        if "release" not in stored:
            stored = self._from_format_1(stored)
        front = Front._from_stored(stored["front"])
        self.holds_result = int(front.status) != Status.RUNNING
        if difference := self._other_run(stored, front):
            hint = "Front.load opens the front that it holds."
            raise ValueError(f"{_refusal(self.path, difference)} {hint}")
        if difference := self._other_code(stored, first):
            warnings.warn(
                f"The checkpoint {self.path} was written by {difference}, so the run resumes from "
                f"the front that it holds, {np.sum(np.asarray(front.mask)):,} points, and not bit "
                "for bit.",
                RuntimeWarning,
                stacklevel=5,
            )
            return self._from_front(front, first, stored.get("set", stored["state"]))
        leaves = [stored["state"][name] for name in _by_name(first)]
        state = jax.tree.unflatten(jax.tree.structure(first), leaves)
        is_spent = getattr(self.algorithm.method, "is_spent", lambda state: True)
        has_more = int(state.status) == Status.BUDGET_SPENT and not is_spent(state)
        return state._replace(status=first.status) if has_more else state

    def _other_run(self, stored: dict[str, Any], front: Front) -> str | None:
        """What the user has changed since, if anything."""
        then = ADDED_OPTIONS | stored["identity"]
        for name, given in self.identity.items():
            if name in then and not identity.same_option(then[name], given):
                return name
        (x, f), space = _points(front), self.algorithm.method.evaluator.space
        if x.shape[1:] + f.shape[1:] != (space.n, space.m) or x.dtype != space.dtype:
            return "problem"
        if space.projections and not identity.same_set(stored["projected_probes"], self.projected):
            return "feasible set"
        if len(x) and not identity.same_values(stored["probe_values"], self._values(_probes(x)), f):
            return "problem"
        return None

    def _other_code(self, stored: dict[str, Any], first: PyTree) -> str | None:
        """Why the stored state cannot be used as it is, if it cannot."""

        def shapes(state: dict[str, Array]) -> dict[str, Any]:
            return {name: (a.shape, a.dtype) for name, a in state.items()}

        if stored["release"] != RELEASE:
            return f"another release, {stored['release']}"
        if stored["code"] != self.code:
            return "a run whose objectives or parts differ in some detail"
        is_alike = shapes(stored["state"]) == shapes(_by_name(first))
        return None if is_alike else "a run on another kind of device, with other widths"

    def _from_front(self, front: Front, first: PyTree, stored: dict[str, Any]) -> Any:
        """A state that holds the stored points, or the stored set, and remembers nothing else."""
        algorithm, x = self.algorithm, jax.device_put(_points(front)[0])
        kind, finds = type(algorithm.method), algorithm.traits.finds
        if not len(x):
            return first
        if finds == "set":
            return algorithm.call(kind.adopt, first, from_stored(stored))
        if finds == "front":
            first = first._replace(evaluations=front.evaluations, gradients=front.gradients)
            return algorithm.call(kind.adopt, first, x, front.iterations)
        state = algorithm.call(kind.starting_at, x[0], first.seed)
        rows = [stored[f"history.{name}"] for name in _by_name(first.history)]
        history = jax.tree.unflatten(jax.tree.structure(first.history), rows)
        k, status = int(front.iterations), int(front.status)
        step = min(k + (status != Status.RUNNING), algorithm.length)
        step, k, status = jax.device_put(tuple(map(np.int32, (step, k, status))))
        return state._replace(step=step, moves=k, status=status, history=history)

    def _from_format_1(self, stored: dict[str, Any]) -> dict[str, Any]:
        """Format 1 mixed the user's inputs with resolved defaults and derived arrays, and kept only
        checksums. Of its identity, this keeps what shows that an input of the user's differs."""
        old, front = stored["identity"], Front._from_stored(stored["front"])
        seed = random.fold(random.seed(self.key), 1)
        agrees = {
            "key": old["key"] == identity.checksums(seed),
            "solver or capacity": len(front.f) == getattr(self.algorithm.method, "capacity", 1),
        }
        if self.derived is None:
            agrees["problem"] = set(self.identity["problem"].split()) <= set(old["problem"].split())
            agrees["set of starts"] = old["set of starts"] == self.identity["set of starts"]
        f = _points(front)[1]
        return stored | {
            "release": "smgjax 0.1.0",
            "identity": {name: "another" for name, same in agrees.items() if not same},
            "probe_values": _probes(f) if len(f) else None,
            "projected_probes": stored["outline"],
        }

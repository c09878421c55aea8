"""Run an algorithm: as one program under the caller's `jit`, and otherwise from the host, in chunks
of steps, with progress, callbacks, checkpoints, the clock and Ctrl-C between them."""

import math
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from smgjax._descent.history import Run
from smgjax._front import Front
from smgjax._host import claims, devices, memory, pace, processes
from smgjax._maths import checks, random
from smgjax._maths.status import Status
from smgjax._problem import variables
from smgjax._run import ending, envelope, own, so_far
from smgjax._run.algorithm import Request
from smgjax._run.checkpoint import Checkpoint, path_of
from smgjax._run.front import FrontAlgorithm
from smgjax._run.learning import SetAlgorithm
from smgjax._run.point import PointAlgorithm
from smgjax._run.watch import Watch, progress_bar

BuiltIn = FrontAlgorithm | PointAlgorithm | SetAlgorithm

_CHUNK_SECONDS = 0.25  # between two results so far, unless one step is longer
_CHUNK_GROWTH = 4  # from one step, so that even a short run reports a few times
_SAVE_SECONDS = 1.0  # between checkpoints,
_SAVE_SHARE = 0.05  # or longer, if writing them would take more than this share of the time
# A preview of a search on samples values at most so many points, for about so many seconds.
_PREVIEW_POINTS, _PREVIEW_SECONDS = 64, 1.0
# A callback gets a new preview each time if that is so quick, or else for this share of the time.
_QUICK_PREVIEW, _PREVIEW_SHARE = 0.25, 0.2


def next_save(started: float, most_cost: float = math.inf) -> float:
    """When the next checkpoint is due, if the one that has just been written was begun then."""
    return started + max(_SAVE_SECONDS, min(pace.now() - started, most_cost) / _SAVE_SHARE)


def _checked_seconds(max_seconds: Any) -> float | None:
    if max_seconds is None:
        return None
    if np.ndim(max_seconds):
        raise ValueError(f"max_seconds must be one number of seconds, not {max_seconds!r}.")
    checks.positive("max_seconds", max_seconds)
    return float(max_seconds)


def _check_host_options(is_traced: bool, checkpoint: Any, callback: Any, max_seconds: Any) -> None:
    if callback is not None and not callable(callback):
        raise TypeError("callback must be a function of the result so far.")
    if is_traced and (checkpoint is not None or callback is not None):
        raise ValueError("checkpoint and callback act on the host: call outside jit and vmap.")
    if is_traced and max_seconds is not None:
        raise ValueError(
            "max_seconds needs the host's clock: call outside jit and vmap, or limit the rounds or "
            "steps instead."
        )


def solve(
    algorithm: Any,
    key: Any,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: Any = None,
    callback: Any = None,
    max_seconds: Any = None,
) -> Any:
    """`smgjax.run`. Warnings name the line that called this function's caller."""
    started, is_traced = pace.now(), checks.is_tracing(algorithm, key)
    devices.check_mesh(mesh)
    _check_host_options(is_traced, checkpoint, callback, max_seconds)
    max_seconds = _checked_seconds(max_seconds)
    if not isinstance(algorithm, BuiltIn):
        own.check_own(algorithm, mesh=mesh, checkpoint=checkpoint)
        result, is_late = own.run(algorithm, key, progress and not is_traced, callback, max_seconds)
        if is_late:
            warnings.warn(ending.out_of_time(max_seconds), RuntimeWarning, stacklevel=3)
        return result

    key, request = algorithm.seed_words(key), algorithm.request
    algorithm = replace(algorithm, request=None).on_mesh(mesh)
    advice = "Use fewer rows, or a smaller model: one evaluation is too large."
    if needs := algorithm.bytes_needed():
        memory.require(needs | {advice: algorithm.evaluation_bytes})
    is_watched = progress or any(each is not None for each in (checkpoint, callback, max_seconds))
    is_plain = not is_watched and algorithm.evaluator.mesh is None
    if is_traced and algorithm.is_differentiable and request is not None:
        result, messages = envelope.differentiable(algorithm, key, request.problem), list[str]()
    elif is_traced or (algorithm.is_one_program and is_plain):
        result, messages = algorithm.execute(type(algorithm).whole_run, key), []
    else:
        mesh = algorithm.evaluator.mesh
        algorithm, watch = (
            devices.spread(algorithm, mesh),
            Watch(mesh, callback, max_seconds, started),
        )
        with claims.claimed(path_of(checkpoint), mesh):
            file, state = _opened(algorithm, request, key, checkpoint)
            if file is not None:
                state = devices.spread(file.resume(state), mesh)
                processes.require_agreement(mesh, int(algorithm.position(state)))
            # Under a time limit the first round must not wait for the stages of the last.
            ahead = algorithm.compiling_ahead(key) if max_seconds is None else nullcontext()
            with watch.keeping(is_watched, algorithm.values_anew), ahead:
                result, messages = _Run(algorithm, watch, file).finish(state, progress)
    # Infeasibility has a message of its own, with details.
    if (
        not checks.traced(result.status)
        and Status.DIVERGED <= int(result.status) < Status.INFEASIBLE
    ):
        messages.append(result.message)
    for message in messages:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if isinstance(result, Front) and request is not None:
        return result._knowing(request.problem)
    return result._replace(x=variables.for_user(result.x)) if isinstance(result, Run) else result


def _opened(
    algorithm: BuiltIn, request: Request | None, key: Array, checkpoint: Any
) -> tuple[Checkpoint | None, Any]:
    """The run's file, if it has one, and its first state."""
    mesh, file = algorithm.evaluator.mesh, None
    if checkpoint is not None and request is not None:
        file = Checkpoint(checkpoint, algorithm, request, key)
    seed = np.asarray(random.seed(key))[0] >> 1 if mesh else 0
    processes.require_agreement(mesh, seed, file and file.path.exists())
    return file, algorithm.from_host(type(algorithm).first_state, devices.spread(key, mesh))


@dataclass
class _Run:
    """A run from the host. Valuing a front may take every device, so all processes do so whenever
    the leader must.

    A preview or a checkpoint puts off the next by its cost. That is the less of the last two times,
    since one alone may be mostly compiling."""

    algorithm: BuiltIn
    watch: Watch
    file: Checkpoint | None
    preview_at: float = 0
    preview_seconds: float = 0
    save_at: float = 0
    save_seconds: float = 0

    def finish(self, state: Any, progress: bool) -> tuple[Any, list[str]]:
        """The result and any warnings."""
        algorithm, watch, file = self.algorithm, self.watch, self.file
        was_running, first = int(state.status) == Status.RUNNING, int(algorithm.position(state))
        state = self._search(state, progress and watch.is_leader)
        end = ending.of(algorithm, state, watch)
        is_new = was_running or (file is not None and not file.holds_result and end.is_complete)
        if is_new and file is not None:
            file.save(state, end.result, writes=watch.is_leader)
        if not end.is_complete:
            is_stuck = was_running and int(algorithm.position(state)) == first
            return ending.cut_short(end, watch, is_stuck)
        messages = watch.attempt(partial(algorithm.warnings, state, end.result))
        if is_new:
            watch.call_back(end.result)
        # Ctrl-C came too late to stop this run, but the user must not be ignored.
        late = ["Interrupted as the run ended; the result is complete."] * watch.pressed.is_set()
        return end.result, late + ([end.result.message] if messages is None else messages)

    def _search(self, state: Any, progress: bool) -> Any:
        """The last state that was reached. The first round is never abandoned."""
        algorithm, watch, steps = self.algorithm, self.watch, 1
        first = int(algorithm.position(state))
        with progress_bar(algorithm.length, algorithm.unit, progress) as show_progress:
            while int(state.status) == Status.RUNNING:
                started, position = pace.now(), int(algorithm.position(state))
                chunk = partial(
                    algorithm.from_host, type(algorithm).advance, state, position + steps
                )
                after = watch.attempt(chunk, is_patient=position == first) if position else chunk()
                if after is None:
                    break
                state, is_running = after, int(after.status) == Status.RUNNING
                seconds = max(processes.longest(watch.mesh, pace.now() - started), pace.TICK)
                steps = max(1, int(steps * min(_CHUNK_GROWTH, _CHUNK_SECONDS / seconds)))
                show_progress(int(algorithm.position(state)), state)
                if is_running and not self._report(state):
                    break
        return state

    def _report(self, state: Any) -> bool:
        """Serve the callback and the checkpoint. Return whether the search goes on."""
        watch, now = self.watch, pace.now()
        saves = self.file is not None and now >= self.save_at
        is_wanted = (watch.has_callback or saves) and now >= self.preview_at
        # Under a time limit, what the result needs is compiled now, and not once time is up.
        is_rehearsal = watch.shown is None and watch.max_seconds < math.inf
        saves, previews = processes.on_any(watch.mesh, saves, is_wanted or is_rehearsal)
        if previews:
            self._preview(state)
        if watch.confer(is_news=True):
            return False
        if self.file is not None and saves:
            started = pace.now()
            self.file.save(state, watch.shown, writes=watch.is_leader)
            self.save_at = next_save(started, self.save_seconds)
            self.save_seconds = pace.now() - started
        return True

    def _preview(self, state: Any) -> None:
        watch, started = self.watch, pace.now()

        def goes_on(points: int) -> bool:
            return points < _PREVIEW_POINTS and watch.worked < _PREVIEW_SECONDS and watch.has_time()

        watch.begin_work()
        watch.shown = so_far.valued(self.algorithm, state, goes_on)[0]
        seconds = pace.now() - started
        cost, self.preview_seconds = min(seconds, self.preview_seconds), seconds
        if not watch.has_callback:
            self.preview_at = started + cost / _SAVE_SHARE
        elif cost > _QUICK_PREVIEW:
            self.preview_at = started + cost / _PREVIEW_SHARE

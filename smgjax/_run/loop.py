"""The host's loop, for every algorithm: chunks of steps, with progress, callbacks, checkpoints, the
clock and Ctrl-C between them."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from smgjax._host import claims, devices, pace, processes
from smgjax._maths import checks, random
from smgjax._run import checkpoint, ending, so_far
from smgjax._run.checkpoint import Checkpoint, Derived, OwnCheckpoint
from smgjax._run.own import Own
from smgjax._run.solver import Solver
from smgjax._run.watch import Watch, progress_bar
from smgjax._types import PyTree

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


class Options(NamedTuple):
    """The options of `smgjax.run` that need the host."""

    progress: bool = False
    checkpoint: str | PathLike[str] | Derived | None = None
    callback: Callable[[Any], object] | None = None
    max_seconds: float | None = None

    @property
    def are_given(self) -> bool:
        return self.progress or any(each is not None for each in self[1:])

    def check(self, is_traced: bool) -> None:
        """Raise if an option is invalid, or is given under the caller's `jit` or `vmap`."""
        if self.callback is not None and not callable(self.callback):
            raise TypeError("callback must be a function of the result so far.")
        if is_traced and (self.checkpoint is not None or self.callback is not None):
            raise ValueError("checkpoint and callback act on the host: call outside jit and vmap.")
        if self.max_seconds is None:
            return
        if is_traced:
            raise ValueError(
                "max_seconds needs the host's clock: call outside jit and vmap, or limit the "
                "rounds or steps instead."
            )
        if np.ndim(seconds := self.max_seconds):
            raise ValueError(f"max_seconds must be one number of seconds, not {seconds!r}.")
        checks.positive("max_seconds", seconds)


def run(
    algorithm: Solver | Own, key: Array, options: Options, started: float
) -> tuple[Any, list[str]]:
    """Run from the first state, or from a checkpoint, and return the result and any warnings.
    `max_seconds` counts from the time `started`."""
    mesh, target = algorithm.mesh, options.checkpoint
    max_seconds = options.max_seconds and float(options.max_seconds)
    watch = Watch(mesh, options.callback, max_seconds, started)
    with claims.claimed(checkpoint.path_of(target), mesh):
        file = None if target is None else checkpoint.opened(target, algorithm, key)
        if mesh is not None:
            seed = np.asarray(random.seed(key))[0] >> 1
            processes.require_agreement(mesh, seed, file and file.path.exists())
        state = algorithm.first_state(key)
        if file is not None:
            state = devices.spread(file.resume(state), mesh)
            processes.require_agreement(mesh, algorithm.position(state))
        # With an option, long evaluations go in pieces, which are other programs.
        ahead = nullcontext() if options.are_given else algorithm.compiling_ahead(state)
        with watch.keeping(options.are_given, algorithm.traits.values_anew), ahead:
            return _Run(algorithm, watch, file).finish(state, options.progress)


@dataclass
class _Run:
    """A run from the host. Valuing a front may take every device, so all processes do so whenever
    the leader must.

    A preview or a checkpoint puts off the next by its cost. That is the less of the last two times,
    since one alone may be mostly compiling."""

    algorithm: Solver | Own
    watch: Watch
    file: Checkpoint | OwnCheckpoint | None
    preview_at: float = 0
    preview_seconds: float = 0
    save_at: float = 0
    save_seconds: float = 0

    def finish(self, state: PyTree, progress: bool) -> tuple[Any, list[str]]:
        """Run to the end, save the last state, and return the result and any warnings."""
        algorithm, watch, file = self.algorithm, self.watch, self.file
        was_running, first = algorithm.is_running(state), algorithm.position(state)
        state = self._search(state, progress and watch.is_leader)
        end = ending.of(algorithm, state, watch)
        is_new = was_running or (file is not None and not file.holds_result and end.is_complete)
        if is_new and file is not None:
            file.save(state, end.result, writes=watch.is_leader)
        if not end.is_complete:
            is_stuck = was_running and algorithm.position(state) == first
            return ending.cut_short(algorithm, end, watch, is_stuck)
        messages = watch.attempt(partial(algorithm.warnings, state, end.result))
        if is_new:
            watch.call_back(end.result)
        # Ctrl-C came too late to stop this run, but the user must not be ignored.
        late = ["Interrupted as the run ended; the result is complete."] * watch.pressed.is_set()
        return end.result, late + ([end.result.message] if messages is None else messages)

    def _search(self, state: PyTree, progress: bool) -> PyTree:
        """Advance in chunks of about `_CHUNK_SECONDS`, until the run ends or is stopped, and
        return the last whole state. The first round is never abandoned."""
        algorithm, watch, steps = self.algorithm, self.watch, 1
        first = algorithm.position(state)
        with progress_bar(algorithm.length, algorithm.unit, progress) as show_progress:
            while algorithm.is_running(state):
                started, position = pace.now(), algorithm.position(state)
                chunk = partial(algorithm.advance, state, steps)
                after = watch.attempt(chunk, is_patient=position == first) if position else chunk()
                if after is None:
                    break
                state, is_running = after, algorithm.is_running(after)
                seconds = max(processes.longest(watch.mesh, pace.now() - started), pace.TICK)
                taken = max(1, algorithm.position(state) - position)
                steps = max(1, int(taken * min(_CHUNK_GROWTH, _CHUNK_SECONDS / seconds)))
                show_progress(algorithm.position(state), state)
                if is_running and not self._report(state):
                    break
        return state

    def _report(self, state: PyTree) -> bool:
        """Serve the callback and the checkpoint. Return whether the search goes on."""
        watch, now = self.watch, pace.now()
        saves = self.file is not None and now >= self.save_at
        is_wanted = (watch.has_callback or saves) and now >= self.preview_at
        # Under a time limit, what the result needs is compiled now, and not once time is up.
        is_first = watch.shown is None and watch.max_seconds < math.inf
        saves, previews = processes.on_any(watch.mesh, saves, is_wanted or is_first)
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

    def _preview(self, state: PyTree) -> None:
        """Put the result so far in `watch.shown`, and set the time of the next."""
        watch, started = self.watch, pace.now()

        def goes_on(points: int) -> bool:
            return points < _PREVIEW_POINTS and watch.worked < _PREVIEW_SECONDS and watch.has_time()

        watch.begin_work()
        watch.shown = so_far.valued(self.algorithm, state, goes_on)[0]
        seconds = pace.now() - started
        cost, self.preview_seconds = min(seconds, self.preview_seconds), seconds
        if not watch.has_callback:
            self.preview_at = started + cost / _SAVE_SHARE
        elif cost > _QUICK_PREVIEW and self.algorithm.traits.values_anew:
            self.preview_at = started + cost / _PREVIEW_SHARE

"""Run a front solver: as one program under the caller's `jit`, and otherwise from the host, in
chunks of rounds, with progress, callbacks, checkpoints and Ctrl-C between them."""

import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from smgjax._front import Front
from smgjax._host import devices, memory
from smgjax._maths import checks, random, settings
from smgjax._maths.status import Status
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem
from smgjax._problem.space import Space
from smgjax._run import derivatives
from smgjax._run.checkpoint import Checkpoint
from smgjax._search import loop
from smgjax._search.runner import Inline, Runner, Stepwise

_CHUNK_SECONDS = 0.25  # the longest wait for a callback or for Ctrl-C, unless one round is longer
_CHUNK_GROWTH = 4  # from one round, so that even a short run reports a few times
_SAVE_SECONDS = 1.0  # between checkpoints,
_SAVE_SHARE = 0.05  # or longer, if writing them would take more than this share of the time
_NO_PAUSE = 2**31 - 1


class Host(NamedTuple):
    """The arguments that all front solvers share."""

    mesh: Mesh | None = None
    progress: bool = False
    checkpoint: Any = None
    callback: Callable[[Front], Any] | None = None


def _begin(
    run: Runner, method: loop.Method, evaluator: Evaluator, key: Array, starts: Array | None
) -> loop.State:
    state = method.begin(run, evaluator, key)
    return state if starts is None else loop.add_starts(run, method, evaluator, state, starts)


def _front(method: loop.Method, space: Space, shown: loop.Appraisal) -> Front:
    state, mask = shown.state, shown.state.archive.mask
    return Front(
        x=jax.vmap(space.unravel)(jnp.where(mask[:, None], state.archive.x, 0)),
        f=state.archive.f,
        mask=mask,
        status=loop.outcome(method, space, state),
        iterations=state.round * method.iterations_per_round,
        evaluations=state.evaluations,
        gradients=state.gradients,
        error=shown.error,
    )


@settings.jit
def _as_one_program(
    method: loop.Method, evaluator: Evaluator, key: Array, starts: Array | None
) -> Front:
    def to_the_end(method: loop.Method, evaluator: Evaluator, key: Array, starts: Any) -> Any:
        state = _begin(Inline(), method, evaluator, key, starts)
        state = loop.advance(Inline(), method, evaluator, state, _NO_PAUSE)
        return method.appraise(Inline(), evaluator, state, briefly=False)

    evaluator = evaluator.on_mesh(evaluator.mesh)  # `jit` forgets how closed-over data was split
    sharing = None if evaluator.splits_rows else evaluator.mesh
    shown = devices.on_each(to_the_end, sharing)(method, evaluator, key, starts)
    return _front(method, evaluator.space, shown)


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Note the first Ctrl-C, so that the run stops between chunks. A second one raises at once."""
    pressed, usual = threading.Event(), signal.default_int_handler
    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is usual

    def note(*_: Any) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, usual)

    try:
        if ours:
            signal.signal(signal.SIGINT, note)
        yield pressed
    finally:
        if ours:
            signal.signal(signal.SIGINT, usual)


def _from_all(mesh: Mesh | None, *numbers: int) -> np.ndarray:
    """These numbers from every process, one row each."""
    own = np.array([numbers], np.int32)
    if mesh is None or not mesh.is_multi_process:
        return own
    return multihost_utils.process_allgather(own, tiled=True)


@contextmanager
def _progress_bar(total: Any, shown: bool) -> Iterator[Callable[[loop.State], None]]:
    if not shown:
        yield lambda state: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=int(total), unit="round", delay=0.5, leave=False) as bar:

        def show(state: loop.State) -> None:
            bar.set_postfix(points=int(state.archive.size), refresh=False)
            bar.update(int(state.round) - bar.n)

        yield show


def _check_memory(method: loop.Method, evaluator: Evaluator) -> None:
    advice = "Use fewer rows, or a smaller model: one evaluation is too large."
    memory.require(method.bytes_needed(evaluator.space) | {advice: evaluator.point_bytes})


def solve(
    method: loop.Method,
    problem: Problem,
    key: Array,
    starts: Array | None,
    options: dict[str, Any],
    host: Host,
) -> Front:
    """`options` are those of the user's that a resumed run must share with the first."""
    devices.check_mesh(host.mesh)
    if host.callback is not None and not callable(host.callback):
        raise TypeError("callback must be a function of the front so far.")
    evaluator = Evaluator.of(problem, *method.batch_sizes).on_mesh(host.mesh)
    _check_memory(method, evaluator)
    key = jax.device_put(random.words(key))  # under `jit` this is traced, even if the key is not
    if checks.traced((key, starts, method, evaluator)):
        if host.checkpoint is not None or host.callback is not None:
            raise ValueError("checkpoint and callback act on the host: call outside jit and vmap.")
        front = derivatives.refused(_as_one_program, method, evaluator, key, starts)
        return replace(front, names=problem.source.names)

    mesh, file = evaluator.mesh, None
    run = Stepwise(mesh, evaluator.splits_rows)
    method, evaluator = devices.spread((method, evaluator), mesh)
    if host.checkpoint is not None:
        file = Checkpoint(host.checkpoint, run, method, evaluator, problem, key, starts, options)
    _require_agreement(
        mesh, np.asarray(random.seed(key))[0] >> 1 if mesh else 0, file and file.path.exists()
    )
    state = _begin(run, method, evaluator, *devices.spread((key, starts), mesh))
    if file is not None:
        state = devices.spread(file.resume(state), mesh)
        _require_agreement(mesh, int(state.round))
    return _in_chunks(run, method, evaluator, state, file, host)


def _require_agreement(mesh: Mesh | None, *numbers: Any) -> None:
    if np.ptp(_from_all(mesh, *(number or 0 for number in numbers)), axis=0).any():
        raise ValueError("Every process needs the same key, and must see the same checkpoint file.")


def _in_chunks(
    run: Stepwise,
    method: loop.Method,
    evaluator: Evaluator,
    state: loop.State,
    file: Checkpoint | None,
    host: Host,
) -> Front:
    """Valuing a front may take every device, so all processes do so whenever the leader must."""
    mesh = run.mesh
    leader = mesh is None or not mesh.is_multi_process or jax.process_index() == 0
    is_watched = bool(_from_all(mesh, host.callback is not None)[0, 0])

    def show_list(briefly: bool) -> tuple[loop.Appraisal, Front]:
        shown = method.appraise(run, evaluator, state, briefly)
        front = devices.collect(run(_front, method, evaluator.space, shown), mesh)
        return shown, replace(front, names=evaluator.source.names)

    rounds, stop, save_at = 1, False, 0.0
    was_running = int(state.status) == Status.RUNNING
    with (
        _deferred_interrupt() as pressed,
        _progress_bar(method.rounds, host.progress and leader) as show_progress,
    ):
        while not stop and int(state.status) == Status.RUNNING:
            started = time.perf_counter()
            state = loop.advance(run, method, evaluator, state, int(state.round) + rounds)
            stop, now = int(state.status) != Status.RUNNING, time.perf_counter()
            show_progress(state)
            if is_watched and not stop:
                so_far = show_list(briefly=True)[1]
                stop = bool(leader and host.callback is not None and host.callback(so_far))
            rounds = max(1, int(rounds * min(_CHUNK_GROWTH, _CHUNK_SECONDS / (now - started))))
            wishes = _from_all(mesh, rounds, stop or pressed.is_set(), now >= save_at)
            rounds, stop = int(wishes[:, 0].min()), bool(wishes[:, 1].any())
            if file is not None and wishes[0, 2] and not stop:
                started = time.perf_counter()
                file.save(state, show_list(briefly=True)[1], writes=leader)
                writing = time.perf_counter() - started
                save_at = started + max(_SAVE_SECONDS, writing / _SAVE_SHARE)
        shown, front = show_list(briefly=False)
        has_ended = int(state.status) != Status.RUNNING
        if was_running and file is not None:
            file.save(state, front, writes=leader)
        if was_running and has_ended and leader and host.callback is not None:
            host.callback(front)
    if not has_ended:
        if pressed.is_set() and leader:
            warnings.warn(Status.INTERRUPTED.message, RuntimeWarning, stacklevel=4)
        return replace(front, status=jnp.int32(Status.INTERRUPTED))
    if pressed.is_set():  # too late to stop this run, but the user must not be ignored
        warnings.warn("Interrupted as the run ended; the front is complete.", RuntimeWarning, 4)
    falls_short = int(front.status) in (Status.BUDGET_SPENT, Status.INFEASIBLE)
    if falls_short and (shortfall := method.shortfall(run, evaluator, shown, state)):
        warnings.warn(shortfall, RuntimeWarning, stacklevel=4)
    return front

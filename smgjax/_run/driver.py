"""The host's side of a front solver: run the compiled loop in chunks, and act between them."""

import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from smgjax._front import Front
from smgjax._host import devices, memory
from smgjax._maths import checks
from smgjax._maths.status import Status
from smgjax._problem.flat import Flat
from smgjax._problem.problem import Problem
from smgjax._run.checkpoint import Checkpoint
from smgjax._search import loop

_CHUNK_SECONDS = 1.0  # each chunk allocates its workspace anew, which large runs feel
_SAVE_SECONDS = 1.0  # between checkpoints, or 20 times as long as writing one takes
_NO_PAUSE = 2**31 - 1
# In jax 0.10 the older CPU code generator compiles the loop in little over half the time. Later
# versions lack the option, and only an outermost jit may carry one.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}
_chunk = jax.jit(loop.advance, static_argnames="mesh", compiler_options=_OPTIONS)


@jax.jit
def _begin(method: loop.Method, problem: Problem, key: Array, starts: Array | None) -> loop.State:
    flat = Flat(problem)  # this runs when tracing, so the check is made once for each shape
    evaluation = {
        "Use fewer rows, or a smaller model: one evaluation is too large.": flat.point_bytes
    }
    memory.require(method.memory(flat) | evaluation)
    return loop.init(method, flat, key, starts)


@jax.jit
def _front(method: loop.Method, problem: Problem, state: loop.State) -> Front:
    x, f, _ = state.archive
    mask = state.archive.mask
    return Front(
        jax.vmap(Flat(problem).unravel)(jnp.where(mask[:, None], x, 0)),
        f,
        mask,
        loop.outcome(method, Flat(problem), state),
        state.round * method.iterations_per_round,
        state.evaluations,
        state.gradients,
    )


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


def run(
    method: loop.Method,
    problem: Problem,
    key: Array,
    starts: Array | None = None,
    *,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: Any = None,
    callback: Callable[[Front], Any] | None = None,
) -> Front:
    devices.check_mesh(mesh)
    if callback is not None and not callable(callback):
        raise TypeError("callback must be a function of the front so far.")
    state = _begin(method, problem, key, starts)
    if checks.traced((state, method, problem)):
        if checkpoint is not None or callback is not None:
            raise ValueError("checkpoint and callback act on the host: call outside jit and vmap.")
        return _front(method, problem, loop.advance(method, problem, state, _NO_PAUSE, mesh))

    file = None if checkpoint is None else Checkpoint(checkpoint, method, problem, state, starts)
    state = state if file is None else file.resume()
    if np.ptp(_from_all(mesh, int(state.round), int(state.seed[0]) >> 1), axis=0).any():
        raise ValueError("Every process needs the same key, and must see the same checkpoint file.")
    leader = mesh is None or not mesh.is_multi_process or jax.process_index() == 0
    shared, state = devices.spread((method, problem), mesh), devices.spread(state, mesh)

    def so_far() -> Front:
        return _front(method, problem, devices.collect(state, mesh))

    rounds, stop, save_at = 1, False, 0.0
    growth, seconds = (4, _CHUNK_SECONDS / 4) if progress or callback else (8, _CHUNK_SECONDS)
    with (
        _deferred_interrupt() as pressed,
        _progress_bar(method.rounds, progress and leader) as show,
    ):
        while not stop and int(state.status) == Status.RUNNING:
            started = time.perf_counter()
            state = _chunk(*shared, state, int(state.round) + rounds, mesh)
            stop, now = int(state.status) != Status.RUNNING, time.perf_counter()
            show(state)
            if leader and callback is not None:
                stop |= bool(callback(so_far()))
            rounds = max(1, int(rounds * min(growth, seconds / (now - started))))
            wishes = _from_all(mesh, rounds, stop or pressed.is_set())
            rounds, stop = int(wishes[:, 0].min()), bool(wishes[:, 1].any())
            if leader and file is not None and (stop or now >= save_at):
                started = time.perf_counter()
                file.save(state, so_far())
                save_at = started + max(_SAVE_SECONDS, 20 * (time.perf_counter() - started))
    if int(state.status) != Status.RUNNING:
        if pressed.is_set():  # too late to stop this run, but the user must not be ignored
            warnings.warn("Interrupted as the run ended; the front is complete.", RuntimeWarning, 3)
        return so_far()
    if pressed.is_set() and leader:
        warnings.warn(Status.INTERRUPTED.message, RuntimeWarning, stacklevel=3)
    return replace(so_far(), status=jnp.int32(Status.INTERRUPTED))

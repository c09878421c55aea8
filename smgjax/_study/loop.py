"""Take a study's chunks through their steps, with progress, checkpoints and Ctrl-C between marks.

Only this thread traces and measures. A pool of others compiles, and calls what has been compiled.
"""

import os
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import Any

import jax
import numpy as np

from smgjax._host import backend, processes
from smgjax._maths.status import Status
from smgjax._run import watch
from smgjax._study import columns
from smgjax._study.ledger import Ledger
from smgjax._study.work import Work

MOST_AT_ONCE = 4  # chunks on a CPU, where each keeps about one core busy, and takes its own memory


def chunks_at_once() -> int:
    return min(os.cpu_count() or 1, MOST_AT_ONCE) if backend.platform() == "cpu" else 1


def _in_background(
    programs: list[Future[Any]], pool: ThreadPoolExecutor
) -> Callable[..., Any] | None:
    """Once all have compiled: a function that begins the last, and returns a way to its result."""
    compiled = [program.result() for program in programs]

    def begin(*args: Any) -> Callable[[], Any]:
        return pool.submit(lambda: jax.block_until_ready(compiled[-1](*args))).result

    return begin if compiled else None


def _chunk(work: Work, runs: np.ndarray, ledger: Ledger, begin: Any) -> Iterator[int]:
    """Add a chunk's rows to the ledger, a mark at a time. Each time, give the steps it made."""
    last, ended = work.design.marks[-1], ledger.ended_before
    is_open = np.r_[True, runs[1:] != runs[:-1]]  # a run that only fills a gap gives no rows
    is_open &= [run not in ended for run in runs]
    count, reached = int(is_open.sum()), 0
    for mark, subjects, progress in work.states(runs, ledger.resume(runs), begin) if count else ():
        found = {"run": runs} | columns.of(work, subjects, progress, mark == last)
        rows = {name: np.asarray(column)[is_open] for name, column in found.items()}
        is_open &= found["status"] == Status.RUNNING
        ledger.add(rows, runs, mark, jax.tree.leaves(progress) if is_open.any() else None)
        if not is_open.any():
            yield count * (last - reached)
            return
        yield count * (mark - reached)
        reached = mark


def _in_turns(chunks: Iterator[Iterator[int]], width: int) -> Iterator[int]:
    """The items of so many iterators at a time, one from each in turn."""
    active = deque(islice(chunks, width))
    while active:
        if (item := next(chunk := active.popleft(), None)) is None:
            active.extend(islice(chunks, 1))
        else:
            active.append(chunk)
            yield item


def _steps(works: list[Work], ledger: Ledger, pool: ThreadPoolExecutor) -> Iterator[int]:
    compiling: dict[Any, list[Future[Any]]] = {}
    for work in works:
        if work.program not in compiling:
            compiling[work.program] = [pool.submit(each.compile) for each in work.lowered()]
    chunks = (
        _chunk(work, runs, ledger, _in_background(compiling[work.program], pool))
        for work in works
        for runs in work.chunks
    )
    return _in_turns(chunks, chunks_at_once() if all(compiling.values()) else 1)


def run(works: list[Work], ledger: Ledger, shows_progress: bool) -> None:
    design, ended = works[0].design, list(ledger.ended_before)
    total, done = (count * design.marks[-1] for count in (design.runs, len(ended)))
    works = [work for work in works if not np.isin(work.chunks, ended).all()]
    with (
        ThreadPoolExecutor(os.cpu_count()) as pool,
        watch.deferred_interrupt() as pressed,
        watch.progress_bar(total, "step", shows_progress) as show_progress,
    ):
        for steps in _steps(works, ledger, pool):
            show_progress(done := done + steps, None)
            if processes.from_all(design.mesh, pressed.is_set()).any():
                message = "Interrupted; these are the rows so far."
                warnings.warn(message, RuntimeWarning, stacklevel=3)
                break
            if ledger.is_due():
                ledger.save()
        ledger.save()
        pool.shutdown(cancel_futures=True)
    processes.from_all(design.mesh, 0)  # no process reads the file again before it is written

"""What can end a run from outside: the clock, Ctrl-C and the callback.

They are heard between chunks of steps, and in the pauses of costly evaluations. A state is never
changed in place, so to abandon a round is only to keep the state from before it.
"""

import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from jax.sharding import Mesh

from smgjax._host import pace, processes, stages
from smgjax._types import Int

T = TypeVar("T")

CALL_SECONDS = 0.25  # between calls of the callback within a round
# Seconds of evaluations before a result, or a call's first round, is abandoned. So a cheap result
# is always whole, and a chain of short runs advances, even if compiling takes all the time of each.
PATIENCE = 0.5
# To value the points of a search on samples that was cut short: this share of `max_seconds`; or
# after an interruption, of the work so far, and at least so many seconds.
CLOSING_SHARE, LEAST_CLOSING = 0.1, 2.0


class _Abandoned(Exception):
    pass


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Note the first Ctrl-C, so that the run stops at a pause. A second one raises at once."""
    pressed, usual = threading.Event(), signal.default_int_handler
    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is usual

    def note(*_: object) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, usual)

    try:
        if ours:
            signal.signal(signal.SIGINT, note)
        yield pressed
    finally:
        if ours:
            signal.signal(signal.SIGINT, usual)


@contextmanager
def progress_bar(total: Int | None, unit: str, shown: bool) -> Iterator[Callable[[int, Any], None]]:
    """Yield `show(position, state)`, which moves a progress bar if one is `shown`."""
    if not shown:
        yield lambda position, state: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total and int(total), unit=unit, delay=0.5, leave=False) as bar:

        def show(position: int, state: Any) -> None:
            if unit == "round":
                bar.set_postfix(points=int(state.archive.size), refresh=False)
            bar.update(position - bar.n)

        yield show


class Watch:
    """Decides when a run must end. `is_stopped`, by Ctrl-C or the callback, and `is_late`, by the
    clock, are the same in all processes, and change only in `confer`."""

    def __init__(
        self,
        mesh: Mesh | None,
        callback: Callable[[Any], object] | None,
        max_seconds: float | None,
        started: float,
    ) -> None:
        self.mesh, self.is_leader = mesh, processes.is_leader(mesh)
        self._callback, self._call_at = callback if self.is_leader else None, 0.0
        self.has_callback = processes.on_any(mesh, self._callback is not None)[0]
        self.max_seconds, self._started = max_seconds or math.inf, started
        self.shown: Any = None  # the latest result so far
        self.pressed = threading.Event()
        self.is_stopped = self.is_late = self._was_asked = self._may_abandon = False
        self._is_patient = True
        self._pacer = pace.Pacer(mesh, self._pause, cuts=False)
        self._share, self._patience, self._worked_before = 1.0, PATIENCE, 0.0

    @contextmanager
    def keeping(self, cuts: bool, values_anew: bool) -> Iterator[None]:
        """Keep watch within this context. `cuts` lets long evaluations be cut into pieces, and
        `values_anew` keeps time back for the closing, in which the points are valued."""
        self._pacer.cuts = processes.on_any(self.mesh, cuts)[0]
        self._share = 1 - CLOSING_SHARE * values_anew
        with deferred_interrupt() as self.pressed, pace.kept_by(self._pacer):
            yield

    def call_back(self, result: object) -> None:
        """Call the callback. It runs as it would outside the run, so it may use smgjax itself."""
        if self._callback is not None:
            with stages.off_host(), pace.kept_by(None):
                self._was_asked |= bool(self._callback(result))
            self._call_at = pace.now() + CALL_SECONDS

    def confer(self, is_news: bool = False) -> bool:
        """Call the callback if there is news or it is time to. Return whether to end the run."""
        is_wanted = self.shown is not None and not (self._was_asked or self.pressed.is_set())
        if is_wanted and (is_news or pace.now() >= self._call_at):
            self.call_back(self.shown)
        is_late = pace.now() - self._started >= self._share * self.max_seconds
        is_stopped = self._was_asked or self.pressed.is_set()
        self.is_stopped, self.is_late = processes.on_any(self.mesh, is_stopped, is_late)
        return self.is_stopped or self.is_late

    def begin_work(self) -> None:
        self._worked_before = self._pacer.worked

    @property
    def worked(self) -> float:
        """Seconds of evaluations since `begin_work`."""
        return self._pacer.worked - self._worked_before

    def has_time(self) -> bool:
        """Whether the present work may go on."""
        self.confer()
        if self.is_late:
            return self.worked < PATIENCE
        return not self.is_stopped or self.worked < self._patience

    def has_time_for(self, times: float) -> bool:
        """Whether the present work could be followed by so many times as much."""
        self.confer()
        left = self.max_seconds - (pace.now() - self._started)
        is_short = (1 + times) * self.worked > min(
            left, self._patience if self.is_stopped else math.inf
        )
        return not processes.on_any(self.mesh, is_short)[0]

    def _pause(self) -> None:
        must_end = not self.has_time() if self._is_patient else self.confer()
        if must_end and self._may_abandon:
            raise _Abandoned

    def attempt(self, work: Callable[[], T], is_patient: bool = True) -> T | None:
        """The result of the work, or `None` if it was abandoned. Without patience, that is at the
        first pause after the run should have ended."""
        self.begin_work()
        self._may_abandon, self._is_patient = True, is_patient
        try:
            return work()
        except _Abandoned:
            return None
        finally:
            self._may_abandon = False

    def begin_closing(self) -> None:
        """Release the time that was kept back."""
        self._share, self._pacer.cuts = 1.0, True
        self._patience = max(LEAST_CLOSING, CLOSING_SHARE * self._pacer.worked)
        self.begin_work()

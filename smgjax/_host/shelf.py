"""Which programs go to disk, under what names, and in what form. JAX itself serialises them."""

import os
import pickle
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache as once
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable

from smgjax._host import backend, cache, naming

_are_own: ContextVar[bool] = ContextVar("own objectives", default=False)
_thread = threading.local()


@contextmanager
def own_objectives() -> Iterator[None]:
    """Around work whose objectives are the library's, and take any data as arguments. A user's
    own may hold data among their operations, so their programs are never written."""
    token = _are_own.set(True)
    try:
        yield
    finally:
        _are_own.reset(token)


@once
def _listen_to_jax() -> None:
    def note(event: str, **_: Any) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _thread.was_loaded = True

    jax.monitoring.register_event_listener(note)


class Entry(NamedTuple):
    folder: Path
    name: str

    def load(self) -> tuple[Any, Any] | None:
        """The notes and the compiled program."""
        if (content := cache.read(*self)) is not None:
            with suppress(Exception):  # whatever JAX cannot load is compiled again
                (notes, stored), device = pickle.loads(content), backend.device()
                where: Any = {"backend": device.client, "execution_devices": [device]}
                return notes, serialize_executable.deserialize_and_load(*stored, **where)
        return None

    def compile(self, lowered: Any, options: Any, notes: Any) -> Any:
        """It is written before it runs, since a program that has sorted cannot be. One that came
        from JAX's own cache would be written without its machine code."""
        _listen_to_jax()
        _thread.was_loaded = False
        compiled = lowered.compile(options)
        if not _thread.was_loaded:
            with suppress(Exception):  # not every backend can write its programs
                cache.write(*self, pickle.dumps((notes, serialize_executable.serialize(compiled))))
        return compiled


@dataclass
class Shelf:
    """The entries for JAX's present `settings`."""

    settings: str

    @cached_property
    def _place(self) -> tuple[Path, str] | None:
        is_on = os.environ.get(cache.VARIABLE) or jax.config.values["jax_enable_compilation_cache"]
        with suppress(naming.Nameless):
            if is_on and (folder := cache.opened()) is not None:
                return folder, naming.surroundings(self.settings)
        return None

    def _entry(self, function: Any, *texts: Any) -> Entry | None:
        place = self._place
        return None if place is None else Entry(place[0], naming.name(function, place[1], *texts))

    def before_tracing(self, function: Any, structure: Any, details: Any) -> Entry | None:
        try:
            return self._entry(function, naming.describe((function, structure)), details)
        except naming.Nameless:
            return None

    def after_lowering(self, function: Any, lowered: Any, details: Any) -> Entry | None:
        return self._entry(function, lowered.as_text(), details) if _are_own.get() else None

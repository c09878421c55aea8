"""Refuse work that cannot fit in memory, before any of it is allocated."""

import os
from contextlib import suppress
from pathlib import Path

import jax

from smgjax._host import backend

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLarge(MemoryError, ValueError):
    """A request that needs more memory than there is."""


def host_limit() -> float:
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def _require(parts: dict[str, int], place: str, limit: float) -> None:
    if (needed := sum(parts.values())) > limit:
        raise TooLarge(
            f"This needs about {needed / 1e9:,.1f} GB of memory, and the {place} has "
            f"{limit / 1e9:,.1f} GB. {max(parts, key=parts.__getitem__)}"
        )


def require(parts: dict[str, int]) -> None:
    """`parts` gives the bytes of each part of the work, under the advice that would shrink it."""
    device = jax.local_devices(backend=backend.platform())[0]
    _require(parts, "device", (device.memory_stats() or {}).get("bytes_limit") or host_limit())


def require_on_host(parts: dict[str, int]) -> None:
    """The same for NumPy's arrays, which an accelerator's memory does not limit."""
    _require(parts, "host", host_limit())

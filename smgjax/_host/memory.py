"""Refuse work that cannot fit in memory, before any of it is allocated."""

import os
from contextlib import suppress
from pathlib import Path

import jax

from smgjax._host import backend

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_DEVICE_SHARES = 4  # a chunk takes one: its size is only estimated, and the data needs room too
_CPU_CHUNK_BYTES = 2**28  # a CPU gains nothing from a wider one


class TooLarge(MemoryError, ValueError):
    """A request that needs more memory than there is."""


def host_limit() -> float:
    """The host's memory in bytes, or its container's limit if that is lower."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def device_limit() -> float:
    """The first local device's memory in bytes, or the host's if it reports none."""
    device = jax.local_devices(backend=backend.platform())[0]
    return (device.memory_stats() or {}).get("bytes_limit") or host_limit()


def _require(parts: dict[str, int], place: str, limit: float) -> None:
    if (needed := sum(parts.values())) > limit:
        raise TooLarge(
            f"This needs about {needed / 1e9:,.1f} GB of memory, and the {place} has "
            f"{limit / 1e9:,.1f} GB. {max(parts, key=parts.__getitem__)}"
        )


def require(parts: dict[str, int]) -> None:
    """Raise `TooLarge` unless the work fits on the device. `parts` gives the bytes of each part of
    the work, under the advice that would shrink it."""
    _require(parts, "device", device_limit())


def for_chunk() -> int:
    """The bytes that the runs of a study may take together, on one device."""
    share = device_limit() / _DEVICE_SHARES
    return int(min(share, _CPU_CHUNK_BYTES) if backend.platform() == "cpu" else share)


def require_on_host(parts: dict[str, int]) -> None:
    """As `require`, for NumPy's arrays, which an accelerator's memory does not limit."""
    _require(parts, "host", host_limit())

"""What differs between a CPU and an accelerator. Asking starts JAX's backends: never on import."""

import enum
import os
from typing import Any, NamedTuple

import jax


class Widths(NamedTuple):
    """How many points are worked on side by side, at most."""

    local_searches: int
    chunk: int  # points that are evaluated together
    live_chunk: int  # the same when only some rows need work, so that it stops soon after them
    quick_bytes: int  # of a chunk's intermediate arrays, beyond which a wider one is slower


# A CPU pays for each point, and is quickest near its cache. Its local searches are about as much
# work in a round as the proposals.
NARROW = Widths(local_searches=32, chunk=1024, live_chunk=64, quick_bytes=2**26)
# An accelerator pays for each kernel in turn, and little for its width. These take the default list
# and its candidates in one pass. They are reasoned from counts of steps, not tuned on a GPU.
WIDE = Widths(local_searches=256, chunk=8192, live_chunk=8192, quick_bytes=2**29)


class Effort(enum.IntEnum):
    """How hard the compiler tries. It follows from the stage alone, since it changes rounding."""

    LEAST = enum.auto()  # for a stage that runs a few times: a third of the time, for slower code
    SEARCH = enum.auto()  # for the stages of every round
    OBJECTIVES = enum.auto()
    MOST = enum.auto()  # for objectives whose time goes into exponentials and logarithms


# Before jax 0.11 an older CPU code generator compiles in little over half the time, and LLVM's -O2
# saves a little more for code as fast. Only an outermost jit may carry options.
_QUICK_COMPILING = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 2}
CPU_OPTIONS = _QUICK_COMPILING if jax.__version_info__ < (0, 11) else {}
# LLVM compiles a program in parts, side by side. XLA's 32 cost time, and many memory mappings.
MOST_PARTS = 4
# A tree makes three kernels of each sum. The objectives' long sums need its accuracy.
_PLAIN_SUMS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_SEARCH = CPU_OPTIONS | _PLAIN_SUMS
_OPTIONS: dict[Effort, dict[str, Any]] = {
    Effort.LEAST: _SEARCH | _UNOPTIMISED,
    Effort.SEARCH: _SEARCH,
    Effort.OBJECTIVES: CPU_OPTIONS,
    Effort.MOST: {"xla_backend_optimization_level": 2},
}


def device() -> Any:
    """That on which new arrays are put."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def platform() -> str:
    chosen = jax.default_device.value
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def widths() -> Widths:
    return NARROW if platform() == "cpu" else WIDE


def is_accelerator() -> bool:
    return widths() != NARROW


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compiler_options(effort: Effort = Effort.OBJECTIVES) -> dict[str, Any]:
    """None at all beside an accelerator, since any argument might lie on it."""
    if jax.default_backend() != "cpu":
        return {}
    options = _OPTIONS[effort]
    if jax.config.values["jax_disable_most_optimizations"]:  # which an option would override
        options = options | CPU_OPTIONS | _UNOPTIMISED
    parts = 1 if effort == Effort.LEAST else min(cores(), MOST_PARTS)
    return options | {"xla_cpu_parallel_codegen_split_count": parts}

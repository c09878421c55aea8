"""What differs between a CPU and an accelerator. Asking starts JAX's backends: never on import."""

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

# Before jax 0.11 an older CPU code generator compiles in little over half the time, and LLVM's -O2
# saves a little more for code as fast. Only an outermost jit may carry options.
_QUICK_COMPILING = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 2}
CPU_OPTIONS = _QUICK_COMPILING if jax.__version_info__ < (0, 11) else {}


def platform() -> str:
    """That of the device on which new arrays are put."""
    device = jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


def widths() -> Widths:
    return NARROW if platform() == "cpu" else WIDE


def compiler_options() -> dict[str, Any]:
    """None at all beside an accelerator, since any argument might lie on it."""
    return CPU_OPTIONS if jax.default_backend() == "cpu" else {}

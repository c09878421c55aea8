"""The few sizes to which a search's arrays are padded, so that problems share compiled stages."""

from typing import Any

from smgjax._maths import checks

PLANE = 2  # variables: problems this small are common, and feel a wider round
# Others grow by this many, which takes less time than to start a round's kernels; or by this share.
LEAST_STEP, STEPS_IN_OCTAVE = 16, 8
# Lists of these lengths are common, and any other is padded by a third at most. A shorter list
# feels each point, and a longer one is slow to run beside its compiling.
LISTS = [20, 25, 30, 40, 50, 60, 80, 100, 125, 150, 200, 250, 300, 400, 500, 600, 800]
LISTS += [1000, 1250, 1500, 2000]


def rows(capacity: int) -> int:
    is_padded = LISTS[0] <= capacity <= LISTS[-1]
    return min(size for size in LISTS if size >= capacity) if is_padded else capacity


def variables(n: int) -> int:
    step = max(LEAST_STEP, 2 ** (n.bit_length() - 1) // STEPS_IN_OCTAVE)
    return PLANE if n <= PLANE else n + -n % step


def resized(array: Any, shape: tuple[int, ...], fill: float = 0) -> Any:
    """Cut or padded at the ends of its last axes."""
    array = array[(..., *map(slice, shape))]
    shape = (*array.shape[: array.ndim - len(shape)], *shape)
    more = [(0, wanted - size) for wanted, size in zip(shape, array.shape, strict=True)]
    return checks.array_module(array).pad(array, more, constant_values=fill)

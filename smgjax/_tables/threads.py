"""Independent pieces of work on several cores. Arrow and NumPy release the interpreter's lock."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import pyarrow as pa

_MOST = 4  # more would add temporary arrays, and mostly wait for memory

Item = TypeVar("Item")
Result = TypeVar("Result")


def each(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The results in the order of the items. If some raise, the first of those does here."""
    if len(items) < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(min(_MOST, pa.cpu_count())) as pool:
        return list(pool.map(function, items))

"""A row of compiled stages, written down once so that the host can run it with no Python between.

To take a stage's arguments apart, find its program and put its results together takes as long as a
small stage itself. A script runs the very same programs, so it changes no result.
"""

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

from jax.tree_util import PyTreeDef, tree_flatten

from smgjax._host import pace
from smgjax._host.programs import Absent, Program


class Line(NamedTuple):
    """One call. Numbers are places in the list of all the script's arrays."""

    program: Program
    inputs: list[int]
    results: slice
    timed_as: Hashable | None
    last_read: list[int]  # which are let go after it


class Script:
    """It is written by a rehearsal, which hands it `Absent` arrays."""

    def __init__(self, given: list[Any]) -> None:
        self._lines: list[Line] = []
        self._arrays, self._given = list(given), len(given)
        self._places = {id(a): i for i, a in enumerate(given)}

    def _place(self, array: Any) -> int:
        if id(array) not in self._places:
            self._places[id(array)] = len(self._arrays)
            self._arrays.append(array)
        return self._places[id(array)]

    def add(self, program: Program, leaves: list[Any], timed_as: Hashable | None) -> Any:
        inputs, results = list(map(self._place, leaves)), program.absent_results()
        places = slice(len(self._arrays), len(self._arrays) + len(results))
        for array in results:
            self._place(array)
        self._lines.append(Line(program, inputs, places, timed_as, []))
        return program.assembled(leaves + results)

    def end(self, returned: Any) -> "Script":
        leaves, structure = tree_flatten(returned)
        self._returned: tuple[PyTreeDef, list[int]] = structure, list(map(self._place, leaves))
        needed = set(self._returned[1])
        for line in reversed(self._lines):
            touched = {*line.inputs, *range(line.results.start, line.results.stop)}
            line.last_read.extend(touched - needed)
            needed |= touched
        self._arrays = [None if isinstance(a, Absent) else a for a in self._arrays[self._given :]]
        del self._places
        return self

    def run(self, given: list[Any]) -> Any:
        arrays = given + self._arrays
        for program, inputs, results, timed_as, last_read in self._lines:
            leaves = [arrays[i] for i in inputs]
            if timed_as is None:
                arrays[results] = program.compiled(*leaves)
            else:
                arrays[results] = pace.whole(timed_as, leaves, partial(program.compiled, *leaves))
            for i in last_read:
                arrays[i] = None
        structure, places = self._returned
        return structure.unflatten([arrays[i] for i in places])

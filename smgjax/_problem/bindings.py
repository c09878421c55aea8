"""A copy of a Python function that keeps what its globals and its enclosing variables name now."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType
from typing import Any


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def bound_now(value: Any, copies: dict[int, Any] | None = None) -> Any:
    """`value`, with such a copy of each function that it is, holds or calls by name. No other
    object is copied, so a write to an array or to an attribute still shows."""
    copies = {} if copies is None else copies
    same = partial(bound_now, copies=copies)
    if type(value) is partial:
        return partial(same(value.func), *map(same, value.args), **value.keywords)
    if type(value) in (list, tuple) and value and all(map(callable, value)):
        return type(value)(map(same, value))
    if type(value) is dict and value and all(map(callable, value.values())):
        return {name: same(each) for name, each in value.items()}
    if not isinstance(value, FunctionType):
        return value
    if id(value) not in copies:
        code, names = value.__code__, value.__globals__
        cells = tuple(CellType() for _ in code.co_freevars)
        own = {name: item for name, item in names.items() if name.startswith("__")}
        copies[id(value)] = copy = FunctionType(code, own, None, value.__defaults__, cells)
        copy.__kwdefaults__ = value.__kwdefaults__
        own.update({name: same(names[name]) for name in _names(code) if name in names})
        for cell, living in zip(cells, value.__closure__ or (), strict=True):
            with suppress(ValueError):  # the variable has no value yet
                cell.cell_contents = same(living.cell_contents)
    return copies[id(value)]

"""Check and trace a *part*: a function given for an option such as `stopping=` or `archive=`."""

import inspect
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
from jax.tree_util import Partial

from smgjax._problem.snapshot import snapshot
from smgjax._types import PyTree

_MODULES = [f"smgjax.{m}" for m in ("archives", "gradients", "proposals", "stopping", "weighting")]
# The place of each of the library's own parts. A mark on the function would pass to its wrappers.
_PLACES: WeakKeyDictionary[Callable[..., Any], "Part"] = WeakKeyDictionary()


def place_of(function: object) -> "Part | None":
    """The `Part` for which one of the library's own functions is meant; `None` for any other."""
    return _PLACES.get(function) if isinstance(function, FunctionType | Partial) else None


def shapes(tree: PyTree) -> Any:
    return jax.tree.map(lambda a: getattr(a, "shape", ()), tree)


class Part(NamedTuple):
    """A place for a part: its option, and the words in which an error describes it."""

    option: str  # the keyword that takes it
    call: str  # how it is called, such as "rule(seen)"
    returns: str

    def take(self, function: Any, args: Callable[[], Sequence[PyTree]], *wanted: object) -> Any:
        """`function` as a pytree that can be called with arguments shaped like `args()`.

        A user's function is traced now, as an objective is: it keeps the globals that it reads, and
        an equal one compiles nothing. It must return one of the `wanted` shapes, if any are given.
        """
        if self.is_ours(function):
            return function if isinstance(function, Partial) else Partial(function)
        given = args()
        self.check_arity(function, len(given))
        taken = snapshot(function, *given)
        if wanted:
            self.check_shapes(function, taken.shapes, *wanted)
        return taken

    def is_ours(self, function: object) -> bool:
        """Whether this is one of the library's own parts for this very place. Those need no trace,
        which would slow every call of a solver."""
        return place_of(function) == self

    def ours(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Register `function` as one of the library's own parts for this place, and return it."""
        _PLACES[function] = self
        return function

    def check_arity(self, function: Any, count: int) -> None:
        """Raise unless `function` takes `count` arguments. The library's own parts are refused too:
        one that comes here is for another place, or is a factory that has not been called."""
        module = inspect.getmodule(function) if inspect.isfunction(function) else None
        is_in_parts = _name(module).partition("._")[0] in _MODULES
        is_public = is_in_parts and getattr(module, _name(function), None) is function
        if is_public or place_of(function) or not _takes(function, count):
            raise TypeError(
                f"{self.option} must be a {self.call}, which returns {self.returns}; "
                f"{_name(function)} cannot be called so. If it makes one, call it first."
            )

    def check_shapes(self, function: object, returned: PyTree, *wanted: object) -> None:
        """Raise unless what `function` returned has one of the `wanted` shapes."""
        if shapes(returned) not in wanted:
            raise ValueError(
                f"{self.option}: {_name(function)} must return {self.returns}, of shape "
                f"{wanted[0]}, but returned {'None' if returned is None else shapes(returned)}."
            )


def _takes(function: Callable[..., object], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # it has no signature to read
    return True


def _name(function: object) -> str:
    return getattr(function, "__name__", None) or repr(function)

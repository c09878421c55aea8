"""Read a jaxpr: its equations, and about how much work they are."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, Primitive, Var, primitives

_TRANSCENDENTAL = {"exp", "exp2", "expm1", "log", "log1p", "logistic", "tanh", "erf", "erfc", "pow"}


def is_jaxpr(item: object) -> bool:
    return hasattr(item, "eqns")


def opened(item: Any) -> tuple[Jaxpr, Sequence[Any]]:
    """A jaxpr and its constants. Older versions of JAX wrap the two in a class of its own."""
    return item if isinstance(item, Jaxpr) else item.jaxpr, getattr(item, "consts", ())


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The bodies of a loop, a branch or a call."""
    for option in equation.params.values():
        for item in option if isinstance(option, tuple) else (option,):
            if is_jaxpr(item):
                yield opened(item)[0]


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """All equations, those inside loops and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def uses(jaxpr: Jaxpr, *wanted: Primitive) -> bool:
    """Whether any equation, at any depth, applies one of these primitives."""
    return any(equation.primitive in wanted for equation in equations(jaxpr))


class Work(NamedTuple):
    """What a function of a point costs."""

    point_bytes: int  # an upper estimate of the memory that each further point takes under `vmap`
    transcendental_bytes: int  # the part of that from exponentials, logarithms and their like
    passes: int  # of its longest `lax.scan`, whose body `point_bytes` counts once
    convolves: bool

    @staticmethod
    def of(jaxpr: Jaxpr, point: Sequence[Var]) -> "Work":
        """Estimate the work of a jaxpr, whose inputs `point` hold the point."""
        scans = (each for each in equations(jaxpr) if each.primitive is primitives.scan_p)
        return Work(
            point_bytes=_bytes_from(jaxpr, point),
            transcendental_bytes=_bytes_from(jaxpr, point, _TRANSCENDENTAL),
            passes=max((scan.params["length"] for scan in scans), default=1),
            convolves=uses(jaxpr, primitives.conv_general_dilated_p),
        )


def _bytes_from(jaxpr: Jaxpr, sources: Sequence[Var], only: set[str] | None = None) -> int:
    """The total bytes of the arrays that depend on the variables `sources`. With `only`, it counts
    just the results of the primitives of those names."""
    dependent, total = set(map(id, sources)), 0
    for equation in jaxpr.eqns:
        if any(id(atom) in dependent for atom in equation.invars):
            dependent.update(map(id, equation.outvars))
            counts = only is None or equation.primitive.name in only
            shapes: list[Any] = [atom.aval for atom in equation.outvars if counts]
            total += sum(math.prod(a.shape) * a.dtype.itemsize for a in shapes)
            for inner in inner_jaxprs(equation):
                reached = inner.invars
                if only is not None and equation.primitive is primitives.jit_p:
                    pairs = zip(inner.invars, equation.invars, strict=True)
                    reached = [own for own, given in pairs if id(given) in dependent]
                total += _bytes_from(inner, reached, only)
    return total

"""What a function computes, apart from the numbers that it computes with.

`jax.jit` knows a function by its identity, so it misses a changed global and compiles each new
lambda again. A `Program` is known by its operations instead. The arrays that the function closed
over are taken out of it and become inputs.
"""

import math
import re
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, primitives

from smgjax._maths import settings

MOST_NUMBERS = 128  # more than this come from an unrolled loop, which is better off with constants
_CUSTOM_DERIVATIVES = (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p)


@dataclass(frozen=True, eq=False)
class Program:
    """Programs that compute the same are one object, so `jit` compares them at no cost.

    `variables` are the inputs of the jaxpr that hold the function's first argument.
    """

    jaxpr: Jaxpr
    variables: slice

    def run(self, *inputs: Any) -> list[Array]:
        return _run(self, *inputs)

    @cached_property
    def point_bytes(self) -> int:
        """An upper estimate of the memory that each further point takes under `vmap`."""
        return _bytes_from(self.jaxpr, self.jaxpr.invars[self.variables])

    def text(self) -> str:
        """The operations in writing, alike in every process with one version of JAX."""
        return re.sub(r"0x[0-9a-f]+", "", str(self.jaxpr))


_KNOWN: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


@partial(jax.jit, static_argnums=0)
def _run(program: Program, *inputs: Any) -> list[Array]:
    return jax.core.eval_jaxpr(program.jaxpr, (), *inputs)


def trace(
    function: Callable[..., Any], x: Any, *others: Any, lift_numbers: bool
) -> tuple[Program, list[Any], Any]:
    """The program of `function(x, *others)`, the constants that are its last inputs, and the
    shapes that it returns. With `lift_numbers`, Python's floats count among the constants too."""
    # The lambda is new, so JAX cannot answer with a trace that it made earlier.
    traced = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
    with settings.full_precision():
        closed, returned = traced(x, *others)
    jaxpr, constants = _lift_constants(closed, lift_numbers)
    variables = slice(len(jax.tree.leaves(x)))
    with settings.own():
        key = _fingerprint(jaxpr), variables.stop, _custom_derivative(jaxpr, variables)
    return _KNOWN.setdefault(key, Program(jaxpr, variables)), constants, returned


def inner_jaxprs(equation: Any) -> Iterator[Any]:
    """The bodies of a loop, a branch or a call."""
    for option in equation.params.values():
        for item in option if isinstance(option, tuple) else (option,):
            if isinstance(item, Jaxpr | ClosedJaxpr):
                yield getattr(item, "jaxpr", item)


def _equations(jaxpr: Jaxpr) -> Iterator[Any]:
    """All equations, those inside loops and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from _equations(inner)


def _type(atom: Any) -> Any:
    return atom.aval


def _is_on_host(value: Any) -> bool:
    """Whether this is a float or NumPy's array, which some versions of JAX wrap in a class."""
    is_array = hasattr(value, "__array__") and not isinstance(value, Array | type)
    return is_array or isinstance(value, float)


def _is_float(atom: Any) -> bool:
    return isinstance(atom, Literal) and jnp.issubdtype(_type(atom).dtype, jnp.floating)


def _closes_over_arrays(equation: Any) -> bool:
    """Whether this calls a jitted function that keeps arrays of its own."""
    if equation.primitive is not primitives.jit_p:
        return False
    inner = equation.params["jaxpr"]
    return bool(inner.consts) or any(map(_closes_over_arrays, inner.jaxpr.eqns))


def _with_own_arrays(item: Any) -> Any:
    """An equation's options, with copies of the NumPy arrays that a jitted function keeps inside a
    loop or a branch. Those cannot be lifted out, and the user may write to them later."""
    if type(item) is dict:
        return {name: _with_own_arrays(option) for name, option in item.items()}
    if type(item) is tuple:
        return tuple(map(_with_own_arrays, item))
    if not isinstance(item, Jaxpr | ClosedJaxpr):
        return item
    closed: Any = item
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    if not consts and not any(map(_closes_over_arrays, _equations(jaxpr))):
        return item
    jaxpr = jaxpr.replace(eqns=[e.replace(params=_with_own_arrays(e.params)) for e in jaxpr.eqns])
    consts = [np.array(c) if _is_on_host(c) else c for c in consts]
    return ClosedJaxpr(jaxpr, consts) if isinstance(item, ClosedJaxpr) else jaxpr


def _lift_constants(closed: ClosedJaxpr, lift_numbers: bool) -> tuple[Jaxpr, list[Any]]:
    """The same computation with its constants as further inputs, and their values."""
    lift_numbers &= sum(_is_float(a) for e in closed.jaxpr.eqns for a in e.invars) <= MOST_NUMBERS
    lifted: dict[Var, Any] = {}
    equations = []

    def lift(value: Any, aval: Any) -> Var:
        # NumPy's arrays are copied, since the user may write to them later.
        lifted[variable := Var(aval)] = np.array(value, aval.dtype) if _is_on_host(value) else value
        return variable

    def copy(closed: ClosedJaxpr, inputs: Sequence[Any], lift_numbers: bool) -> list[Any]:
        jaxpr = closed.jaxpr
        renamed = dict(zip(jaxpr.invars, inputs, strict=True))
        renamed |= {v: lift(c, v.aval) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}

        def read(atom: Any, lift_number: bool = False) -> Any:
            if not isinstance(atom, Literal):
                return renamed[atom]
            return lift(atom.val, atom.aval) if lift_number and _is_float(atom) else atom

        for equation in jaxpr.eqns:
            is_power = equation.primitive is primitives.pow_p  # XLA simplifies a known exponent
            operands = [read(atom, lift_numbers and not is_power) for atom in equation.invars]
            if _closes_over_arrays(equation):
                results = copy(equation.params["jaxpr"], operands, lift_numbers=False)
            else:
                results = [Var(variable.aval) for variable in equation.outvars]
                options = _with_own_arrays(equation.params)
                equations.append(equation.replace(invars=operands, outvars=results, params=options))
            renamed.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    outputs = copy(closed, closed.jaxpr.invars, lift_numbers)
    inputs = [*closed.jaxpr.invars, *lifted]
    jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations)
    return jaxpr, list(lifted.values())


def _fingerprint(item: Any) -> Hashable:
    """A value that two jaxprs share only if they compute the same, and likewise for their parts."""
    if isinstance(item, Jaxpr | ClosedJaxpr):
        closed: Any = item
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        return _operations(jaxpr), _fingerprint(consts)
    if isinstance(item, tuple | list):
        return tuple(map(_fingerprint, item))
    if isinstance(item, Array) or _is_on_host(item):
        with suppress(TypeError):  # a tracer has no value
            return np.shape(item), _as_bytes(item)
    with suppress(TypeError):
        return type(item).__name__, hash(item), item
    return object()  # what cannot be compared is like nothing else


def _as_bytes(array: Any) -> tuple[str, bytes]:
    is_key = isinstance(array, Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    with jax.ensure_compile_time_eval():
        array = np.asarray(jax.random.key_data(array) if is_key else array)
    return array.dtype.name, array.tobytes()


def _operations(jaxpr: Jaxpr) -> Hashable:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    results = [variable for equation in jaxpr.eqns for variable in equation.outvars]
    numbers = {variable: i for i, variable in enumerate(inputs + results)}

    def name(atom: Any) -> Hashable:
        return (atom.aval, _fingerprint(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    def describe(equation: Any) -> Hashable:
        options = equation.params
        if equation.primitive in _CUSTOM_DERIVATIVES:  # its rules are new closures in each trace
            options = {"call_jaxpr": options["call_jaxpr"]}
        operands = tuple(map(name, equation.invars))
        return equation.primitive, equation.ctx, operands, _fingerprint(sorted(options.items()))

    shapes = tuple(variable.aval for variable in inputs)
    return shapes, tuple(map(describe, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _custom_derivative(jaxpr: Jaxpr, variables: slice) -> Hashable:
    """The fingerprint of the derivative, where the operations alone do not settle it."""
    if not any(equation.primitive in _CUSTOM_DERIVATIVES for equation in _equations(jaxpr)):
        return None

    def pull_back(x: list[Array], others: list[Array]) -> Any:
        values, derivative = jax.vjp(lambda x: jax.core.eval_jaxpr(jaxpr, (), *x, *others), x)
        return derivative(values)

    def push_forward(x: list[Array], others: list[Array]) -> Any:
        return jax.jvp(lambda x: jax.core.eval_jaxpr(jaxpr, (), *x, *others), (x,), (x,))

    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in map(_type, jaxpr.invars)]
    for mode in (pull_back, push_forward):
        with suppress(Exception):  # it may never be differentiated; if it is, the error comes again
            return _fingerprint(jax.make_jaxpr(mode)(shapes[variables], shapes[variables.stop :]))
    return object()


def _bytes_from(jaxpr: Jaxpr, sources: Sequence[Any]) -> int:
    """The size of every array that depends on the variables `sources`."""
    dependent, total = set(map(id, sources)), 0
    for equation in jaxpr.eqns:
        if any(id(atom) in dependent for atom in equation.invars):
            dependent.update(map(id, equation.outvars))
            shapes = map(_type, equation.outvars)
            total += sum(math.prod(a.shape) * a.dtype.itemsize for a in shapes)
            total += sum(_bytes_from(j, j.invars) for j in inner_jaxprs(equation))
    return total

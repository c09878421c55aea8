"""What a function computes, apart from the numbers that it computes with.

`jax.jit` knows a function by its identity, so it misses a changed global and compiles each new
lambda again. A `Program` is known by its operations instead. The arrays that the function closed
over are taken out of it and become inputs.
"""

import re
import weakref
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, primitives

from smgjax._maths import settings
from smgjax._problem.backward import ReverseMode
from smgjax._problem.jaxprs import Work, equations, is_jaxpr, opened, uses
from smgjax._types import PyTree

MOST_NUMBERS = 128  # more than this come from an unrolled loop, which is better off with constants
_CUSTOM_DERIVATIVES = (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p)


@dataclass(frozen=True, eq=False)
class Program:
    """A jaxpr with no constants of its own. Programs that compute the same are one object, so `jit`
    compares them at no cost.

    `variables` are the inputs of the jaxpr that hold the function's first argument. `outline` is a
    fingerprint of the jaxpr without any Python code in it, such as a callback, which is a new
    object in each trace. So two traces of an unchanged function may be two programs, but have one
    outline.
    """

    jaxpr: Jaxpr
    variables: slice
    outline: Hashable = field(repr=False)
    reverse_mode: ReverseMode | None = field(repr=False)  # if it uses `jax.custom_vjp`

    def run(self, *inputs: Array) -> list[Array]:
        """Evaluate the jaxpr on the leaves of the arguments, followed by the constants."""
        return self._jitted(*inputs)

    @cached_property
    def _jitted(self) -> Callable[..., list[Array]]:
        """The jitted jaxpr. Each program has its own, so that JAX's caches are freed with it."""
        return jax.jit(partial(_run, self.jaxpr, self.reverse_mode))

    @cached_property
    def work(self) -> Work:
        return Work.of(self.jaxpr, self.jaxpr.invars[self.variables])

    def reads(self, index: int) -> bool:
        """Whether any operation takes this input, or it is returned."""
        operands = (atom for equation in self.jaxpr.eqns for atom in equation.invars)
        return any(atom is self.jaxpr.invars[index] for atom in (*operands, *self.jaxpr.outvars))

    @cached_property
    def text(self) -> str:
        """The jaxpr as text, which is the same in every process with one version of JAX."""
        return re.sub(r"0x[0-9a-f]+", "", str(self.jaxpr))


_KNOWN: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


def _run(jaxpr: Jaxpr, reverse_mode: ReverseMode | None, *inputs: Array) -> list[Array]:
    function = partial(_evaluate, jaxpr)
    return function(*inputs) if reverse_mode is None else reverse_mode.around(function, *inputs)


def _evaluate(jaxpr: Jaxpr, *inputs: Array) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, (), *inputs)


def trace(
    function: Callable[..., PyTree], x: PyTree, *others: PyTree, lift_numbers: bool
) -> tuple[Program, list[Any], PyTree]:
    """Trace `function(x, *others)`. Returns its program, the constants that are the program's last
    inputs, and the shapes of its result. With `lift_numbers`, Python's floats are constants too."""
    # The lambda is new, so JAX cannot answer with a trace that it made earlier.
    traced = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
    with settings.full_precision():
        closed, returned = traced(x, *others)
    jaxpr, constants = _lift_constants(closed, lift_numbers)
    variables = slice(len(jax.tree.leaves(x)))
    with settings.own():
        derivative, code = _custom_derivative(jaxpr, variables), list[Hashable]()
        outline = _fingerprint((jaxpr, variables.stop, derivative), code)
    reverse_mode = derivative if isinstance(derivative, ReverseMode) else None
    if reverse_mode is None and uses(jaxpr, primitives.custom_vjp_call_p):
        code.append(object())  # JAX will read its rules later, so no other function may share it
    program = Program(jaxpr, variables, outline, reverse_mode)
    return _KNOWN.setdefault((outline, tuple(code)), program), constants, returned


def _type(atom: Var | Literal) -> Any:
    return atom.aval


def _is_on_host(value: object) -> bool:
    """Whether this is a float or NumPy's array, which some versions of JAX wrap in a class."""
    is_array = hasattr(value, "__array__") and not isinstance(value, Array | type)
    return is_array or isinstance(value, float)


def _is_float(atom: Var | Literal) -> bool:
    return isinstance(atom, Literal) and jnp.issubdtype(_type(atom).dtype, jnp.floating)


def _closes_over_arrays(equation: JaxprEqn) -> bool:
    """Whether this calls a jitted function that keeps arrays of its own."""
    if equation.primitive is not primitives.jit_p:
        return False
    inner, consts = opened(equation.params["jaxpr"])
    return bool(consts) or any(map(_closes_over_arrays, inner.eqns))


def _with_own_arrays(item: Any) -> Any:
    """An equation's options, with copies of the NumPy arrays that a jitted function keeps inside a
    loop or a branch. Those cannot be lifted out, and the user may write to them later."""
    if type(item) is dict:
        return {name: _with_own_arrays(option) for name, option in item.items()}
    if type(item) is tuple:
        return tuple(map(_with_own_arrays, item))
    if not is_jaxpr(item):
        return item
    jaxpr, consts = opened(item)
    if not consts and not any(map(_closes_over_arrays, equations(jaxpr))):
        return item
    jaxpr = jaxpr.replace(eqns=[e.replace(params=_with_own_arrays(e.params)) for e in jaxpr.eqns])
    consts = [np.array(c) if _is_on_host(c) else c for c in consts]
    if not isinstance(item, Jaxpr):
        return item.replace(jaxpr=jaxpr, consts=consts)
    return jaxpr.with_consts(consts) if consts else jaxpr  # type: ignore[attr-defined, unused-ignore]


def _lift_constants(closed: Any, lift_numbers: bool) -> tuple[Jaxpr, list[Any]]:
    """The same computation with its constants as further inputs, and their values."""
    whole = opened(closed)[0]
    lift_numbers &= sum(_is_float(a) for e in whole.eqns for a in e.invars) <= MOST_NUMBERS
    lifted: dict[Var, Any] = {}
    copied = []

    def lift(value: Any, aval: Any) -> Var:
        # NumPy's arrays are copied, since the user may write to them later.
        lifted[variable := Var(aval)] = np.array(value, aval.dtype) if _is_on_host(value) else value
        return variable

    def copy(closed: Any, inputs: Sequence[Var | Literal], lift_numbers: bool) -> list[Any]:
        jaxpr, consts = opened(closed)
        renamed = dict(zip(jaxpr.invars, inputs, strict=True))
        renamed |= {v: lift(c, v.aval) for v, c in zip(jaxpr.constvars, consts, strict=True)}

        def read(atom: Var | Literal, lift_number: bool = False) -> Var | Literal:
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
                copied.append(equation.replace(invars=operands, outvars=results, params=options))
            renamed.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    outputs = copy(closed, whole.invars, lift_numbers)
    inputs = [*whole.invars, *lifted]
    jaxpr = whole.replace(constvars=[], invars=inputs, outvars=outputs, eqns=copied)
    return jaxpr, list(lifted.values())


def _fingerprint(item: Any, code: list[Hashable]) -> Hashable:
    """A value that two jaxprs share only if they compute the same, and likewise for their parts.
    Python code that they hold is added to `code` instead."""
    if is_jaxpr(item):
        jaxpr, consts = opened(item)
        return _operations(jaxpr, code), _fingerprint(consts, code)
    if isinstance(item, tuple | list):
        return tuple(_fingerprint(each, code) for each in item)
    if isinstance(item, Array) or _is_on_host(item):
        with suppress(TypeError):  # a tracer has no value
            return np.shape(item), _as_bytes(item)
    if callable(item) and not isinstance(item, type):
        code.append(_comparable(item))
        return type(item).__name__
    return _comparable(item)


def _comparable(item: object) -> Hashable:
    with suppress(TypeError):
        return type(item).__name__, hash(item), item
    return object()  # what cannot be compared is like nothing else


def _as_bytes(array: Any) -> tuple[str, bytes]:
    is_key = isinstance(array, Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    with jax.ensure_compile_time_eval():
        array = np.asarray(jax.random.key_data(array) if is_key else array)
    return array.dtype.name, array.tobytes()


def _operations(jaxpr: Jaxpr, code: list[Hashable]) -> Hashable:
    """The fingerprint of a jaxpr's input types, equations and outputs, with variables numbered."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    results = [variable for equation in jaxpr.eqns for variable in equation.outvars]
    numbers = {variable: i for i, variable in enumerate(inputs + results)}

    def name(atom: Any) -> Hashable:
        is_literal = isinstance(atom, Literal)
        return (atom.aval, _fingerprint(atom.val, code)) if is_literal else numbers[atom]

    def describe(equation: Any) -> Hashable:
        options = equation.params
        if equation.primitive in _CUSTOM_DERIVATIVES:  # its rules are new closures in each trace
            options = {"call_jaxpr": options["call_jaxpr"]}
        operands, options = tuple(map(name, equation.invars)), sorted(options.items())
        return equation.primitive, equation.ctx, operands, _fingerprint(options, code)

    shapes = tuple(variable.aval for variable in inputs)
    return shapes, tuple(map(describe, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _custom_derivative(jaxpr: Jaxpr, variables: slice) -> object:
    """Trace the derivative of a jaxpr with custom rules, which its operations alone do not settle.
    Tracing also makes JAX remember the rule of each `custom_jvp`.

    Returns a `ReverseMode` or a jaxpr; `None` if there are no such rules; or a unique object if no
    derivative can be traced.
    """
    if not uses(jaxpr, *_CUSTOM_DERIVATIVES):
        return None

    def pull_back(x: list[Array], others: list[Array]) -> tuple[list[Array]]:
        values, derivative = jax.vjp(lambda x: _evaluate(jaxpr, *x, *others), x)
        return derivative(values)

    def push_forward(x: list[Array], others: list[Array]) -> tuple[list[Array], list[Array]]:
        return jax.jvp(lambda x: _evaluate(jaxpr, *x, *others), (x,), (x,))

    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in map(_type, jaxpr.invars)]
    if uses(jaxpr, primitives.custom_vjp_call_p):
        with suppress(Exception):  # some input other than x has no derivative
            traced = ReverseMode.of(partial(_evaluate, jaxpr), shapes)
            return ReverseMode(*map(_with_own_arrays, traced))
    for mode in (pull_back, push_forward):
        with suppress(Exception):  # it may never be differentiated; if it is, the error comes again
            return jax.make_jaxpr(mode)(shapes[variables], shapes[variables.stop :])
    return object()

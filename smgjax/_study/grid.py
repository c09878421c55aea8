"""From a study's options to one algorithm for each setting. Nothing runs here."""

import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from itertools import islice, product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._descent.batches import losses_are_means
from smgjax._descent.blocks import Blocks
from smgjax._descent.padded import PaddedBatch
from smgjax._host import backend
from smgjax._problem.evaluator import FixedBatches
from smgjax._problem.problem import Problem
from smgjax._problem.snapshot import snapshot
from smgjax._problem.sources import Function
from smgjax._run.own import Own
from smgjax._run.solver import Solver
from smgjax._study import limits
from smgjax._study.stepping import kernel_of
from smgjax.algorithms import Algorithm

Axes = dict[str, list[tuple[Any, Any]]]  # for each option that varies, its labels and values


class Setting(NamedTuple):
    labels: dict[str, Any]  # of the options that vary
    algorithm: Any  # a pytree, so that settings which differ only in numbers share a program
    problem: Problem  # the one that it solves


def did_you_mean(name: Any, known: Iterable[str]) -> str:
    nearest = get_close_matches(str(name), list(known), n=1)
    hint = f" Did you mean {nearest[0]}?" if nearest else ""
    return f"{hint} Choose from {', '.join(known)}."


def _label(name: str, value: Any) -> Any:
    if isinstance(value, Array | np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str | numbers.Real):
        return value
    if value is None or type(value) in (list, tuple) and all(np.isscalar(a) for a in value):
        return str(value)
    raise TypeError(
        f"The values of {name} need names for the table: give vary={{{name!r}: "
        '{"first": ..., "second": ...}}.'
    )


def _counted(name: str, values: Any) -> Any:
    """An option's values in a container that has a length. An iterator may have no end, so it is
    read only until it is over the limit."""
    if not isinstance(values, Iterable) or isinstance(values, str):
        raise TypeError(f"vary[{name!r}] must be a list of values, or a dict of them by name.")
    return values if isinstance(values, Sized) else list(islice(values, limits.SETTINGS.most + 1))


def _labelled(name: str, values: Any) -> list[tuple[Any, Any]]:
    if isinstance(values, Mapping):
        pairs = [(_label(name, label), value) for label, value in values.items()]
    else:
        pairs = [(_label(name, value), value) for value in values]
    if len({label for label, _ in pairs}) < max(len(pairs), 1):
        raise ValueError(f"vary[{name!r}] needs one or more values, with no two alike.")
    is_number = [isinstance(value, Array | np.generic) and not value.shape for _, value in pairs]
    return [(a, b.item() if flag else b) for (a, b), flag in zip(pairs, is_number, strict=True)]


def axes(vary: Any) -> Axes:
    """`vary`, checked, and with a label for each value."""
    if not isinstance(vary := {} if vary is None else vary, Mapping):
        raise TypeError('vary must be a dict of options, such as {"batch_size": [1, 4, 16]}.')
    vary = {name: _counted(name, values) for name, values in vary.items()}
    limits.SETTINGS.check(math.prod(max(len(values), 1) for values in vary.values()))
    return {name: _labelled(name, values) for name, values in vary.items()}


def _check_options(factory: Any, names: list[str]) -> None:
    parameters = list(inspect.signature(factory).parameters.values())[1:]
    if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters):
        known = [parameter.name for parameter in parameters]
        for name in (name for name in names if name not in known):
            owner = getattr(factory, "__name__", "The factory")
            raise TypeError(f"{owner} has no option {name!r}.{did_you_mean(name, known)}")


def _built(factory: Callable[..., Any], steps: int | None, options: dict[str, Any]) -> Any:
    """With `steps` as its length, if it takes one. In Algorithm 2 that word means q instead."""
    parameters = inspect.signature(factory).parameters
    named = parameters.get("steps")
    if steps is None or "steps" in options:
        return factory(**options)
    if named and (named.kind != named.KEYWORD_ONLY or named.default is named.empty):
        return factory(steps=steps, **options)
    algorithm = factory(**options)
    passes_on = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
    finds = algorithm.traits.finds if isinstance(algorithm, Solver) else None
    takes_length = passes_on and finds in ("point", "set") or named and finds != "front"
    return factory(steps=steps, **options) if takes_length else algorithm


def _traced(algorithm: Any, key: Array) -> Algorithm:
    """A user's four functions as snapshots. The first state takes the types of the later ones."""
    own = Own(algorithm)
    state = jax.eval_shape(lambda key: own.step(own.init(key))[0], key)

    def init(key: Array) -> Any:
        def typed(a: Any, like: Any) -> Array:
            return a if getattr(a, "dtype", None) == like.dtype else jnp.asarray(a, like.dtype)

        return jax.tree.map(typed, own.init(key), state)

    step, done, result = (snapshot(each, state) for each in (own.step, own.done, own.result))
    return Algorithm(snapshot(init, key), step, done, result)


def _setting(labels: dict[str, Any], algorithm: Solver, records_f: bool) -> Setting:
    assert algorithm.request is not None
    method, problem = algorithm.method, algorithm.request.problem
    if (kernel := kernel_of(algorithm)) and not records_f:  # a pass over all the data each step
        record = method.record._replace(tracks_f=kernel.weighting.needs_exact_value)
        method = replace(method, record=record)
    return Setting(labels, replace(algorithm, method=method, request=None), problem)


def _fixed_batches(setting: Setting) -> FixedBatches | None:
    kernel, source = kernel_of(setting.algorithm), setting.problem.source
    if kernel is None or isinstance(source, Function):
        return None
    is_fixed = isinstance(kernel.batches, FixedBatches) and kernel.batches.is_one_batch(source)
    return kernel.batches if is_fixed else None


def _with_sizes_as_data(settings: list[Setting]) -> list[Setting]:
    """Where `smg` has several fixed batch sizes, let them share a program. On a CPU each then pays
    for its own samples, and on an accelerator all go side by side."""
    fixed = list(map(_fixed_batches, settings))
    sizes = {batches.sizes for batches in fixed if batches and batches.sizes}
    if len(sizes) < 2:
        return settings
    largest, sources = max(map(max, sizes)), dict[int, Any]()
    lengths = () if backend.is_accelerator() else Blocks.lengths_for(largest)

    def changed(setting: Setting, batches: Any) -> Setting:
        problem, smg = setting.problem, setting.algorithm.method
        if (name := id(problem.source)) not in sources:
            sources[name] = losses_are_means(problem) and problem._evaluator(*lengths).source
        if not (source := sources[name]):
            return setting
        used = batches.used(source)
        if backend.is_accelerator():
            batches = PaddedBatch(used.astype(jnp.float32), largest)
        else:
            batches = Blocks(used, lengths)
        kernel = replace(smg.kernel, batches=batches)
        smg = replace(smg, kernel=kernel, evaluator=replace(smg.evaluator, source=source))
        return setting._replace(algorithm=replace(setting.algorithm, method=smg))

    pairs = zip(settings, fixed, strict=True)
    return [changed(setting, batches) if batches else setting for setting, batches in pairs]


def settings(
    factory: Any, problem: Problem, key: Array, steps: int | None, vary: Axes, options: Any
) -> list[Setting]:
    """Every combination of the values in `vary`, with the last name changing fastest."""
    if not callable(factory) or getattr(factory, "__module__", None) == "smgjax._solvers":
        raise TypeError(
            "study takes a function that makes an algorithm from the problem, such as "
            "smgjax.algorithms.smg: not a solver such as smgjax.smg, nor the algorithm itself."
        )
    _check_options(factory, [*vary, *options])
    if both := [name for name in vary if name in options]:
        raise ValueError(f"{both[0]} is both varied and given as a keyword: leave one out.")
    found = []
    for pairs in product(*vary.values()):
        labels = {name: label for name, (label, _) in zip(vary, pairs, strict=True)}
        own = options | {name: value for name, (_, value) in zip(vary, pairs, strict=True)}
        try:
            algorithm = _built(partial(factory, problem), steps, own)
        except (TypeError, ValueError) as error:
            error.add_note(f"In the study's setting {labels}.")
            raise
        if isinstance(algorithm, Solver):
            found.append(_setting(labels, algorithm, "f" in own.get("record", ())))
        else:
            found.append(Setting(labels, _traced(algorithm, key), problem))
    return _with_sizes_as_data(found)

"""The host's side of a front solver: run the compiled loop, in chunks when someone is watching."""

import time

import jax
import jax.numpy as jnp
from jax import Array

from smgjax._fronts import loop
from smgjax._fronts.front import Front
from smgjax._maths import checks
from smgjax._maths.status import Status
from smgjax._steps.flat import Flat
from smgjax._steps.problem import Problem

_CHUNK_SECONDS = 0.2
_NO_PAUSE = 2**31 - 1


@jax.jit
def _front(method: loop.Method, problem: Problem, state: loop.State) -> Front:
    x, f, _ = state.archive
    mask = state.archive.mask
    return Front(
        jax.vmap(Flat(problem).unravel)(jnp.where(mask[:, None], x, 0)),
        f,
        mask,
        state.status,
        state.round * method.iterations_per_round,
        state.evaluations,
        state.gradients,
    )


def run(
    method: loop.Method,
    problem: Problem,
    key: Array,
    starts: Array | None = None,
    *,
    progress: bool = False,
) -> Front:
    state = loop.init(method, problem, key, starts)
    if not progress or checks.traced((state, method, problem)):
        return _front(method, problem, loop.advance(method, problem, state, _NO_PAUSE))

    from tqdm.auto import tqdm

    rounds = 1
    with tqdm(total=int(method.rounds), unit="round", delay=0.5, leave=False) as bar:
        while int(state.status) == Status.RUNNING:
            started = time.perf_counter()
            state = loop.advance(method, problem, state, int(state.round) + rounds)
            bar.set_postfix(points=int(state.archive.size), refresh=False)
            bar.update(int(state.round) - bar.n)
            rounds = max(1, int(rounds * min(4, _CHUNK_SECONDS / (time.perf_counter() - started))))
    return _front(method, problem, state)

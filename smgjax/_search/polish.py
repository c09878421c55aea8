"""Proximal steps from every point of a list, for objectives that have penalties of their own.

Most points are proposals, made without a proximal map. They lie on the front as nearly as the list
can tell, but hold small values where the penalty would leave exact zeros. A few steps of the
proximal multi-gradient method (Tanabe, Fukuda and Yamashita, 2019) clear those.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smgjax import archives
from smgjax._descent.stationarity import feasible_weights
from smgjax._host import stages
from smgjax._host.stages import stage
from smgjax._maths import qp
from smgjax._maths.faces import Faces
from smgjax._problem.evaluator import Answer, Ask, Evaluator
from smgjax._problem.restoration import restored
from smgjax._problem.space import Space
from smgjax._search.local import choose
from smgjax._search.state import State

STEPS = 32  # plain steps, so correlated variables need this many
FIRST_STEP = 0.01  # of the front's range: what it would gain if nothing opposed it
LONGER, SHORTER = 2, 0.25  # the next step, after one that gained and after one that lost
ROUNDING = 4  # units in the last place: a loss below this is none


class Walkers(NamedTuple):
    """A row for each point. Objectives are divided by their ranges before they are weighed."""

    x: Array
    f: Array
    jacobian: Array
    size: Array
    weights: Array  # of the last step
    trial: Array
    faces: Faces | None  # any constraints at x


def _step(space: Space, scale: Array, walkers: Walkers) -> Walkers:
    def one(x: Array, jacobian: Array, size: Array, faces: Faces | None) -> tuple[Array, Array]:
        here = replace(space, faces=faces)
        weights = feasible_weights(here, x, jacobian, size, scale)[0] / scale
        return weights, here.project(x - size * qp.combine(weights, jacobian), size * weights)

    weights, trial = jax.vmap(one)(walkers.x, walkers.jacobian, walkers.size, walkers.faces)
    return walkers._replace(weights=weights, trial=trial)


@stage
def _set_out(space: Space, scale: Array, x: Array, told: Answer, faces: Faces | None) -> Walkers:
    slopes = qp.norm(told.jacobian + jax.vmap(jax.jacfwd(space.penalty))(x)) / scale
    size = FIRST_STEP / slopes.max(axis=1) ** 2
    return _step(space, scale, Walkers(x, told.f, told.jacobian, size, told.f, x, faces))


@stage
def _judge(
    space: Space, scale: Array, walkers: Walkers, x: Array, told: Answer, faces: Faces | None
) -> Walkers:
    rounding = ROUNDING * jnp.finfo(space.dtype).eps * abs(walkers.f)
    gains = jnp.sum(walkers.weights * (walkers.f + rounding - told.f), axis=1) >= 0
    if faces is not None:
        gains &= faces.is_feasible
    size = walkers.size
    moved = walkers._replace(x=x, f=told.f, jacobian=told.jacobian, size=LONGER * size, faces=faces)
    walkers = jax.vmap(choose)(gains, moved, walkers._replace(size=SHORTER * size))
    return _step(space, scale, walkers)


@stage
def _as_list(state: State, walkers: Walkers) -> State:
    archive, size = state.archive, (STEPS + 1) * state.archive.size
    f = jnp.where(archive.mask[:, None], walkers.f, jnp.inf)
    polished = archives.nondominated(archives.empty(archive), walkers.x, f, len(f))
    return state.counting(size, size)._replace(archive=polished)


def polish(evaluator: Evaluator, state: State, scale: Array) -> State:
    space, x = evaluator.space, state.archive.x

    def at(x: Array) -> tuple[Array, Answer, Faces | None]:
        x, faces = restored(evaluator, x)
        return x, evaluator.tell(Ask(x, values=True, jacobians=True)), faces

    def one_step(_: Any, walkers: Walkers) -> Walkers:
        return _judge(space, scale, walkers, *at(walkers.trial))

    walkers = stages.repeat(STEPS, one_step, _set_out(space, scale, *at(x)))
    return _as_list(state, walkers)

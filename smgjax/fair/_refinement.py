"""Classifiers that close the measured gap, which a zero covariance need not.

For each of a ladder of targets, from the plain model's gap down to zero, an *anchor* solves

    minimise  loss(x)   subject to   rate_g(x) − rate_h(x) ≤ target  for all groups g and h

by the augmented Lagrangian method, all anchors at once. A rate is a count and has no gradient, so
the constraints take their values from the counts and their gradients from a smoothed step. The
smoothing then decides the route, but not where an anchor stops.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from smgjax._host import stages
from smgjax._host.backend import Effort
from smgjax.fair._objectives import logistic
from smgjax.fair._rates import GAPS, counted
from smgjax.fair._rows import sample_cells
from smgjax.fair._whitening import Whitened

ANCHORS = 12
STEPS = 80
MAX_ROWS = 2**17  # more are sampled: a rate on these has a standard error of about 0.002
# The smoothed step's width, in standard deviations of the scores. A narrow step is nearer to the
# counts, but follows single rows unless there are many.
WIDEST, NARROWEST = 0.4, 0.15
ROWS_PER_INPUT = 100  # at which smoothed errors count as much as the logistic loss does
STEP_SIZE, MOMENTUM = 2.0, 0.8  # on white inputs the logistic loss has a curvature below 1/4
LONGEST_GRADIENT = 0.1  # a group of a few rows has a steep rate
PENALTY, MULTIPLIER_STEP = 10.0, 0.5  # closing a gap of 1/3 can cost all the loss there is, log 2
_TINY = 1e-12


class Subset(NamedTuple):
    """The rows that anchors are fitted to.

    Attributes:
        rows, signs, ridge: As in `Whitened`.
        shares: Each row's weight in the loss; they sum to 1.
        members: Each row's weight in each rate of each group, (rows, rates, groups).
        error_share: How much of the loss is the smoothed error rate, and not the logistic loss.
            Errors are what is reported, but only many rows keep their minimiser from overfitting.
    """

    rows: Any
    signs: Any
    ridge: Any
    shares: Any
    members: Any
    error_share: Any


def _subset(data: Whitened, gap: str) -> Subset:
    positive = data.signs > 0
    kept, stands_for = sample_cells(2 * data.codes + positive, MAX_ROWS)
    weights = data.weights[kept] * stands_for
    in_rate = np.stack([counted(positive[kept], rate) for rate in GAPS[gap]], axis=1)
    in_group = data.codes[kept, None] == np.arange(data.codes[-1] + 1)
    members = (weights[:, None] * in_rate)[:, :, None] * in_group[:, None, :]
    totals, effective = members.sum(axis=0), weights.sum() ** 2 / (weights @ weights)
    subset = Subset(
        rows=data.rows[kept],
        signs=data.signs[kept],
        ridge=data.ridge,
        shares=weights / weights.sum(),
        members=members / np.where(totals > 0, totals, 1),
        error_share=effective / (effective + ROWS_PER_INPUT * data.rows.shape[1]),
    )
    return Subset(*(np.asarray(a, data.rows.dtype) for a in subset))


def _scores(x: Array, subset: Subset) -> Array:
    return x[:, :-1] @ subset.rows.T + x[:, -1:]


def _differences(selected: Array, subset: Subset) -> Array:
    """rate_g − rate_h, (anchors, rates, groups, groups); zero where a group has no such rows."""
    rates = jnp.tensordot(selected, subset.members, axes=1)
    defined = subset.members.any(axis=0)[None]
    both = defined[..., :, None] & defined[..., None, :]
    return jnp.where(both, rates[..., :, None] - rates[..., None, :], 0)


def _smoothed_step(x: Array, scores: Array, width: Array) -> Array:
    """About 1 where a row is selected. It is the same for any multiple of a model, or shrinking
    the weights would close the smoothed gap. On white inputs, ‖w‖ is the scores' deviation."""
    squared_deviation = jnp.sum(x[:, :-1] ** 2, axis=1, keepdims=True) + _TINY
    return (1 + scores * lax.rsqrt(width**2 * squared_deviation + scores**2)) / 2


def _lagrangian(
    x: Array, multipliers: Array, targets: Array, subset: Subset
) -> tuple[Array, Array]:
    """A function with the gradient of every anchor's augmented Lagrangian; and the violations."""
    scores, width = _scores(x, subset), jnp.maximum(NARROWEST, WIDEST * (1 - subset.error_share))
    smoothed, selected = _smoothed_step(x, scores, width), (scores > 0).astype(x.dtype)
    violations = _differences(selected, subset) - targets[:, None, None, None]
    pressure = jnp.maximum(0, multipliers + PENALTY * violations)
    loss = logistic(subset.signs[None] * scores) @ subset.shares + x[:, :-1] ** 2 @ subset.ridge / 2
    errors = -smoothed @ (subset.signs * subset.shares)  # up to a constant
    objective = (1 - subset.error_share) * loss + subset.error_share * errors
    return objective.sum() + jnp.sum(pressure * _differences(smoothed, subset)), violations


def _anchors(x: Array, subset: Subset) -> Array:
    """One model for each falling target, from starts of which the first is the plain model."""
    differences = _differences((_scores(x, subset) > 0).astype(x.dtype), subset)
    targets = differences[0].max() * jnp.linspace(1, 0, ANCHORS, dtype=x.dtype)
    optimizer = optax.sgd(optax.cosine_decay_schedule(STEP_SIZE, STEPS), MOMENTUM)

    def step(_: Array, state: tuple) -> tuple:
        x, multipliers, velocity = state
        gradient, violations = jax.grad(_lagrangian, has_aux=True)(x, multipliers, targets, subset)
        gradient /= jnp.maximum(1, jnp.linalg.norm(gradient, axis=1)[:, None] / LONGEST_GRADIENT)
        change, velocity = optimizer.update(gradient, velocity)
        multipliers = jnp.maximum(0, multipliers + MULTIPLIER_STEP * violations)
        return x + change, multipliers, velocity

    return lax.fori_loop(0, STEPS, step, (x, jnp.zeros_like(differences), optimizer.init(x)))[0]


def _starts(plain: np.ndarray, subset: Subset) -> np.ndarray:
    """Models from the plain one to the nearest under which the groups have equal mean scores.

    The plain model will not do for all: where it is the least fair there is, the gap has no slope.
    """
    means = np.tensordot(subset.members, subset.rows, axes=(0, 0))
    present = [own[has] for own, has in zip(means, subset.members.any(axis=0), strict=True)]
    apart = np.concatenate([own[1:] - own[0] for own in present])
    unequal = np.linalg.lstsq(apart, apart @ plain[:-1], rcond=None)[0]
    return plain - np.linspace(0, 1, ANCHORS)[:, None] * np.r_[unequal, 0]


def _path(anchors: np.ndarray, count: int) -> np.ndarray:
    """At most `count` models on the segments that join the anchors, the anchors among them."""
    last = len(anchors) - 1
    between = max(1, (count - 1) // last)
    places = np.unique(np.round(np.linspace(last, 0, count) * between)) / between
    # Direction and length apart, or a long anchor would decide all the way to a short one.
    lengths = np.linalg.norm(anchors, axis=1, keepdims=True) + _TINY
    parts = np.c_[anchors / lengths, lengths]
    path = np.stack([np.interp(places, np.arange(last + 1), a) for a in parts.T], axis=1)
    return path[:, :-1] * path[:, -1:]


def _moved_thresholds(model: np.ndarray, subset: Subset, count: int) -> np.ndarray:
    """The model with its threshold moved by steps towards, but short of, always giving the commoner
    answer. That narrows every gap, also those that small groups leave and the rows cannot show."""
    scores = np.asarray(subset.rows) @ model[:-1] + model[-1]
    end = 0 if np.dot(subset.shares, subset.signs) > 0 else 1
    levels = np.linspace(np.mean(scores <= 0), end, count + 2)[1:-1]
    models = np.tile(model, (count, 1))
    models[:, -1] -= np.quantile(scores, levels)
    return models


def refine(data: Whitened, plain: np.ndarray, gap: str, count: int) -> np.ndarray:
    """At most `count` models of the whitened rows, from the plain model's gap down to none."""
    subset = _subset(data, gap)
    starts = _starts(plain, subset).astype(data.rows.dtype)
    with stages.on_host(subset):
        anchors = np.asarray(stages.call(_anchors, starts, subset, effort=Effort.OBJECTIVES))
    path = _path(anchors, max(1, 3 * count // 4))
    return np.concatenate([path, _moved_thresholds(anchors[-1], subset, max(0, count - len(path)))])

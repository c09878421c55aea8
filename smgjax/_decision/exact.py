"""Polish a selected point: local searches minimise the rule's own score, with the limits as
constraints. They start from the best points of the list, on either side of the limits."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smgjax._decision.rules import Rule
from smgjax._host import devices, programs
from smgjax._host.stages import STATIC
from smgjax._maths.dominance import finite
from smgjax._problem import restoration
from smgjax._problem.constraints import Constraints
from smgjax._problem.evaluator import Evaluator
from smgjax._search.polish import PACE
from smgjax._search.step_rules import QuasiNewton, usual_pairs
from smgjax._search.trials import Descent, Gradients

STARTS = 8  # on each side of the limits, since near ones may lie in other basins or designs
TRIALS = 48  # in each search: several times what a smooth one needs
# The largest of some terms is smoothed over so much of the range, in one search after another.
TAUS = (1e-2, 1e-3, 1e-4, 1e-5)
MARGIN = 2 * restoration.TOLERANCE  # in ulps, within a limit: a constraint may be over by half


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Limited(Constraints):
    """A problem's constraints, and then the limits on its objectives."""

    objectives: Evaluator
    limits: Array
    limited: tuple[int, ...] = field(metadata=STATIC)

    @property
    def is_equality(self) -> np.ndarray:
        return np.r_[super().is_equality, np.zeros(len(self.limited), bool)]

    def value(self, x: Any) -> Array:
        f = self.objectives.value(self.objectives.space.ravel(x))
        excess = (f - self.limits)[np.array(self.limited)]
        return jnp.r_[super().value(x), excess] if self.inequalities + self.equalities else excess


class _Score(NamedTuple):
    """A target for a local search: the largest of the terms `matrix` · (f − `origin`), smoothed."""

    matrix: Array
    origin: Array
    tau: Array
    roams: None = None

    def merit(self, f: Array) -> tuple[Array, Array]:
        terms = jnp.sum(self.matrix * (f - self.origin), axis=1) / self.tau
        weights = jnp.sum(jax.nn.softmax(terms)[:, None] * self.matrix, axis=0)
        return jnp.where(finite(f), self.tau * jax.nn.logsumexp(terms), jnp.inf), weights


def _starts(rule: Rule, span: Array, f: Array, mask: Array, limits: Array) -> Array:
    """The rows with the best scores within the limits, and those nearest beyond the best of them.
    With none within, they are the least beyond."""
    count, beyond = min(STARTS, len(f)), jnp.max((f - limits) / span, axis=1)
    scores = jnp.where(mask & (beyond <= 0), rule.scores(f), jnp.inf)
    best = scores.argmin()
    distance = jnp.where(scores[best] < jnp.inf, abs((f - f[best]) / span).max(axis=1), beyond)
    distance = jnp.where(mask & (beyond > 0), distance, jnp.inf)
    rows = jnp.concatenate([lax.top_k(-each, count)[1] for each in (scores, distance)])
    return jnp.where(mask[rows], rows, mask.argmax())


def _within(evaluator: Evaluator, limits: Array, limited: tuple[int, ...], x: Array) -> Evaluator:
    """With the limits as constraints, just so far in that rounding near `x` cannot break them."""
    if not limited:
        return evaluator
    f, jacobian = jax.vmap(evaluator.differentiate)(x)
    rounding = jnp.nanmedian(abs(f) + jnp.sum(abs(jacobian * x[:, None]), axis=2), axis=0)
    can_move = (evaluator.space.holding(jacobian) != 0).any(axis=(0, 2))
    limits = limits - jnp.where(can_move, MARGIN * jnp.finfo(x.dtype).eps * rounding, 0)
    own = evaluator.constraints or Constraints((), ())
    objectives = replace(evaluator, constraints=None)
    constraints = _Limited(own.inequalities, own.equalities, objectives, limits, limited)
    return replace(evaluator, constraints=constraints)


def _descended(evaluator: Evaluator, rule: Rule, span: Array, x: Array) -> tuple[Array, Array]:
    """The points where the searches end, and their values, which are infinite if not feasible."""
    space, constraints = evaluator.space, evaluator.constraints
    faces = 0 if constraints is None else restoration.working_size(constraints, space.n)
    descent = Descent(QuasiNewton(usual_pairs(space.n), PACE), Gradients.EXACT, 1, 1, 1, faces)
    slopes = rule.weights / rule.span
    slopes /= jnp.min(slopes * span, where=slopes > 0, initial=jnp.inf)
    matrix = slopes[None] if rule.is_sum else jnp.diag(slopes)
    # An objective with no weight has no term: the heaviest one's stands in its place.
    matrix = jnp.where(matrix.any(axis=1, keepdims=True), matrix, matrix[(slopes * span).argmax()])

    def search(carry: tuple[Array, Any], tau: Array) -> tuple[tuple[Array, Any], None]:
        searches = jax.vmap(descent.unstarted, (None, 0))(space, carry[0])
        targets: Any = jax.vmap(lambda _: _Score(matrix, rule.low, tau))(x)
        seed = jnp.zeros(2, jnp.uint32)  # exact steps draw nothing
        best = descent.descend(evaluator, space, searches, targets, TRIALS, seed).best
        return (best.x, best.f), None

    first = x, jnp.zeros((len(x), space.m), x.dtype)
    return lax.scan(search, first, jnp.array(TAUS, x.dtype))[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Wanted:
    rule: Rule
    limits: Array
    limited: tuple[int, ...] = field(metadata=STATIC)  # the objectives whose limits may be finite


@programs.jit
def polished(
    evaluator: Evaluator, wanted: Wanted, span: Array, x: Array, f: Array, mask: Array
) -> tuple[Array, Array, Array]:
    """The best point that is found, its values, and the row of the list that led to it, which is −1
    if no point is within the limits. It is no worse than the best of the list."""
    evaluator = replace(evaluator, source=devices.unpadded(evaluator.source), mesh=None)
    rule = wanted.rule
    rows = _starts(rule, span, f, mask, wanted.limits)
    limited = _within(evaluator, wanted.limits, wanted.limited, x[rows])
    ends = _descended(limited, rule, span, x[rows])
    x, f, rows = map(jnp.concatenate, zip((x[rows], f[rows], rows), (*ends, rows), strict=True))
    is_within = (jnp.isfinite(f) & (f <= wanted.limits)).all(axis=1)
    best = jnp.argmin(jnp.where(is_within, rule.scores(f), jnp.inf))
    return x[best], f[best], jnp.where(is_within.any(), rows[best], -1)

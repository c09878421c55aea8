"""The rules by which a point is selected. Here every objective is minimised."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from smgjax._maths import checks


def unit_range(f: Any, mask: Any) -> tuple[Any, Any]:
    """Each objective's least value over the points, and the span that scales it to [0, 1].

    With two objectives, 1 is each one's value at the other's best point. That is its largest value
    unless some points are dominated, and those then do not stretch the scale.
    """
    xp, live = checks.array_module((f, mask)), mask[:, None]
    low = xp.min(xp.where(live, f, xp.inf), axis=0, initial=xp.inf)
    worst = xp.max(xp.where(live, f, -xp.inf), axis=0, initial=-xp.inf)
    if f.shape[1] == 2:
        at_other_end = live & (f == low[None])[:, ::-1]
        worst = xp.min(xp.where(at_other_end, f, xp.inf), axis=0, initial=xp.inf)
    with np.errstate(invalid="ignore", over="ignore"):
        return low, xp.where(worst > low, worst - low, 1)


def spans(f: Any, mask: Any) -> Any:
    xp = checks.array_module((f, mask))
    return unit_range(xp.asarray(f), xp.asarray(mask))[1]


def knee_scores(f: Any, mask: Any) -> Any:
    """The knee is the point with the least."""
    return checks.array_module((f, mask)).where(mask, Rule.knee(f, mask).scores(f), 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rule:
    """A point's score is the sum or the largest of its terms, `weights` · (f − `low`) / `span`."""

    low: Any
    span: Any
    weights: Any
    is_sum: bool = field(metadata={"static": True})

    @staticmethod
    def knee(f: Any, mask: Any) -> "Rule":
        low, span = unit_range(f, mask)
        return Rule(low, span, np.ones(span.shape, span.dtype), is_sum=True)

    @staticmethod
    def of(name: str | None, weights: Any, knee: "Rule") -> "Rule":
        if name in ("minmax", "min-max"):
            ones = knee.weights
            return Rule(0 * ones, ones, ones, is_sum=False)
        return knee if weights is None else replace(knee, weights=weights, is_sum=False)

    def scores(self, f: Any) -> Any:
        with np.errstate(invalid="ignore", over="ignore"):
            terms = (f - self.low) / self.span * self.weights
            return terms.sum(axis=-1) if self.is_sum else terms.max(axis=-1)


def best_row(rule: Rule, knee: Rule, f: Any, allowed: Any) -> Any:
    """Of the `allowed` ones."""
    xp = checks.array_module((rule, f, allowed))
    index = xp.argmin(xp.where(allowed, rule.scores(f), xp.inf))
    # Where a front keeps dominated points, one of them can tie with the point that beats it.
    better = allowed & (f <= f[index]).all(axis=1) & (f < f[index]).any(axis=1)
    best = xp.argmin(xp.where(better, knee.scores(f), xp.inf))
    return xp.where(better.any(), best, index)

"""Choosing one classifier of a front by what it does to the training rows."""

from typing import Any

import moocore
import numpy as np

from smgjax._decision.rules import knee_scores
from smgjax._front import Front
from smgjax._maths import checks
from smgjax.fair import _intervals
from smgjax.fair._rates import TITLES, Rates, Tally

RULES = ("balanced", "minmax", "knee", "accuracy-gap")
_ROUNDING = 1e-12


def check_choice(name: str, value: Any, choices: Any) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")


def check(rule: str | None, max_gap: float | None) -> None:
    if rule is not None:
        check_choice("rule", "minmax" if rule == "min-max" else rule, RULES)
    if max_gap is not None:
        checks.positive("max_gap", max_gap, or_zero=True)
        if max_gap > 1:
            raise ValueError(
                f"max_gap is a difference of rates: for 5 points give 0.05, not {max_gap}."
            )


def undominated(rates: Rates, gap: str) -> np.ndarray:
    """Which points no other matches on one of accuracy and gap and beats on the other."""
    figures = np.c_[-rates.overall("accuracy"), np.nan_to_num(rates.gap(gap))]
    return moocore.is_nondominated(figures, keep_weakly=True)


def balance(tally: Tally, gap: str, plain: int) -> np.ndarray:
    """Each point's score under the rule "balanced"; the least is best.

    It is the share of the plain model's gap that is left, plus the share that is lost of its lead
    in accuracy over always giving one answer. Neither share depends on the other points. A point
    that another beats, or whose gap is wider than the plain model's, is out of the running.
    """
    rates = tally.rates()
    accuracy, evident = rates.overall("accuracy"), np.nan_to_num(_intervals.evident_gap(tally, gap))
    one_answer = tally.always(tally.commoner_answer()).rates().overall("accuracy")[0]
    lead = max(accuracy[plain] - one_answer, _ROUNDING)
    # Gaps are discounted in the numerator alone: a gap that is mostly noise is worth little.
    gaps = np.nan_to_num(rates.gap(gap))
    left = evident / max(gaps[plain], _ROUNDING)
    score = left + (accuracy[plain] - accuracy) / lead
    score[plain] -= _ROUNDING  # it wins a tie, as the simplest to defend
    return np.where(undominated(rates, gap) & (gaps <= gaps[plain]), score, np.inf)


def scores(rule: str | None, front: Front, rates: Rates, gap: str) -> np.ndarray:
    """Each point's score under one of the other rules. With none, all tie and accuracy decides."""
    if rule is None:
        return np.zeros(len(rates.loss))
    f = np.asarray(front.f, float)
    if rule == "knee":
        return knee_scores(f, np.asarray(front.mask))
    if rule == "accuracy-gap":
        return rates.gap("accuracy")
    # With the penalty where the front has it, so that this is the front's own min-max point.
    return (f if gap == "accuracy" else rates.loss).max(axis=1)


def best(score: np.ndarray, rates: Rates, gap: str, max_gap: float | None) -> int:
    """The least score within the limit; among equals, the most accurate, then the fairest."""
    gaps = rates.gap(gap)
    beyond = gaps > (np.inf if max_gap is None else max_gap + _ROUNDING)
    if beyond.all():
        least = np.ceil(gaps.min() * 1e4) / 1e4
        raise ValueError(
            f"No point has a gap in {TITLES[gap]} of at most {max_gap:g} "
            f"on the training rows: the smallest reachable is {least:g}."
        )
    return int(np.lexsort((gaps, -rates.overall("accuracy"), score, beyond))[0])

"""Reasons to doubt a result. Each check gives its finding in words, or `None`.

The remedy differs between Python and the command line, so the caller adds it.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from smgjax._tables import MAX_FEATURES
from smgjax._tables.cells import listed
from smgjax.fair import _intervals
from smgjax.fair._rates import GAPS, RATES, TITLES, Tally
from smgjax.fair._rows import Examples, blocks, sample_cells

FEWEST_ROWS = 30  # behind a rate; with fewer, its interval can be wider than ±17 points
GIVEAWAY = 0.85  # of the errors of always giving one answer, removed by one column alone
RARE_ANSWER, RARE_BESIDE_LABEL = 0.05, 0.25  # of all rows; of the rows that have that label
LARGE_FALL = 0.05  # in accuracy, from training to held-out rows
_GIVEAWAY_SAMPLE = 2000  # rows
_FEWEST_OF_A_CLASS = 10  # with fewer, some column would separate the classes by chance


def rows_behind(tally: Tally, gap: str) -> np.ndarray:
    """Each group's effective number of rows in the rate of this gap that has the fewest."""
    return np.min([_intervals.effective_rows(tally, rate) for rate in GAPS[gap]], axis=0).round(6)


def _size(judged: Tally, gap: str, group: int, rows: int, held_out: bool) -> str:
    """A group's rows in words, and how many of them count in its least certain rate."""
    effective = {rate: _intervals.effective_rows(judged, rate)[group] for rate in GAPS[gap]}
    rate = min(effective, key=effective.__getitem__)
    classes = list(RATES[rate])
    count, words = judged.counts[group, classes].sum(), [f"{rows} row{'s' * int(rows != 1)}"]
    which = [("negative", "positive")[classes[0]]] * (len(classes) == 1) + ["held out"] * held_out
    if which:
        words.append(f"{count} of them {' and '.join(which)}")
    if round(effective[rate]) < count:
        words.append(f"worth {effective[rate]:.0f} with their weights")
    return ", ".join(words)


def small_groups(tallies: Mapping[str, Tally], gap: str, groups: Sequence[str]) -> str | None:
    """The groups too small to judge: on the held-out rows if there are any, or else in training."""
    judged = tallies.get("held-out", tallies["training"])
    sizes = np.sum([tally.counts.sum(axis=1) for tally in tallies.values()], axis=0)
    found = [
        f"{groups[g]} ({_size(judged, gap, g, sizes[g], 'held-out' in tallies)})"
        for g in np.flatnonzero(rows_behind(judged, gap) < FEWEST_ROWS).tolist()
    ]
    if not found:
        return None
    return (
        f"Too small to judge: {'; '.join(found)}. A rate needs about {FEWEST_ROWS} rows behind it, "
        "or a few people set the gap."
    )


def _threshold_errors(values: np.ndarray, classes: np.ndarray) -> float:
    """The errors of the best cut through one input. `classes` has each row's weight in each."""
    order = np.argsort(values)
    below = np.cumsum(classes[order], axis=0)
    above, is_cut = below[-1] - below, np.r_[values[order[1:]] > values[order[:-1]], True]
    return float((below + above[:, ::-1])[is_cut].min())


def _category_errors(one_hot: np.ndarray, classes: np.ndarray) -> float:
    """The errors of giving each row the commoner class of the *other* rows in its category."""
    one_hot = np.c_[one_hot, 1 - one_hot.sum(axis=1)]
    others = one_hot @ (one_hot.T @ classes) - classes
    return float(classes[others <= others[:, ::-1]].sum())


def giveaways(rows: Examples, columns: Sequence[tuple[str, int]]) -> str | None:
    """The columns that all but give away the label. Each has a name and a number of inputs, and
    one of several is one-hot."""
    kept, stands_for = sample_cells(rows.positive.astype(int), _GIVEAWAY_SAMPLE)
    classes = np.eye(2)[rows.positive[kept].astype(int)] * stands_for[:, None]
    one_answer_errors = classes.sum(axis=0).min()
    if one_answer_errors < _FEWEST_OF_A_CLASS or rows.X.shape[1] > MAX_FEATURES:
        return None
    X, accuracies = np.concatenate([block for _, block in blocks(rows.X, kept)]), {}
    ends = np.cumsum([width for _, width in columns], dtype=int)
    for (name, width), end in zip(columns, ends, strict=True):
        own = X[:, end - width : end]
        if width == 1:  # a missing value counts as the largest
            errors = _threshold_errors(np.nan_to_num(own[:, 0], nan=np.finfo(float).max), classes)
        else:
            errors = _category_errors(own, classes)
        if errors <= (1 - GIVEAWAY) * one_answer_errors:
            accuracies[name] = 1 - errors / classes.sum()
    if not accuracies:
        return None
    names = sorted(accuracies, key=lambda name: -accuracies[name])
    subject = "column" if len(names) == 1 else "each of the columns"
    return (
        f"The label may have leaked: {subject} {listed(names, 10)} alone predicts it for "
        f"{'' if len(names) == 1 else 'at least '}{accuracies[names[-1]]:.1%} of the training rows."
    )


def one_answer(tally: Tally, point: int, classes: Sequence[str], part: str) -> str | None:
    """Whether the model gives nearly everyone one answer, where the labels do not."""
    selected, positive = tally.rates().overall("selection_rate")[point], tally.pooled().base_rates()
    common = int(selected > 0.5)
    given, labelled = abs(common - selected), abs(common - positive[0])
    if given >= min(RARE_ANSWER, RARE_BESIDE_LABEL * labelled):
        return None
    who, share = ("nearly everyone", f"{given:.1%}") if given else ("everyone", "none")
    return (
        f"The selected model gives {who} one answer, {classes[common]!r}. It gives "
        f"{classes[1 - common]!r} to {share} of the {part} rows, though {labelled:.1%} have that "
        "label, so a small gap or a high accuracy shows little."
    )


def overfitting(tallies: Mapping[str, Tally], point: int) -> str | None:
    """Whether accuracy falls far from the training to the held-out rows, and not by chance."""
    if "held-out" not in tallies:
        return None
    before, after = (_intervals.accuracy(tallies[part]) for part in ("training", "held-out"))
    is_large = before.value[point] - after.value[point] > LARGE_FALL
    if not (is_large and before.low[point] > after.high[point]):
        return None
    return (
        f"Accuracy falls from {before.value[point]:.1%} on the training rows to "
        f"{after.value[point]:.1%} on the held-out rows: the model has fitted noise, or those rows "
        "differ."
    )


def unsteady(crossed: Tally, final: Tally, gap: str, point: int, plain: int) -> str | None:
    """Whether the gap that cross-fitted scores promise is lost with those of the final base. The
    training rows can show that only if the base is no more accurate on them than on others."""
    overfits = _intervals.accuracy(final).value[plain] > _intervals.accuracy(crossed).high[plain]
    promised, found = (_intervals.gap(tally, gap) for tally in (crossed, final))
    if overfits or not found.low[point] > promised.value[point]:
        return None
    return (
        f"The base changes from fit to fit: the selected model's gap in {TITLES[gap]} is "
        f"{promised.value[point]:.1%} by the cross-fitted scores, but {found.value[point]:.1%} by "
        "those of the base that predicts."
    )


def gap_stayed(
    tallies: Mapping[str, Tally], gap: str, point: int, plain: int, plain_name: str
) -> str | None:
    """Whether the model's gap is no smaller than the plain model's, where there is a gap at all."""
    gaps = {part: _intervals.gap(tally, gap) for part, tally in tallies.items()}
    if not any((own.low[[point, plain]] > 0).any() for own in gaps.values()):
        return None
    for part, own in reversed(gaps.items()):
        if own.value[point] >= own.value[plain] and own.value[point] > 0:
            return (
                f"The gap in {TITLES[gap]} did not fall: on the {part} rows it is "
                f"{own.value[point]:.1%} for the selected model and {own.value[plain]:.1%} for "
                f"{plain_name}."
            )
    return None

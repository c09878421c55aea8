"""What ``smgjax fair FILE`` found, in figures and in words, for the terminal and the report."""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from smgjax._cli.fair_rows import Inputs
from smgjax._tables import encoding
from smgjax._tables.cells import listed
from smgjax.fair import _concerns, _grouping, _intervals, _selection
from smgjax.fair._intervals import Interval
from smgjax.fair._rates import GAPS, TITLES, Tally
from smgjax.fair._scores import Scores, score_names

_MEANINGS = {
    "accuracy": "how often the model is right",
    "selection_rate": "how often the model answers {yes!r}",
    "true_positive_rate": "how often rows labelled {yes!r} get that answer",
    "equalized_odds": "how often rows labelled {yes!r}, or rows labelled {no!r}, get {yes!r}",
}


class Score(NamedTuple):
    """One model's accuracy and gap on some rows."""

    accuracy: Interval
    gap: Interval


class Result(NamedTuple):
    """A fitted front, measured on each part of the rows.

    Attributes:
        tallies: Under "training" and, if there are such rows, "held-out".
        gap: The name of the criterion's gap.
        point, plain: The rows of the front of the selected model and of the plain one.
        unmet: The --max-gap that no point reaches, if that is so.
        trees: With boosting, what gives the front its inputs.
    """

    data: Inputs
    tallies: dict[str, Tally]
    gap: str
    point: int
    plain: int
    unmet: float | None
    trees: Scores | None

    @property
    def plain_name(self) -> str:
        return "plain logistic regression" if self.trees is None else "plain boosting"

    @property
    def estimated(self) -> list[str]:
        """The groups of which an estimate is an input."""
        return [] if self.trees is None else [self.data.groups[g] for g in self.trees.groups]

    @property
    def inputs(self) -> list[str]:
        """The names of what the front's weights multiply."""
        columns = encoding.input_names(self.data.columns)
        if self.trees is None:
            return columns
        return score_names(self.estimated) + ([] if self.trees.columns is None else columns)

    @property
    def judged(self) -> str:
        """The part on which the verdict rests."""
        return list(self.tallies)[-1]

    @property
    def commoner_answer(self) -> str:
        """The class that most training rows have."""
        return self.data.label.classes[self.tallies["training"].commoner_answer()]

    @property
    def always(self) -> str:
        """The name of the model that always gives that answer."""
        return f"always {self.commoner_answer!r}"

    def undominated(self) -> np.ndarray:
        """The points that none beats on the training rows, from most accurate to fairest."""
        rates = self.tallies["training"].rates()
        points = np.flatnonzero(_selection.undominated(rates, self.gap))
        return points[np.argsort(-rates.gap(self.gap)[points], kind="stable")]

    def scores(self, part: str) -> Score:
        """Every point's score and then, at index −1, that of always giving one answer."""
        tally = self.tallies[part]
        both = tally, tally.always(self.tallies["training"].commoner_answer())
        accuracy = np.hstack([_intervals.accuracy(own) for own in both])
        gap = np.hstack([_intervals.gap(own, self.gap) for own in both])
        return Score(Interval(*accuracy), Interval(*gap))


def percent(value: float) -> str:
    return "undefined" if np.isnan(value) else f"{value:.1%}"


def ends(figure: Interval, index: int | tuple[int, int]) -> str:
    """An interval in words, or nothing if it is undefined."""
    low, high = figure.low[index], figure.high[index]
    return "" if np.isnan(low) else f"{100 * low:.1f} to {high:.1%}"


def _change(before: float, after: float, fall: str, rise: str, same: str) -> str:
    """A difference of two figures as they are shown, in one of three wordings."""
    points = float(percent(after)[:-1]) - float(percent(before)[:-1])
    return (same if points == 0 else rise if points > 0 else fall).format(f"{abs(points):.1f}")


def _extremes(result: Result) -> str:
    """The two groups that set the selected model's gap, with their rates."""
    rates = {
        name: result.tallies[result.judged].rate(name)[result.point] for name in GAPS[result.gap]
    }
    defined = {name: rate for name, rate in rates.items() if np.isfinite(rate).sum() > 1}
    if not defined:
        return f"The {result.judged} rows cannot measure it: fewer than two groups have such rows."
    name = max(defined, key=lambda name: np.nanmax(defined[name]) - np.nanmin(defined[name]))
    rate, groups = defined[name], result.data.groups
    high, low = np.nanargmax(rate), np.nanargmin(rate)
    if rate[high] == rate[low]:
        return f"The selected model's {TITLES[name]} is {rate[high]:.1%} in every group."
    return (
        f"The selected model's {TITLES[name]} runs from {rate[low]:.1%} for {groups[low]} to "
        f"{rate[high]:.1%} for {groups[high]}."
    )


def _beside_plain(result: Result, accuracy: Interval, gap: Interval) -> str:
    point, plain = result.point, result.plain
    if point == plain:
        return f"The selected model is {result.plain_name}: it costs nothing and buys nothing."
    cost = _change(
        accuracy.value[plain],
        accuracy.value[point],
        fall="costs {} points of accuracy",
        rise="gains {} points of accuracy",
        same="costs no accuracy",
    )
    where = ""
    if np.isnan(gap.value[point]):
        gap, where = result.scores("training").gap, ", on the training rows alone,"
    bought = _change(
        gap.value[plain],
        gap.value[point],
        fall="narrows the gap by {} points",
        rise="widens the gap by {} points",
        same="leaves the gap as it is",
    )
    return (
        f"Beside {result.plain_name}, the selected model {cost} "
        f"({accuracy.value[plain]:.1%} to {accuracy.value[point]:.1%}) and{where} {bought} "
        f"({gap.value[plain]:.1%} to {gap.value[point]:.1%})."
    )


def _beside_one_answer(result: Result, accuracy: Interval, gap: Interval) -> str:
    lead = _change(
        accuracy.value[-1],
        accuracy.value[result.point],
        fall="{} points less accurate than",
        rise="{} points more accurate than",
        same="no more accurate than",
    )
    its_gap = "" if np.isnan(gap.value[-1]) else f" with a gap of {gap.value[-1]:.1%}"
    return (
        f"It is {lead} always answering {result.commoner_answer!r}, which is right for "
        f"{accuracy.value[-1]:.1%} of rows{its_gap}."
    )


def verdict(result: Result) -> Iterator[str]:
    """What the selected model costs and buys, in a few paragraphs."""
    accuracy, gap = result.scores(result.judged)
    no, yes = result.data.label.classes
    if result.unmet is not None:
        yield (
            f"No model meets the limit of {result.unmet:.2%} on the gap in the training rows. "
            "This is about the one that comes closest."
        )
    yield _beside_plain(result, accuracy, gap)
    yield _beside_one_answer(result, accuracy, gap)
    if result.estimated:
        yield (
            "An estimate of the group is an input. From the columns, the model works out "
            f"each row's chance of being in {listed(result.estimated)}, and every point but the "
            "plain one decides by that too. Where that is not lawful, fit with --no-group-estimate."
        )
    meaning = _MEANINGS[result.gap].format(yes=yes, no=no)
    yield f"The gap is the largest difference between two groups in {meaning}. {_extremes(result)}"
    yield _certainty(result, accuracy, gap)


def _certainty(result: Result, accuracy: Interval, gap: Interval) -> str:
    rows, point = result.tallies[result.judged].counts.sum(), result.point
    if result.judged == "training":
        return (
            f"These figures are from the {rows:,} rows that the model was fitted to, so they "
            "flatter it. Hold rows out to learn how sure they are."
        )
    words = (
        f"These figures are from {rows:,} held-out rows. With 95% confidence, the selected model's "
        f"accuracy is {ends(accuracy, point)}, and its gap {ends(gap, point) or 'unknown'}."
    )
    if gap.low[result.plain] == 0:
        return f"{words} These rows do not establish that the plain model has a gap at all."
    return words


def _remedy_for_small_groups(result: Result) -> str:
    """The least --merge-below and --omit-below that leave two groups or more, all large enough."""
    data, behind = result.data, _concerns.rows_behind(result.tallies[result.judged], result.gap)
    in_file = [result.tallies["training"]] if data.has_test_file else result.tallies.values()
    sizes = np.sum([tally.counts.sum(axis=1) for tally in in_file], axis=0)
    least = np.max(sizes, where=behind < _concerns.FEWEST_ROWS, initial=0) + 1
    ways = []
    for size in np.unique(sizes[sizes + 1 >= least] + 1):
        merged = _grouping.to_merge(sizes, size)
        if (
            not merged.all()
            and sizes[merged].any()
            and behind[merged].sum() >= _concerns.FEWEST_ROWS
        ):
            ways.append(f"--merge-below {size} merges {listed(compress(data.groups, merged))}.")
            break
    if np.sum(sizes >= least) > 1:
        ways.append(f"--omit-below {least} omits {listed(compress(data.groups, sizes < least))}.")
    holdout = "" if data.has_test_file else ", a larger --holdout,"
    return " ".join(ways) or f"Use more rows{holdout} or wider groups."


def concerns(result: Result, l2: float) -> list[str]:
    """The warnings, each with its remedy."""
    data, tallies, point = result.data, result.tallies, result.point
    inputs = [(column.name, len(encoding.input_names([column]))) for column in data.columns]
    found = [
        (
            _concerns.small_groups(tallies, result.gap, data.groups),
            _remedy_for_small_groups(result),
        ),
        (
            _concerns.giveaways(data.rows["training"], inputs),
            "Leave out with --drop whatever is not known when the decision is made.",
        ),
        (
            _concerns.one_answer(tallies[result.judged], point, data.label.classes, result.judged),
            "The plain model does so too: add columns that say more about the label, or lower --l2."
            if _concerns.one_answer(tallies[result.judged], result.plain, data.label.classes, "")
            else "Allow a larger gap with --max-gap.",
        ),
        (
            _concerns.overfitting(tallies, point),
            f"Try a stronger penalty, such as --l2 {max(0.1, 10 * l2):g}, or fewer --columns."
            if result.trees is None
            else "Try --model linear, or fewer --columns.",
        ),
        (
            _concerns.gap_stayed(tallies, result.gap, point, result.plain, result.plain_name),
            "Set a lower limit with --max-gap, or try another --criterion."
            if result.unmet is None
            else "Try another --criterion, or other columns.",
        ),
    ]
    return [f"{finding} {remedy}" for finding, remedy in found if finding]

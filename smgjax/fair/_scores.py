"""A base classifier's scores, which are the inputs of a front in place of the table's columns.

Where the group is unknown at prediction, the most accurate classifier within a gap thresholds the
chance of the label, moved by the chance of each group (Menon and Williamson, 2018). So the front is
linear in the label's log-odds, in an estimate of each group, and in their products, which gaps in
error rates need. It is fitted to *cross-fitted* scores, each from a model that did not see that
row, as the scores of new rows will be.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logit
from sklearn import clone, get_config
from sklearn.base import is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from smgjax.fair import _frames
from smgjax.fair._concerns import FEWEST_ROWS
from smgjax.fair._rows import Examples, check_width

FOLDS = 3  # five did no better on the benchmark's tables, and train for longer
FEWEST_ESTIMATED = 10  # rows of a group, so that a base may hold some out in each fold
SUREST = float(logit(1 - 1e-6))  # the log-odds that stand for a probability of 1
_NEVER = -1  # the fold of a row that is alone in its class, and so cannot be held out
_BARELY = 1e-12  # positive log-odds


def _log_odds(model: Any, X: Any) -> np.ndarray:
    """Of the second class; or the decision function, or ±1, if the model has no probabilities."""
    if hasattr(model, "predict_proba"):
        chance = np.asarray(model.predict_proba(X), float)[:, 1]
        return logit(chance.clip(0, 1)).clip(-SUREST, SUREST)
    if hasattr(model, "decision_function"):
        return np.ravel(model.decision_function(X))
    return np.where(model.predict(X) == model.classes_[1], 1.0, -1.0)


def stack(log_odds: np.ndarray, columns: Any = None) -> Any:
    """A front's inputs, from the log-odds of the label and of the groups, and any columns."""
    label, chances = log_odds[0], expit(log_odds[1:])
    scores = np.column_stack([label, *chances, *(label * chance for chance in chances)])
    if not np.isfinite(scores).all():
        raise ValueError("The base gave a score that is not finite: try it alone on these rows.")
    if columns is None:
        return scores
    inputs = sparse.hstack([sparse.csr_array(scores), columns], format="csr")
    np.nan_to_num(inputs.data, copy=False, posinf=0, neginf=0)
    return inputs


def score_names(groups: Sequence[str]) -> list[str]:
    """The names of the inputs that `stack` makes of the scores, if these groups are estimated."""
    chances = [f"chance of {group}" for group in groups]
    return ["log-odds", *chances, *(f"log-odds × {chance}" for chance in chances)]


class Scores(NamedTuple):
    """The base fitted to the label and, by their codes, to being in some of the groups. Where no
    group may be estimated, `columns` says how the table's own columns join the label's score."""

    label: Any
    groups: dict[int, Any]
    columns: _frames.Encoding | None

    def log_odds(self, X: Any) -> np.ndarray:
        """The label's and then the groups', (scores, rows). The first is above zero exactly where
        the base says yes, which its probabilities need not be: it may have its own threshold."""
        label, says_yes = _log_odds(self.label, X), self.label.predict(X) == self.label.classes_[1]
        label = np.where(says_yes, np.maximum(label, _BARELY), np.minimum(label, 0))
        return np.stack([label, *(_log_odds(model, X) for model in self.groups.values())])

    def inputs(self, X: Any, log_odds: np.ndarray | None = None) -> Any:
        """The front's inputs for these rows, by default from these models' own log-odds."""
        log_odds = self.log_odds(X) if log_odds is None else log_odds
        return stack(log_odds, None if self.columns is None else self.columns.matrix(X))


def is_base(base: Any) -> bool:
    return not isinstance(base, type) and hasattr(base, "__sklearn_tags__") and is_classifier(base)


def check(base: Any, estimate_group: Any) -> None:
    if not isinstance(estimate_group, bool | np.bool_):
        raise ValueError(f"estimate_group must be True or False; got {estimate_group!r}.")
    if base is not None and not is_base(base):
        raise ValueError(
            "base must be an instance of a scikit-learn classifier, such as "
            f"HistGradientBoostingClassifier(); got {base!r}."
        )
    if base is not None and get_tags(base).input_tags.pairwise:
        raise ValueError("A base cannot take a precomputed kernel or distances: give it the rows.")


def _seeded(base: Any, seed: int) -> Any:
    """A fresh copy, with this seed wherever it has none."""
    parameters = base.get_params().items()
    unset = [n for n, value in parameters if n.split("__")[-1] == "random_state" and value is None]
    return clone(base).set_params(**dict.fromkeys(unset, seed)) if unset else clone(base)


def _thawed(base: Any) -> Any:
    """The base with no classifier in it frozen, so that it can learn something else."""
    if isinstance(base, FrozenEstimator):
        return _thawed(base.estimator) if is_classifier(base) else base
    parameters = base.get_params().items()
    frozen = {name: _thawed(own) for name, own in parameters if isinstance(own, FrozenEstimator)}
    return clone(base).set_params(**frozen)


def _weight_keyword(base: Any) -> str:
    """Without metadata routing, a pipeline takes weights under the name of its last step."""
    if isinstance(base, Pipeline) and not get_config()["enable_metadata_routing"]:
        name, last = base.steps[-1]
        return f"{name}__{_weight_keyword(last)}"
    return "sample_weight"


def _fitted(base: Any, X: Any, y: np.ndarray, weights: np.ndarray) -> Any:
    model, keyword = clone(base), _weight_keyword(base)
    try:
        model.fit(X, y, **({} if (weights == 1).all() else {keyword: weights}))
    except TypeError as error:
        if "sample_weight" not in str(error):
            raise
        raise ValueError(
            f"The base takes no sample_weight ({error}): choose one that does, or give no weights."
        ) from error
    if not np.array_equal(model.classes_, np.unique(y)):
        raise ValueError(
            f"The base has the classes {model.classes_}, and y has {np.unique(y)}: a frozen base "
            "needs the labels that it was fitted to."
        )
    return model


def _folds(rows: Examples, seed: int) -> np.ndarray:
    """Each row's fold. They are dealt in turn, so each class and each group is spread evenly."""
    shuffled = np.random.default_rng(seed).random(len(rows.codes))
    folds = np.argsort(np.lexsort((shuffled, rows.codes, rows.positive))) % FOLDS
    classes = rows.positive.astype(int)
    return np.where(np.bincount(classes)[classes] > 1, folds, _NEVER)


def _with_ties(unseen: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The cross-fitted scores, but the final model's own where it gives many rows the same one.

    It treats those rows alike, as in a leaf of a tree, and a front that split them by their folds
    would promise gaps that no prediction has. A mean of so many rows is hardly overfitted. A value
    that the folds give too is no such mean but a step of a fixed scale, such as a forest's votes.
    """
    values, which, sizes = np.unique(
        seen.astype(np.float32), return_inverse=True, return_counts=True
    )
    is_tie = (sizes >= FEWEST_ROWS) & ~np.isin(values, unseen.astype(np.float32))
    return np.where(is_tie[which], seen, unseen)


def _estimated(codes: np.ndarray) -> list[int]:
    """The groups that get an estimate. The chance of the largest is what the others leave."""
    sizes = np.bincount(codes)
    return [g for g, size in enumerate(sizes) if size >= FEWEST_ESTIMATED and g != sizes.argmax()]


@contextmanager
def _noted(purpose: str) -> Iterator[None]:
    """An error of the base says which fit it came from, since the user asked for none of these."""
    try:
        yield
    except Exception as error:
        error.add_note(f"ParetoClassifier had the base fitted {purpose}.")
        raise


def cross_fit(
    base: Any, rows: Examples, classes: np.ndarray, seed: int, estimate_group: bool
) -> tuple[Scores, Any]:
    """The scores fitted to all the rows, for new ones; and the rows' own cross-fitted inputs."""
    for_label, for_groups = _seeded(base, seed), _seeded(_thawed(base), seed)
    groups = _estimated(rows.codes) if estimate_group else []
    columns = None if estimate_group else _frames.learn(rows.X)
    if columns is not None:
        check_width(sum(columns.widths()))

    def fit(own: Examples) -> Scores:
        # Each target has the label's two values, so whatever takes the label takes these too.
        def fit_to(model: Any, is_second: np.ndarray) -> Any:
            return _fitted(model, own.X, classes[is_second.astype(int)], own.weights)

        label = fit_to(for_label, own.positive)
        with _noted("to estimate a group, which estimate_group=False does without"):
            members = {g: fit_to(for_groups, own.codes == g) for g in groups}
        return Scores(label, members, columns)

    scores, folds = fit(rows), _folds(rows, seed)
    seen = scores.log_odds(rows.X)
    unseen = seen.copy()
    for fold in np.unique(folds[folds != _NEVER]):
        held = folds == fold
        with _noted(f"to all but one of {FOLDS} folds, which may lack a rare category"):
            unseen[:, held] = fit(rows.take(~held)).log_odds(rows.take(held).X)
    return scores, scores.inputs(rows.X, np.stack(list(map(_with_ties, unseen, seen))))

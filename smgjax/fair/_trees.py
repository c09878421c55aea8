"""Boosted trees that scikit-learn trains, as plain arrays that need nothing of it to predict."""

from typing import Any, NamedTuple

import numpy as np
import sklearn
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from smgjax._host import memory
from smgjax.fair import _scores
from smgjax.fair._rows import blocks

_BLOCK = 2**16  # rows that go down the trees together
_CHECKED = 1000  # rows on which a copy of the trees must agree with them


class Trees(NamedTuple):
    """The nodes of all the trees in one list. docs/formats.md describes the fields."""

    baseline: np.ndarray
    roots: np.ndarray
    input: np.ndarray
    threshold: np.ndarray
    missing_left: np.ndarray
    left: np.ndarray
    right: np.ndarray
    value: np.ndarray

    def log_odds(self, X: np.ndarray) -> np.ndarray:
        total, columns = np.full(len(X), float(self.baseline)), np.ascontiguousarray(X.T)
        for root in self.roots:
            waiting = [(root, np.arange(len(X)))]
            while waiting:
                node, rows = waiting.pop()
                if self.input[node] < 0:
                    total[rows] += self.value[node]
                elif len(rows):
                    x, threshold = columns[self.input[node], rows], self.threshold[node]
                    goes_left = ~(x > threshold) if self.missing_left[node] else x <= threshold
                    waiting.append((self.left[node], rows[goes_left]))
                    waiting.append((self.right[node], rows[~goes_left]))
        return total


class Boosting(NamedTuple):
    """What is stored of `Scores`: the trees of the label, and of each group that is estimated."""

    label: Trees
    groups: list[Trees]
    with_columns: bool

    def inputs(self, X: Any) -> Any:
        """The front's inputs for these encoded rows."""
        every = [self.label, *self.groups]
        parts = [[trees.log_odds(block) for trees in every] for _, block in blocks(X, size=_BLOCK)]
        log_odds = np.hstack(parts).clip(-_scores.SUREST, _scores.SUREST)
        return _scores.stack(log_odds, X if self.with_columns else None)


def base() -> Any:
    """The base of `--model boosting`, for encoded rows."""
    from sklearn.ensemble import HistGradientBoostingClassifier  # slow, and not needed to predict

    return make_pipeline(FunctionTransformer(_dense), HistGradientBoostingClassifier())


def _dense(X: Any) -> np.ndarray:
    memory.require_on_host({"Use fewer rows or columns.": 16 * X.shape[0] * X.shape[1]})
    return X.toarray()


def _trees(model: Any) -> Trees:
    each = [predictors[0].nodes for predictors in model._predictors]
    sizes, nodes = list(map(len, each)), np.concatenate(each)
    roots = np.cumsum([0, *sizes[:-1]])
    return Trees(
        baseline=np.squeeze(model._baseline_prediction),
        roots=roots,
        input=np.where(nodes["is_leaf"], -1, nodes["feature_idx"]),
        threshold=nodes["num_threshold"],
        missing_left=nodes["missing_go_to_left"].astype(bool),
        left=nodes["left"] + np.repeat(roots, sizes),
        right=nodes["right"] + np.repeat(roots, sizes),
        value=nodes["value"],
    )


def copy(scores: _scores.Scores, X: Any) -> Boosting:
    """The trees of the fitted `base()`. scikit-learn has no public way to them, so the copy is
    checked on some of the rows X."""
    some, models = X[:: 1 + X.shape[0] // _CHECKED], [scores.label, *scores.groups.values()]
    failure = ValueError(
        f"cannot copy the trees of scikit-learn {sklearn.__version__}: upgrade smgjax, or install "
        "an earlier scikit-learn"
    )
    try:
        every = [_trees(model[-1]) for model in models]
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise failure from error
    for trees, model in zip(every, models, strict=True):
        if not np.allclose(trees.log_odds(some.toarray()), model.decision_function(some)):
            raise failure
    return Boosting(every[0], every[1:], scores.columns is not None)

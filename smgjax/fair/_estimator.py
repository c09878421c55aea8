"""A scikit-learn classifier that keeps its whole fairness front."""

import copy
import numbers
import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from smgjax._front import knee_scores
from smgjax._maths import checks
from smgjax._maths.status import Status
from smgjax._tables import MAX_FEATURES
from smgjax.fair import _rates, _training
from smgjax.fair._objectives import DEFAULT_L2
from smgjax.fair._rates import CRITERIA, Rates

MAX_GROUPS = 64
RULES = ("minmax", "knee", "accuracy-gap")
_INPUT = {"accept_sparse": "csr", "dtype": (np.float64, np.float32)}


def _check_choice(name: str, value: Any, choices: Any) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")


def _check_selection(rule: str | None, max_gap: float | None) -> None:
    if rule is not None:
        _check_choice("rule", "minmax" if rule == "min-max" else rule, RULES)
    if max_gap is not None:
        checks.positive("max_gap", max_gap, or_zero=True)
        if max_gap > 1:
            raise ValueError(
                f"max_gap is a difference of rates: for 5 points give 0.05, not {max_gap}."
            )


class ParetoClassifier(ClassifierMixin, BaseEstimator):
    """Logistic regression that keeps every best trade-off between groups, and predicts with one.

    Args:
        criterion: `"group-loss"` has one objective per group. `"demographic-parity"` and
            `"equal-opportunity"` set the pooled loss against a smooth stand-in for the gap in
            selection rate or in true-positive rate. docs/fairness.md defines them.
        rule, max_gap: Which point `fit` selects, as in `select`.
        l2: The penalty is `l2` / 2 · ‖coef‖², added to the mean loss, so it depends on the
            inputs' units as in scikit-learn: `C` is 1 / (`l2` · rows).
        capacity: About how many classifiers to keep.
        method: `"auto"` is `pareto_front`; `"pf-smg"` and `"pf-mg"` are as published.
        random_state: The seed.

    Attributes:
        front_: The trimmed `Front`. Its `x` holds the models, `"w"` and `"b"`.
        index_, coef_, intercept_: The selected point, and its model.
        rates_: Each point's loss and rates in each group of the training rows.
        classes_: The two labels. The second is the positive one.
        groups_: The groups, in the order of the objectives and of `rates_`.

    >>> from smgjax import fair
    >>> data = fair.load("diabetes")
    >>> model = fair.ParetoClassifier().fit(data.X, data.y, sensitive_features=data.groups)
    >>> model.score(data.X, data.y) > 0.7
    True
    >>> level = model.select(max_gap=0.01)
    >>> table = level.group_metrics(data.X, data.y, sensitive_features=data.groups)
    >>> bool(table.accuracy.max() - table.accuracy.min() <= 0.01)
    True
    """

    __metadata_request__fit = {"sensitive_features": True}

    def __init__(
        self,
        criterion: str = "group-loss",
        *,
        rule: str | None = None,
        max_gap: float | None = None,
        l2: float = DEFAULT_L2,
        capacity: int = 300,
        method: str = "auto",
        random_state: Any = 0,
    ) -> None:
        self.criterion = criterion
        self.rule = rule
        self.max_gap = max_gap
        self.l2 = l2
        self.capacity = capacity
        self.method = method
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sensitive_features: Any = None) -> Self:
        """Find the front, and select a point of it.

        `sensitive_features` is each row's group; several columns are crossed. Without it this
        warns, and fits the one pooled model. After Ctrl-C the estimator holds the front so far.
        """
        self._fit(X, y, sensitive_features)
        if self.front_.status == Status.INTERRUPTED:  # a search over parameters must stop too
            raise KeyboardInterrupt
        return self

    def _fit(self, X: Any, y: Any, sensitive_features: Any, **solver_options: Any) -> Self:
        _check_choice("criterion", self.criterion, CRITERIA)
        _check_choice("method", self.method, _training.METHODS)
        _check_selection(self.rule, self.max_gap)
        checks.positive("l2", self.l2, or_zero=True)
        if y is not None and pd.isna(np.asarray(y, object)).any():
            raise ValueError("y has a missing label (NaN or None): drop those rows.")
        X, y = validate_data(self, X, y, **_INPUT)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        if len(classes) == 1:
            raise ValueError(f"y has one class only, {classes[0]}: a classifier needs two.")
        if len(classes) > 2:
            raise ValueError(
                f"Only binary classification is supported. y has {len(classes)} classes: "
                "choose one as positive, and pass y == positive."
            )
        if X.shape[1] > MAX_FEATURES:
            raise ValueError(f"X has {X.shape[1]} columns; the limit is {MAX_FEATURES}. Drop some.")
        positive = labels == 1
        codes, groups = self._groups(sensitive_features, positive)
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31)
        table = _training.Table(X, positive, codes)
        options = {"capacity": self.capacity, **solver_options}
        self.front_ = _training.train(
            table, self.l2, self.criterion, self.method, int(seed), **options
        )
        self.classes_, self.groups_, self._gap_rate = classes, groups, CRITERIA[self.criterion]
        models = self.front_.x
        self.rates_ = _rates.measure(models["w"], models["b"], X, positive, codes, len(groups))
        self._point_at(self._choose(None, None))  # an unreachable limit still leaves the front
        finished = self.front_.status != Status.INTERRUPTED
        return self._point_at(self._choose(self.rule, self.max_gap if finished else None))

    def _groups(self, sensitive_features: Any, positive: np.ndarray) -> tuple[np.ndarray, pd.Index]:
        if sensitive_features is None:
            warnings.warn(
                "No sensitive_features were given, so this is plain logistic regression. In a "
                "Pipeline, call sklearn.set_config(enable_metadata_routing=True) to pass them.",
                stacklevel=4,
            )
            return np.zeros(len(positive), int), pd.Index(["all"])
        codes, groups = _rates.encode_groups(sensitive_features, len(positive))
        if len(groups) == 1:
            raise ValueError(f"There is one group only, {groups[0]!r}: a trade-off needs two.")
        if len(groups) > MAX_GROUPS:
            raise ValueError(
                f"There are {len(groups)} groups; the limit is {MAX_GROUPS}. "
                "Merge small groups, or cut a numeric column into bands."
            )
        if self.criterion == "equal-opportunity" and len(np.unique(codes[positive])) < 2:
            raise ValueError(
                "equal-opportunity needs positive rows in at least two groups: "
                "choose another criterion, or the other label as positive."
            )
        return codes, groups

    def _point_at(self, index: int) -> Self:
        self.index_ = index
        self.coef_, self.intercept_ = self.front_.x["w"][[index]], self.front_.x["b"][[index]]
        return self

    def _choose(self, rule: str | None, max_gap: float | None) -> int:
        rates, f = self.rates_, np.asarray(self.front_.f, float)
        gap, errors = rates.gap(self._gap_rate), -rates.overall("accuracy")
        if rule is None and max_gap is None:
            rule = "minmax" if self._gap_rate == "accuracy" else "knee"
        if rule == "knee":
            score = knee_scores(f, np.asarray(self.front_.mask))
        elif rule == "accuracy-gap":
            score = rates.gap("accuracy")
        elif rule is None:
            score = errors
        else:  # with the penalty where the front has it, so that this is the front's own point
            score = (f if self._gap_rate == "accuracy" else rates.loss).max(axis=1)
        beyond = gap > (np.inf if max_gap is None else max_gap + 1e-12)
        if beyond.all():
            least = np.ceil(gap.min() * 1e4) / 1e4
            raise ValueError(
                f"No point has a gap in {self._gap_rate.replace('_', ' ')} of at most {max_gap:g} "
                f"on the training rows: the smallest reachable is {least:g}."
            )
        return int(np.lexsort((gap, errors, score, beyond))[0])

    def select(
        self, rule: str | None = None, *, max_gap: float | None = None, index: int | None = None
    ) -> Self:
        """A copy that predicts with another point of the front. Nothing is fitted again.

        Args:
            rule: `"minmax"` has the least worst group loss, `"knee"` the least sum of objectives
                scaled to [0, 1], and `"accuracy-gap"` the smallest gap in accuracy. The default
                is `"minmax"` for `"group-loss"`, and otherwise `"knee"`.
            max_gap: A limit on the largest difference between two groups of the training rows
                in the criterion's rate: accuracy, selection rate or true-positive rate. Without a
                rule, the most accurate point within it is taken. Out of reach, it raises
                `ValueError` with the smallest gap there is.
            index: A row of `front_`, instead.
        """
        check_is_fitted(self, "front_")
        _check_selection(rule, max_gap)
        points = len(self.front_.f)
        if index is None:
            chosen = copy.copy(self).set_params(rule=rule, max_gap=max_gap)
            return chosen._point_at(self._choose(rule, max_gap))
        if rule is not None or max_gap is not None or checks.whole("index", index, 0) >= points:
            raise ValueError(f"Give index alone, from 0 to {points - 1}.")
        return copy.copy(self)._point_at(int(index))

    def decision_function(self, X: Any) -> np.ndarray:
        """The selected model's scores; above zero it predicts `classes_[1]`."""
        check_is_fitted(self, "front_")
        return validate_data(self, X, reset=False, **_INPUT) @ self.coef_[0] + self.intercept_[0]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each of `classes_`, shape (rows, 2)."""
        return expit(self.decision_function(X)[:, None] * [-1, 1])

    def predict(self, X: Any) -> np.ndarray:
        """The labels, as they were given to `fit`."""
        above = self.decision_function(X) > 0
        return self.classes_[above.astype(int)]

    def _measure(self, X: Any, y: Any, groups: Any, points: Any) -> tuple[Rates, pd.Index]:
        X, y = validate_data(self, X, reset=False, **_INPUT), column_or_1d(y)
        if len(y) != X.shape[0] or not pd.Series(y).isin(self.classes_).all():
            raise ValueError(
                f"y needs one of the labels {self.classes_.tolist()} for each row of X."
            )
        codes, names = _rates.encode_groups(groups, len(y))
        w, b = self.front_.x["w"][points], self.front_.x["b"][points]
        return _rates.measure(w, b, X, y == self.classes_[1], codes, len(names)), names

    def group_metrics(self, X: Any, y: Any, sensitive_features: Any) -> pd.DataFrame:
        """The selected model on any rows: for each group its `rows`, `loss`, `accuracy`,
        `true_positive_rate`, `false_positive_rate` and `selection_rate`.

        A rate with no rows behind it is undefined, and is NaN.
        """
        check_is_fitted(self, "front_")
        rates, names = self._measure(X, y, sensitive_features, [self.index_])
        return pd.DataFrame({name: a.ravel() for name, a in rates._asdict().items()}, names)

    def front_metrics(self, X: Any, y: Any, sensitive_features: Any) -> pd.DataFrame:
        """Every point on any rows: its `accuracy`, `worst_loss`, and the gap between groups in
        each rate. The index is that of `select(index=...)`."""
        check_is_fitted(self, "front_")
        rates, _ = self._measure(X, y, sensitive_features, slice(None))
        gaps = {f"{name}_gap": rates.gap(name) for name in Rates._fields[2:]}
        overall = {"accuracy": rates.overall("accuracy"), "worst_loss": rates.loss.max(axis=1)}
        return pd.DataFrame(overall | gaps)

"""A scikit-learn classifier that keeps its whole fairness front."""

import copy
import numbers
import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags, check_random_state, column_or_1d, get_tags, indexable
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from smgjax._maths import checks
from smgjax._maths.status import Status
from smgjax._tables import MAX_FEATURES
from smgjax.fair import (
    _concerns,
    _fittable,
    _frames,
    _intervals,
    _rates,
    _scores,
    _selection,
    _training,
)
from smgjax.fair._objectives import DEFAULT_L2
from smgjax.fair._rates import CRITERIA, GAPS, RATES, Tally
from smgjax.fair._rows import (
    Examples,
    check_size,
    check_weights,
    check_width,
    encode_groups,
    weights_as_given,
)

_INPUT = {"accept_sparse": "csr", "dtype": (np.float64, np.float32)}


def _columns(figures: dict[str, _intervals.Interval], with_ends: bool) -> dict[str, np.ndarray]:
    suffixes = ("", "_low", "_high") if with_ends else ("",)
    return {
        name + suffix: values.ravel()
        for name, figure in figures.items()
        for suffix, values in zip(suffixes, figure, strict=False)
    }


class ParetoClassifier(ClassifierMixin, BaseEstimator):
    """A classifier that keeps every best trade-off between groups, and predicts with one.

    Args:
        criterion: `"group-loss"` has one objective per group. `"demographic-parity"`,
            `"equal-opportunity"` and `"equalized-odds"` set accuracy against the gap between groups
            in selection rate, in true-positive rate, or in both true- and false-positive rate.
            docs/fairness.md defines them.
        base: Any scikit-learn classifier, which gets X as it is. The front is then linear in its
            cross-fitted scores, and not in X. By default it is a front of logistic regressions.
        estimate_group: Whether a base is also fitted to the groups. **An estimate of each row's
            group is then an input of every decision**, which some uses do not allow. With `False`,
            no group is estimated, and the columns of X join the label's score instead.
        rule, max_gap: Which point `fit` selects, as in `select`.
        l2: The penalty is `l2` / 2 · ‖coef‖², added to the mean loss, so it depends on the
            inputs' units as in scikit-learn, whose `alpha`, or 1 / `C`, is `l2` · rows.
        capacity: About how many classifiers to keep.
        method: `"auto"` is `pareto_front`, and then refines models on the measured gap;
            `"pf-smg"` and `"pf-mg"` are as published, with the plain model added.
        random_state: The seed, also of a base that has none.

    Attributes:
        front_: The trimmed `Front`. Its `x` holds the models, `"w"` and `"b"`.
        index_, coef_, intercept_: The selected point, and its model. With a base, the weights are
            on its scores, in the order that docs/fairness.md gives.
        plain_index_: The point that is plain logistic regression, or the base itself.
        rates_: Each point's loss and rates in each group of the training rows; with a base, by
            their cross-fitted scores.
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
    _balance: np.ndarray | None = None  # stays so in what releases before 0.5 pickled
    base: Any = None  # and these in what releases before 0.13 did
    estimate_group: bool = True
    _base_scores: _scores.Scores | None = None

    def __init__(
        self,
        criterion: str = "group-loss",
        *,
        base: Any = None,
        estimate_group: bool = True,
        rule: str | None = None,
        max_gap: float | None = None,
        l2: float = DEFAULT_L2,
        capacity: int = 300,
        method: str = "auto",
        random_state: Any = 0,
    ) -> None:
        self.criterion = criterion
        self.base = base
        self.estimate_group = estimate_group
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
        if _scores.is_base(self.base):
            tags.input_tags = get_tags(self.base).input_tags
        return tags

    def fit(
        self, X: Any, y: Any, sensitive_features: Any = None, sample_weight: Any = None
    ) -> Self:
        """Find the front, and select a point of it.

        `sensitive_features` is each row's group; several columns are crossed. Without it this
        warns, and fits the one pooled model. `sample_weight`, such as a survey's, weights every
        loss and rate; only its ratios matter, unless they do to a base, which gets it as it is.

        It warns of a group too small to judge, a column that all but gives away the label, a model
        that gives nearly everyone one answer, and a gap that did not fall. After Ctrl-C, or a
        `max_gap` that is out of reach, the estimator holds the front and `select` works.
        """
        rows, _, tally = self._fit(X, y, sensitive_features, sample_weight)
        if self.front_.status == Status.INTERRUPTED:  # a search over parameters must stop too
            raise KeyboardInterrupt
        self._point_at(self._choose(self.rule, self.max_gap))
        if len(self.groups_) > 1:
            self._warn(rows, tally)
        return self

    def _fit(
        self, X: Any, y: Any, sensitive_features: Any, sample_weight: Any = None, **options: Any
    ) -> tuple[Examples, Examples, Tally]:
        """Find the front and select with no limit on the gap. Return the rows as they were given,
        the same with the front's inputs, and their tally."""
        _selection.check_choice("criterion", self.criterion, CRITERIA)
        _selection.check_choice("method", self.method, _training.METHODS)
        _selection.check(self.rule, self.max_gap)
        checks.positive("l2", self.l2, or_zero=True)
        _scores.check(self.base, self.estimate_group)
        rows, classes, groups = self._training_rows(X, y, sensitive_features, sample_weight)
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31)
        options, inputs, scores = {"capacity": self.capacity, **options}, rows, None
        if self.base is not None:
            given = rows._replace(weights=weights_as_given(sample_weight, rows.weights))
            scores, X = _scores.cross_fit(self.base, given, classes, int(seed), self.estimate_group)
            inputs, options["plain"] = rows._replace(X=X), np.eye(1, X.shape[1])[0]
        self.front_, self.plain_index_ = _training.train(
            inputs, self.l2, self.criterion, self.method, int(seed), **options
        )
        self.classes_, self.groups_, self._gap_rate = classes, groups, CRITERIA[self.criterion]
        self._base_scores = scores
        tally = _rates.tally(self.front_.x["w"], self.front_.x["b"], inputs, len(groups))
        self.rates_ = tally.rates()
        self._balance = _selection.balance(tally, self._gap_rate, self.plain_index_)
        self._point_at(self._choose(self.rule, None))
        return rows, inputs, tally

    def _training_rows(
        self, X: Any, y: Any, sensitive_features: Any, sample_weight: Any
    ) -> tuple[Examples, np.ndarray, pd.Index]:
        """The checked rows that have any weight, with their two classes and their groups."""
        check_size(X, is_input=self.base is None or not self.estimate_group)
        if y is not None and pd.isna(np.asarray(y, object)).any():
            raise ValueError("y has a missing label (NaN or None): drop those rows.")
        if self.base is None:
            X, y = validate_data(self, X, y, **_INPUT)
            check_width(X.shape[1])  # a list has no shape until now
        else:  # the base is the judge of X
            y = validate_data(self, y=y)
            X, y = indexable(validate_data(self, X, skip_check_array=True), y)
        check_classification_targets(y)
        weights = check_weights(sample_weight, len(y))
        classes = _fittable.two_classes(y[weights > 0])
        if sensitive_features is None:
            warnings.warn(
                f"No sensitive_features were given, so this is {self._plain_name}. In a "
                "Pipeline, call sklearn.set_config(enable_metadata_routing=True) to pass them.",
                stacklevel=4,
            )
            codes, groups = np.zeros(len(y), int), pd.Index(["all"])
        else:
            codes, groups = encode_groups(sensitive_features, len(y))
        rows = Examples(X, y == classes[1], codes, weights)
        if not weights.all():
            present, codes = np.unique(codes[weights > 0], return_inverse=True)
            rows, groups = rows.take(weights > 0)._replace(codes=codes), groups[present]
        if sensitive_features is not None:
            _fittable.check_groups(rows, groups, self.criterion)
        return rows, classes, groups

    @property
    def _plain_name(self) -> str:
        return "plain logistic regression" if self.base is None else "the plain base"

    def _giveaways(self, rows: Examples) -> str | None:
        if getattr(self, "n_features_in_", 0) > MAX_FEATURES:  # too many to look at each
            return None
        if self.base is None:
            widths = [1] * self.n_features_in_
        else:
            encoding = _frames.learn(rows.X)
            rows, widths = rows._replace(X=encoding.matrix(rows.X)), encoding.widths()
        names = getattr(self, "feature_names_in_", range(len(widths)))
        return _concerns.giveaways(rows, list(zip(map(str, names), widths, strict=True)))

    def _warn(self, rows: Examples, tally: Tally) -> None:
        tallies, gap, point = {"training": tally}, self._gap_rate, self.index_
        concerns = [
            (
                _concerns.small_groups(tallies, gap, [f"group {g!r}" for g in self.groups_]),
                "Merge such groups in sensitive_features, or leave their rows out.",
            ),
            (
                self._giveaways(rows),
                "Drop from X whatever is not known when the decision is made.",
            ),
            (
                _concerns.one_answer(tally, point, self.classes_.tolist(), "training"),
                "Allow a larger max_gap, or add inputs that say more about the label.",
            ),
            (
                _concerns.gap_stayed(tallies, gap, point, self.plain_index_, self._plain_name),
                "front_metrics lists every point's gap, and select(max_gap=...) sets a limit.",
            ),
        ]
        if self.base is not None:
            w, b, inputs = self.front_.x["w"], self.front_.x["b"], self._inputs(rows.X)
            final = _rates.tally(w, b, rows._replace(X=inputs), len(self.groups_))
            unsteady = _concerns.unsteady(tally, final, gap, point, self.plain_index_)
            concerns.append((unsteady, "Use a steadier base, and check the gap on held-out rows."))
        for finding, remedy in concerns:
            if finding:
                warnings.warn(f"{finding} {remedy}", stacklevel=3)

    def _point_at(self, index: int) -> Self:
        self.index_ = index
        self.coef_, self.intercept_ = self.front_.x["w"][[index]], self.front_.x["b"][[index]]
        return self

    def _choose(self, rule: str | None, max_gap: float | None) -> int:
        rates, gap = self.rates_, self._gap_rate
        if rule is None and max_gap is None:
            earlier_default = "minmax" if gap == "accuracy" else "knee"
            rule = earlier_default if self._balance is None else "balanced"
        if rule != "balanced":
            score = _selection.scores(rule, self.front_, rates, gap)
        elif self._balance is None:
            raise ValueError('This model is older than the rule "balanced": fit it again.')
        else:
            score = self._balance
        return _selection.best(score, rates, gap, max_gap)

    def select(
        self, rule: str | None = None, *, max_gap: float | None = None, index: int | None = None
    ) -> Self:
        """A copy that predicts with another point of the front. Nothing is fitted again.

        Args:
            rule: `"balanced"`, the default, weighs the measured gap against the measured accuracy,
                and no point beats it on both. `"minmax"` has the least worst group loss, `"knee"`
                the least sum of objectives scaled to [0, 1], and `"accuracy-gap"` the smallest
                gap in accuracy.
            max_gap: A limit on the largest difference between two groups of the training rows
                in the criterion's rates. Without a rule, the most accurate point within it is
                taken. Out of reach, it raises `ValueError` with the smallest gap there is.
            index: A row of `front_`, instead.
        """
        check_is_fitted(self, "front_")
        _selection.check(rule, max_gap)
        points = len(self.front_.f)
        if index is None:
            chosen = copy.copy(self).set_params(rule=rule, max_gap=max_gap)
            return chosen._point_at(self._choose(rule, max_gap))
        if rule is not None or max_gap is not None or checks.whole("index", index, 0) >= points:
            raise ValueError(f"Give index alone, from 0 to {points - 1}.")
        return copy.copy(self)._point_at(int(index))

    def _inputs(self, X: Any) -> Any:
        """What the front's models are linear in."""
        if self._base_scores is None:
            return validate_data(self, X, reset=False, **_INPUT)
        if getattr(X, "ndim", 2) > 1:  # of one dimension, such as texts, the base is the judge
            validate_data(self, X, reset=False, skip_check_array=True)
        return self._base_scores.inputs(X)

    def decision_function(self, X: Any) -> np.ndarray:
        """The selected model's scores; above zero it predicts `classes_[1]`."""
        check_is_fitted(self, "front_")
        return self._inputs(X) @ self.coef_[0] + self.intercept_[0]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each of `classes_`, shape (rows, 2)."""
        return expit(self.decision_function(X)[:, None] * [-1, 1])

    def predict(self, X: Any) -> np.ndarray:
        """The labels, as they were given to `fit`."""
        above = self.decision_function(X) > 0
        return self.classes_[above.astype(int)]

    def _tally(
        self, X: Any, y: Any, groups: Any, weights: Any, points: Any
    ) -> tuple[Tally, pd.Index]:
        X, y = self._inputs(X), column_or_1d(y)
        if len(y) != X.shape[0] or not pd.Series(y).isin(self.classes_).all():
            raise ValueError(
                f"y needs one of the labels {self.classes_.tolist()} for each row of X."
            )
        codes, names = encode_groups(groups, len(y))
        rows = Examples(X, y == self.classes_[1], codes, check_weights(weights, len(y)))
        w, b = self.front_.x["w"][points], self.front_.x["b"][points]
        return _rates.tally(w, b, rows, len(names)), names

    def group_metrics(
        self,
        X: Any,
        y: Any,
        sensitive_features: Any,
        *,
        sample_weight: Any = None,
        intervals: bool = False,
    ) -> pd.DataFrame:
        """The selected model on any rows: for each group its `rows`, `loss`, `accuracy`,
        `true_positive_rate`, `false_positive_rate` and `selection_rate`.

        A rate with no rows behind it is undefined, and is NaN. With `intervals`, each rate is
        followed by the ends of its 95% interval, such as `accuracy_low` and `accuracy_high`; they
        hold for rows that took no part in fitting or selecting. `front_metrics` has the gaps'.
        """
        check_is_fitted(self, "front_")
        tally, names = self._tally(X, y, sensitive_features, sample_weight, [self.index_])
        sizes = {"rows": tally.counts.sum(axis=1), "loss": tally.rates().loss[0]}
        rates = {name: _intervals.rate(tally, name) for name in RATES}
        return pd.DataFrame(sizes | _columns(rates, intervals), names)

    def front_metrics(
        self,
        X: Any,
        y: Any,
        sensitive_features: Any,
        *,
        sample_weight: Any = None,
        intervals: bool = False,
    ) -> pd.DataFrame:
        """Every point on any rows: its `accuracy`, `worst_loss`, and each gap between groups, such
        as `selection_rate_gap`. The index is that of `select(index=...)`, and `intervals` is as in
        `group_metrics`."""
        check_is_fitted(self, "front_")
        tally, _ = self._tally(X, y, sensitive_features, sample_weight, slice(None))
        accuracy = _columns({"accuracy": _intervals.accuracy(tally)}, intervals)
        gaps = _columns({f"{name}_gap": _intervals.gap(tally, name) for name in GAPS}, intervals)
        return pd.DataFrame(accuracy | {"worst_loss": np.nanmax(tally.rates().loss, axis=1)} | gaps)

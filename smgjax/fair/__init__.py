"""Fairness as a trade-off: one objective for each group of rows, or accuracy against a gap."""

from smgjax.fair._datasets import Dataset, load
from smgjax.fair._estimator import ParetoClassifier
from smgjax.fair._objectives import group_logistic

__all__ = ["Dataset", "ParetoClassifier", "group_logistic", "load"]

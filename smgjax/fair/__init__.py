"""Fairness as a trade-off: one objective for each group of rows."""

from smgjax.fair._datasets import Dataset, load
from smgjax.fair._objectives import group_logistic

__all__ = ["Dataset", "group_logistic", "load"]

"""Whether a front can be fitted to these classes and groups."""

import numpy as np
import pandas as pd

from smgjax.fair._rates import CRITERIA, GAPS, RATES, counted
from smgjax.fair._rows import MAX_GROUPS, Examples


def two_classes(y: np.ndarray) -> np.ndarray:
    classes = np.unique(y)
    if len(classes) < 2:
        has = f"one class only, {classes[0]}" if len(classes) else "no rows"
        raise ValueError(f"y has {has}: a classifier needs two classes.")
    if len(classes) > 2:
        raise ValueError(
            f"Only binary classification is supported. y has {len(classes)} classes: "
            "choose one as positive, and pass y == positive."
        )
    return classes


def check_groups(rows: Examples, groups: pd.Index, criterion: str) -> None:
    if len(groups) == 1:
        raise ValueError(f"There is one group only, {groups[0]!r}: a trade-off needs two.")
    if len(groups) > MAX_GROUPS:
        raise ValueError(
            f"There are {len(groups)} groups; the limit is {MAX_GROUPS}. "
            "Merge small groups, or cut a numeric column into bands."
        )
    for rate in GAPS[CRITERIA[criterion]]:
        if len(np.unique(rows.codes[counted(rows.positive, rate)])) < 2:
            kind = "positive" if 1 in RATES[rate] else "negative"
            raise ValueError(
                f"{criterion} needs {kind} rows in at least two groups: "
                "choose another criterion, or other groups."
            )

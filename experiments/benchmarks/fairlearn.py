"""Demographic parity on Adult: `ParetoClassifier` beside fairlearn's 50-point `GridSearch`."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from fairlearn.metrics import demographic_parity_difference
from fairlearn.reductions import DemographicParity, GridSearch
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from experiments import common
from smgjax.fair import ParetoClassifier

COLUMNS = (
    "age,workclass,fnlwgt,education,education-num,marital-status,occupation,relationship,race,sex,"
    "capital-gain,capital-loss,hours-per-week,native-country,income"
)


def adult(folder: Path, rows: int | None) -> list[tuple[np.ndarray, pd.Series, pd.Series]]:
    """Inputs, labels and sex of the training and the test rows. Sex is no input."""
    read = partial(pd.read_csv, names=COLUMNS.split(","), skipinitialspace=True, comment="|")
    tables = [read(folder / name, nrows=rows) for name in ("adult.data", "adult.test")]
    encoder = make_column_transformer(
        ("drop", ["sex", "income"]),
        (StandardScaler(), make_column_selector(dtype_include="number")),
        remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
    ).fit(tables[0])
    return [(encoder.transform(t), t.income.str.startswith(">").astype(int), t.sex) for t in tables]


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "--adult", type=Path, required=True, help="the folder of adult.data and adult.test"
    )
    args = common.start(parser, argv)
    (X, y, sex), (test, truth, test_sex) = adult(args.adult, 1000 if args.quick else None)

    def best(predictions: list[np.ndarray]) -> dict[str, float]:
        accuracy = np.array([np.mean(p == truth) for p in predictions])
        gap = partial(demographic_parity_difference, truth, sensitive_features=test_sex)
        gaps = np.array([gap(p) for p in predictions])
        return {
            f"gap <= {g}": np.max(accuracy, where=gaps <= g, initial=0) for g in (1, 0.05, 0.02)
        }

    ours = ParetoClassifier("demographic-parity", random_state=args.seed)
    cold, warm = (common.timed(partial(ours.fit, X, y, sex))[1] for _ in range(2))
    grid = GridSearch(
        LogisticRegression(max_iter=1000), DemographicParity(), grid_size=3 if args.quick else 50
    )
    _, seconds = common.timed(partial(grid.fit, X, y, sensitive_features=sex))
    front = best([ours.select(index=i).predict(test) for i in range(len(ours.front_.f))])
    rows = [
        {"method": "ParetoClassifier, cold", "s": cold, "ratio": seconds / cold} | front,
        {"method": "ParetoClassifier, warm", "s": warm, "ratio": seconds / warm} | front,
        {"method": "GridSearch", "s": seconds, "ratio": 1}
        | best([p.predict(test) for p in grid.predictors_]),
    ]
    common.table(args, "adult", rows)


if __name__ == "__main__":
    main()

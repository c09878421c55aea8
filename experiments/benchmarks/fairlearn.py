"""Held-out accuracy at each gap: `ParetoClassifier` beside fairlearn's reductions, on Adult by sex
and by race, German credit and the bank data, over five splits. All use logistic regression, or
with --boosting the same boosted trees."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from fairlearn import reductions
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.parallel import Parallel, delayed

from experiments import common
from smgjax.fair import ParetoClassifier
from smgjax.fair._rates import CRITERIA as GAP_OF

ADULT = (
    "age,workclass,fnlwgt,education,education-num,marital-status,occupation,relationship,race,sex,"
    "capital-gain,capital-loss,hours-per-week,native-country,income"
)
SPLITS, HELD_OUT = 5, 0.3
GRID_SIZE = 50
OURS = "ParetoClassifier"
GAPS = (0.01, 0.02, 0.05, 0.1, 1.0)
BLENDS = 10  # mixtures of two neighbouring ExponentiatedGradient classifiers
# Each criterion's constraint in fairlearn, and the classes among which selection rates must agree.
CRITERIA = {
    "demographic-parity": (reductions.DemographicParity, [[0, 1]]),
    "equal-opportunity": (reductions.TruePositiveRateParity, [[1]]),
    "equalized-odds": (reductions.EqualizedOdds, [[0], [1]]),
}


class Curve(NamedTuple):
    """Each model's chance of selecting each row; and the accuracies and gaps that the method itself
    chooses by, if they are not simply those of the training rows."""

    predict: Callable[[np.ndarray], np.ndarray]
    seen: np.ndarray | None = None


class Rows(NamedTuple):
    X: Any
    y: np.ndarray
    groups: np.ndarray


def tables(folder: Path) -> Iterator[tuple[str, Rows]]:
    """Each table with its label and groups. The column of the groups is never an input."""
    if (folder / "adult.data").exists():
        read = partial(pd.read_csv, names=ADULT.split(","), skipinitialspace=True, comment="|")
        adult = pd.concat([read(folder / name) for name in ("adult.data", "adult.test")])
        rich = adult.pop("income").str.startswith(">")
        for group in ("sex", "race"):
            yield f"Adult by {group}", _rows(adult.drop(columns=group), rich, adult[group])
    if (folder / "german.data").exists():
        german = pd.read_csv(folder / "german.data", sep=" ", header=None).add_prefix("a")
        good, is_woman = german.pop("a20") == 1, german.pop("a8").isin(["A92", "A95"])
        yield "German by sex", _rows(german, good, is_woman)
    if (folder / "bank.csv").exists():
        bank = pd.read_csv(folder / "bank.csv", sep=";")
        subscribed, marital = bank.pop("y") == "yes", bank.pop("marital")
        yield "Bank by marital status", _rows(bank, subscribed, marital)


def _rows(X: pd.DataFrame, y: pd.Series, groups: pd.Series) -> Rows:
    return Rows(X, y.to_numpy(int), pd.factorize(groups, sort=True)[0])


def split(rows: Rows, seed: int) -> tuple[Rows, Rows]:
    """Training and held-out rows, by group and class, encoded as the training rows say."""
    strata = 2 * rows.groups + rows.y
    parts = train_test_split(*rows, test_size=HELD_OUT, stratify=strata, random_state=seed)
    training, held_out = Rows(*parts[::2]), Rows(*parts[1::2])
    encoder = make_column_transformer(
        (StandardScaler(), make_column_selector(dtype_include="number")),
        remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
    ).fit(training.X)
    return tuple(part._replace(X=encoder.transform(part.X)) for part in (training, held_out))


def ours(rows: Rows, criterion: str, seed: int, **options: Any) -> Curve:
    model = ParetoClassifier(criterion, random_state=seed, **options).fit(*rows)
    w, b = model.front_.x["w"], model.front_.x["b"]
    seen = model.rates_.overall("accuracy"), model.rates_.gap(GAP_OF[criterion])
    return Curve(lambda X: w @ model._inputs(X).T + b[:, None] > 0, np.array(seen))


def grid_search(rows: Rows, criterion: str, size: int) -> Curve:
    search = reductions.GridSearch(
        LogisticRegression(max_iter=1000), CRITERIA[criterion][0](), grid_size=size
    )
    search.fit(rows.X, rows.y, sensitive_features=rows.groups)
    return Curve(lambda X: np.array([own.predict(X) for own in search.predictors_]))


def exponentiated_gradient(rows: Rows, criterion: str, gap: float, base: Any) -> Any:
    """One randomised classifier. The bound is on each group's distance from the overall rate."""
    constraint = CRITERIA[criterion][0](difference_bound=gap / 2)
    mixture = reductions.ExponentiatedGradient(base, constraint)
    return mixture.fit(rows.X, rows.y, sensitive_features=rows.groups)


def blended(mixtures: list) -> Curve:
    """Randomised classifiers and the mixtures of neighbours, which are such classifiers too. They
    are scored by their expectation."""

    def predict(X: np.ndarray) -> np.ndarray:
        each = [
            sum(w * own.predictors_[i].predict(X) for i, w in own.weights_.items() if w)
            for own in mixtures
        ]
        return np.concatenate([np.linspace(*pair, BLENDS + 1) for pair in pairwise(each)])

    return Curve(predict)


def measure(selected: np.ndarray, rows: Rows, criterion: str) -> np.ndarray:
    """Accuracies and gaps, (2, models), counted without the library."""
    accuracy = np.mean(np.where(rows.y == 1, selected, 1 - selected), axis=1)
    gaps = []
    for classes in CRITERIA[criterion][1]:
        among = np.isin(rows.y, classes)
        groups = [among & (rows.groups == g) for g in np.unique(rows.groups[among])]
        gaps.append(np.ptp([selected[:, own].mean(axis=1) for own in groups], axis=0))
    return np.array([accuracy, np.max(gaps, axis=0)])


def at_each_gap(curve: Curve, parts: tuple, criterion: str) -> Iterator[dict]:
    """Two readings of a curve. "envelope" is the best held-out accuracy within a held-out gap,
    which favours whoever offers more models. "chosen" is the held-out accuracy and gap of the model
    that is best within that gap on the training rows, as a user would choose. Every method also
    offers the commoner answer, which has no gap."""
    commoner = parts[0].y.mean() > 0.5
    (seen, seen_gaps), (accuracy, gaps) = (
        measure(np.vstack([curve.predict(rows.X), np.full(len(rows.y), commoner)]), rows, criterion)
        for rows in parts
    )
    if curve.seen is not None:
        seen[:-1], seen_gaps[:-1] = curve.seen
    for limit in GAPS:
        chosen = np.argmax(np.where(seen_gaps <= limit, seen, 0))
        yield {
            "gap": limit,
            "envelope": 100 * accuracy[gaps <= limit].max(),
            "chosen": 100 * accuracy[chosen],
            "chosen gap": 100 * gaps[chosen],
        }


def compare(name: str, rows: Rows, seed: int, args: argparse.Namespace) -> tuple[list, dict]:
    """Every method's curve on one split, and its seconds."""
    size, gaps = (3, GAPS[-2:]) if args.quick else (GRID_SIZE, GAPS)
    if args.boosting:
        base = HistGradientBoostingClassifier(random_state=seed)
        own = partial(ours, seed=seed, base=base)
        methods = {OURS: own, "no group estimate": partial(own, estimate_group=False)}
    else:
        base = LogisticRegression(max_iter=1000)
        methods = {OURS: partial(ours, seed=seed), "GridSearch": partial(grid_search, size=size)}
    parts, curves, seconds = split(rows, seed), {}, {}
    with warnings.catch_warnings(action="ignore"):  # of small groups and coarse grids
        if seed == args.seed:
            jax.clear_caches()
            first_call = partial(methods[OURS], parts[0], args.criterion)
            seconds["first call"] = common.timed(first_call)[1]
        for method, fit in methods.items():
            curves[method], seconds[method] = common.timed(partial(fit, parts[0], args.criterion))
        one_point = partial(exponentiated_gradient, parts[0], args.criterion, base=base)
        mixtures, each = zip(*(common.timed(partial(one_point, gap)) for gap in gaps), strict=True)
    curves["ExponentiatedGradient"] = blended(list(mixtures))
    seconds["ExponentiatedGradient"] = sum(each)
    seconds["its quickest point"] = min(each[:-1])  # the last has no limit
    figures = [
        {"table": name, "split": seed, "method": method} | row
        for method, curve in curves.items()
        for row in at_each_gap(curve, parts, args.criterion)
    ]
    ratios = {f"{own} ratio": seconds[own] / seconds[OURS] for own in seconds if own != OURS}
    return figures, {"table": name} | seconds | ratios


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "--tables",
        "--adult",
        type=Path,
        required=True,
        help="the folder of adult.data and adult.test, german.data and bank.csv, or of some",
    )
    parser.add_argument("--criterion", choices=CRITERIA, default="demographic-parity")
    parser.add_argument("--boosting", action="store_true", help="boosted trees as every base")
    parser.add_argument("--only", nargs="+", default=[""], help="the tables whose names start so")
    args = common.start(parser, argv)
    if not (found := [t for t in tables(args.tables) if t[0].startswith(tuple(args.only))]):
        parser.error(f"{args.tables} has no such table")
    found = found[-1:] if args.quick else found

    # The first split is timed, and runs alone. The others share the cores.
    timed = [compare(name, rows, args.seed, args) for name, rows in found]
    common.table(args, "seconds", [seconds for _, seconds in timed])
    seeds = range(args.seed + 1, args.seed + (1 if args.quick else SPLITS))
    others = Parallel(-1)(delayed(compare)(*table, seed, args) for table in found for seed in seeds)

    splits = pd.DataFrame([row for curves, _ in (*timed, *others) for row in curves])
    splits.to_csv(args.out / "splits.csv", index=False)
    for figure in ("envelope", "chosen", "chosen gap"):
        means = splits.pivot_table(figure, ["table", "method"], "gap", sort=False)
        common.table(args, figure.replace(" ", "-"), means.reset_index())
    for figure in ("envelope", "chosen"):  # the splits share rows, so their errors are too small
        each = splits.pivot_table(figure, ["table", "gap", "split"], "method", sort=False)
        lead = (each[OURS] - each["ExponentiatedGradient"]).groupby(["table", "gap"], sort=False)
        common.table(args, f"{figure}-lead", lead.agg(["mean", "sem", "min"]).reset_index())


if __name__ == "__main__":
    main()

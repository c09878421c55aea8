"""``smgjax fair``: the trade-off between the groups of a data set."""

from __future__ import annotations

import argparse
import io
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from smgjax._cli import options, output, solving

if TYPE_CHECKING:
    import numpy as np

    from smgjax import Front
    from smgjax.fair import Dataset


def register(commands: argparse._SubParsersAction) -> None:
    """Add this command's parser."""
    parser = commands.add_parser(
        "fair",
        help="trade accuracy against fairness, on your table or a named data set",
        description="Compute a front of classifiers. For a FILE, select one, and with "
        "--out also write the model and report.html. For a named data set, compare five points "
        "with the model fitted to all rows pooled.",
    )
    parser.add_argument(
        "name",
        metavar="FILE|NAME",
        nargs="?",
        default="diabetes",
        help="a CSV (also zipped), Excel, Parquet, Stata, ARFF or LIBSVM file; or diabetes (the "
        "default, needs no network), heart, australian, svmguide3, german.numer",
    )
    options.add_options(parser)
    for_files = _add_table_options(parser) + options.add_reading_options(parser)
    parser.set_defaults(run=run, for_files=for_files)


def _add_table_options(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    group = parser.add_argument_group(
        "fitting a file", "COLUMNS may be comma-separated, or the option repeated."
    )
    add, add_one_of = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add_small = group.add_mutually_exclusive_group().add_argument
    several: dict[str, Any] = {"action": "append", "metavar": "COLUMNS"}
    size: dict[str, Any] = {"type": _rows, "metavar": "ROWS"}
    return [
        add("--label", metavar="COLUMN", help="what to predict"),
        add("--group", **several, help="the sensitive attribute; several are crossed"),
        add(
            "--positive",
            action="append",
            metavar="VALUE",
            help="the label's positive value, or a threshold in quotes such as '>=10'",
        ),
        add(
            "--bands",
            action="append",
            type=_bands,
            metavar="[COLUMN=]EDGES",
            help="cut a group column of numbers into bands, as in age=25,45,65",
        ),
        add_small("--merge-below", **size, help="merge the groups that have fewer rows"),
        add_small("--omit-below", **size, help="leave out the groups that have fewer rows"),
        add("--weight", metavar="COLUMN", help="each row's weight, as in a survey"),
        add("--columns", **several, help="use only these as inputs"),
        add("--drop", **several, help="leave these out"),
        add("--categorical", **several, help="one-hot encode these, whatever they hold"),
        add("--numeric", **several, help="read these as numbers, and any word as missing"),
        add("--group-as-input", action="store_true", help="let the model see the group"),
        add("--skip-missing", action="store_true", help="leave out rows with no label or group"),
        add(
            "--model",
            choices=("linear", "boosting"),
            default="linear",
            help="logistic regression (the default), or boosted trees, which also estimate each "
            "row's group from the other columns and take that as an input",
        ),
        add("--no-group-estimate", action="store_true", help="with boosting, estimate no group"),
        add(
            "--criterion",
            choices=("group-loss", "demographic-parity", "equal-opportunity", "equalized-odds"),
            help="(default: group-loss)",
        ),
        add(
            "--select",
            choices=("balanced", "minmax", "knee", "accuracy-gap"),
            help="which point to select (default: balanced, by the measured accuracy and gap)",
        ),
        add(
            "--max-gap",
            type=_fraction(1),
            metavar="GAP",
            help="select the most accurate point within this gap between groups, such as 0.05",
        ),
        add("--l2", type=_penalty, help="the penalty on the model's weights (default: 0.001)"),
        add_one_of("--test", type=Path, metavar="FILE", help="held-out rows"),
        add_one_of(
            "--holdout",
            type=_fraction(0.5),
            metavar="SHARE",
            help="without --test, the share of rows to hold out (default: 0.2)",
        ),
        add("--test-sheet", metavar="NAME", help="the sheet of the --test workbook"),
    ]


def _fraction(most: float) -> Callable[[str], float]:
    def fraction(text: str) -> float:
        if not 0 <= float(text) <= most:
            raise argparse.ArgumentTypeError(f"expected a fraction from 0 to {most}, got {text}")
        return float(text)

    return fraction


def _rows(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a number of rows, 1 or more, got {text!r}")
    return int(text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _penalty(text: str) -> float:
    if not 0 <= _number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"expected a number, 0 or more, got {text!r}")
    return float(text)


def _bands(text: str) -> tuple[str, list[float]]:
    """A column's name, or "", and the edges of its bands."""
    name, _, listed = text.rpartition("=")
    edges = list(map(_number, listed.split(",")))
    if not all(map(math.isfinite, edges)) or edges != sorted(set(edges)):
        raise argparse.ArgumentTypeError(f"expected rising edges such as age=25,45, got {text!r}")
    return name.strip(), edges


def run(args: argparse.Namespace) -> None:
    """Fit a file or a named data set."""
    from smgjax.fair._datasets import NAMES

    named, path = args.name.lower() in NAMES, Path(args.name)
    if named and not (args.label and path.is_file()):
        for option in args.for_files:
            value = getattr(args, option.dest)
            if value != option.default and (option.dest, value) != ("criterion", "group-loss"):
                raise ValueError(
                    f"{option.option_strings[0]} needs a FILE: the named set {args.name} is always "
                    "fitted with the group-loss criterion, on all its rows"
                )
        _run_named(args)
    elif not path.exists():
        raise ValueError(
            f"there is no file or data set {args.name!r}; the data sets are {', '.join(NAMES)}"
        )
    elif not (args.label and args.group):
        raise ValueError("a file needs --label COLUMN, what to predict, and --group COLUMN")
    elif args.test_sheet and not args.test:
        raise ValueError("--test-sheet needs --test FILE, which may be the same workbook")
    else:
        from smgjax._cli import fair_file

        if isinstance(sys.stdout, io.TextIOWrapper):  # a name that it cannot spell ends no run
            sys.stdout.reconfigure(errors="backslashreplace")
        fair_file.run(args)


def _run_named(args: argparse.Namespace) -> None:
    """Solve the problem, print the table and write the files."""
    import numpy as np

    from smgjax import fair

    data = fair.load(args.name)
    problem = fair.group_logistic(data.X, data.y, data.groups)
    front, facts = solving.solve(problem, args, step_size=data.step_size)
    losses = np.asarray(front.f)
    accuracies = _accuracies(front.x, data)
    chosen = _representatives(losses)
    pooled = _pooled_model(data)
    pooled_losses = np.asarray(problem.value(pooled))

    name = args.name.lower()
    about = {"data": f"{name}, {len(data.X)} rows, {data.X.shape[1]} features"}
    for i, group in enumerate(data.group_names):
        about[f"group {i + 1}"] = f"{group}, {np.sum(data.groups == i)} rows"
    output.print_facts(about | facts)
    print()
    numbers = range(1, len(data.group_names) + 1)
    header = [f"{kind} {i}" for kind in ("loss", "accuracy") for i in numbers] + ["accuracy all"]
    rows = [_row(f"P{n}", losses[i], accuracies[i]) for n, i in enumerate(chosen, start=1)]
    rows.append(_row("pooled", pooled_losses, _accuracies(pooled, data)))
    output.print_table([["model", *header], *rows])

    if args.out:
        scores = zip(header, np.hstack([losses, accuracies]).T, strict=True)
        columns = {title.replace(" ", "_"): column for title, column in scores}
        columns |= {"b": front.x["b"]} | output.numbered("w", front.x["w"])
        ax = _picture(name, data, front, losses[chosen], pooled_losses)
        output.write(args.out, front, columns, ax)


def _row(name: str, losses: np.ndarray, accuracies: np.ndarray) -> list[str]:
    return [name, *(f"{v:.4f}" for v in losses), *(f"{v:.1%}" for v in accuracies)]


def _representatives(f: np.ndarray, count: int = 5) -> np.ndarray:
    """Indices of points spread evenly along a sorted front, both ends included."""
    import numpy as np

    if len(f) <= count:
        return np.arange(len(f))
    steps = np.linalg.norm(np.diff(f, axis=0) / np.ptp(f, axis=0), axis=1)
    along = np.concatenate([[0], np.cumsum(steps)])
    chosen = [0, len(f) - 1]
    for target in np.linspace(0, along[-1], count)[1:-1]:
        distance = np.abs(along - target)
        distance[chosen] = np.inf  # across a hole, one point can be nearest to two targets
        chosen.append(int(distance.argmin()))
    return np.sort(chosen)


def _accuracies(x: dict[str, Any], data: Dataset) -> np.ndarray:
    """Accuracy in each group and then on all rows, for one model or a stack of them."""
    import numpy as np

    scores = np.asarray(x["w"]) @ data.X.T + np.asarray(x["b"])[..., None]
    correct = (scores > 0) == data.y
    parts = [correct[..., data.groups == i] for i in range(len(data.group_names))]
    return np.stack([part.mean(axis=-1) for part in (*parts, correct)], axis=-1)


def _pooled_model(data: Dataset) -> dict[str, Any]:
    """The exact minimiser of the same regularised loss, averaged over all rows."""
    from sklearn.linear_model import LogisticRegression

    from smgjax.fair._objectives import DEFAULT_L2

    # Row weights set the penalty, since scikit-learn's own option for it differs between versions.
    model = LogisticRegression(solver="newton-cholesky", tol=1e-8)
    model.fit(data.X, data.y, sample_weight=1 / (DEFAULT_L2 * len(data.y)))
    return {"w": model.coef_[0], "b": model.intercept_[0]}


def _picture(name: str, data: Dataset, front: Front, chosen: np.ndarray, pooled: np.ndarray) -> Any:
    from smgjax import plot

    labels = [f"loss of group {i} ({group})" for i, group in enumerate(data.group_names, start=1)]
    ax = plot.front(front, labels=labels, label="front", ax=output.new_axes(name))
    ax.plot(*chosen.T, "o", color="black", fillstyle="none", label="points in the table")
    for n, point in enumerate(chosen, start=1):
        ax.annotate(f"P{n}", point, xytext=(5, 5), textcoords="offset points")
    ax.plot(*pooled, "X", color="tab:red", markersize=8, label="pooled model")
    ax.margins(0.08)
    ax.legend()
    return ax

"""``smgjax fair``: the trade-off between the groups of a data set."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from smgjax._cli import shared

if TYPE_CHECKING:
    import numpy as np

    from smgjax import Front
    from smgjax.fair import Dataset


def register(commands: argparse._SubParsersAction) -> None:
    """Add this command's parser."""
    parser = commands.add_parser(
        "fair",
        help="trade one group's loss against another's on a data set",
        description="Compute the front of the groups' logistic losses, and compare five of its "
        "points with the model fitted to all rows pooled.",
    )
    parser.add_argument(
        "name",
        metavar="NAME",
        nargs="?",
        default="diabetes",
        help="diabetes (the default, needs no network), heart, australian, svmguide3, german.numer",
    )
    shared.add_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    """Solve the problem, print the table and write the files."""
    import numpy as np

    from smgjax import fair

    data = fair.load(args.name)
    problem = fair.group_logistic(data.X, data.y, data.groups)
    front, facts = shared.solve(problem, args, step_size=data.step_size)
    losses = np.asarray(front.f)
    accuracies = _accuracies(front.x, data)
    chosen = _representatives(losses)
    pooled = _pooled_model(data)
    pooled_losses = np.asarray(problem.value(pooled))

    name = args.name.lower()
    about = {"data": f"{name}, {len(data.X)} rows, {data.X.shape[1]} features"}
    for i, group in enumerate(data.group_names):
        about[f"group {i + 1}"] = f"{group}, {np.sum(data.groups == i)} rows"
    shared.print_facts(about | facts)
    print()
    numbers = range(1, len(data.group_names) + 1)
    header = [f"{kind} {i}" for kind in ("loss", "accuracy") for i in numbers] + ["accuracy all"]
    rows = [_row(f"P{n}", losses[i], accuracies[i]) for n, i in enumerate(chosen, start=1)]
    rows.append(_row("pooled", pooled_losses, _accuracies(pooled, data)))
    shared.print_table([["model", *header], *rows])

    if args.out:
        scores = zip(header, np.hstack([losses, accuracies]).T, strict=True)
        columns = {title.replace(" ", "_"): column for title, column in scores}
        columns |= {"b": front.x["b"]} | shared.numbered("w", front.x["w"])
        ax = _picture(name, data, front, losses[chosen], pooled_losses)
        shared.write(args.out, front, columns, ax)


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

    model = LogisticRegression(C=1 / (DEFAULT_L2 * len(data.y)), solver="newton-cholesky", tol=1e-8)
    model.fit(data.X, data.y)
    return {"w": model.coef_[0], "b": model.intercept_[0]}


def _picture(name: str, data: Dataset, front: Front, chosen: np.ndarray, pooled: np.ndarray) -> Any:
    from smgjax import plot

    labels = [f"loss of group {i} ({group})" for i, group in enumerate(data.group_names, start=1)]
    ax = plot.front(front, labels=labels, label="front", ax=shared.new_axes(name))
    ax.plot(*chosen.T, "o", color="black", fillstyle="none", label="points in the table")
    for n, point in enumerate(chosen, start=1):
        ax.annotate(f"P{n}", point, xytext=(5, 5), textcoords="offset points")
    ax.plot(*pooled, "X", color="tab:red", markersize=8, label="pooled model")
    ax.margins(0.08)
    ax.legend()
    return ax

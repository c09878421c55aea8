"""What the commands have in common: their options, the solver call and their output."""

from __future__ import annotations

import argparse
import csv
import os
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from smgjax import Front, Problem

_SOLVERS = {"auto": "pareto_front", "pf-smg": "pf_smg", "pf-mg": "pf_mg"}
_FILES = ("front.npz", "front.csv", "front.png")


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of a command that computes a front."""
    parser.add_argument(
        "--method",
        choices=_SOLVERS,
        default="auto",
        help="pf-smg and pf-mg are the published algorithms (default: auto)",
    )
    parser.add_argument(
        "--seed", type=_seed, default=0, metavar="N", help="random seed (default: 0)"
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help=f"write {', '.join(_FILES)} to this folder"
    )


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"expected an integer from 0 to {2**32 - 1}, got {text!r}")
    return int(text)


def solve(problem: Problem, args: argparse.Namespace, step_size: float = 0.3) -> tuple[Front, dict]:
    """Run the chosen method. Return the trimmed front, and facts about the run to print.

    Only the published methods need a step size.
    """
    import jax

    import smgjax

    if args.out:
        _check_folder(args.out)
    solver = getattr(smgjax, _SOLVERS[args.method])
    options = {} if args.method == "auto" else {"step_size": step_size}
    start = time.perf_counter()
    front = solver(problem, jax.random.key(args.seed), progress=sys.stderr.isatty(), **options)
    front = front.trim()
    seconds = time.perf_counter() - start
    if not len(front.f):
        raise ValueError(f"the front is empty: {front.message}")
    return front, {
        "method": f"{args.method}, seed {args.seed}",
        "points": len(front.f),
        "iterations": int(front.iterations),
        "status": front.message,
        "time": f"{seconds:.1f} s, including compilation",
    }


def print_facts(facts: Mapping[str, object]) -> None:
    """Print names and values, one pair to a line."""
    width = max(map(len, facts))
    for name, value in facts.items():
        print(f"{name:<{width}}  {value}")


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Print a table with its first column flush left and the others flush right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells in rows:
        print(name.ljust(first), *map(str.rjust, cells, widths), sep="  ")


def new_axes(title: str, objectives: int = 2) -> Axes:
    """Axes on a figure that pyplot does not manage, so that no display is needed."""
    from matplotlib.figure import Figure

    view = {"projection": "3d", "azim": 35, "elev": 25} if objectives == 3 else {}
    return Figure(layout="constrained").add_subplot(title=title, **view)


def write(folder: Path, front: Front, columns: Mapping[str, Any], ax: Any) -> None:
    """Write the three files, replacing earlier ones only when all three are complete."""
    import numpy as np

    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".smgjax-") as staging:
        archive, table, picture = paths = [Path(staging) / name for name in _FILES]
        front.save(archive)
        with table.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(columns)
            writer.writerows(zip(*map(np.asarray, columns.values()), strict=True))
        ax.figure.savefig(picture, dpi=150)
        for path in paths:
            path.replace(folder / path.name)
    print(f"\nwrote {', '.join(_FILES)} to {folder}")


def numbered(prefix: str, matrix: Any) -> dict[str, Any]:
    """Name the columns of a matrix prefix1, prefix2 and so on."""
    import numpy as np

    return {f"{prefix}{i}": column for i, column in enumerate(np.asarray(matrix).T, start=1)}


def _check_folder(folder: Path) -> None:
    """Fail before the run, not after it, if its results could not be written."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise ValueError(f"{nearest} is not a writable folder; choose another --out")
    for name in _FILES:
        if (folder / name).is_dir():
            raise ValueError(f"{folder / name} is a folder; move it or choose another --out")

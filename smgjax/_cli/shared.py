"""What the commands have in common: their options, the solver call and their output."""

from __future__ import annotations

import argparse
import csv
import os
import re
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from smgjax import Front, Problem
    from smgjax.fair._tables import Table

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
    parser.add_argument(
        "--capacity",
        type=int,
        metavar="N",
        help="the most points to keep (default: 1500; for a FILE, 300)",
    )
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="keep the run's state here, and resume from it",
    )


def add_reading_options(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    """Add the options that say how to read a table, and return them."""
    add = parser.add_argument_group("reading a file").add_argument
    return [
        add("--names", metavar="A,B,...", help="the columns of a file that has no header"),
        add("--sheet", metavar="NAME", help="the sheet of a workbook"),
        add("--encoding", metavar="NAME", help="if it is not UTF-8, UTF-16 or Windows-1252"),
        add("--decimal", choices=("point", "comma"), help="the decimal mark, if it is unclear"),
    ]


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """Those options, as the keywords of the table reader."""
    return {
        "names": split(args.names or ""),
        "sheet": args.sheet,
        "encoding": args.encoding,
        "decimal": {"point": ".", "comma": ","}.get(args.decimal),
    }


def split(text: str) -> list[str]:
    """The names in a comma-separated list. One that holds a comma goes in double quotes."""
    names = next(csv.reader([" ".join(text.split())], skipinitialspace=True))
    return [name.strip() for name in names if name.strip()]


def columns(table: Table, texts: Sequence[str] | None) -> list[str]:
    """The columns named by an option that may be repeated or comma-separated."""
    names = (name for text in texts or [] for name in ([text] if table.has(text) else split(text)))
    return list(dict.fromkeys(map(table.find, names)))


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"expected an integer from 0 to {2**32 - 1}, got {text!r}")
    return int(text)


def solver_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords that every command passes to its solver."""
    options = {"progress": sys.stderr.isatty(), "checkpoint": args.checkpoint}
    if args.capacity is not None:
        options["capacity" if args.method == "auto" else "max_points"] = args.capacity
    return options


def solve(problem: Problem, args: argparse.Namespace, step_size: float = 0.3) -> tuple[Front, dict]:
    """Run the chosen method. Return the trimmed front, and facts about the run to print.

    Only the published methods need a step size.
    """
    import jax

    import smgjax

    if args.out:
        check_folder(args.out)
    solver = getattr(smgjax, _SOLVERS[args.method])
    options = {} if args.method == "auto" else {"step_size": step_size}
    start = time.perf_counter()
    front = solver(problem, jax.random.key(args.seed), **solver_options(args), **options)
    front = front.trim()
    seconds = time.perf_counter() - start
    if not len(front.f):
        raise ValueError(f"the front is empty: {front.message}")
    return front, run_facts(front, args, seconds)


def run_facts(front: Front, args: argparse.Namespace, seconds: float) -> dict[str, Any]:
    """What to print about the run that gave this trimmed front. `args` notes a Ctrl-C."""
    from smgjax import Status

    args.interrupted = int(front.status) == Status.INTERRUPTED
    return {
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
    ax = Figure(layout="constrained").add_subplot(**view)
    ax.set_title(title, parse_math=False)
    return ax


def _as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky and not re.fullmatch(r"[+-]\d*\.?\d+([eE][+-]?\d+)?", cell) else cell


def write_csv(file: TextIO, columns: Mapping[str, Any]) -> None:
    """Write named columns, so that their text stays text in a spreadsheet."""
    import numpy as np

    cells = zip(*map(np.asarray, columns.values()), strict=True)
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_as_text, columns))
    writer.writerows(map(_as_text, row) for row in cells)


def save_csv(path: Path, columns: Mapping[str, Any]) -> None:
    """`write_csv` to a UTF-8 file."""
    with path.open("w", newline="", encoding="utf-8") as file:
        write_csv(file, columns)


def write(
    folder: Path,
    front: Front,
    columns: Mapping[str, Any],
    ax: Any,
    more: Mapping[str, Callable[[Path], object]] | None = None,
) -> None:
    """Write the front's files and any `more`, replacing earlier ones only when all are complete."""
    names = [*_FILES, *(more or {})]
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".smgjax-") as staging:
        archive, table, picture = (Path(staging) / name for name in _FILES)
        front.save(archive)
        save_csv(table, columns)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")  # one for each letter
            ax.figure.savefig(picture, dpi=150)
        for name, save in (more or {}).items():
            save(Path(staging) / name)
        for name in names:
            (Path(staging) / name).replace(folder / name)
    print(f"\nwrote {', '.join(names)} to {folder}")


def numbered(prefix: str, matrix: Any) -> dict[str, Any]:
    """Name the columns of a matrix prefix1, prefix2 and so on."""
    import numpy as np

    return {f"{prefix}{i}": column for i, column in enumerate(np.asarray(matrix).T, start=1)}


def check_not_input(path: Path, sources: Sequence[Path]) -> None:
    """Refuse to write over a file that the command reads."""
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise ValueError(f"{path} is an input and would be overwritten; choose another --out")


def check_folder(folder: Path, more: Sequence[str] = (), sources: Sequence[Path] = ()) -> None:
    """Fail before the run, not after it, if its results could not be written."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise ValueError(f"{nearest} is not a writable folder; choose another --out")
    for name in (*_FILES, *more):
        check_not_input(folder / name, sources)
        if (folder / name).is_dir():
            raise ValueError(f"{folder / name} is a folder; move it or choose another --out")

"""The options that the commands share."""

from __future__ import annotations

import argparse
import csv
import math
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from smgjax._cli import output

if TYPE_CHECKING:
    from smgjax._tables.reader import Table

SOLVERS = {"auto": "pareto_front", "pf-smg": "pf_smg", "pf-mg": "pf_mg"}


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of a command that computes a front."""
    parser.add_argument(
        "--method",
        choices=SOLVERS,
        default="auto",
        help="pf-smg and pf-mg are the published algorithms (default: auto)",
    )
    parser.add_argument(
        "--seed", type=_seed, default=0, metavar="N", help="random seed (default: 0)"
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help=f"write {', '.join(output.FILES)} to this folder"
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
    parser.add_argument(
        "--max-seconds",
        type=_seconds,
        metavar="S",
        help="end the search after this long, compiling included, and keep the front so far",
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


def _seconds(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a positive number of seconds, got {text!r}")


def solver_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords that every command passes to its solver."""
    options = {"progress": sys.stderr.isatty(), "checkpoint": args.checkpoint}
    options["max_seconds"] = args.max_seconds
    if args.method != "auto":  # a run that is not watched is one program, and cannot hear Ctrl-C
        options["callback"] = lambda front: False
    if args.capacity is not None:
        options["capacity" if args.method == "auto" else "max_points"] = args.capacity
    return options

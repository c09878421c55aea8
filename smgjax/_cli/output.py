"""What the commands print, and the files that they write."""

from __future__ import annotations

import csv
import os
import re
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from smgjax import Front

FILES = ("front.npz", "front.csv", "front.png")


def print_message(kind: str, message: object) -> None:
    """Print an error, a warning or a note on one line of standard error."""
    print(f"smgjax: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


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

    from smgjax import plot

    figure = Figure(layout="constrained")
    ax = plot._new_axes(figure, objectives)
    set_title = ax.set_title if objectives == 2 else figure.suptitle
    set_title(title, parse_math=False)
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
    from smgjax._host.storage import replacing

    names = [*FILES, *(more or {})]
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        drafts = {name: stack.enter_context(replacing(folder / name)) for name in names}
        archive, table, picture = (drafts[name] for name in FILES)
        front.save(archive)
        save_csv(table, columns)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")  # one for each letter
            ax.figure.savefig(picture, format="png", dpi=150)
        for name, save in (more or {}).items():
            save(drafts[name])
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
    for name in (*FILES, *more):
        check_not_input(folder / name, sources)
        if (folder / name).is_dir():
            raise ValueError(f"{folder / name} is a folder; move it or choose another --out")

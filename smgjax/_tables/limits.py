"""How large a table may be. docs/command-line.md gives these numbers to users."""

from smgjax._host import memory
from smgjax._host.memory import TooLarge
from smgjax._tables import MAX_FEATURES

MAX_BYTES = 2 * 10**9  # unpacked; Arrow's 32-bit offsets reach little further into a column's text
MAX_COLUMNS = 20_000  # above a sheet's 16,384, and four times the inputs that a model can have
MAX_CELLS = 500_000_000  # as many as MAX_BYTES of text hold, at three characters and a separator
MAX_LINE = 10**7  # bytes; 500 for each of MAX_COLUMNS cells
MAX_BLANKS = 50_000_000  # cells that a file leaves out, and that cost 8 bytes each to fill in
_CELL_BYTES = 16  # the least that a cell takes once it is read: its text, its place and its number

_SMALLER = "keep fewer rows or columns, or split rows to predict into several files"


def check_bytes(size: float, what: str = "it has") -> None:
    """Refuse so many bytes. `what` begins the message."""
    if size > MAX_BYTES:
        raise TooLarge(
            f"{what} {size / 1e9:,.2f} GB; the limit is {MAX_BYTES / 1e9:g} GB: {_SMALLER}"
        )


def check_lines(text: bytes) -> None:
    """Refuse a text with too long a line. Each step goes to the last line that starts in reach."""
    start = 0
    while len(text) - start > MAX_LINE:
        if not (start := text.rfind(b"\n", start, start + MAX_LINE + 1) + 1):
            raise TooLarge(
                f"it has a line of over {MAX_LINE / 1e6:g} MB, which is the limit: save a table "
                f"with one row on each line, and at most {MAX_COLUMNS:,} columns"
            )


def check_columns(columns: int) -> None:
    """Refuse so many columns."""
    if columns > MAX_COLUMNS:
        raise TooLarge(
            f"it has {columns:,} columns; the limit is {MAX_COLUMNS:,}: save only those that you "
            "need, with a row for each case"
        )


def check_inputs(columns: int, unused: float = 0) -> None:
    """Refuse to learn from so many columns, of which some are known to be `unused`."""
    if columns - unused > MAX_FEATURES:
        raise TooLarge(
            f"there are {columns - unused} input columns; the limit is {MAX_FEATURES}. "
            "Name those to use with --columns, or leave some out with --drop"
        )


def check_cells(rows: int, columns: int) -> None:
    """Refuse a table of this shape if it is beyond the limits, or beyond this machine's memory."""
    check_columns(columns)
    shape = f"about {rows:,} rows of {columns:,} columns"
    if rows * columns > MAX_CELLS:
        raise TooLarge(f"it has {shape}; the limit is {MAX_CELLS:,} cells: {_SMALLER}")
    memory.require_on_host({f"It has {shape}: {_SMALLER}": _CELL_BYTES * rows * columns})


def check_blanks(blanks: int, width: int) -> None:
    """Refuse rows that lack so many cells in all, beside the widest, which has `width`."""
    if blanks > MAX_BLANKS:
        raise TooLarge(
            f"it is {width:,} columns wide, and its rows leave out over {MAX_BLANKS:,} cells, "
            "which is the limit: delete any stray cells to the right of the table, or save it as "
            "CSV with every cell"
        )

"""Currency and per cent signs. A column's numbers are comparable only if they share one."""

import math

import numpy as np

from smgjax._tables.bulk import Numbers
from smgjax._tables.cells import SIGNS
from smgjax._tables.table import Table

_MIDWAY = math.sqrt(100)  # as a factor, between a fraction and the same in per cent


def shared(table: Table, name: str, found: Numbers, trained: str = "") -> str:
    """The one sign that the numbers `found` in a column have, or "". Two are an error.

    A bare number is taken to be in the column's currency, but beside 5% it could be 5 or 0.05.
    `trained` is the column's sign in the training file, if these are new rows.
    """
    if not found.signs.any():
        return ""
    first = found.signs[(found.signs > 0).argmax()]
    sign, own = SIGNS[first - 1], found.signs == first
    others = ~own & ((np.abs(found.point) > 0) if sign == "%" else (found.signs > 0))
    if others.any():
        raise ValueError(
            f"{table.source}: column {name!r} mixes units, {table.examples(name, own)} and "
            f"{table.examples(name, others)}: write them all in one"
        )
    if trained not in ("", sign):
        raise ValueError(
            f"{table.source}: column {name!r} was in {trained} in training, but here has "
            f"{table.examples(name, own)}: convert them"
        )
    return sign


def size(values: np.ndarray) -> float:
    """The root mean square of the values that are not NaN, or 0."""
    known = values[~np.isnan(values)]
    return float(np.sqrt(np.mean(known**2))) if len(known) else 0.0


def check(
    table: Table, name: str, found: Numbers, values: np.ndarray, trained: str, trained_size: float
) -> None:
    """Stop if new rows are not in the unit of training, whose sign and `size` are given.

    Where only one of the two files has per cent signs, 5% is 0.05, as a spreadsheet has it. That
    is refused if 5 would be nearer to the size of training's numbers.
    """
    has_percent = shared(table, name, found, trained) == "%"
    if has_percent == (trained == "%") or not (here := size(values)):
        return
    said = (
        f"{name!r} had {'no ' * has_percent}per cent signs in training, but here has "
        f"{table.examples(name, ~np.isnan(values))}"
    )
    if _MIDWAY * here < trained_size if has_percent else here > _MIDWAY * trained_size:
        raise ValueError(
            f"{table.source}: column {said}, which seem 100 times too "
            f"{'small' if has_percent else 'large'}: write them as in training"
        )
    table.note(f"{said}: took 1% to be 0.01")

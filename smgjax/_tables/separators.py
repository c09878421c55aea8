"""What separates the cells of a text. csv.Sniffer is misled by titles and by 1,5."""

import io
from collections import Counter
from itertools import islice

from smgjax._tables import layout, records
from smgjax._tables.cells import tidy
from smgjax._tables.layout import Hints
from smgjax._tables.records import Record

NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SAMPLE = 200  # lines


def choose(data: bytes, hints: Hints) -> str:
    """The separator that cuts the rows most evenly. Of equals, the first in `NAMES`.

    New rows may be too few to show that, so there the training file's columns count first.
    """
    sample = b"".join(islice((line for line in io.BytesIO(data) if line.strip()), _SAMPLE))

    def merit(separator: str) -> tuple[float, ...]:
        rows = records.head(sample, separator)
        agreement = _agreement(rows, separator)
        if not (rows and hints.layouts):
            return (agreement,)
        usual = agreement > 0 and NAMES[separator] == hints.dialect.kind
        last = rows[-1].cells
        values = sum(layout.is_value(tidy(cell), hints) for cell in last) / len(last)
        return *_likeness(rows, hints, agreement > 0), agreement, values, usual

    return max(NAMES, key=merit)


def _agreement(records: list[Record], separator: str) -> int:
    """How many rows this separator cuts into the same number of cells."""
    rows = [record.cells for record in records]
    if separator == " ":  # not the spaces that pad another separator
        rows = [row for row in rows if not any(cell.endswith((",", ";", "|")) for cell in row)]
    count = max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)
    return count if 4 * count >= len(rows) else 0


def _likeness(rows: list[Record], hints: Hints, even: bool) -> tuple[int, bool]:
    """How many known names a header holds, and whether the rows have a width that they should."""
    if header := layout.named_row(rows, hints):
        index, count = header
        widths, rows = {len(rows[index].cells)}, rows[index + 1 :]
    else:
        count, widths = 0, set(map(len, [hints.names] if hints.names else hints.layouts))
    if not header and not even:  # whatever cuts nothing leaves one column
        return 0, widths == {1}
    return count, 2 * sum(len(row.cells) in widths for row in rows) >= len(rows)

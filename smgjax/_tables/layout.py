"""Which rows of a file are its title, its header and its data."""

from collections import Counter
from collections.abc import Sequence

from smgjax._tables.cells import fold, is_missing, is_number, listed, tidy
from smgjax._tables.records import Record


def _filled(record: Record) -> int:
    return sum(bool(cell.strip()) for cell in record.cells)


def matches(record: Record, names: Sequence[str]) -> int:
    """How many of the names are in this row. Numbers do not count: data holds them too."""
    wanted = {fold(name) for name in names if not is_number(name)}
    return len(wanted & set(map(fold, record.cells)))


def _start(records: list[Record], width: int, expected: Sequence[str]) -> int:
    """The index of the first row after any title."""
    head = records[:30]
    found = [matches(record, expected) for record in head]
    if max(found) >= max(2, len(expected) / 2):
        return found.index(max(found))
    usual = max(map(_filled, head))
    for i, record in enumerate(head):
        count = _filled(record)
        sparse = count == 1 < usual - 1 or (2 * count <= usual and not _is_data(record, head[i:]))
        stub = len(record.cells) < max(width - 1, min(width, 2))
        if not (sparse or stub):
            return i
    return 0


def _is_data(first: Record, records: list[Record]) -> bool:
    """Whether a row resembles those below it, as a header does not."""
    cells = [tidy(cell) for cell in first.cells]
    if len(cells) > 2 and cells in ([str(i + n) for i in range(len(cells))] for n in (0, 1)):
        return False
    below = [r.cells for r in records[1:200] if len(r.cells) == len(cells) and r.cells != cells]
    alike = unlike = 0
    for i, cell in enumerate(cells):
        column = {fold(row[i]) for row in below}
        if is_missing(cell):
            continue
        if is_number(cell) or fold(cell) in column:
            alike += 1
        elif 2 * sum(map(is_number, column)) > len(column):
            unlike += 1
    return alike > unlike


def _distinct(names: Sequence[str], notes: list[str]) -> list[str]:
    names = [tidy(name) or f"column {i}" for i, name in enumerate(names, 1)]
    total, result = Counter(map(fold, names)), []
    seen: Counter[str] = Counter()
    for name in names:
        folded, new = fold(name), name
        while total[folded] > 1 and fold(new) in total:
            seen[folded] += 1
            new = f"{name} ({seen[folded]})"
        result.append(new)
    if renamed := [new for new, old in zip(result, names, strict=True) if new != old]:
        notes.append(f"repeated column names are numbered in their order: {listed(renamed)}")
    return result


def arrange(
    records: list[Record],
    names: Sequence[str],
    expected: Sequence[str],
    layouts: Sequence[Sequence[str]],
    notes: list[str],
) -> tuple[list[str], list[Record]]:
    """The column names and the rows of data, all of one length. `read` describes the arguments."""
    lengths = Counter(len(record.cells) for record in records[:1000])
    width = max(lengths, key=lambda n: (n > 1, lengths[n], n))
    start = _start(records, width, names or expected)
    if above := records[:start]:
        title = listed([" ".join(filter(None, map(tidy, r.cells))) for r in above], 2)
        notes.append(f"skipped what is above line {records[start].line} as a title: {title}")
    first, records = records[start], records[start:]
    known = names or expected
    named = matches(first, known) >= max(1, min(len(known), _filled(first)) / 2)
    has_header = named or not _is_data(first, records)
    if has_header and not named and (names or layouts) and not matches(first, known):
        # Nothing tells a row of words from a header, unless numbers stand below some of them.
        has_header = any(is_number(tidy(cell)) for r in records[1:20] for cell in r.cells)
    rows = _body(records[has_header:], first if has_header else None, width, notes)

    # Separators at the ends of lines, and margins in a sheet, make columns with nothing in them.
    header = first.cells if has_header else []
    if has_header and len(header) > width:
        width = max(width, *(i + 1 for i, cell in enumerate(header) if cell.strip()))
    used = [i for i, cell in enumerate(header) if cell.strip()]
    right = max(len(names), used[-1] + 1 if used else 1)
    while width > right and not any("".join(r.cells[width - 1 : width]).strip() for r in rows):
        width -= 1
    if len(header) == width - 1 > 1 and len({row.cells[0] for row in rows}) == len(rows):
        notes.append("the header is one name short: took the first column for row names")
        header = ["", *header]
    for line, cells in [Record(first.line, header)] * has_header + rows:
        if len(cells) < width or "".join(cells[width:]).strip():
            raise ValueError(
                f"line {line} has {len(cells)} cells where {width} are expected: "
                "look for a lost cell, or for a separator in a value that has no quotes"
            )
    keep = [
        i
        for i in range(width)
        if not has_header or header[i].strip() or any(row.cells[i].strip() for row in rows)
    ]
    if any(len(row.cells) != len(keep) for row in rows):
        rows = [Record(line, [cells[i] for i in keep]) for line, cells in rows]

    if names and not (named and matches(first, names) == len(keep)):
        if len(names) != len(keep):
            raise ValueError(f"--names has {len(names)} names, but there are {len(keep)} columns")
        if has_header:
            notes.append(f"took line {first.line} for a header, and replaced it with --names")
    elif has_header:
        names = [header[i] for i in keep]
    elif layouts and not any(matches(record, expected) for record in above):
        names = next((layout for layout in layouts if len(layout) == width), [])
        if not names:
            raise ValueError(
                f"it has no header and {width} columns, where the training file had "
                f"{len(layouts[0])}: add a header, or give --names"
            )
        notes.append(f"no header: took the columns to be, as in training, {listed(names, 30)}")
    else:
        names = [str(i) for i in range(1, width + 1)]
        notes.append(f"no header: numbered the columns 1 to {width}; --names names them")
    return _distinct(names, notes), rows


def _body(rows: list[Record], header: Record | None, width: int, notes: list[str]) -> list[Record]:
    """The rows without comments, copies of the header and notes at the foot."""
    end = len(rows)
    while end > 1 and width > 2 and len(rows[end - 1].cells) == 1:
        end -= 1
    kept, skipped = [], []
    for i, row in enumerate(rows):
        comment = len(row.cells) != width and row.cells[0].startswith("#")
        if i >= end or comment or (header and row.cells == header.cells):
            skipped.append(row.line)
        else:
            kept.append(row)
    if skipped:
        notes.append(
            f"skipped {len(skipped)} line(s) of comments, footnotes or repeated headers, "
            f"first line {skipped[0]}"
        )
    if not kept:
        raise ValueError("it has no rows of data")
    return kept

"""From the options of ``smgjax fair FILE`` to encoded training and held-out rows."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from smgjax._cli import options
from smgjax._tables import encoding, reader
from smgjax._tables.cells import listed
from smgjax.fair import _targets

HOLDOUT = 0.2


class Rows(NamedTuple):
    """Encoded inputs, whether each row is positive, and its index into the groups."""

    X: Any
    positive: np.ndarray
    codes: np.ndarray


class Inputs(NamedTuple):
    """The rows, under "training" and, if there are any, "held-out", and how they were made."""

    rows: dict[str, Rows]
    header: list[str]
    label: _targets.Label
    group_columns: list[str]
    groups: list[str]
    columns: list[encoding.Column]
    facts: dict[str, str]
    notes: list[str]


def prepare(args: argparse.Namespace) -> Inputs:
    """Read the files, hold rows out, and encode all with what the training rows alone show."""
    reading = options.reading_options(args)
    expected = [args.label, *(name for text in args.group for name in options.split(text))]
    table = reader.read(Path(args.name), expected=expected, **reading)
    header, target = list(table.cells), table.find(args.label)
    lists = args.group, args.drop, args.categorical, args.numeric
    by, dropped, categorical, numeric = (options.columns(table, texts) for texts in lists)
    if not by or target in by:
        raise ValueError(f"--group needs a column other than the label, {target!r}")
    table = _targets.complete(table, [target, *by], args.skip_missing)
    label = _targets.label(table, target, args.positive or [])
    positive = label.of(table)
    codes, groups = _targets.groups(table, by, {})
    facts = {"data": f"{table.source} ({table.kind}), {len(table)} rows, {len(header)} columns"}

    unused = [target, *([] if args.group_as_input else by)]
    if repeats := [copy for name in unused for copy in _targets.copies(table, name)]:
        table.notes.append(f"left out {listed(repeats)}: the same as the label or the group")
    if dropped:
        table.notes.append(f"left out {listed(dropped, 20)}: --drop")
    names = [name for name in header if name not in {*unused, *repeats, *dropped}]
    share = 0 if args.test else HOLDOUT if args.holdout is None else args.holdout
    held = _targets.hold_out(positive, codes, share, args.seed)
    training = table.take(np.flatnonzero(~held))
    columns = encoding.learn(training, names, [*categorical, *by], numeric)
    X = encoding.encode(table, columns, table.notes)
    rows = {"training": Rows(X[~held], positive[~held], codes[~held])}
    notes = [f"{table.source}: {note}" if args.test else note for note in table.notes]

    origin = "none, so every figure is a training figure"
    if args.test:
        reading["sheet"] = args.test_sheet
        test = reader.read(args.test, expected=header, layouts=[header], **reading)
        test = _targets.complete(test, [target, *by], args.skip_missing)
        test_codes, groups = _targets.groups(test, by, groups)
        X = encoding.encode(test, columns, test.notes)
        rows["held-out"] = Rows(X, label.of(test), test_codes)
        notes += [f"{test.source}: {note}" for note in test.notes]
        origin = f"{len(test)} rows of {test.source} ({test.kind})"
    elif held.any():
        rows["held-out"] = Rows(X[held], positive[held], codes[held])
        origin = f"{held.sum()} rows, {share:.0%} of each class in each group"

    scaled = [c.name for c in columns if isinstance(c, encoding.Numeric)]
    one_hot = [c.name for c in columns if isinstance(c, encoding.OneHot)]
    role = "also an input" if args.group_as_input else "not an input"
    facts |= {
        "held out": origin,
        "label": f"{target}: {label.classes[1]!r} is positive ({positive.mean():.1%} of rows), "
        f"{label.classes[0]!r} negative",
        "groups": f"{len(groups)}, by {' × '.join(by)}, which is {role}",
        "scaled": listed(scaled, 20) or "none",
        "one-hot": listed(one_hot, 20) or "none",
        "inputs": f"{X.shape[1]}, encoded as fitted on the {len(training)} training rows",
    }
    return Inputs(rows, header, label, by, list(groups.values()), columns, facts, notes)

"""From the options of ``smgjax fair FILE`` to encoded training and held-out rows."""

import argparse
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from smgjax._cli import options
from smgjax._tables import encoding, reader
from smgjax._tables.cells import listed
from smgjax._tables.columns import Declared
from smgjax._tables.encoding import Numeric, OneHot
from smgjax._tables.table import Dialect, Table
from smgjax.fair import _grouping, _targets
from smgjax.fair._rows import Examples, check_weights

HOLDOUT = 0.2
LEAF = 20  # the fewest rows in a leaf of scikit-learn's boosted trees


class Inputs(NamedTuple):
    """The rows, under "training" and, if there are any, "held-out", and how they were made."""

    rows: dict[str, Examples]
    header: list[str]
    dialect: Dialect
    declared: dict[str, Declared]
    label: _targets.Label
    group_columns: list[str]
    groups: list[str]
    columns: list[encoding.Column]
    facts: dict[str, str]
    notes: list[str]
    has_test_file: bool


class Roles(NamedTuple):
    """The columns that are not inputs: the label, those of the groups, and any weight."""

    label: str
    groups: list[str]
    weight: _targets.Numbers | None

    def names(self) -> list[str]:
        return [self.label, *self.groups, *([self.weight.name] if self.weight else [])]


def _roles(table: Table, args: argparse.Namespace) -> Roles:
    label, groups = table.find(args.label), options.columns(table, args.group)
    if not groups or label in groups:
        raise ValueError(f"--group needs a column other than the label, {label!r}")
    if args.weight is None:
        return Roles(label, groups, None)
    if (weight := table.find(args.weight)) in (label, *groups):
        raise ValueError(f"--weight needs a column other than the label and the group: {weight!r}")
    return Roles(label, groups, _targets.Numbers.learn(table, weight, "--weight"))


def _edges(table: Table, groups: list[str], args: argparse.Namespace) -> dict[str, list[float]]:
    """The edges that --bands gives, by group column."""
    edges = {}
    for name, own in args.bands or []:
        if not name and len(groups) > 1:
            raise ValueError(f"with several group columns, give --bands COLUMN={own[0]:g},...")
        if (column := table.find(name or groups[0])) not in groups:
            raise ValueError(f"--bands cuts a --group column, and {column!r} is not one")
        edges[column] = own
    return edges


def _input_columns(table: Table, roles: Roles, args: argparse.Namespace) -> list[str]:
    unused = [name for name in roles.names() if not (args.group_as_input and name in roles.groups)]
    wanted = options.columns(table, args.columns)
    if taken := [name for name in wanted if name in unused]:
        raise ValueError(
            f"--columns names {listed(taken)}, but the label and the weight are never inputs, and "
            "a group is one only with --group-as-input"
        )
    if repeats := [copy for name in unused for copy in _targets.copies(table, name)]:
        table.note(f"left out {listed(repeats)}: the same as the label or the group")
    if dropped := options.columns(table, args.drop):
        table.note(f"left out {listed(dropped, 20)}: --drop")
    offered = {*wanted, *roles.groups} if args.columns else set(table.names)
    offered -= {*unused, *repeats, *dropped}
    return [name for name in table.names if name in offered]


def _unused(args: argparse.Namespace) -> float:
    """The most columns that the options leave out of the inputs."""
    if args.columns:
        return math.inf
    named = [name for text in [*args.group, *(args.drop or [])] for name in options.split(text)]
    return len(named) + len(list(filter(None, [args.label, args.weight])))


def _for_trees(table: Table, column: encoding.Column) -> encoding.Column:
    """Trees learn what a missing number means. Fewer known ones than fill a leaf can teach them
    nothing, and scikit-learn fails on a fold that has none, so such a column is still filled."""
    if isinstance(column, Numeric) and np.isfinite(table.readings(column.name).point).sum() >= LEAF:
        return column._replace(fill=np.nan)
    return column


def _judged(
    table: Table, weights: np.ndarray, label: _targets.Label, grouping: _grouping.Grouping
) -> tuple[Table, Examples, list[str]]:
    """The rows that are not omitted, as a table and as `Examples` with no inputs; the groups."""
    codes, groups = grouping.of(table)
    kept = codes != _grouping.OMITTED
    if not kept.any():
        raise ValueError(f"{table.source}: --omit-below leaves out every row")
    table = table.take(kept)
    return table, Examples(None, label.of(table), codes[kept], weights[kept]), groups


def _usable(table: Table, roles: Roles, args: argparse.Namespace) -> tuple[Table, np.ndarray]:
    return _targets.weighted(
        _targets.complete(table, roles.names(), args.skip_missing), roles.weight
    )


def prepare(args: argparse.Namespace) -> Inputs:
    """Read the files, hold rows out, and encode all with what the training rows alone show."""
    reading = options.reading_options(args)
    expected = [args.label, *(name for text in args.group for name in options.split(text))]
    table = reader.read(Path(args.name), expected=expected, unused=_unused(args), **reading)
    header, roles = table.names, _roles(table, args)
    edges = _edges(table, roles.groups, args)
    table, weights = _usable(table, roles, args)
    label = _targets.label(table, roles.label, args.positive or [])
    grouping = _grouping.learn(table, roles.groups, edges, args.merge_below, args.omit_below)
    table, every, groups = _judged(table, weights, label, grouping)

    share = 0 if args.test else HOLDOUT if args.holdout is None else args.holdout
    held = _targets.hold_out(every.positive, every.codes, share, args.seed)
    categorical = options.columns(table, args.categorical)
    categorical += [name for name in roles.groups if name not in edges]
    names, numeric = _input_columns(table, roles, args), options.columns(table, args.numeric)
    training = table.take(~held)
    columns = encoding.learn(training, names, categorical, numeric)
    if args.model == "boosting":
        columns = [_for_trees(training, column) for column in columns]
    declared = table.declarations(column.name for column in columns)
    every = every._replace(X=encoding.encode(table, columns, table.notes))
    rows = {"training": every.take(~held)}
    notes = [f"{table.source}: {note}" if args.test else note for note in table.notes]

    origin = "none, so every figure is a training figure"
    if args.test:
        reading["sheet"] = args.test_sheet
        reading["declared"] = declared | table.declarations(roles.names())
        test = reader.read(args.test, expected=header, layouts=[header], **reading)
        test, judged, groups = _judged(*_usable(test, roles, args), label, grouping)
        rows["held-out"] = judged._replace(X=encoding.encode(test, columns, test.notes))
        notes += [f"{test.source}: {note}" for note in test.notes]
        origin = f"{len(test)} rows of {test.source} ({test.kind})"
    elif held.any():
        rows["held-out"] = every.take(held)
        origin = f"{held.sum()} rows, {share:.0%} of each class in each group"

    role = "also an input" if args.group_as_input else "not an input"
    if args.model == "boosting" and not (args.group_as_input or args.no_group_estimate):
        role = "not an input itself, but is estimated from the other columns"
    positive = np.average(every.positive, weights=every.weights)
    facts = {
        "data": f"{table.source} ({table.kind}), {len(table)} rows, {len(header)} columns",
        "held out": origin,
        "label": f"{label.name}: {label.classes[1]!r} is positive ({positive:.1%} of rows), "
        f"{label.classes[0]!r} negative",
        "groups": f"{len(groups)}, by {' × '.join(roles.groups)}, which is {role}",
        **({"weight": f"{roles.weight.name}, in every loss and rate"} if roles.weight else {}),
        "scaled": listed([c.name for c in columns if isinstance(c, Numeric)], 20) or "none",
        "one-hot": listed([c.name for c in columns if isinstance(c, OneHot)], 20) or "none",
        "inputs": f"{every.X.shape[1]}, encoded as fitted on the {np.sum(~held)} training rows",
    }
    rows = {
        part: own._replace(weights=check_weights(own.weights, len(own.weights)))
        for part, own in rows.items()
    }
    return Inputs(
        rows,
        header,
        table.dialect,
        declared,
        label,
        roles.groups,
        groups,
        columns,
        facts,
        notes,
        bool(args.test),
    )

"""The label and the groups of a table's rows, and which rows are held out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from smgjax._tables.cells import fold, is_number, key, listed
from smgjax._tables.reader import Table
from smgjax.fair._estimator import MAX_GROUPS

Groups = dict[tuple[str, ...], str]  # from the keys of a group's values to its name


class Label(NamedTuple):
    """The label's column, the keys of its values, and the negative and positive class's names."""

    name: str
    known: list[str]
    positive: list[str]
    classes: list[str]

    def of(self, table: Table) -> np.ndarray:
        """Which rows are positive."""
        keys, texts = pd.Series(table.keys(self.name)), table.texts(self.name)
        unknown = ~keys.isin(self.known).to_numpy()
        if unknown.any():
            found = (
                f"{self.name!r} is {listed(pd.unique(texts[unknown]))}, first on line "
                f"{table.cells.index[unknown][0]}, which the training file never is"
            )
            if len(self.known) == 2 or unknown.all():
                raise ValueError(f"{table.source}: {found}; its classes are {listed(self.classes)}")
            table.notes.append(f"{found}: counted as negative")
        if stopped := sorted({text for text in set(texts) if text.endswith(".")}):
            table.notes.append(f"labels match with or without a final full stop: {listed(stopped)}")
        return keys.isin(self.positive).to_numpy()


def complete(table: Table, names: Sequence[str], skip: bool) -> Table:
    """The rows that have a value in these columns. Any other is an error, unless `skip`."""
    for name in names:
        missing = table.keys(name) == ""
        if not missing.any():
            continue
        found = (
            f"{name!r} is missing in {missing.sum()} row(s), first on line "
            f"{table.cells.index[missing][0]} ({table.texts(name)[missing][0]!r})"
        )
        if missing.all():
            raise ValueError(f"{table.source}: {name!r} is missing in every row")
        if not skip:
            raise ValueError(
                f"{table.source}: {found}; fill them in, or leave them out with --skip-missing"
            )
        table.notes.append(f"{found}: left them out")
        table = table.take(np.flatnonzero(~missing))
    return table


def _order(text: str) -> tuple[float, str]:
    try:
        return float(text) if is_number(text) else np.inf, text
    except ValueError:
        return np.inf, text


def _spellings(table: Table, name: str) -> dict[str, str]:
    """Each value's key and its most frequent spelling, numbers first and in order."""
    counts = pd.Series(table.texts(name)).value_counts()
    best = {key(text): text for text in counts.index[::-1]}
    return {value: best[value] for value in sorted(best, key=_order)}


def label(table: Table, name: str, positive: Sequence[str]) -> Label:
    """The two classes of a column. By default the later of two values is the positive one."""
    values = _spellings(table, name)
    shown = listed(values.values(), 10)
    if len(values) == 1:
        raise ValueError(f"the label {name!r} has one class only, {shown}: a classifier needs two")
    if not positive and len(values) > 2:
        raise ValueError(
            f"the label {name!r} has {len(values)} classes, {shown}: "
            "name the positive one with --positive, and the rest count as negative"
        )
    for text in positive:
        if key(text) not in values:
            raise ValueError(f"--positive {text!r} is not a value of {name!r}, which has {shown}")
    chosen = list(dict.fromkeys(map(key, positive))) or list(values)[-1:]
    others = [text for value, text in values.items() if value not in chosen]
    if not others:
        raise ValueError(f"--positive names every value of {name!r}, which leaves one class only")
    good = " or ".join(values[value] for value in chosen)
    if not positive:
        table.notes.append(f"took {good!r} as the positive class; --positive chooses another")
    negative = others[0] if len(others) == 1 else f"not {good}"
    return Label(name, list(values), chosen, [negative, good])


def groups(table: Table, names: Sequence[str], known: Groups) -> tuple[np.ndarray, Groups]:
    """Each row's group, with the columns crossed, and the groups: those `known`, then new ones."""
    rows = list(zip(*(table.keys(name) for name in names), strict=True))
    new = set(rows) - set(known)
    title = " × ".join(map(repr, names))
    if len(new) + len(known) > MAX_GROUPS:
        raise ValueError(
            f"{table.source}: {title} makes {len(new) + len(known)} groups; the limit is "
            f"{MAX_GROUPS}. Merge small groups, or cut a numeric column into bands"
        )
    spellings = [_spellings(table, name) for name in names]
    found = dict(known)
    for group in sorted(new, key=lambda group: [_order(value) for value in group]):
        parts = zip(names, spellings, group, strict=True)
        found[group] = ", ".join(f"{name} = {spelled[value]}" for name, spelled, value in parts)
    if len(found) == 1:
        raise ValueError(
            f"there is one group only, {listed(found.values())}: a trade-off needs two"
        )
    if known and new:
        table.notes.append(f"groups not met in training: {listed([*found.values()][len(known) :])}")
    codes = {group: code for code, group in enumerate(found)}
    return np.array([codes[row] for row in rows]), found


def copies(table: Table, name: str) -> list[str]:
    """The other columns that repeat this one under a like name, as joined exports do."""
    stem = fold(name).rpartition(" (")[0]
    alike = [n for n in table.cells if n != name and stem and fold(n).startswith(f"{stem} (")]
    return [other for other in alike if (table.keys(other) == table.keys(name)).all()]


def hold_out(positive: np.ndarray, codes: np.ndarray, share: float, seed: int) -> np.ndarray:
    """A mask of this share, at most half, of each class in each group. A lone row is never held."""
    strata = pd.Series(2 * codes + positive)
    held = strata.groupby(strata).sample(frac=share, random_state=seed)
    return strata.index.isin(held.index)

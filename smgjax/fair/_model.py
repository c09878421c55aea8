"""Every classifier of a front with its preprocessing, as stored. docs/formats.md describes it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import expit

from smgjax._host import storage
from smgjax._tables import encoding, reader
from smgjax._tables.cells import key
from smgjax._tables.columns import UNDECLARED, Declared
from smgjax._tables.encoding import Column, Numeric, OneHot
from smgjax._tables.table import Dialect, Table
from smgjax.fair._trees import Boosting, Trees

FILE = "model.npz"
_FORMAT, _VERSION = "smgjax model", 4


class Model(NamedTuple):
    """Linear classifiers `w` (points, inputs) and `b` (points,) of the encoded `columns`, or of
    the scores that `boosting` gives them.

    `header` lists every column of the training file, and `classes` ends with the positive one.
    `dialect` is that file's `Table.dialect`, and `unmet` any limit that `selected` fails.
    `declared` is what it declared of its columns.
    """

    header: list[str]
    label: str
    groups: list[str]
    classes: list[str]
    criterion: str
    columns: list[Column]
    w: np.ndarray
    b: np.ndarray
    selected: int
    dialect: Dialect = Dialect()
    unmet: str = ""
    declared: Mapping[str, Declared] = {}
    boosting: Boosting | None = None

    def layouts(self) -> list[list[str]]:
        """What the columns of a file with no header may be, the likeliest first."""
        inputs = [column.name for column in self.columns]
        unneeded = [[], [self.label], [self.label, *set(self.groups) - set(inputs)]]
        return [[name for name in self.header if name not in out] for out in unneeded] + [inputs]

    def read(self, path: Path, **options: Any) -> Table:
        """A file of new rows, read with all that training showed. `options` are the user's."""
        one_hot = (column for column in self.columns if isinstance(column, OneHot))
        return reader.read(
            path,
            expected=self.header,
            layouts=self.layouts(),
            categories={key(value) for column in one_hot for value in column.categories},
            dialect=self.dialect,
            declared={c.name: self.declared.get(c.name, UNDECLARED) for c in self.columns},
            **options,
        )

    def predict(self, table: Table, point: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each row's class and its probability of being positive, by default at `selected`."""
        point = self.selected if point is None else point
        if not 0 <= point < len(self.b):
            raise ValueError(f"there is no point {point}: choose from 0 to {len(self.b) - 1}")
        inputs = encoding.encode(table, self.columns, table.notes, whole=False)
        if self.boosting is not None:
            inputs = self.boosting.inputs(inputs)
        scores = inputs @ self.w[point] + self.b[point]
        return np.array(self.classes, object)[(scores > 0).astype(int)], expit(scores)

    def save(self, path: Path) -> None:
        """Write the file, atomically."""
        columns = [column._asdict() for column in self.columns]
        declared = {
            name: {"values": list(own.values), "unit": own.unit}
            | ({} if own.codes is None else {"codes": list(own.codes)})
            for name, own in self.declared.items()
            if own.values or own.unit or own.codes is not None
        }
        plain = {"columns": columns, "dialect": self.dialect._asdict(), "declared": declared}
        if self.boosting is not None:
            label, groups, with_columns = self.boosting
            trees = [own._asdict() for own in (label, *groups)]
            plain["boosting"] = {"trees": trees, "with_columns": with_columns}
        storage.save(path, _FORMAT, _VERSION, self._asdict() | plain)


def load(path: Path) -> Model:
    """Read a model file, or the one in a folder."""
    file = path / FILE if path.is_dir() else path
    if not file.is_file():
        raise ValueError(
            f"there is no {file}: give the --out folder of 'smgjax fair FILE --label ...'"
        )
    tree = storage.load(file, _FORMAT, _VERSION)
    fields = {
        "columns": [_column(stored) for stored in tree["columns"]],
        "w": np.asarray(tree["w"], float),
        "b": np.asarray(tree["b"], float),
        "selected": int(tree["selected"]),
        "dialect": Dialect(**tree.get("dialect", {})),
        "declared": {name: _declared(own) for name, own in tree.get("declared", {}).items()},
    }
    if stored := tree.get("boosting"):
        label, *groups = (Trees(**jax.tree.map(np.asarray, own)) for own in stored["trees"])
        fields["boosting"] = Boosting(label, groups, bool(stored["with_columns"]))
    return Model(**tree | fields)


def _declared(stored: dict[str, Any]) -> Declared:
    codes = tuple(stored["codes"]) if "codes" in stored else None
    return Declared(tuple(stored["values"]), stored["unit"], codes=codes)


def _column(stored: dict[str, Any]) -> Column:
    if "categories" in stored:
        return OneHot(**stored)
    fill, mean, scale = (float(stored[name]) for name in ("fill", "mean", "scale"))
    return Numeric(stored["name"], fill, mean, scale, stored.get("decimal"), stored.get("sign"))

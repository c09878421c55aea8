"""Every classifier of a front with its preprocessing, as stored. docs/formats.md describes it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from smgjax._host import storage
from smgjax._tables import encoding
from smgjax._tables.encoding import Column, Numeric, OneHot
from smgjax._tables.reader import Table

FILE = "model.npz"
_FORMAT, _VERSION = "smgjax model", 1


class Model(NamedTuple):
    """Linear classifiers `w` (points, inputs) and `b` (points,) of the encoded `columns`.

    `header` lists every column of the training file, and `classes` ends with the positive one.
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

    def layouts(self) -> list[list[str]]:
        """What the columns of a file with no header may be, the likeliest first."""
        inputs = [column.name for column in self.columns]
        unneeded = [[], [self.label], [self.label, *set(self.groups) - set(inputs)]]
        return [[name for name in self.header if name not in out] for out in unneeded] + [inputs]

    def predict(self, table: Table, point: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each row's class and its probability of being positive, by default at `selected`."""
        point = self.selected if point is None else point
        if not 0 <= point < len(self.b):
            raise ValueError(f"there is no point {point}: choose from 0 to {len(self.b) - 1}")
        scores = encoding.encode(table, self.columns, table.notes) @ self.w[point] + self.b[point]
        return np.array(self.classes, object)[(scores > 0).astype(int)], expit(scores)

    def save(self, path: Path) -> None:
        """Write the file, atomically."""
        columns = [column._asdict() for column in self.columns]
        storage.save(path, _FORMAT, _VERSION, self._asdict() | {"columns": columns})


def load(path: Path) -> Model:
    """Read a model file, or the one in a folder."""
    file = path / FILE if path.is_dir() else path
    if not file.is_file():
        raise ValueError(
            f"there is no {file}: give the --out folder of 'smgjax fair FILE --label ...'"
        )
    tree = storage.load(file, _FORMAT, _VERSION)
    columns = [
        OneHot(**c)
        if "categories" in c
        else Numeric(c["name"], float(c["fill"]), float(c["mean"]), float(c["scale"]))
        for c in tree["columns"]
    ]
    arrays = {name: np.asarray(tree[name], float) for name in "wb"}
    return Model(**tree | arrays | {"columns": columns, "selected": int(tree["selected"])})

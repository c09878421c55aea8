"""A study's rows so far, and the file that keeps them. docs/formats.md describes it."""

import sys
import warnings
from collections.abc import Callable
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smgjax._host import backend, claims, pace, storage
from smgjax._maths.status import Status
from smgjax._run import identity
from smgjax._run.checkpoint import RELEASE
from smgjax._run.loop import next_save

FORMAT = "smgjax study", 1
PROBES = "value of the objectives"  # the one entry of a study's identity that may round otherwise


def _joined(parts: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def _agree(name: str, stored: Any, given: Any) -> bool:
    if name != PROBES:
        return identity.same_option(stored, given)
    scale = np.nan_to_num(np.asarray(stored), posinf=0, neginf=0)
    return identity.same_values(stored, given, scale)


class Ledger:
    """Rows have the number of their `run`, and a `status` as an integer. A run has ended once it
    has a row that is not `RUNNING`."""

    def __init__(self, path: Any, identify: Callable[[], tuple[Any, str]], writes: bool) -> None:
        self.path, self.writes, self.save_at = None if path is None else Path(path), writes, 0.0
        self.table, self.new = pd.DataFrame({"run": [], "status": []}), list[dict[str, Any]]()
        self.paused: dict[tuple[int, ...], Any] = {}  # the chunks under way, by their runs
        self.ended_before: set[int] = set()  # the runs that had ended when the file was written
        if self.path is None:
            return
        self.study, self.code = identify()
        # An accelerator or another Python runs other code for a study, as another release does.
        self.release = f"{RELEASE} and Python {sys.version_info.major}.{sys.version_info.minor}"
        self.release += " on an accelerator" * backend.is_accelerator()
        if self.path.exists():
            self._open(storage.load(self.path, *FORMAT))

    def _open(self, stored: Any) -> None:
        if not isinstance(stored, dict) or {"release", "study", "code", "rows", "paused"} - {
            *stored
        }:
            raise ValueError(f"{self.path} lacks part of a study: restore it, or name a new file.")
        then, is_same_release = stored["study"], stored["release"] == self.release
        change = next((k for k in then if not _agree(k, then[k], self.study.get(k))), None)
        if change is None and is_same_release and stored["code"] != self.code:
            change = "objective, option or measure"
        if change is not None:
            raise ValueError(
                f"The checkpoint {self.path} is from a study with another {change}. Repeat "
                "that study's call to resume it, or name a new file."
            )
        self.table = pd.DataFrame({name: np.asarray(a) for name, a in stored["rows"].items()})
        self.ended_before = {*self.table["run"][self.table["status"] != Status.RUNNING]}
        if is_same_release:
            self.paused = {tuple(chunk["runs"].tolist()): chunk for chunk in stored["paused"]}
        else:
            warnings.warn(
                f"The checkpoint {self.path} was written by {stored['release']}. Its finished runs "
                "are kept, though their options and measures cannot be compared. The others begin "
                "again.",
                RuntimeWarning,
                stacklevel=4,
            )

    @property
    def rows(self) -> pd.DataFrame:
        if self.new:
            parts = [self.table, *(_joined([*alike]) for _, alike in groupby(self.new, tuple))]
            self.table, self.new = pd.concat(filter(len, parts), ignore_index=True), []
        return self.table

    def add(self, rows: dict[str, Any], runs: np.ndarray, step: int, progress: Any) -> None:
        """A chunk's rows at a step, and its arrays there unless all its runs have ended."""
        self.new.append(rows)
        self.paused.pop(name := tuple(runs.tolist()), None)
        if progress is not None:
            self.paused[name] = {"runs": runs, "step": step, "progress": progress}

    def resume(self, runs: np.ndarray) -> dict[str, Any] | None:
        """Where this very chunk was paused. If it was not, its unfinished runs begin again."""
        if (name := tuple(runs.tolist())) in self.paused:
            return self.paused[name]
        again = set(name) - self.ended_before
        self.table = self.table[~self.table["run"].isin(again)]
        self.paused = {
            other: chunk for other, chunk in self.paused.items() if again.isdisjoint(other)
        }
        return None

    def is_due(self) -> bool:
        return self.path is not None and pace.now() >= self.save_at

    def save(self) -> None:
        if self.path is None or not self.writes:
            return
        started, rows = pace.now(), {k: v.to_numpy() for k, v in self.rows.items()}
        tree = {"release": self.release, "study": self.study, "code": self.code, "rows": rows}
        claims.save(self.path, *FORMAT, tree | {"paused": list(self.paused.values())})
        self.save_at = next_save(started)

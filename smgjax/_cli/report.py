"""The report: one page that holds its data, its style and its script."""

import json
import os
import shlex
from importlib import resources
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from smgjax._cli import fair_result
from smgjax._cli.fair_result import Result
from smgjax._cli.fair_rows import Inputs
from smgjax.fair import _intervals
from smgjax.fair._rates import RATES, TITLES

FILE = "report.html"
_WEIGHTS_SHOWN = 10


def title(data: Inputs) -> str:
    return f"Predicting {data.label.name}, by {' × '.join(data.group_columns)}"


def command(folder: Path) -> str:
    """The shell command that predicts with the model in this folder."""
    name = f"./{folder}" if str(folder).startswith("-") else str(folder)
    quoted = f'"{name}"' if os.name == "nt" else shlex.quote(name)
    return f"smgjax predict {quoted} new-rows.csv"


def _listed(values: ArrayLike) -> list:
    """Nested lists for JSON, which has no NaN. An `Interval` gives value, low and high."""
    array = np.asarray(values, float)
    return np.where(np.isnan(array), np.array(None), array.round(6)).tolist()


def _part(result: Result, name: str) -> dict:
    tally, (accuracy, gap) = result.tallies[name], result.scores(name)
    figures = slice(None if name == "held-out" else 1)  # intervals hold for held-out rows alone
    rates = {rate: _listed(_intervals.rate(tally, rate)[figures]) for rate in RATES}
    return {
        "name": name,
        "rows": tally.counts.sum(axis=1).tolist(),
        "base": _listed(tally.base_rates()),
        "accuracy": _listed(accuracy[figures]),
        "gap": _listed(gap[figures]),
        "loss": _listed(tally.rates().loss),
        "rates": rates,
    }


def render(result: Result, facts: dict, warnings: list[str], w: np.ndarray, folder: Path) -> str:
    """The page. The user's text enters it only as JSON, which the script shows as text."""
    data, largest = result.data, np.argsort(-np.abs(w), axis=1, kind="stable")[:, :_WEIGHTS_SHOWN]
    content = {
        "title": title(data),
        "verdict": list(fair_result.verdict(result)),
        "warnings": warnings,
        "facts": list(facts.items()),
        "notes": data.notes,
        "groups": data.groups,
        "positive": data.label.classes[1],
        "titles": {rate: TITLES[rate] for rate in RATES},
        "gap": f"gap in {TITLES[result.gap]}",
        "parts": [_part(result, name) for name in result.tallies],
        "selected": result.point,
        "plain": result.plain,
        "plainName": result.plain_name,
        "isBoosting": result.trees is not None,
        "always": result.always,
        "undominated": result.undominated().tolist(),
        "inputs": result.inputs,
        "largest": largest.tolist(),
        "weights": _listed(np.take_along_axis(w, largest, axis=1)),
        "command": command(folder),
    }
    text = json.dumps(content, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    template = resources.files("smgjax._cli").joinpath("report.html").read_text("utf-8")
    return template.replace("{{data}}", text)

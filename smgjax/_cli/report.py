"""The report: one page that holds its data, its style and its script."""

import json
import os
import shlex
from importlib import resources
from pathlib import Path

import numpy as np

from smgjax._cli.fair_rows import Inputs
from smgjax.fair._rates import Rates

FILE = "report.html"
TITLES = {
    "loss": "loss",
    "accuracy": "accuracy",
    "true_positive_rate": "true-positive rate",
    "false_positive_rate": "false-positive rate",
    "selection_rate": "selection rate",
}


def command(folder: Path) -> str:
    """The shell command that predicts with the model in this folder."""
    name = f"./{folder}" if str(folder).startswith("-") else str(folder)
    quoted = f'"{name}"' if os.name == "nt" else shlex.quote(name)
    return f"smgjax predict {quoted} new-rows.csv"


def _plain(values: np.ndarray) -> list:
    return np.where(np.isnan(values), np.array(None), values.round(6)).tolist()


def render(
    data: Inputs, facts: dict, rates: dict[str, Rates], rate: str, selected: int, folder: Path
) -> str:
    """The page. The user's text enters it only as JSON, which the script shows as text."""
    parts = [
        {
            "name": part,
            "rows": r.rows.tolist(),
            "accuracy": _plain(r.overall("accuracy")),
            "gap": _plain(r.gap(rate)),
            "rates": [_plain(getattr(r, name)) for name in TITLES],
        }
        for part, r in rates.items()
    ]
    content = {
        "title": f"Predicting {data.label.name}, by {' × '.join(data.group_columns)}",
        "facts": list(facts.items()),
        "notes": data.notes,
        "groups": data.groups,
        "titles": list(TITLES.values()),
        "gap": f"gap in {TITLES[rate]}",
        "parts": parts,
        "selected": selected,
        "command": command(folder),
    }
    text = json.dumps(content, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    template = resources.files("smgjax._cli").joinpath("report.html").read_text("utf-8")
    return template.replace("{{data}}", text)

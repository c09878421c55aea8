"""Reading: the time and peak memory of the table reader beside those of `pandas.read_csv`, on
files of a million rows. Each figure comes from a process of its own. Memory needs Linux."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments import common

ROWS, QUICK_ROWS = 1_000_000, 20_000
REPEATS = 3  # the least of them counts

# "ready" has each column's numbers or categories, and "encoded" the matrix of inputs as well.
MEASURE = """
import json, re, sys, time
from pathlib import Path
import pandas as pd
from smgjax._tables import encoding, reader

def megabytes(field):
    return int(re.search(field + r":\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) / 1000

stage, path, options = sys.argv[1], Path(sys.argv[2]), json.loads(sys.argv[3])
before, started = megabytes("VmRSS"), time.perf_counter()
if stage == "pandas":
    table = pd.read_csv(path, **options)
else:
    table = reader.read(path)
if stage == "ready":
    for name in table.names:
        (table.readings if encoding.holds_numbers(table, name) else table.categories)(name)
if stage == "encoded":
    encoding.encode(table, encoding.learn(table, table.names), table.notes)
print(json.dumps([time.perf_counter() - started, megabytes("VmHWM") - before, len(table)]))
"""


def mixed(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """Floats, integers and text, with missing values and cells that need quotes."""
    jobs = ["clerk", "Sales, retail", "nurse", 'driver "B"', "teacher", None]
    return pd.DataFrame(
        {
            "id": np.arange(rows),
            "age": rng.integers(17, 90, rows),
            "income": rng.lognormal(10, 1, rows).round(2),
            "score": rng.normal(size=rows),
            "ratio": np.where(rng.random(rows) < 0.05, np.nan, rng.random(rows).round(6)),
            "balance": rng.integers(-5000, 500_000, rows),
            "job": rng.choice(np.array(jobs), rows),
            "town": rng.choice([f"Town {i}" for i in range(150)], rows),
            "sex": rng.choice(["female", "male"], rows),
            "label": rng.choice(["<=50K", ">50K"], rows),
        }
    )


def files(rng: np.random.Generator, rows: int) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Each case's name, its text, and the options with which pandas reads it rightly."""
    table, missing = mixed(rng, rows), {"na_values": "?"}
    text = table.to_csv(index=False, na_rep="?")
    yield "mixed", text, missing
    european = {"sep": ";", "decimal": ","}
    yield "decimal commas", table.to_csv(index=False, na_rep="?", **european), european | missing
    lines = text.split("\n")
    lines[rows // 2] = lines[rows // 2].replace(",", ",about ", 1)
    lines[rows // 3] += "\r\n"
    untidy = "\r\n".join(["Survey of 2024", *lines])
    yield "title, CRLF, blank line, odd cell", untidy, {"skiprows": 1, "na_values": "?"}
    named = table.assign(id=[f"C-{i:07}" for i in rng.permutation(rows)])
    yield "text identifiers", named.to_csv(index=False, na_rep="?"), missing
    floats = pd.DataFrame(rng.normal(size=(rows, 10))).add_prefix("x")
    yield "floats, 6 decimals", floats.round(6).to_csv(index=False), {}
    yield "floats, 17 digits", floats.to_csv(index=False), {}


def measure(stage: str, path: Path, options: dict[str, Any]) -> list[float]:
    """Seconds, the megabytes by which the process grew at its peak, and the rows that it read."""
    command = [sys.executable, "-W", "ignore", "-c", MEASURE, stage, path, json.dumps(options)]
    return json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[2]))


def compare(path: Path, options: dict[str, Any], repeats: int) -> dict[str, Any]:
    stages = "pandas", "ready", "encoded"
    runs = np.array([[measure(stage, path, options) for stage in stages] for _ in range(repeats)])
    seconds, megabytes, rows = runs.min(axis=0).T
    assert len(set(rows)) == 1, "the readers found different numbers of rows"
    result = {"MB": path.stat().st_size / 1e6, "pandas s": seconds[0], "pandas MB": megabytes[0]}
    for i, stage in enumerate(stages[1:], 1):
        result[f"{stage} time"] = seconds[i] / seconds[0]
        result[f"{stage} memory"] = megabytes[i] / megabytes[0]
    return result


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    rows, repeats = (QUICK_ROWS, 1) if args.quick else (ROWS, REPEATS)
    results = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.csv"
        for name, text, options in files(np.random.default_rng(args.seed), rows):
            path.write_bytes(text.encode())
            results.append({"file": name, **compare(path, options, repeats)})
            if args.quick:
                break
    common.table(args, "reading", results)


if __name__ == "__main__":
    main()

"""What every experiment shares: its options, its clock and its output files."""

import argparse
import importlib.metadata
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.experimental
import numpy as np
import pandas as pd

import smgjax

enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64  # moved in 0.8
DATA_SETS = ("heart", "australian", "svmguide3", "german.numer")
_RECORDED = ("jax", "optax", "numpy", "scikit-learn", "pygmo", "pymoo", "torchjd", "fairlearn")

ROOT = Path(__file__).parents[1]


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="a small run, to check the script")
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--out", type=Path, default=Path("results") / Path(sys.argv[0]).stem)
    return options


def start(options: argparse.ArgumentParser, argv: list[str] | None = None) -> argparse.Namespace:
    """Parse the options, and record them with the versions and the device."""
    args = options.parse_args(argv)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # leave GPU memory for children
    os.environ.setdefault("SMGJAX_CACHE", "0")  # so that a first call means the same in every run
    args.out.mkdir(parents=True, exist_ok=True)
    installed = {d.name.lower(): d.version for d in importlib.metadata.distributions()}
    record = {
        "options": {name: str(value) for name, value in vars(args).items()},
        "python": platform.python_version(),
        "smgjax": smgjax.__version__,
        "versions": {name: installed[name] for name in _RECORDED if name in installed},
        "devices": [device.device_kind for device in jax.devices()],
        "cores": os.cpu_count(),
    }
    (args.out / "environment.json").write_text(json.dumps(record, indent=2) + "\n")
    return args


def timed(call: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the median time in seconds until it is ready."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - started)
    return result, float(np.median(seconds))


def in_new_process(
    module: str,
    arguments: list[str],
    cache: str,
    checkout: Path = ROOT,
    **variables: str,
) -> dict[str, float]:
    """The figures that a module prints as JSON. JAX's own cache is off, smgjax's is `cache`, and
    `variables` join the environment."""
    path = os.pathsep.join(filter(None, [str(checkout.resolve()), os.environ.get("PYTHONPATH")]))
    settings = {"SMGJAX_CACHE": cache, "JAX_ENABLE_COMPILATION_CACHE": "0", "PYTHONPATH": path}
    environment = os.environ | settings | variables
    command = [sys.executable, "-m", module, *arguments]
    return json.loads(subprocess.check_output(command, cwd=checkout, env=environment))


def with_empty_and_filled_cache(
    module: str, arguments: list[str], checkout: Path = ROOT
) -> dict[str, float]:
    """The figures of one process, and the first call of the next. Objectives are never stored, so
    they are new to both."""
    with tempfile.TemporaryDirectory() as cache:
        empty, filled = (in_new_process(module, arguments, cache, checkout) for _ in range(2))
    return empty | {
        "cached s": filled["first s"],
        "cached / first": filled["first s"] / empty["first s"],
    }


def table(args: argparse.Namespace, name: str, rows: Any) -> pd.DataFrame:
    """Write the rows as CSV and print them."""
    frame = pd.DataFrame(rows)
    frame.to_csv(args.out / f"{name}.csv", index=False)
    print(f"\n{name}\n{frame.to_string(index=False, float_format='{:.4g}'.format)}", flush=True)
    return frame

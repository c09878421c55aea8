"""Run every benchmark, one after another, on the device that JAX finds."""

import subprocess
import sys
import time
from pathlib import Path

from experiments import common

NAMES = (
    "ablation",
    "accuracy",
    "bias",
    "choices",
    "constraints",
    "decisions",
    "digits",
    "endurance",
    "fairlearn",
    "front_rules",
    "growth",
    "headline",
    "large",
    "logistic",
    "many",
    "min_norm",
    "networks",
    "notebook",
    "one_pass",
    "pareto_set",
    "programmes",
    "published",
    "reading",
    "rounds",
    "rules",
    "sampling",
    "speed",
    "study",
    "suite",
    "transform",
    "waiting",
    "whole_fronts",
    "widths",
    "worst",
)


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--tables", "--adult", help="the folder of UCI tables, for fairlearn")
    parser.set_defaults(out=Path("results"))
    args, failed = parser.parse_args(argv), []  # this process leaves the device to its children
    for name in NAMES:
        options = ["--seed", str(args.seed), "--out", args.out / name, *["--quick"] * args.quick]
        if name == "fairlearn":
            if not args.tables:
                print("\nThe fairlearn benchmark is left out: it needs --tables FOLDER")
                continue
            options += ["--tables", args.tables]
        started = time.perf_counter()
        if subprocess.call([sys.executable, "-m", f"experiments.benchmarks.{name}", *options]):
            failed.append(name)
        print(f"\n{name} took {time.perf_counter() - started:.0f} s", flush=True)
    if failed:
        sys.exit(f"These failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()

"""Run every benchmark, one after another, on the device that JAX finds."""

import subprocess
import sys
from pathlib import Path

from experiments import common

NAMES = (
    "ablation",
    "accuracy",
    "bias",
    "constraints",
    "fairlearn",
    "growth",
    "large",
    "logistic",
    "many",
    "min_norm",
    "networks",
    "published",
    "sampling",
    "speed",
    "suite",
    "transform",
)


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--adult", help="the folder of adult.data and adult.test, for fairlearn")
    parser.set_defaults(out=Path("results"))
    args, failed = parser.parse_args(argv), []  # this process leaves the device to its children
    for name in NAMES:
        options = ["--seed", str(args.seed), "--out", args.out / name, *["--quick"] * args.quick]
        if name == "fairlearn":
            if not args.adult:
                print("\nThe fairlearn benchmark is left out: it needs --adult FOLDER")
                continue
            options += ["--adult", args.adult]
        if subprocess.call([sys.executable, "-m", f"experiments.benchmarks.{name}", *options]):
            failed.append(name)
    if failed:
        sys.exit(f"These failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()

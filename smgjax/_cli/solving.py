"""Running the solver that a command's options choose."""

from __future__ import annotations

import argparse
import time
from typing import TYPE_CHECKING, Any

from smgjax._cli import options, output

if TYPE_CHECKING:
    from smgjax import Front, Problem


def solve(problem: Problem, args: argparse.Namespace, step_size: float = 0.3) -> tuple[Front, dict]:
    """Run the chosen method. Return the trimmed front, and facts about the run to print.

    Only the published methods need a step size.
    """
    import jax

    import smgjax

    if args.out:
        output.check_folder(args.out)
    solver = getattr(smgjax, options.SOLVERS[args.method])
    steps = {} if args.method == "auto" else {"step_size": step_size}
    start = time.perf_counter()
    front = solver(problem, jax.random.key(args.seed), **options.solver_options(args), **steps)
    front = front.trim()
    seconds = time.perf_counter() - start
    if not len(front.f):
        raise ValueError(f"the front is empty: {front.message}")
    return front, run_facts(front, args, seconds)


def run_facts(front: Front, args: argparse.Namespace, seconds: float) -> dict[str, Any]:
    """What to print about the run that gave this trimmed front. `args` notes a Ctrl-C."""
    from smgjax import Status

    args.interrupted = int(front.status) == Status.INTERRUPTED
    return {
        "method": f"{args.method}, seed {args.seed}",
        "points": len(front.f),
        "iterations": int(front.iterations),
        "status": front.message,
        "time": f"{seconds:.1f} s, including compilation",
    }

"""Many constraints: the time beside sweeps by SLSQP and Ipopt, and the cost of inactive ones.

Ipopt takes part if `cyipopt` is installed.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

import smgjax
from experiments import common, programmes
from experiments.benchmarks import rivals, sweeps
from experiments.programmes import Linear

POINTS, SEEDS = 200, 5
FAR = 100  # the distance of planes that are never met


def _solver(case: Linear) -> Any:
    return partial(smgjax.pareto_front, case.problem(), capacity=POINTS)


def _warm(solve: Any, keys: list[Any], truth: np.ndarray) -> dict[str, Any]:
    fronts, seconds = zip(*(common.timed(partial(solve, key)) for key in keys), strict=True)
    return {
        "converged": sum(int(front.status) == smgjax.Status.CONVERGED for front in fronts),
        "IGD": np.median([rivals.igd(np.asarray(front.trim().f), truth) for front in fronts]),
        "warm s": np.median(seconds),
    }


def _beside_sweeps(case: Linear, keys: list[Any]) -> dict[str, Any]:
    truth, solve = case.front(), _solver(case)
    row = {"first call s": common.timed(partial(solve, keys[0]))[1]} | _warm(solve, keys, truth)
    solvers = {"SLSQP": sweeps.slsqp} | ({"Ipopt": sweeps.ipopt} if find_spec("cyipopt") else {})
    for name, solver in solvers.items():
        f, seconds = common.timed(partial(sweeps.sweep, case, solver(case), truth, POINTS))
        row |= {f"{name} IGD": rivals.igd(f, truth), f"{name} / ours": seconds / row["warm s"]}
    return row


def _with_inactive(case: Linear, counts: list[int], keys: list[Any]) -> Iterator[dict[str, Any]]:
    """As one program, so that XLA can tell its memory."""
    truth, n = case.front(), len(case.x0)
    for count in counts:
        far = programmes.planes(count - len(case.room), n, seed=1)
        faces, room = np.vstack([case.faces, far.faces]), np.r_[case.room, FAR * far.room]
        solve = jax.jit(_solver(replace(case, faces=faces, room=room))).lower(keys[0]).compile()
        megabytes = solve.memory_analysis().temp_size_in_bytes / 1e6
        yield {"variables": n, "constraints": count, "MB": megabytes} | _warm(solve, keys, truth)


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    keys = [jax.random.key(args.seed + k) for k in range(1 if args.quick else SEEDS)]
    if args.quick:
        cases = {"planes": programmes.planes(30, 3)}
        growing = [(cases["planes"], [300])]
    else:
        cases = {"planes": programmes.planes(), "bins": programmes.bins()}
        few = programmes.planes(100, 3)
        growing = [(cases["planes"], [1200, 12_000]), (few, [1000, 10_000, 100_000])]
    rows = [{"problem": name} | _beside_sweeps(case, keys) for name, case in cases.items()]
    common.table(args, "sweeps", rows)
    common.table(args, "inactive", [row for each in growing for row in _with_inactive(*each, keys)])


if __name__ == "__main__":
    main()

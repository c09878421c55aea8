"""Large data: the warm time of `pareto_front` beside one batched evaluation of the points that it
returns on all the rows. With --beside, also `ParetoClassifier` beside that of another checkout."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax

import smgjax
from experiments import common, large

SIZES = (  # rows, the smaller group's share of them, and variables
    (100_000, 0.3, 40),
    (100_000, 0.01, 40),
    (300_000, 1 / 3, 24),
    (1_000_000, 0.3, 40),
    (1_000_000, 0.001, 40),
)
CHUNKS = (25, 100)  # points in a batch of the evaluation; the quicker counts

FIT = """
import json, sys, time
import numpy as np, smgjax.fair
rng, rows = np.random.default_rng(0), int(sys.argv[1])
weights, X = rng.normal(size=(100, 2)) / 10, rng.normal(size=(rows, 100))
groups = rng.random(rows) < 0.3
y = rng.logistic(size=rows) < X @ weights[:, 0] + groups * (X @ weights[:, 1])
seconds = []
for _ in range(2):
    started = time.perf_counter()
    f = np.asarray(smgjax.fair.ParetoClassifier(random_state=0).fit(X, y, groups).front_.f)
    seconds.append(time.perf_counter() - started)
print(json.dumps({"smgjax": smgjax.__version__, "cold s": seconds[0], "warm s": seconds[1],
                  "least worst loss": float(f.max(axis=1).min())}))
"""


def one_evaluation(problem: smgjax.Problem, x: Any) -> float:
    @partial(jax.jit, static_argnames="chunk")
    def evaluate(problem: smgjax.Problem, x: Any, chunk: int) -> Any:
        return jax.lax.map(problem.value, x, batch_size=chunk)

    compiled = [evaluate.lower(problem, x, chunk).compile() for chunk in CHUNKS]
    return min(common.timed(partial(each, problem, x))[1] for each in compiled)


def compare(loss: str, rows: int, minority: float, n: int, keys: list[jax.Array]) -> dict[str, Any]:
    _, problem, truth = large.case(loss, rows, minority, n)
    cold = common.timed(partial(smgjax.pareto_front, problem, keys[0]))[1]
    runs = [common.timed(partial(smgjax.pareto_front, problem, key)) for key in keys]
    warm, evaluation = max(seconds for _, seconds in runs), one_evaluation(problem, runs[0][0].x)
    return {
        "loss": loss,
        "rows": rows,
        "minority": minority,
        "variables": n,
        "worst IGD": max(smgjax.metrics.igd(front, truth) for front, _ in runs),
        "cold s": cold,
        "worst warm s": warm,
        "one evaluation s": evaluation,
        "ratio": warm / evaluation,
    }


def classifier(checkout: Path, rows: int) -> dict[str, Any]:
    """In a process that imports smgjax from this folder."""
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    command = [sys.executable, "-c", FIT, str(rows)]
    return json.loads(subprocess.check_output(command, cwd=checkout, env=environment))


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--beside", type=Path, help="a checkout of another release")
    parser.add_argument("--most-rows", type=int, default=SIZES[-1][0])
    args = common.start(parser, argv)
    keys = [jax.random.key(args.seed + i) for i in range(1 if args.quick else 3)]
    losses, sizes = (["robust"], [(20_000, 0.1, 40)]) if args.quick else (large.LINKS, SIZES)
    sizes = [size for size in sizes if size[0] <= args.most_rows]
    common.table(args, "large", [compare(loss, *size, keys) for loss in losses for size in sizes])
    if args.beside:
        checkouts, rows = (Path(__file__).parents[2], args.beside), sizes[-1][0]
        common.table(args, "classifier", [classifier(each, rows) for each in checkouts])


if __name__ == "__main__":
    main()

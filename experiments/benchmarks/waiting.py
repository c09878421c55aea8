"""What a user waits for on each kind of problem: the first call in a new process, with an empty
cache and with a filled one; the call after an edit of the objectives; and the same call again. With
--beside, also another checkout's own figures, by turns."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd

import smgjax
from experiments import common, constrained, large, noisy
from smgjax._problem.sources import Function, Groups, Sampler

PROCESSES = 3


KINDS: dict[str, Callable[[], smgjax.Problem]] = {
    "ZDT1": lambda: smgjax.problems.get("ZDT1", noise=False),
    "Welded beam": lambda: constrained.CASES["welded-beam"].problem(),
    "Newsvendor": lambda: noisy.newsvendor().problem,
    "Logistic, 100,000 rows": lambda: large.problem("logistic", 100_000, 0.3),
}


def edited(problem: smgjax.Problem) -> smgjax.Problem:
    """The same problem with other operations in its objectives: 2 f + 1."""

    def edit(f: Any) -> Any:
        return lambda *args: 2 * jnp.asarray(f(*args)) + 1

    source, x0 = problem.source, problem.x0
    if isinstance(source, Groups):
        return replace(problem, source=Groups.of(edit(source.losses[0]), source.data, x0))
    if isinstance(source, Sampler):
        return replace(problem, source=smgjax.Problem.from_sampler(edit(source.f), x0).source)
    return replace(problem, source=Function.of(edit(source.f), x0))


def measure(name: str, seed: int) -> dict[str, float]:
    problem, solve = KINDS[name](), partial(smgjax.pareto_front, key=jax.random.key(seed))
    calls = {
        "first s": common.timed(lambda: solve(problem)),
        "edit s": common.timed(lambda: solve(edited(problem))),
        "warm s": common.timed(lambda: solve(problem), repeats=5),
    }
    converged = all(int(front.status) == smgjax.Status.CONVERGED for front, _ in calls.values())
    return {call: seconds for call, (_, seconds) in calls.items()} | {"converged": int(converged)}


def one_turn(arguments: list[str], beside: Path | None) -> dict[str, float]:
    figures = common.with_empty_and_filled_cache(__spec__.name, arguments)
    if beside is None:
        return figures
    theirs = common.with_empty_and_filled_cache(__spec__.name, arguments, beside)
    calls = "first", "cached", "edit", "warm"
    ratios = {f"{call} ratio": figures[f"{call} s"] / theirs[f"{call} s"] for call in calls}
    return figures | {f"their {name}": figure for name, figure in theirs.items()} | ratios


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--one", choices=KINDS, help="measure this problem here, and print JSON")
    parser.add_argument("--beside", type=Path, help="a checkout of another release")
    if (args := parser.parse_args(argv)).one:
        print(json.dumps(measure(args.one, args.seed)))
        return
    args, rows = common.start(parser, argv), []
    for name in list(KINDS)[: 1 if args.quick else None]:
        arguments = ["--one", name, "--seed", str(args.seed)]
        turns = [one_turn(arguments, args.beside) for _ in range(1 if args.quick else PROCESSES)]
        rows.append({"problem": name} | pd.DataFrame(turns).median().to_dict())
    common.table(args, "waiting", rows)


if __name__ == "__main__":
    main()

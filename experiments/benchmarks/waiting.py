"""What a user waits for on each kind of problem: the first call in a new process, the call after
an edit of the objectives, and the same call again. Each figure is a median over processes."""

import json
from dataclasses import replace
from functools import partial
from typing import Any

import jax

import smgjax
from experiments import common, constrained, large, noisy
from smgjax._problem.sources import Function, Groups, Sampler

KINDS = {
    "ZDT1": lambda: smgjax.problems.get("ZDT1", noise=False),
    "Welded beam": lambda: constrained.CASES["welded-beam"].problem(),
    "Newsvendor": lambda: noisy.newsvendor().problem,
    "Logistic, 100,000 rows": lambda: large.case("logistic", 100_000, 0.3).problem,
}


def edited(problem: smgjax.Problem) -> smgjax.Problem:
    """The same problem with other operations in its objectives: 2 f + 1."""

    def edit(f: Any) -> Any:
        return lambda *args: 2 * jax.numpy.asarray(f(*args)) + 1

    source, x0 = problem.source, problem.x0
    if isinstance(source, Groups):
        return replace(problem, source=Groups.of(edit(source.losses[0]), source.data, x0))
    if isinstance(source, Sampler):
        return replace(problem, source=smgjax.Problem.from_sampler(edit(source.f), x0).source)
    return replace(problem, source=Function.of(edit(source.f), x0))


def measure(name: str, seed: int) -> dict[str, float]:
    jax.config.update("jax_enable_compilation_cache", False)
    problem, solve = KINDS[name](), partial(smgjax.pareto_front, key=jax.random.key(seed))
    calls = {
        "first s": common.timed(lambda: solve(problem)),
        "edit s": common.timed(lambda: solve(edited(problem))),
        "warm s": common.timed(lambda: solve(problem), repeats=5),
    }
    converged = all(int(front.status) == smgjax.Status.CONVERGED for front, _ in calls.values())
    return {call: seconds for call, (_, seconds) in calls.items()} | {"converged": int(converged)}


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--one", choices=KINDS, help="measure this problem here, and print JSON")
    if (args := parser.parse_args(argv)).one:
        print(json.dumps(measure(args.one, args.seed)))
        return
    args, rows = common.start(parser, argv), []
    for name in list(KINDS)[: 1 if args.quick else None]:
        arguments = ["--one", name, "--seed", str(args.seed)]
        medians = common.in_new_processes(__spec__.name, arguments, 1 if args.quick else 3)
        rows.append({"problem": name} | medians)
    common.table(args, "waiting", rows)


if __name__ == "__main__":
    main()

"""What a new process waits for: a first front, a point from it, and the front after an edit.

`speed` runs this once for each measurement. It prints the seconds, and the edited front's IGD.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax

import smgjax


def edited(name: str) -> smgjax.Problem:
    """The test problem with other operations, 2 f + 1, in its values and in its noisy draws."""
    problem = smgjax.problems.get(name)
    value, draw = smgjax.problems._functions(name, 2)
    return smgjax.Problem.from_sampler(
        lambda x, key: 2 * draw(x, key) + 1,
        problem.x0,
        value=lambda x: 2 * value(x) + 1,
        bounds=(problem.lower, problem.upper) if problem.bounded else None,
        region=problem.region,
    )


def main(name: str) -> None:
    get, figures = smgjax.problems.get, {}

    def timed(label: str, call: Callable[[], Any]) -> Any:
        started = time.perf_counter()
        result = jax.block_until_ready(call())
        figures[f"{label} s"] = time.perf_counter() - started
        return result

    front = timed("first", lambda: smgjax.pareto_front(get(name), jax.random.key(0)))
    timed("select", front.select)
    timed("trim", front.trim)
    front = timed("edit", lambda: smgjax.pareto_front(edited(name), jax.random.key(0)))
    figures["edit IGD"] = smgjax.metrics.igd(front, 2 * smgjax.problems.true_front(name) + 1)
    print(json.dumps(figures))


if __name__ == "__main__":
    main(sys.argv[1])

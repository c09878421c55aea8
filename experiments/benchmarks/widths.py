"""A GPU's widths beside a CPU's, both run on the device at hand: the accuracy of each, and the
steps that the compiled program takes one after another. Nothing here is timed."""

from typing import Any

import jax
import numpy as np

import smgjax
from experiments import cases, common, constrained, large, lowered, noisy
from experiments.benchmarks.ablation import true_values
from smgjax._host import backend

WIDTHS = {"CPU": backend.NARROW, "GPU": backend.WIDE}


def problems(quick: bool) -> list[tuple[str, Any]]:
    """Each problem with its kind."""
    if quick:
        return [("test problems", case) for case in cases.synthetic(names=["MOP1"])]
    designs = {name: constrained.CASES[name] for name in ("BNH", "TNK", "OSY", "welded-beam")}
    kinds = {
        "test problems": cases.synthetic(),
        "constraints": [cases.Case(name, a.problem(), a.front()) for name, a in designs.items()],
        "samplers": [noisy.newsvendor(), noisy.concave(), noisy.broken(), noisy.skewed()],
        "large data": [large.case("logistic", 100_000, 0.3)],
    }
    return [(kind, case) for kind, own in kinds.items() for case in own]


def accuracy(case: Any, keys: list[jax.Array]) -> dict[str, Any]:
    fronts = [smgjax.pareto_front(case.problem, key).trim() for key in keys]
    scores = [smgjax.metrics.igd(true_values(case, front), case.truth) for front in fronts]
    return {
        "median IGD": np.median(scores),
        "worst IGD": max(scores),
        "converged": sum(int(front.status) == smgjax.Status.CONVERGED for front in fronts),
        "rounds": np.median([int(front.iterations) for front in fronts]),
    }


def steps(solver: Any, name: str, key: jax.Array) -> dict[str, Any]:
    front, counts = lowered.sequential_steps(solver, smgjax.problems.get(name), key)
    rounds = int(front.iterations) // (2 if solver is smgjax.pf_smg else 1)
    each = {f"{kind} a round": count / rounds for kind, count in counts._asdict().items()}
    return {"solver": solver.__name__, "problem": name, "rounds": rounds} | each | counts._asdict()


def main(argv: list[str] | None = None) -> None:
    args, scores, counts = common.start(common.parser(__doc__), argv), [], []
    keys = [jax.random.key(args.seed + i) for i in range(1 if args.quick else 5)]
    counted = [(smgjax.pareto_front, name) for name in ("ZDT1", "MOP2", "DTLZ2")]
    counted = counted[:1] if args.quick else [*counted, (smgjax.pf_smg, "ZDT1")]
    listed = problems(args.quick)
    for device, widths in WIDTHS.items():
        with lowered.widths(widths):
            for kind, case in listed:
                about = {"widths": device, "kind": kind, "problem": case.name}
                scores.append(about | accuracy(case, keys))
            counts += [{"widths": device} | steps(*run, keys[0]) for run in counted]
    common.table(args, "accuracy", scores)
    common.table(args, "steps", counts)


if __name__ == "__main__":
    main()

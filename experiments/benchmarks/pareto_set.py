"""`pareto_set` beside sweeps of weighted Adam runs, and on a concave front of known form.

A sweep is tuned: it takes the best of several step sizes, with a cosine decay, and the tuning is
not counted in its time. It is tuned a second time with a warm-up.

`pareto_set` has its defaults. Times leave out compiling, and the valuing of the results. Both
methods take batches of 128.
"""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import optax
from jax import Array

import smgjax
from experiments import common, figures, sets

BATCH = 128
FIVE = np.float32([0.05, 0.25, 0.5, 0.75, 0.95])  # the first objective's share
STEP_SIZES, WARM_UP = (
    (3e-3, 6e-3, 1e-2, 2e-2, 4e-2, 8e-2),
    0.05,
)  # the latter as a share of the steps
Row = dict[str, Any]
Loss = Callable[[Any, Any, Array], Array]  # of the variables, the data and a key


def on_rows(losses: Callable[..., Array]) -> Loss:
    def loss(x: Any, data: Any, key: Array) -> Array:
        rows = jax.random.randint(key, (BATCH,), 0, len(data[0]))
        return losses(x, jax.tree.map(lambda a: a[rows], data))

    return loss


def on_rollouts(x: Any, _: Any, key: Array) -> Array:
    return jax.vmap(sets.rollout, (None, 0))(x, jax.random.split(key, BATCH)).mean(axis=0)


def weighted_adam(problem: smgjax.Problem, loss: Loss, steps: int, from_host: bool = False) -> Any:
    """A function of the shares, a step size, a warm-up and a key, that gives a model for each
    share. `from_host` takes each step from Python, which on a CPU is quicker for convolutions."""
    data, adam = getattr(problem.source, "data", [None])[0], optax.scale_by_adam()

    @jax.jit
    def step(k: Any, carry: Any, data: Any, share: Any, size: Any, warm_up: Any, key: Array) -> Any:
        weights, (x, memory), key = jnp.stack([share, 1 - share]), carry, jax.random.fold_in(key, k)
        direction, memory = adam.update(jax.grad(lambda x: loss(x, data, key) @ weights)(x), memory)
        size *= (
            jnp.minimum(1, (k + 1) / (1 + warm_up * steps)) * jnp.cos(jnp.pi * k / steps / 2) ** 2
        )
        return optax.tree.add_scale(x, -size, direction), memory

    def run(*given: Any) -> Any:
        carry = problem.x0, adam.init(problem.x0)
        if not from_host:
            return jax.lax.fori_loop(0, steps, lambda k, carry: step(k, carry, *given), carry)[0]
        for k in range(steps):
            carry = step(k, carry, *given)
        return carry[0]

    run = run if from_host else jax.jit(run)
    return lambda shares, *given: [run(data, share, *given) for share in shares]


def values(problem: smgjax.Problem, models: list[Any]) -> np.ndarray:
    x = jax.tree.map(lambda *each: jnp.stack(each), *models)
    front = smgjax.Front(x, jnp.zeros((len(models), 2)), jnp.ones(len(models), bool))
    return np.asarray(front.evaluate(problem).f, float)


def clocked(call: Callable[[], Any]) -> tuple[Any, Row]:
    started = time.process_time()
    result, seconds = common.timed(call)
    return result, {"s": seconds, "processor s": time.process_time() - started}


def side_by_side(
    args: Any, name: str, problem: smgjax.Problem, sweep: Any, shares: Any, corner: Any, points: int
) -> Iterator[Row]:
    def volume(f: Any) -> float:
        return moocore.hypervolume(np.asarray(f, float), ref=corner)

    keys = jax.random.split(jax.random.key(args.seed), args.seeds + 1)
    few = shares[np.linspace(0, len(shares) - 1, 5).astype(int)]

    def tuned(warm_up: float) -> tuple[float, float]:
        grid = [(size, warm_up) for size in STEP_SIZES[: 1 if args.quick else None]]
        return max(grid, key=lambda each: volume(values(problem, sweep(few, *each, keys[0]))))

    plain, warmed = tuned(0.0), tuned(WARM_UP)
    first = common.timed(lambda: smgjax.pareto_set(problem, keys[0]))[1]
    for seed, key in enumerate(keys[1:]):
        models, theirs = clocked(lambda key=key: sweep(shares, *plain, key))
        learned, ours = clocked(lambda key=key: smgjax.pareto_set(problem, key))
        yield {
            "problem": name,
            "seed": seed,
            "step sizes": f"{plain[0]} {warmed[0]}",
            "sweep": volume(values(problem, models)),
            "warmed up": volume(values(problem, sweep(shares, *warmed, key))),
            "ours": volume(learned.front(problem, points).trim().f),
            "sweep s": theirs["s"],
            "ours s": ours["s"],
            "time": ours["s"] / theirs["s"],
            "processor time": ours["processor s"] / theirs["processor s"],
            "compiling s": first - ours["s"],
            "gradients": int(learned.gradients),
            "status": smgjax.Status(int(learned.status)).name,
        }


def digits(args: Any) -> Iterator[Row]:
    problem = sets.two_digits(1000 if args.quick else 40_000)
    sweep = weighted_adam(problem, on_rows(sets.digit_losses), 100 if args.quick else 4000)
    return side_by_side(args, "two digits", problem, sweep, FIVE, [1, 1], 25)


def pendulum(args: Any) -> Iterator[Row]:
    """The sweep's weights of effort run from 0.001 to 10 times that of the error."""
    problem, shares = sets.pendulum(), 1 / (1 + np.geomspace(1e-3, 10, 24, dtype=np.float32))
    sweep = weighted_adam(problem, on_rollouts, 10 if args.quick else 300)
    return side_by_side(args, "pendulum", problem, sweep, shares, [0.75, 10], 100)


def concave(args: Any) -> Iterator[Row]:
    truth, key = sets.fonseca_front(), jax.random.key(args.seed)
    for bend in 0, 0.5:
        problem = sets.fonseca(1000 if args.quick else 100_000, bend)
        first = common.timed(lambda p=problem: smgjax.pareto_set(p, key))[1]
        learned, seconds = common.timed(lambda p=problem: smgjax.pareto_set(p, key))
        yield {
            "variables": problem.num_variables,
            "bend": bend,
            "IGD of 200 points": smgjax.metrics.igd(
                learned.front(problem, 200, x="preferences"), truth
            ),
            "s": seconds,
            "compiling s": first - seconds,
            "copies of x": sum(a.size for a in jax.tree.leaves(learned)) / problem.num_variables,
            "status": smgjax.Status(int(learned.status)).name,
        }


def fashion(args: Any) -> Iterator[Row]:
    """The sweep is tuned on its middle run, for one epoch. Ours is given the steps that leave its
    time under half of the sweep's: twice those of one run."""
    rows = 256 if args.quick else 120_000
    training, held_out = sets.multi_fashion(args.fashion, rows, rows // 6)
    key, loss, epoch = jax.random.key(args.seed), on_rows(sets.lenet_losses), rows // BATCH
    steps, trial = args.epochs * epoch, weighted_adam(training, loss, epoch, True)
    tuned = min(STEP_SIZES[:3], key=lambda a: values(held_out, trial([0.5], a, WARM_UP, key)).sum())
    sweep = weighted_adam(training, loss, steps, True)
    models, theirs = clocked(lambda: sweep(FIVE, tuned, WARM_UP, key))
    fronts = {"five weighted runs": (values(held_out, models), 5 * steps, theirs)}
    smgjax.pareto_set(training, key, 1, max_seconds=600)  # to compile
    learned, ours = clocked(lambda: smgjax.pareto_set(training, key, 2 * steps))
    fronts["pareto_set"] = (
        np.asarray(learned.front(held_out).trim().f),
        int(learned.gradients),
        ours,
    )
    for method, (f, gradients, times) in fronts.items():
        volume = moocore.hypervolume(f.astype(float), ref=[2, 2])
        yield {"method": method, "held out": volume, "epochs": gradients / epoch} | times
    print(f"The sweep's step size: {tuned}")
    figure, (ax,) = figures.panels(1, 1, (5, 4))
    for method, (f, *_) in fronts.items():
        ax.plot(*f.T, "o-", label=method)
    ax.set(xlabel="held-out loss, top left", ylabel="held-out loss, bottom right")
    ax.legend()
    figures.save(figure, args.out, "fashion")


PARTS = {part.__name__: part for part in (digits, pendulum, concave, fashion)}


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument(
        "--epochs", type=int, default=3, help="of each run of Multi-Fashion's sweep"
    )
    parser.add_argument("--fashion", type=Path, default=sets.FASHION, help="the images' folder")
    args = common.start(parser, argv)
    args.seeds = 1 if args.quick else args.seeds
    for name in args.only:
        if name == "fashion" and not args.fashion.is_dir():
            print("\nMulti-Fashion is left out: install dataset-fashion-mnist, or give --fashion")
        else:
            common.table(args, name, list(PARTS[name](args)))


if __name__ == "__main__":
    main()

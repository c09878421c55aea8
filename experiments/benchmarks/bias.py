"""Time to a given standard error of both biases: `bias_sweep` beside a plain mean in NumPy."""

from functools import partial

import jax
import numpy as np

import smgjax
from experiments import common

CENTRES = np.array([[-31.22, -26.57, -17.20, 18.77], [-7.50, 15.62, -16.69, 15.31]])
CHUNK = 20_000


def paper_gradients(seed: int, rows: int = 3000) -> np.ndarray:
    """The per-sample gradients of section 4."""
    return CENTRES[:, None] + np.sqrt(0.2) * np.random.default_rng(seed).normal(size=(2, rows, 4))


def plain_mean(gradients: np.ndarray, size: int, target: float, seed: int) -> int:
    """Draw until both standard errors reach the target. Returns the number of draws."""
    rng, exact = np.random.default_rng(seed), gradients.mean(axis=1)
    draws, total, squares = 0, np.zeros((2, 4)), np.zeros(2)
    while (
        not draws or np.max(squares / draws - np.sum((total / draws) ** 2, 1)) > target**2 * draws
    ):
        a, b = (g.take(rng.integers(len(g), size=(size, CHUNK)), 0).mean(0) for g in gradients)
        apart = a - b
        weight = (-np.vecdot(apart, b) / np.vecdot(apart, apart)).clip(0, 1)[:, None]
        direction = b + weight * apart
        for i, term in enumerate(
            (direction - exact[1] - weight * (exact[0] - exact[1]), direction)
        ):
            total[i] += np.ones(CHUNK) @ term
            squares[i] += np.vdot(term, term)
        draws += CHUNK
    return draws


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    gradients, key, rows = paper_gradients(args.seed), jax.random.key(args.seed), []
    for size in (1,) if args.quick else (1, 4):
        sweep = partial(smgjax.bias_sweep, gradients, key, [size], draws=10_000)
        jax.clear_caches()
        _, cold = common.timed(sweep)
        bias, warm = common.timed(sweep, 7)
        target = float(max(bias.noise_error[0], bias.direction_error[0])) * (
            10 if args.quick else 1
        )
        draws, seconds = common.timed(partial(plain_mean, gradients, size, target, args.seed))
        rows.append(
            {
                "batch size": size,
                "standard error": target,
                "first call s": cold,
                "warm s": warm,
                "NumPy draws": draws,
                "NumPy s": seconds,
                "ratio": seconds / warm,
            }
        )
    common.table(args, "bias", rows)


if __name__ == "__main__":
    main()

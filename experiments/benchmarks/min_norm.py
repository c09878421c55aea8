"""Time per solve of a vmapped `min_norm`, beside TorchJD's MGDA on the same Jacobians."""

from functools import partial

import jax
import numpy as np
import torch
from torchjd.aggregation import MGDA

import smgjax
from experiments import common


def worst_gap(jacobians: np.ndarray, directions: np.ndarray) -> float:
    jacobians, directions = np.asarray(jacobians, float), np.asarray(directions, float)
    slopes = np.einsum("kmn,kn->km", jacobians, directions)
    gaps = np.sum(directions**2, axis=1) - slopes.min(axis=1)
    return float(np.max(gaps / np.sum(jacobians**2, axis=2).max(axis=1)))


def mgda(jacobians: np.ndarray) -> np.ndarray:
    aggregate = MGDA()
    return np.stack([aggregate(matrix).numpy() for matrix in torch.from_numpy(jacobians)])


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    rng, rows, few = np.random.default_rng(args.seed), [], 3 if args.quick else 100
    for m in (3, 10):
        jacobians = rng.normal(size=(1500, m, 30)).astype(np.float32)
        solve = partial(jax.jit(jax.vmap(smgjax.min_norm)), jax.device_put(jacobians))
        _, cold = common.timed(solve)
        ours, warm = common.timed(solve, 7)
        theirs, seconds = common.timed(partial(mgda, jacobians[:few]))
        rows.append(
            {
                "objectives": m,
                "compile s": cold - warm,
                "µs": 1e6 * warm / len(jacobians),
                "worst gap": worst_gap(jacobians, ours.direction),
                "MGDA µs": 1e6 * seconds / few,
                "MGDA worst gap": worst_gap(jacobians[:few], theirs),
                "ratio": (seconds / few) / (warm / len(jacobians)),
            }
        )
    common.table(args, "min_norm", rows)


if __name__ == "__main__":
    main()

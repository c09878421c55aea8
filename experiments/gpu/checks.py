"""Each solver, a study, a checkpoint and the disk cache, against answers known without smgjax.

A check returns its error. `@at_most` gives the largest that passes, on any device.
"""

import tempfile
import time
import traceback
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import optax
from jax import Array
from scipy.optimize import nnls

import smgjax
from experiments import common, constrained, large, noisy, sets
from experiments.paper.corrections import skewed
from smgjax import Front, Problem, Status
from smgjax.metrics import igd

Check = Callable[[Array], float]
CHECKS: dict[str, tuple[Check, float]] = {}
FULL_LIST = 5e-4  # the IGD of a true front of 1,500 points; perfectly placed, they score under 3e-4


def at_most(limit: float) -> Callable[[Check], Check]:
    def register(check: Check) -> Check:
        CHECKS[check.__name__] = check, limit
        return check

    return register


def _bowls() -> Problem:
    """The Pareto set runs from (0, 0) to (1, 1)."""

    def objectives(x: Array) -> Array:
        return jnp.stack([jnp.sum(x**2), jnp.sum((x - 1) ** 2)])

    return Problem.from_function(objectives, jnp.array([3.0, -2.0]), bounds=(-3, 3))


def _off_the_bowls_set(x: Array) -> np.ndarray:
    x = np.asarray(x)
    return np.linalg.norm(x - x.mean(axis=-1, keepdims=True).clip(0, 1), axis=-1)


def _skewed() -> Problem:
    """Both objectives are x²/2. Each gradient errs by 3 with probability 1/4, and else by −1."""
    return Problem.from_sampler(skewed, 2.0, value=lambda x: jnp.stack([x**2 / 2] * 2))


def _converged(front: Front) -> Front:
    front = front.trim()
    if front.status != Status.CONVERGED:
        raise AssertionError(front.message)
    return front


@at_most(1e-5)
def min_norm(key: Array) -> float:
    """The shortest combination of five gradients, against SciPy's non-negative least squares."""
    jacobian = np.asarray(jax.random.normal(key, (5, 40)), float)
    weights = nnls(np.vstack([jacobian.T, np.ones(5)]), np.r_[np.zeros(40), 1])[0]
    return np.abs(np.asarray(smgjax.min_norm(jacobian).weights) - weights / weights.sum()).max()


@at_most(0.03)
def smg(key: Array) -> float:
    """Under skewed noise, the bias of single draws holds the mean iterate at 0.6."""
    solve = partial(smgjax.smg, _skewed(), steps=2000, step_size=0.01)
    return abs(float(jax.vmap(solve)(jax.random.split(key, 256)).x.mean()) - 0.6)


@at_most(1e-4)
def mg(key: Array) -> float:
    """The distance from the Pareto set of two bowls."""
    return _off_the_bowls_set(smgjax.mg(_bowls()).x)


@at_most(1e-3)
def multi_gradient(key: Array) -> float:
    """The same distance, after 200 steps of an optax chain."""
    problem, optimizer = _bowls(), optax.chain(smgjax.multi_gradient(), optax.sgd(0.1))

    def step(_: int, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        x, state = carry
        updates, state = optimizer.update(jax.jacrev(problem.value)(x), state, x)
        return x + updates, state

    x, _ = jax.lax.fori_loop(0, 200, step, (problem.x0, optimizer.init(problem.x0)))
    return _off_the_bowls_set(x)


@at_most(1e-3)
def pf_mg(key: Array) -> float:
    """The median of that distance over the list."""
    return np.median(_off_the_bowls_set(smgjax.pf_mg(_bowls(), key).trim().x))


@at_most(5e-3)
def pf_smg(key: Array) -> float:
    """The median IGD of eight fronts of SP1, under `vmap`."""
    fronts = jax.vmap(partial(smgjax.pf_smg, smgjax.problems.get("SP1")))(jax.random.split(key, 8))
    lists = [f[mask] for f, mask in zip(*jax.device_get((fronts.f, fronts.mask)), strict=True)]
    if not all(moocore.is_nondominated(f).all() for f in lists):
        raise AssertionError("A list holds a dominated point.")
    return np.median([igd(f, smgjax.problems.true_front("SP1")) for f in lists])


@at_most(FULL_LIST)
def pareto_front_under_jit(key: Array) -> float:
    """The IGD on ZDT3, whose front has five pieces."""
    front = jax.jit(smgjax.pareto_front)(smgjax.problems.get("ZDT3"), key)
    return igd(_converged(front), smgjax.problems.true_front("ZDT3"))


@at_most(1e-3)
def pareto_front_of_three_objectives(key: Array) -> float:
    """The mean distance from the unit sphere, which is the front of DTLZ2."""
    front = _converged(smgjax.pareto_front(smgjax.problems.get("DTLZ2"), key))
    return np.abs(np.linalg.norm(front.f, axis=1) - 1).mean()


@at_most(FULL_LIST)
def pareto_front_under_constraints(key: Array) -> float:
    """The IGD on Binh and Korn's problem."""
    case = constrained.CASES["BNH"]
    return igd(_converged(smgjax.pareto_front(case.problem(), key)), case.front())


@at_most(2e-3)
def pareto_front_of_a_sampler(key: Array) -> float:
    """The IGD of a newsvendor's expected costs, by their closed form."""
    case = noisy.newsvendor()
    front = _converged(smgjax.pareto_front(case.problem, key))
    return igd(case.expected(np.asarray(front.x, float)), case.truth)


@at_most(FULL_LIST)
def pareto_front_on_data(key: Array) -> float:
    """The IGD against Newton's method, on 50,000 rows. Products in reduced precision would show."""
    case = large.case("logistic", 50_000, 0.3)
    return igd(_converged(smgjax.pareto_front(case.problem, key)), case.truth)


@at_most(5e-3)
def pareto_set(key: Array) -> float:
    """The IGD of 200 points of a concave front in 1,000 variables."""
    problem = sets.fonseca(1000)
    return igd(smgjax.pareto_set(problem, key).front(problem, points=200), sets.fonseca_front())


@at_most(4)
def study(key: Array) -> float:
    """The bias under skewed noise, in standard errors from that of all the possible batches."""
    start, sizes = 0.5, [1, 2, 4]
    options = {"x0": start, "steps": 1, "seeds": 1, "measure": "bias", "draws": 20_000}
    table = smgjax.study(
        smgjax.algorithms.smg, _skewed(), key, vary={"batch_size": sizes}, **options
    )
    errors = []
    for size, row in zip(sizes, table[table["step"] == 0].itertuples(), strict=True):
        noise = np.array(list(product([3, -1, -1, -1], repeat=2 * size)))
        gradients = start + noise.reshape(-1, 2, size).mean(axis=2)
        shortest = np.clip(0, gradients.min(axis=1), gradients.max(axis=1))
        errors.append(abs(row.bias - abs(shortest.mean() - start)) / row.bias_error)
    return max(errors)


@at_most(FULL_LIST)
def checkpoint(key: Array) -> float:
    """The IGD on ZDT1, of a run that was stopped after its first rounds and resumed."""
    with tempfile.TemporaryDirectory() as folder:
        problem, path = smgjax.problems.get("ZDT1"), Path(folder, "run.npz")
        stopped = smgjax.pareto_front(problem, key, checkpoint=path, callback=lambda front: True)
        if stopped.status != Status.INTERRUPTED:
            raise AssertionError("The callback did not stop the run.")
        front = _converged(smgjax.pareto_front(problem, key, checkpoint=path))
    return igd(front, smgjax.problems.true_front("ZDT1"))


@at_most(FULL_LIST)
def disk_cache(key: Array) -> float:
    """The IGD on ZDT1, in a new process that reads its stages from disk and adds none."""
    solve = partial(common.in_new_process, "experiments.benchmarks.first_calls", ["ZDT1"])
    with tempfile.TemporaryDirectory() as folder:
        solve(folder)
        written = {path: path.stat().st_ino for path in Path(folder).iterdir()}
        figures = solve(folder)
        if not written or written != {path: path.stat().st_ino for path in Path(folder).iterdir()}:
            raise AssertionError("The second process did not find its stages on disk.")
    return figures["edit IGD"]


def outcome(name: str, seed: int) -> dict[str, Any]:
    """A row of the table. A check that raises fails, and the others still run."""
    (check, limit), started = CHECKS[name], time.perf_counter()
    try:
        error = float(check(jax.random.key(seed)))
    except Exception:
        traceback.print_exc()
        error = np.nan
    row = {"check": name, "error": error, "limit": limit, "passed": error <= limit}
    return row | {"seconds": time.perf_counter() - started}

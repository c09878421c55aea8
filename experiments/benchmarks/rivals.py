"""NSGA-II and a sweep by SLSQP on a `Case`, and the scores that compare them with a front."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import smgjax
from experiments import common
from experiments.formulas import Case

POPULATION = 100  # pymoo's default
_EQUALITY = 1e-4  # how far NSGA-II may miss an equality: pymoo's default
_CORNER = 1.1  # the hypervolume's reference point, where the true front spans 0 to 1
_SCORE_EVERY = 1.1  # a race is scored each time its clock has grown by this factor
_FIRST_SWEEP = 16  # levels for each objective
_SLSQP_TOLERANCE = 1e-6  # SciPy's default, on objectives that span 0 to 1


class Run(NamedTuple):
    f: np.ndarray
    status: str
    seconds: float


class Race(NamedTuple):
    """The time to a target IGD or, if it was not `reached`, the time spent and the best IGD."""

    seconds: float
    igd: float
    reached: bool


def igd(f: np.ndarray, truth: np.ndarray) -> float:
    return smgjax.metrics.igd(f, truth) if len(f) else np.inf


def hypervolume(f: np.ndarray, truth: np.ndarray) -> float:
    """As a share of the true front's, which is a sample: a denser front can score above 1."""
    low, span, corner = truth.min(axis=0), np.ptp(truth, axis=0), [_CORNER] * truth.shape[1]
    if not len(f):
        return 0.0
    ours, best = (moocore.hypervolume((points - low) / span, ref=corner) for points in (f, truth))
    return ours / best


def ours(case: Case, seeds: range) -> tuple[list[Run], float]:
    """Warm runs of `pareto_front` with its defaults, and how much longer the first call took."""
    problem = case.problem()

    def run(seed: int) -> Run:
        front, seconds = common.timed(lambda: smgjax.pareto_front(problem, jax.random.key(seed)))
        return Run(
            np.asarray(front.trim().f, float), smgjax.Status(int(front.status)).name, seconds
        )

    with warnings.catch_warnings(action="ignore"):  # the tables give each status
        first, runs = run(seeds[0]), [run(seed) for seed in seeds]
    return runs, first.seconds - runs[0].seconds


def under_jit(case: Case, seeds: range) -> float:
    """The median warm time of `pareto_front` as one program."""
    solve = jax.jit(partial(smgjax.pareto_front, case.problem()))
    seconds = [common.timed(partial(solve, jax.random.key(seed)))[1] for seed in [0, *seeds[:3]]]
    return np.median(seconds[1:])


def _generations(case: Case, seed: int) -> Iterator[tuple[float, np.ndarray, list[np.ndarray]]]:
    """NSGA-II's seconds so far, its feasible population, and every feasible value it has seen."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem

    formulas = {"F": case.values, "G": case.at_most_zero, "H": case.zero}
    sizes = {key: len(formula(case.x0, np)) if formula else 0 for key, formula in formulas.items()}

    class Vectorised(Problem):
        def _evaluate(self, x: np.ndarray, out: dict) -> None:
            out.update({key: formula(x, np) for key, formula in formulas.items() if formula})

    def feasible(members: np.ndarray) -> np.ndarray:
        f, g, h = members.get("F", "G", "H")
        return f[(g <= 0).all(axis=1) & (np.abs(h) <= _EQUALITY).all(axis=1)]

    lower, upper = case.bounds
    problem = Vectorised(len(lower), sizes["F"], sizes["G"], sizes["H"], lower, upper)
    algorithm = NSGA2(POPULATION).setup(problem, termination=("n_gen", 10**6), seed=seed)
    seconds, seen = 0.0, []
    while True:
        started = time.perf_counter()
        algorithm.next()
        seconds += time.perf_counter() - started
        seen.append(feasible(algorithm.off))
        yield seconds, feasible(algorithm.pop), seen


def _archive(seen: list[np.ndarray]) -> np.ndarray:
    f = np.concatenate(seen)
    return moocore.filter_dominated(f) if len(f) else f


def nsga2(case: Case, seed: int, seconds: float) -> tuple[np.ndarray, np.ndarray]:
    """The population after `seconds`, and the best of all it has seen, which is kept untimed."""
    _, population, seen = next(state for state in _generations(case, seed) if state[0] >= seconds)
    return population, _archive(seen)


def nsga2_race(case: Case, truth: np.ndarray, target: float, cap: float, seed: int) -> Race:
    """Scores all that NSGA-II has seen: its population is too small to reach a low IGD."""
    missed, generations = 0.0, _generations(case, seed)
    while True:
        seconds, _, seen = next(generations)
        if seconds >= min(missed * _SCORE_EVERY, cap):
            score = igd(_archive(seen), truth)
            if score <= target or seconds >= cap:
                return Race(seconds, score, score <= target)
            missed = seconds


def _sweeper(case: Case, truth: np.ndarray) -> Callable[[int, float], np.ndarray]:
    """A function from a number of levels and a deadline to the feasible values of a sweep.

    Each of two objectives is minimised in turn under ever lower levels of the other, from the last
    solution. The sweep is told the true front's range, and its derivatives are compiled already.
    """
    low, span = truth.min(axis=0), np.ptp(truth, axis=0)
    parts = [lambda x: (case.f(x) - low) / span, case.constraints, case.equalities]
    parts = [part for part in parts if part]
    equalities = 2 + (len(case.at_most_zero(case.x0, np)) if case.at_most_zero else 0)

    @jax.jit
    def compiled(x: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.c_[part(x), jax.jacobian(part)(x)] for part in parts])

    @lru_cache(maxsize=1)
    def cached(point: bytes) -> np.ndarray:
        return np.asarray(compiled(np.frombuffer(point)))

    def at(x: np.ndarray) -> np.ndarray:
        """A row for each objective, inequality and equality: its value, then its gradient."""
        return cached(x.tobytes())

    def limit(kind: str, rows: slice, level: float = 0) -> dict:
        return {
            "type": kind,
            "fun": lambda x: level - at(x)[rows, 0],
            "jac": lambda x: -at(x)[rows, 1:],
        }

    def feasible(x: np.ndarray) -> bool:
        rows = at(x)
        excess = np.r_[rows[2:equalities, 0], np.abs(rows[equalities:, 0])]
        return bool((excess <= _SLSQP_TOLERANCE * (1 + np.abs(rows[2:, 1:] * x).sum(1))).all())

    fixed = [limit("ineq", slice(2, equalities))] if case.at_most_zero else []
    fixed += [limit("eq", slice(equalities, None))] if case.zero else []
    box = np.transpose(case.bounds)

    def sweep(levels: int, deadline: float) -> np.ndarray:
        found = []
        for free in (0, 1):
            x = case.x0
            for level in np.linspace(1, 0, levels):
                if time.perf_counter() > deadline:
                    break
                trial = minimize(
                    lambda v, free=free: at(v)[free, 0],
                    x,
                    jac=lambda v, free=free: at(v)[free, 1:].copy(),
                    method="SLSQP",
                    bounds=box,
                    constraints=[*fixed, limit("ineq", slice(1 - free, 2 - free), level)],
                    tol=_SLSQP_TOLERANCE,
                ).x
                if feasible(trial):
                    x = trial
                    found.append(low + span * at(x)[:2, 0])
        return _archive([np.reshape(found, (-1, 2))])

    at(case.x0)
    return sweep


def slsqp_race(case: Case, truth: np.ndarray, target: float, cap: float) -> Race:
    """Ever finer sweeps, until one reaches the target or the cap. Only the last is timed."""
    with common.enable_x64(True), threadpool_limits(1):  # threads slow SLSQP's small matrices
        sweep, levels, best = _sweeper(case, truth), _FIRST_SWEEP, np.inf
        while True:
            started = time.perf_counter()
            f = sweep(levels, started + cap)
            seconds, score = time.perf_counter() - started, igd(f, truth)
            best = min(best, score)
            if score <= target or seconds >= cap:
                return Race(seconds, best, score <= target)
            # IGD falls as 1 / levels. Aim just past the target, but not far beyond the cap.
            growth = min(1.05 * score / target, 1.2 * cap / seconds)
            levels = int(levels * max(growth, 1.2))

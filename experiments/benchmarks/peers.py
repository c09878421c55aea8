"""Evolutionary peers on the test problems, with objectives vectorised in NumPy."""

import time
from collections.abc import Iterator

import numpy as np

from smgjax import metrics
from smgjax.problems import _formulas

Generations = Iterator[np.ndarray]


class Vectorised:
    """A test problem in the form that pygmo asks for."""

    def __init__(self, name: str, objectives: int = 2) -> None:
        definition = _formulas.define(name, objectives)
        self.formula, self.objectives = definition.formula, objectives
        zeros = np.zeros(definition.size)
        self.lower, self.upper = zeros + definition.lower, zeros + definition.upper

    def values(self, x: np.ndarray) -> np.ndarray:
        return np.stack(self.formula(x.T, np), axis=-1)

    def fitness(self, x: np.ndarray) -> np.ndarray:
        return self.values(x)

    def batch_fitness(self, x: np.ndarray) -> np.ndarray:
        return self.values(x.reshape(-1, len(self.lower))).ravel()

    def get_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.lower, self.upper

    def get_nobj(self) -> int:
        return self.objectives


def pygmo_nsga2(name: str, size: int, seed: int, generations: int = 1) -> Generations:
    """The population's values after every `generations` generations."""
    import pygmo

    evaluator = pygmo.bfe(pygmo.member_bfe())
    population = pygmo.population(Vectorised(name), size, b=evaluator, seed=seed)
    method = pygmo.nsga2(gen=generations, seed=seed)
    method.set_bfe(evaluator)
    algorithm = pygmo.algorithm(method)
    while True:
        population = algorithm.evolve(population)
        yield population.get_f()


def _pymoo(algorithm: object, problem: Vectorised, seed: int) -> Generations:
    from pymoo.core.problem import Problem

    class Wrapped(Problem):
        def _evaluate(self, x: np.ndarray, out: dict) -> None:
            out["F"] = problem.values(x)

    wrapped = Wrapped(len(problem.lower), problem.objectives, xl=problem.lower, xu=problem.upper)
    algorithm.setup(wrapped, termination=("n_gen", 10**6), seed=seed)
    while True:
        algorithm.next()
        yield algorithm.pop.get("F")


def pymoo_nsga2(name: str, size: int, seed: int) -> Generations:
    from pymoo.algorithms.moo.nsga2 import NSGA2

    return _pymoo(NSGA2(size), Vectorised(name), seed)


def pymoo_nsga3(name: str, objectives: int, partitions: int, seed: int) -> Generations:
    from pymoo.algorithms.moo.nsga3 import NSGA3
    from pymoo.util.ref_dirs import get_reference_directions

    directions = get_reference_directions("das-dennis", objectives, n_partitions=partitions)
    return _pymoo(NSGA3(directions), Vectorised(name, objectives), seed)


def race(
    run: Generations, truth: np.ndarray, target: float, generations: int, give_up: float = np.inf
) -> tuple[float, int, bool]:
    """Seconds and generations until IGD reaches the target, and whether it did. Scoring is not
    timed. It stops early once it has taken `give_up` seconds."""
    seconds = 0.0
    for generation in range(1, generations + 1):
        started = time.perf_counter()
        values = next(run)
        seconds += time.perf_counter() - started
        if metrics.igd(values, truth) <= target:
            return seconds, generation, True
        if seconds > give_up:
            break
    return seconds, generation, False

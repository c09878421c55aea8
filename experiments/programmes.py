"""Problems that are linear programmes, or become one, so that `linprog` knows their fronts."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from smgjax import Problem

_ROUNDING = 1e-5  # by which float32 values may lie beyond what is attainable


@dataclass(frozen=True, eq=False)
class Linear:
    """Minimise `costs` x, where `faces` x <= `room` and `sums` x = 1, within `bounds`."""

    costs: np.ndarray
    faces: np.ndarray
    room: np.ndarray
    sums: np.ndarray
    bounds: tuple[float, float]
    x0: np.ndarray

    def problem(self) -> Problem:
        return Problem.from_function(
            lambda x: self.costs @ x,
            jnp.asarray(self.x0),
            bounds=self.bounds if np.isfinite(self.bounds).any() else None,
            constraints=lambda x: self.faces @ x - self.room,
            equalities=(lambda x: self.sums @ x - 1) if len(self.sums) else None,
        )

    def front(self, weights: int = 100, points: int = 2000) -> np.ndarray:
        """Points at even distances along the chords between the optima of weighted sums."""
        rows = self.faces, self.room, self.sums, np.ones(len(self.sums))
        shares = np.linspace(1e-6, 1 - 1e-6, weights)
        x = [linprog([a, 1 - a] @ self.costs, *rows, bounds=self.bounds).x for a in shares]
        f = np.array(x) @ self.costs.T
        way = np.r_[0, np.linalg.norm(np.diff(f / np.ptp(f, axis=0), axis=0), axis=1).cumsum()]
        return np.column_stack([np.interp(np.linspace(0, way[-1], points), way, a) for a in f.T])


def planes(count: int = 1200, n: int = 19, seed: int = 0) -> Linear:
    """Two directions, within so many random planes that touch the unit ball."""
    rng = np.random.default_rng(seed)
    normals = rng.normal(size=(count, n))
    normals /= np.linalg.norm(normals, axis=1)[:, None]
    costs, no_sums = rng.normal(size=(2, n)), np.zeros((0, n))
    return Linear(costs, normals, np.ones(count), no_sums, (-np.inf, np.inf), np.zeros(n))


def bins(items: int = 40, count: int = 8, seed: int = 0) -> Linear:
    """Share out each item among bins that have a fifth to spare, at two kinds of cost."""
    rng = np.random.default_rng(seed)
    costs, sizes = rng.uniform(size=(2, items * count)), rng.uniform(1, 3, items)
    loads, sums = np.kron(sizes, np.eye(count)), np.kron(np.eye(items), np.ones(count))
    room = np.full(count, 1.2 * sizes.sum() / count)
    return Linear(costs, loads, room, sums, (0, 1), np.full(items * count, 1 / count))


@dataclass(frozen=True, eq=False)
class Portfolio:
    """The mean loss, the mean of the worst twentieth of the losses (CVaR), and the turnover from
    equal holdings. The last two have kinks."""

    returns: np.ndarray  # a row for each scenario

    @staticmethod
    def random(assets: int = 30, scenarios: int = 1000, seed: int = 0) -> "Portfolio":
        rng = np.random.default_rng(seed)
        risk = rng.uniform(8, 30, assets)
        mean = 0.3 * risk + rng.normal(size=assets)
        market, own = (rng.standard_t(4, (scenarios, width)) for width in (1, assets))
        return Portfolio(mean + risk * (market + own) / 2)

    def problem(self) -> Problem:
        (scenarios, n), mean = self.returns.shape, self.returns.mean(axis=0)

        def objectives(w: Any) -> Any:
            worst = jax.lax.top_k(-self.returns @ w, scenarios // 20)[0]
            return jnp.stack([-mean @ w, worst.mean(), jnp.abs(w - 1 / n).sum()])

        start = jnp.full(n, 1 / n)
        return Problem.from_function(
            objectives, start, bounds=(0, 1), equalities=lambda w: w.sum() - 1
        )

    def least_risk(self, loss: float, turnover: float) -> float:
        return self._solved(loss, turnover).fun

    def weights(self, loss: float, turnover: float) -> np.ndarray:
        """The multipliers of the three objectives where the risk is least, with 1 for the risk."""
        return np.insert(-self._solved(loss, turnover).ineqlin.marginals[-2:], 1, 1)

    def _solved(self, loss: float, turnover: float) -> Any:
        """Rockafellar and Uryasev's programme, in purchases, sales, a threshold and excesses."""
        scenarios, n = self.returns.shape
        trades, held = np.c_[self.returns, -self.returns], self.returns.mean(axis=1)
        faces = sparse.block_array(
            [
                [-trades, -np.ones((scenarios, 1)), -sparse.eye_array(scenarios)],
                [np.stack([-trades.mean(axis=0), np.ones(2 * n)]), None, None],
            ]
        )
        room = np.r_[held, loss + held.mean() + _ROUNDING, turnover + _ROUNDING]
        balance = np.r_[np.ones(n), -np.ones(n), np.zeros(1 + scenarios)]
        cost = np.r_[np.zeros(2 * n), 1, np.full(scenarios, 1 / (scenarios // 20))]
        bounds = [(0, None)] * n + [(0, 1 / n)] * n + [(None, None)] + [(0, None)] * scenarios
        return linprog(cost, faces, room, balance[None], [0], bounds)

    def excess(self, f: np.ndarray, stride: int = 1) -> np.ndarray:
        """The CVaR that each point could shed for nothing, as a share of the points' range."""
        f = np.asarray(f, float)
        shed = [risk - self.least_risk(loss, turnover) for loss, risk, turnover in f[::stride]]
        return np.array(shed) / np.ptp(f[:, 1])

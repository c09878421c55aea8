"""`pareto_front` on data that is large enough to be sampled, judged by exact fronts."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import KEY, after, assert_same

import smgjax
from experiments import cases, large, lowered
from smgjax import Problem, Status
from smgjax._problem import many
from smgjax.metrics import igd

solve = partial(smgjax.pareto_front, capacity=100)
EVEN = 0.006  # 100 even points score an IGD of about 0.0043
RNG = np.random.default_rng(0)
X = RNG.normal(size=(4000, 4)).astype(np.float32)
Y = (X @ [2, -1, 1, 0.5] + RNG.normal(size=len(X))).astype(np.float32)
GROUP = (X[:, 0] + RNG.normal(size=len(X)) > 1).astype(np.float32)


def squared_error(w, rows):
    return jnp.mean((rows[0] @ w - rows[1]) ** 2)


def ridge():
    return Problem.from_dataset([squared_error, lambda w, _: w @ w], (X, Y), jnp.zeros(4))


def against_a_quadratic(A, X=X, floor=1e-4):
    """The exact front of the squared error and wᵀAw."""
    X, weights = X.astype(float), np.r_[0, np.geomspace(floor, 1e5, 3000)]
    w = np.linalg.solve(X.T @ X / len(X) + weights[:, None, None] * A, X.T @ Y / len(X))
    errors = np.sum(w @ (X.T @ X) * w, axis=1) - 2 * w @ (X.T @ Y) + Y @ Y
    return cases.evenly(np.c_[errors / len(X), np.sum(w @ A * w, axis=1)])


def assert_exact(front, problem):
    front = front.trim()
    np.testing.assert_allclose(front.f, jax.vmap(problem.value)(front.x), rtol=1e-4, atol=1e-6)
    assert front.error is None and (np.diff(front.f[:, 1]) < 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("loss, minority", [("logistic", 0.3), ("robust", 0.01)])
def test_the_exact_front_takes_few_passes_over_the_rows(loss, minority):
    _, problem, truth = large.case(loss, 20_000, minority)
    passes = []

    def count(stage, evaluator, *args):
        if stage is many.tell and evaluator.sample is None:
            passes.append(len(args[0].x))

    with lowered.evaluations(count):
        front = smgjax.pareto_front(problem, KEY)
    assert front.status == Status.CONVERGED and igd(front, truth) < 5e-4
    assert 1500 < sum(passes) < 1.25 * 1500
    assert_exact(front, problem)


@pytest.mark.slow
def test_several_losses_on_one_data_set():
    truth = against_a_quadratic(np.eye(4))
    for front in solve(ridge(), KEY), jax.jit(solve)(ridge(), KEY):
        assert front.status == Status.CONVERGED and igd(front, truth) < EVEN
        assert_exact(front, ridge())


GAP = X[GROUP > 0].mean(axis=0) - X.mean(axis=0)
NOT_MEANS = {
    "a sum": (lambda s, g: jnp.sum(s**2), X.T @ X),
    "a squared mean": (
        lambda s, g: (s @ g / g.sum() - s.mean()) ** 2 + 1e-3 * jnp.mean(s**2),
        np.outer(GAP, GAP) + 1e-3 * X.T @ X / len(X),
    ),
    "rows in order": (
        lambda s, g: jnp.mean(jnp.diff(s) ** 2),
        np.diff(X, axis=0).T @ np.diff(X, axis=0) / (len(X) - 1),
    ),
    "all rows alone": (lambda s, g: jnp.mean(GROUP * s**2), X.T * GROUP @ X / len(X)),
}


@pytest.mark.slow
@pytest.mark.parametrize("second, A", NOT_MEANS.values(), ids=NOT_MEANS)
def test_a_loss_that_is_not_a_plain_mean(second, A):
    def losses(w, rows):
        return jnp.stack([squared_error(w, rows), second(rows[0] @ w, rows[2])])

    problem = Problem.from_dataset(losses, (X, Y, GROUP), jnp.zeros(4))
    front, truth = solve(problem, KEY), against_a_quadratic(A, floor=1e-8)
    assert front.status == Status.CONVERGED and igd(front, truth) < 2 * EVEN
    assert_exact(front, problem)


def test_a_concave_front_in_pieces():
    def losses(x, rows):
        bowl = jnp.mean(jnp.sum((x[None, 1:] - rows) ** 2, axis=1))
        return jnp.stack([x[0], 1 - x[0] ** 2 - x[0] * jnp.sin(6 * np.pi * x[0]) / 4 + bowl])

    t = np.linspace(0, 1, 5000)
    truth = np.c_[t, 1 - t**2 - t * np.sin(6 * np.pi * t) / 4 + X[:, :3].var(axis=0).sum()]
    problem = Problem.from_dataset(
        losses, X[:, :3], jnp.full(4, 0.5), bounds=([0, -1, -1, -1] * np.ones(4), 1)
    )
    assert igd(solve(problem, KEY), cases.evenly(truth)) < EVEN


def test_one_bad_row_that_no_sample_holds_is_reported():
    y = np.where(np.arange(len(Y)) == 7, np.nan, Y)
    problem = Problem.from_dataset([squared_error, lambda w, _: w @ w], (X, y), jnp.zeros(4))
    with pytest.warns(RuntimeWarning, match="NaN or infinite"):
        assert solve(problem, KEY).status == Status.NO_FINITE_POINT


def test_an_interrupted_run_has_exact_values_and_resumes_bit_for_bit(tmp_path):
    part = solve(ridge(), KEY, checkpoint=tmp_path / "run.npz", callback=after(5))
    assert part.status == Status.INTERRUPTED
    assert_exact(part, ridge())
    assert_same(solve(ridge(), KEY, checkpoint=tmp_path / "run.npz"), solve(ridge(), KEY))

"""A front beside the feasible set of its own problem, and of another."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from toys import assert_same, bowls

from smgjax import Front, Status
from smgjax._host import stages
from smgjax._problem import restoration

T = np.array([0.0, 0.25, 0.5, 0.0, 0.75, 1.0], "float32")
LIVE = np.array([True, True, True, False, True, True])
X = np.c_[T, T]
F = np.where(LIVE[:, None], np.c_[2 * T**2, 2 * (1 - T) ** 2], np.inf)
FRONT = Front(*map(jnp.asarray, (X, F, LIVE)))
ball = optax.projections.projection_l2_ball


@pytest.mark.parametrize(
    ("options", "kept", "cause"),
    [
        ({"bounds": (0.25, 0.75)}, [1, 2, 4], "2 break its bounds"),
        ({"project": partial(ball, scale=0.5**0.5)}, [0, 1, 2], "2 break its projections"),
        ({"constraints": lambda x: 0.4999 - x[0]}, [2, 4, 5], "2 break its constraints"),
        ({"constraints": lambda x: 0.5001 - x[0]}, [4, 5], "3 break its constraints"),
        ({"equalities": lambda x: x[0] - 0.25}, [1], "4 break its constraints"),
        ({"constraints": lambda x: jnp.round(4 * x[0]) - 1}, [0, 1], "3 break its constraints"),
        ({"constraints": lambda x: jnp.log(x[0] - 0.4)}, [2, 4, 5], "2 break its constraints"),
        ({"constraints": lambda x: 1 / (x[0] + 1e-12) - 5}, [1, 2, 4, 5], "1 break its constr"),
    ],
    ids=["bounds", "ball", "just in", "just out", "equality", "no slope", "NaN", "pole"],
)
def test_infeasible_points_become_padding_and_are_counted(options, kept, cause):
    with pytest.warns(RuntimeWarning, match=f"^{5 - len(kept)} of the 5 points .*: {cause}"):
        front = FRONT.evaluate(bowls(**options))
    mask = np.isin(np.arange(len(T)), kept)
    np.testing.assert_array_equal(front.mask, mask)
    np.testing.assert_array_equal(front.f, np.where(mask[:, None], F, np.inf))
    np.testing.assert_array_equal(front.x, np.where(mask[:, None], X, 0))
    assert front.status == Status.CONVERGED and front.select(weights=[1, 0]).index == kept[0]


def test_with_no_point_left_it_is_infeasible_and_jit_agrees():
    some, none = (bowls(constraints=lambda x, a=a: a - x[0]) for a in (0.6, 1.1))
    with pytest.warns(RuntimeWarning, match="of the 5 points"):
        fronts = [FRONT.evaluate(problem) for problem in (some, none)]
    assert_same([jax.jit(Front.evaluate)(FRONT, problem) for problem in (some, none)], fronts)
    assert fronts[1].status == Status.INFEASIBLE and not fronts[1].mask.any()
    with pytest.raises(ValueError, match="empty. No point was found that meets the constraints"):
        fronts[1].select()


def test_points_that_a_search_would_accept_are_all_kept():
    problem = bowls(equalities=lambda x: x @ x - 2 * x[0])  # a circle through the origin
    starts = np.random.default_rng(0).normal(size=(500, 2)) * np.geomspace(1e-9, 1, 500)[:, None]
    with stages.on_host():
        x = np.asarray(restoration.feasible(problem._evaluator(), starts.astype("float32"), 32))
    front = Front(x, np.zeros_like(x), np.isfinite(x[:, 0]))
    off = np.asarray(front.constraint_values(problem).equalities)[front.mask]
    assert np.count_nonzero(off) > 100
    np.testing.assert_array_equal(front.evaluate(problem).mask, front.mask)


def test_constraint_values_have_the_structure_that_the_user_gave():
    problem = bowls(
        constraints={"low": lambda x: -x, "sum": lambda x: x.sum() - 1},
        equalities=[lambda x: x[0] - x[1], lambda x: {"one": x[0] - 1}],
    )
    column = partial(np.where, LIVE)
    g = {"low": np.where(LIVE[:, None], -X, np.inf), "sum": column(2 * T - 1, np.inf)}
    h = [column(0, np.inf), {"one": column(T - 1, np.inf)}]
    for values in FRONT.constraint_values, jax.jit(FRONT.constraint_values):
        assert_same(values(problem)._asdict(), {"constraints": g, "equalities": h})
    assert FRONT.constraint_values(bowls()) == (None, None)
    with pytest.raises(ValueError, match="same variables"):
        FRONT.constraint_values(bowls((1.0, 2.0, 3.0)))

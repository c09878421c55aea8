"""More constraints than a working set holds, against linear and quadratic programmes."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls
from toys import KEY

import smgjax
from experiments import programmes
from smgjax import Problem, Status, pareto_front
from smgjax._maths.faces import Faces
from smgjax._problem import restoration

PLANES = programmes.planes(2000, 3)


def test_thousands_of_planes_give_the_front_of_linprog():
    front = pareto_front(PLANES.problem(), KEY, 100).trim()
    assert front.status == Status.CONVERGED
    assert smgjax.metrics.igd(front, PLANES.front(30)) < 6e-3  # 100 even points score 4e-3
    assert (np.asarray(front.x) @ PLANES.faces.T).max() < 1 + 1e-5


@pytest.mark.optimised
def test_the_constraint_that_cannot_be_met_is_named_among_thousands():
    faces, room = PLANES.faces.copy(), PLANES.room.copy()
    faces[1234], room[1234] = 0, -0.5
    with pytest.warns(RuntimeWarning, match=r"constraints\[1234\], which is violated by 0.5"):
        front = pareto_front(replace(PLANES, faces=faces, room=room).problem(), KEY, 100)
    assert front.status == Status.INFEASIBLE


@pytest.mark.usefixtures("lenient")
def test_a_working_set_has_the_equalities_and_the_nearest_faces_in_any_units():
    """A constraint with only a backward rule serves too."""
    rng = np.random.default_rng(0)
    planes, units = programmes.planes(200, 3).faces, 10 ** rng.uniform(-3, 3, 200)
    distances = rng.uniform(-0.02, 1, 200)
    backwards = jax.custom_vjp(lambda x: x)
    backwards.defvjp(lambda x: (x, None), lambda _, g: (g,))
    problem = Problem.from_function(
        lambda x: x[:2],
        jnp.zeros(3),
        bounds=(-1, 1),
        constraints=lambda x: units * (planes @ backwards(x) - distances),
        equalities=lambda x: x[0],
    )
    faces = jax.jit(restoration.linearise)(problem.constraints, problem._space(), jnp.zeros(3))
    nearest = np.argsort(distances)[: len(faces.rows) - 1]
    assert faces.rows.tolist() == [200, *nearest] and len(nearest) < 20
    np.testing.assert_allclose(faces.jacobian[1:], (units[:, None] * planes)[nearest], rtol=1e-5)


@pytest.mark.usefixtures("lenient")
def test_the_nearest_moves_where_more_faces_meet_than_there_are_variables():
    """In a cone, the move is the target less its non-negative least-squares fit by the normals."""
    rng = np.random.default_rng(0)
    normals, targets = rng.normal(size=(40, 10)) + 0.7, rng.normal(size=(50, 10))
    faces = Faces(jnp.zeros(10), jnp.zeros(40), jnp.array(normals), jnp.zeros(40, bool))
    moves = jax.jit(jax.vmap(lambda t: faces.nearest_move(t, jnp.ones(10), -99, 99)))(targets)
    wanted = [target - nnls(normals.T, target)[0] @ normals for target in targets]
    errors = np.abs(moves.change - np.array(wanted)).max(axis=1)
    assert np.quantile(errors, 0.9) < 1e-3  # a few need more Newton steps than there are


def test_memory_grows_in_proportion_and_too_much_is_refused():
    def problem(n, columns):
        return Problem.from_function(
            lambda x: x[:2], jnp.zeros(n), constraints=lambda x: x[:, None] - x[None, :columns] - 1
        )

    def needed(columns):
        return sum(dict(smgjax.algorithms.adaptive(problem(100, columns)).footprint).values())

    assert needed(100) < 10 * needed(10) < 1e10
    with pytest.raises(MemoryError, match="fewer constraints"):
        pareto_front(problem(20_000, 500), KEY)

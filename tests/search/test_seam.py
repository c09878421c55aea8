"""The search asks and the evaluator tells: what an edit compiles."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from toys import KEY, SOLVERS, bowls, cloud_rows, clouds, compilations, off_segment, two_bowls

import smgjax
from smgjax import Problem
from smgjax._problem.many import Ask, Batch, tell


@pytest.mark.parametrize("name", ["pareto_front", "pf_smg", "pf_mg"])
def test_an_edit_compiles_the_evaluator_alone_or_a_published_solvers_one_program(name):
    SOLVERS[name](bowls(), KEY)
    power = 3 + list(SOLVERS).index(name)  # which no earlier test has compiled
    with compilations() as compiled:
        edited = Problem.from_function(lambda x: two_bowls(x) ** power, bowls().x0)
        front = SOLVERS[name](edited, KEY).trim()
    if name == "pareto_front":
        assert "jit(tell)" in compiled and set(compiled) <= {"jit(tell)", "jit(each)"}
    else:
        assert compiled == ["jit(whole_run)"]
    x = np.asarray(front.x, float)
    truth = np.c_[np.sum(x**2, axis=1), np.sum((x - 1) ** 2, axis=1)] ** power
    np.testing.assert_allclose(front.f, truth, rtol=1e-4, atol=1e-12)


def test_a_new_optimizer_with_other_numbers_compiles_nothing_and_is_obeyed():
    def distance_after_one_round_of_local_search(rate):
        options = {"optimizer": optax.sgd(rate), "max_rounds": 2}
        fronts = [smgjax.pareto_front(bowls(), key, 100, **options).trim() for key in keys]
        x = np.concatenate([np.asarray(front.x) for front in fronts])
        return np.median(off_segment(x, np.zeros(2), np.ones(2)))

    keys = [jax.random.key(seed) for seed in range(10)]
    assert distance_after_one_round_of_local_search(1.0) < 1e-3
    with compilations() as compiled:
        assert distance_after_one_round_of_local_search(1e-9) > 0.1
    assert not compiled


def test_select_and_trim_compile_nothing():
    front = SOLVERS["pareto_front"](bowls(), KEY)
    with compilations() as compiled:
        for each in front, front.trim():
            knee, capped = each.select(), each.select(weights=[1, 2], limits=(None, 0.3))
    assert not compiled
    np.testing.assert_allclose(knee.x, [0.5, 0.5], atol=0.05)
    assert capped.f[1] <= 0.3


class TestTell(chex.TestCase):
    x = np.array([[0, 1], [2, -1], [5, 5]], np.float32)

    @chex.variants(with_jit=True, without_jit=True)
    def test_values_and_jacobians_of_the_live_rows(self):
        ask = Ask(self.x, count=jnp.int32(2), values=True, jacobians=True)
        told = self.variant(tell)(bowls()._evaluator(), ask)
        np.testing.assert_array_equal(told.f, [[1, 1], [5, 5], [np.inf, np.inf]])
        np.testing.assert_array_equal(told.jacobian[:2], 2 * (self.x[:2, None] - [[0], [1]]))

    @chex.variants(with_jit=True, without_jit=True)
    def test_a_point_and_its_anchor_share_a_batch(self):
        means = np.array([rows.mean(axis=0) for rows in cloud_rows()])
        for shared in (True, False):
            batch = Batch(jnp.zeros(2, "u4"), size=5, shared=shared)
            ask = Ask(self.x, jacobians=True, batch=batch, anchor=self.x - 1)
            told = self.variant(tell)(clouds()._evaluator(5), ask)
            np.testing.assert_allclose(told.jacobian - told.anchor_jacobian, 2, atol=1e-5)
            noise = told.jacobian - 2 * (self.x[:, None] - means)
            assert np.abs(noise).min() > 1e-4
            assert np.allclose(noise[0], noise[1], atol=1e-5) == shared

    def test_points_of_another_width_are_refused(self):
        with pytest.raises(AssertionError, match="assert_shape"):
            tell(bowls()._evaluator(), Ask(jnp.zeros((3, 5)), values=True))


def test_a_closed_over_problem_and_key_still_give_one_program_under_jit():
    problem = bowls()
    jaxpr = jax.make_jaxpr(lambda: smgjax.pareto_front(problem, KEY, 100).f)()
    assert "while" in str(jaxpr) and "callback" not in str(jaxpr)


@pytest.mark.parametrize(
    "solve",
    [
        lambda problem: smgjax.pareto_front(problem, KEY, 40, limits=[2.0, None]),
        lambda problem: smgjax.pareto_front(
            problem, KEY, 40, archive=lambda *args: smgjax.archives.even(*args)
        ),
        lambda problem: smgjax.pf_smg(problem, KEY, max_points=40),
    ],
    ids=["limits", "own archive", "pf_smg"],
)
def test_no_operation_is_written_out_for_each_variable(solve):
    def lines(n):
        problem = Problem.from_function(two_bowls, jnp.zeros(n))
        return jax.jit(lambda: solve(problem).f).lower().as_text().count("\n")

    assert lines(700) - lines(200) < 500

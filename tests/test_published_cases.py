"""The benchmarks' problems against pymoo's and pygmo's, and their fronts against their formulas."""

import jax
import numpy as np
import pytest

from experiments import constrained
from experiments.benchmarks import rivals
from experiments.benchmarks.suite import CASES, DEFAULT, POOR
from experiments.families import dtlz, mw, uf, wfg, zdt

pytestmark = pytest.mark.slow


def sample(case, count=200):
    return np.random.default_rng(0).uniform(*case.bounds, (count, len(case.x0)))


@pytest.mark.parametrize("name", [*zdt.CASES, *dtlz.CASES, *wfg.CASES, *mw.CASES, "Kursawe"])
def test_formulas_are_pymoos(name):
    problems, case = pytest.importorskip("pymoo.problems"), CASES[name]
    sizes = {"DT": {"n_var": len(case.x0)}, "WF": {"n_var": wfg.N, "n_obj": 2, "k": wfg.K}}
    theirs, x = problems.get_problem(name, **sizes.get(name[:2], {})), sample(case)
    f, g = theirs.evaluate(x, return_values_of=["F", "G"])
    np.testing.assert_allclose(case.bounds, theirs.bounds())
    np.testing.assert_allclose(case.values(x, np), f, rtol=1e-7, atol=1e-9)
    if case.at_most_zero:
        np.testing.assert_allclose(case.at_most_zero(x, np), g, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", ["BNH", "SRN", "TNK", "OSY"])
def test_designs_are_pymoos_up_to_the_units_of_constraints(name):
    theirs, case = pytest.importorskip("pymoo.problems").get_problem(name), CASES[name]
    x = sample(case)
    f, g = theirs.evaluate(x, return_values_of=["F", "G"])
    np.testing.assert_allclose(case.values(x, np), f)
    np.testing.assert_array_equal(case.at_most_zero(x, np) > 0, g > 0)


@pytest.mark.parametrize("name", uf.CASES)
def test_formulas_are_pygmos(name):
    pygmo, case = pytest.importorskip("pygmo"), CASES[name]
    theirs, x = pygmo.problem(pygmo.cec2009(int(name[2:]), False, uf.N)), sample(case)
    np.testing.assert_allclose(case.bounds, theirs.get_bounds())
    np.testing.assert_allclose(case.values(x, np), [theirs.fitness(point) for point in x])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_jax_agrees_with_numpy_and_no_sample_beats_the_front(name):
    case = CASES[name]
    x, truth = np.r_[[case.x0], sample(case)], case.front()
    f, allowed = case.values(x, np), np.full(len(x), case.zero is None)
    np.testing.assert_allclose(jax.jit(case.f)(case.x0), f[0], rtol=1e-3, atol=1e-5)
    if case.at_most_zero:
        allowed &= (case.at_most_zero(x, np) <= 0).all(axis=1)
    lead = ((truth - f[:, None]) / np.ptp(truth, axis=0)).min(axis=2).max(axis=1)
    assert (lead[allowed] < POOR[truth.shape[1]] / 10).all()
    assert not allowed[0] or lead[0] < 0  # the start is not optimal


def test_the_front_of_tnk_bridges_no_gap():
    case = constrained.CASES["TNK"]
    assert np.abs(case.at_most_zero(case.front(), np)[:, 0]).max() < 1e-5


def test_the_sweep_reaches_a_closed_form_under_equalities():
    case = constrained.CASES["spheres-60"]
    assert rivals.slsqp_race(case, case.front(), target=0.02, cap=30).reached


def test_the_suite_has_forty_problems():
    assert len(DEFAULT) >= 40

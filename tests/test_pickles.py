"""What users pickled with an earlier release."""

import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logit
from sklearn.naive_bayes import GaussianNB
from toys import off_segment

import smgjax

FORMATS = Path(__file__).parent / "formats"


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_classifier_of_release_0_1_0_predicts_and_selects():
    model = pickle.loads((FORMATS / "classifier-0.1.0.pickle").read_bytes())
    X = np.random.default_rng(1).normal(size=(50, 3))
    scores = X @ [1.55657392, -1.19782784, 1.8916333] - 0.11205497  # as that release printed them
    np.testing.assert_allclose(model.decision_function(X), scores, atol=1e-6)
    np.testing.assert_array_equal(model.predict(X), np.where(scores > 0, "yes", "no"))
    assert model.select("minmax").index_ == model.front_.select("minmax").index == 4
    assert model.select("knee").index_ == model.front_.select("knee").index
    assert model.get_params()["base"] is None


def test_problems_results_and_optimiser_states_of_release_0_1_0():
    stored = pickle.loads((FORMATS / "results-0.1.0.pickle").read_bytes())
    assert stored["run"].steps == 3 and stored["status"] is smgjax.Status.STALLED
    assert stored["bias"].noise_bias.tolist() == [0]
    tx = smgjax.multi_gradient(stored["rule"], num_objectives=2)
    assert tx.update(jnp.eye(2), stored["state"])[1].steps == 2
    # Two bowls plus ½‖x‖₁, and the mean squared distances from 0 and from 1.
    assert stored["problem"].value(jnp.array([3.0, -2.0])).tolist() == [15.5, 15.5]
    assert stored["clouds"].jacobian(jnp.zeros(2)).tolist() == [[0, 0], [-2, -2]]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="it holds an object of a later jax")
def test_a_classifier_a_front_and_a_problem_of_release_0_2_0():
    stored = pickle.loads((FORMATS / "results-0.2.0.pickle").read_bytes())
    scores = np.array([-0.13439714, 0.70252224, 0.01172742]) + 0.05552037  # as it printed them
    np.testing.assert_allclose(stored["classifier"].decision_function(np.eye(3)), scores, atol=1e-6)
    front, problem = stored["front"].trim(), stored["logistic"]
    assert front.error is None and front.f[2].tolist() == pytest.approx([0.34433851, 0.68460715])
    np.testing.assert_allclose(problem.value(problem.x0), np.log(2), rtol=1e-6)
    assert smgjax.pareto_front(problem, jax.random.key(0), 40).status == smgjax.Status.CONVERGED


@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="it holds an object of a later jax")
def test_pickles_of_release_0_3_0_have_no_names():
    front, *problems = pickle.loads((FORMATS / "results-0.3.0.pickle").read_bytes())
    assert front.names is None and list(front.to_pandas())[:2] == ["f1", "f2"]
    for problem in problems:  # two bowls, as a function and as groups
        assert problem.source.names is None
        assert jax.jit(smgjax.Problem.value)(problem, jnp.array([3.0, 1.0])).tolist() == [10, 4]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_classifier_of_release_0_4_0_keeps_its_default_rule():
    model = pickle.loads((FORMATS / "classifier-0.4.0.pickle").read_bytes())
    assert model.select().index_ == model.index_ == model.front_.select("knee").index
    X, groups = np.random.default_rng(1).normal(size=(50, 2)), np.arange(50) % 2
    table = model.group_metrics(X, model.predict(X), groups, intervals=True)
    assert table.accuracy.tolist() == [1, 1]
    with pytest.raises(ValueError, match="fit it again"):
        model.select("balanced")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_classifiers_on_a_base_of_release_0_13_0():
    X, rng = np.random.default_rng(1).normal(size=(50, 2)), np.random.default_rng(0)
    rows, noise = rng.normal(size=(200, 2)), rng.normal(size=(2, 200))  # as they were fitted to
    y, groups = rows.sum(axis=1) > noise[0], rows[:, 0] > 0.5 + noise[1]
    label, group = (GaussianNB().fit(rows, own).predict_proba(X)[:, 1] for own in (y, groups))
    inputs = np.c_[logit(label), group, logit(label) * group]
    without = np.c_[logit(label), (X - rows.mean(axis=0)) / rows.std(axis=0)]
    models = pickle.loads((FORMATS / "classifier-0.13.0.pickle").read_bytes())
    for model, own in zip(models, (inputs, without), strict=True):
        scores = own @ model.coef_[0] + model.intercept_
        np.testing.assert_allclose(model.decision_function(X), scores)
        np.testing.assert_allclose(
            model.select(index=model.plain_index_).predict_proba(X)[:, 1], label
        )


def test_solvers_rules_and_a_problem_on_shared_rows_of_release_0_6_1():
    stored = pickle.loads((FORMATS / "results-0.6.1.pickle").read_bytes())
    assert stored["solvers"] == [smgjax.smg, smgjax.mg, smgjax.pf_smg, smgjax.pareto_front]
    assert stored["run"].history.f.shape == (3, 2) and stored["run"].message
    problem = stored["problem"]  # the squared distances from (1, 1), in 40 rows, and from zero
    assert problem.value(jnp.array([3.0, 1.0])).tolist() == [4, 10]
    for options in (
        {"batch_size": 5, "weighting": stored["rule"]},
        {"batch_size": stored["batch"]},
    ):
        run = smgjax.smg(problem, jax.random.key(0), 200, **options)
        np.testing.assert_allclose(np.sqrt(run.f).sum(), np.sqrt(2), rtol=1e-3)


def test_an_old_module_resolves_before_smgjax_is_imported():
    script = "import pickle; pickle.loads(b'csmgjax._steps.transform\\nMultiGradientState\\n.')"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_factory_of_algorithm_2_resolves_where_it_was():
    assert pickle.loads(b"csmgjax.algorithms.pf_smg\npf_mg\n.") is smgjax.algorithms.pf_mg


def test_the_rules_of_release_0_7_0():
    stored = pickle.loads((FORMATS / "rules-0.7.0.pickle").read_bytes())
    assert stored["makers"] == [smgjax.weighting.min_norm, smgjax.weighting.tracked]
    assert stored["kind"] is smgjax.weighting.Evidence
    # Of two equal and orthogonal gradients, `fixed([1, 1])` and `pcgrad` take the sum.
    for rule, weight in zip(stored["rules"], [0.5, 1, 0.5, 0.5, 0.5, 0.5, 1, 0.5], strict=True):
        tx, extra = smgjax.multi_gradient(rule, num_objectives=2), {"value": jnp.ones(2)}
        update = tx.update(jnp.eye(2), tx.init(jnp.zeros(2)), second=jnp.eye(2), **extra)[0]
        np.testing.assert_allclose(update, weight, atol=1e-5)


@pytest.fixture(scope="module")
def stepped():
    """For some algorithms of release 0.13.0: each one, its state after a step, and that `info`."""
    return pickle.loads((FORMATS / "algorithms-0.13.0.pickle").read_bytes())


@pytest.mark.parametrize("name", ["smg", "svrg", "famo", "mg", "pf_smg", "set"])
def test_an_algorithm_of_release_0_13_0_and_its_state_go_on(stepped, name):
    algorithm, state, info = stepped[name]
    after, again = algorithm.step(algorithm.init(jax.random.key(0)))
    field = "preference" if name == "set" else "direction"
    np.testing.assert_allclose(getattr(again, field), getattr(info, field), rtol=1e-4, atol=1e-5)
    counter = "round" if name == "pf_smg" else "step"
    assert getattr(state, counter) == getattr(after, counter) == 1
    if name != "svrg":  # whose memory has another field now
        assert getattr(algorithm.step(state)[0], counter) == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["adaptive", "sampled"])
def test_a_search_of_release_0_13_0_finds_its_front(stepped, name):
    algorithm, state, info = stepped[name]
    assert state.archive.x.shape == (38, 2) and state.archive.size == info.added > 0
    front = smgjax.run(algorithm, jax.random.key(0))
    assert front.status == smgjax.Status.CONVERGED and front.mask.shape == (38,)
    problem = algorithm.request.problem
    ends = np.zeros(2), np.ones(2)
    if name == "sampled":
        ends = [np.asarray(rows).mean(axis=0) for rows in problem.source.data]
    assert off_segment(np.asarray(front.trim().x), *ends).max() < 0.05

"""Objectives that come as a dict name the front's columns, in the order written. Where fronts and
problems meet, objectives, variables and categories are matched by name."""

import pickle
import shutil
from collections import OrderedDict, namedtuple
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial
from toys import KEY, after, assert_same, bowls

import smgjax
from smgjax import Front, ParetoSet, Problem, Status, metrics, plot
from smgjax._problem import inputs
from smgjax._run import checkpoint

FORMATS = Path(__file__).parent / "formats"
NAMES, X0, ROWS = ("mass", "cost"), np.array([3.0, -2.0]), np.zeros((200, 2))
solve = partial(smgjax.pareto_front, capacity=40)


def mass(x, rows=0.0):
    return jnp.sum((x[None] - rows) ** 2, axis=-1).mean()


def cost(x, rows=0.0):
    return mass(x - 1, rows)


def design(x, rows=0.0):
    return {"mass": mass(x, rows), "cost": cost(x, rows)}


def shifted(shift, x):
    return design(x, shift)


def draw(x, key):
    return design(x)


def backwards(x):
    return dict(reversed(design(x).items()))


BUILDERS = {
    "function": lambda: Problem.from_function(design, X0),
    "bound": lambda: Problem.from_function(Partial(shifted, 0.0), X0),
    "jitted": lambda: Problem.from_function(jax.jit(design), X0),
    "jitted and bound": lambda: Problem.from_function(partial(jax.jit(shifted), 0.0), X0),
    "sampler": lambda: Problem.from_sampler(draw, X0),
    "value in another order": lambda: Problem.from_sampler(draw, X0, value=backwards),
    "dataset": lambda: Problem.from_dataset(design, ROWS, X0),
    "dict of losses": lambda: Problem.from_dataset({"mass": mass, "cost": cost}, ROWS, X0),
    "groups": lambda: Problem.from_data({"mass": mass, "cost": mass}, [ROWS, ROWS + 1], X0),
}


@pytest.mark.parametrize("kind", BUILDERS)
def test_values_and_gradients_come_in_the_order_written(kind):
    built = BUILDERS[kind]()
    copies = [] if "jitted" in kind else [pickle.loads(pickle.dumps(built))]
    for problem in [built, *copies]:
        assert problem.source.names == NAMES
        np.testing.assert_allclose(problem.value(jnp.array([3.0, 1.0])), [10, 4], rtol=1e-5)
        for batch in [(), (KEY, 7)]:
            jacobian = problem.jacobian(X0, *batch)
            np.testing.assert_allclose(jacobian, [2 * X0, 2 * X0 - 2], rtol=1e-5)


@pytest.mark.parametrize(
    "build, cause",
    [
        (lambda: Problem.from_function(lambda x: {"a": x[0], "b": x}, X0), r"'b' has shape \(2,"),
        (lambda: Problem.from_function(lambda x: {"a": {"b": x[0]}}, X0), "one scalar for each"),
        (lambda: Problem.from_function(lambda x: {0: x[0], 1: x[1]}, X0), "give strings"),
        (lambda: Problem.from_function(lambda x: {}, X0), "one value per objective"),
        (lambda: Problem.from_data(design, [ROWS, ROWS], X0), "returned a dict"),
        (lambda: Problem.from_sampler(draw, X0, value=lambda x: {"a": x[0], "b": x[1]}), "same"),
        (lambda: replace(sample(), names="ab"), "distinct strings"),
        (lambda: replace(sample(), names=["a"]).to_pandas(), "has 2 objectives"),
        (lambda: sample().select(limits={"mas": 1}), "names 'mas', but the objectives are"),
        (lambda: sample(None).select(weights={"mass": 1}), "have no names"),
    ],
)
def test_bad_names(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


def test_one_entry_for_each_objective():
    for given in [(None, 2), [9, 2], np.array([9, 2]), jnp.array([9, 2]), {"cost": 2}]:
        assert inputs.per_objective("limits", given, 2, NAMES, 9) == [9, 2]
    for given in [3.0, "ab", [1], np.float32(1), {1, 2}]:
        with pytest.raises(ValueError, match="limits needs one entry for each of 2"):
            inputs.per_objective("limits", given, 2, NAMES, 9)


def sample(names=NAMES):
    f = jnp.array([[4.0, 0.0], [np.inf, np.inf], [0.0, 4.0], [1.0, 1.0]])
    x = {"w": jnp.arange(8.0).reshape(4, 1, 2), "mass": jnp.arange(4.0)}
    return Front(x, f, jnp.isfinite(f[:, 0]), names=names)


@pytest.mark.parametrize(
    "options, index",
    [
        ({"weights": {"cost": 1}}, 0),
        ({"weights": {"cost": 1, "mass": 9}}, 2),
        ({"limits": {"mass": 0.5}}, 2),
        ({"weights": {"cost": 1}, "limits": {"cost": None, "mass": 2}}, 3),
    ],
)
def test_select_by_name(options, index):
    assert sample().select(**options).index == index
    assert jax.jit(lambda front, options: front.select(**options).index)(sample(), options) == index


def test_a_table_has_the_objectives_and_then_the_variables():
    table = sample().to_pandas()
    assert list(table) == ["mass", "cost", "x.mass", "w[0,0]", "w[0,1]"]
    assert table.index.tolist() == [2, 3, 0]
    assert table.to_numpy().tolist() == [[0, 4, 2, 4, 5], [1, 1, 3, 6, 7], [4, 0, 0, 0, 1]]
    empty = Front(jnp.eye(2), jnp.eye(2), jnp.zeros(2, bool)).to_pandas()
    assert list(empty) == ["f1", "f2", "x[0]", "x[1]"] and empty.empty


def test_plots_take_the_names_unless_given_labels():
    ax = plot.front(sample(None), ax=plot.front(sample()))
    assert (ax.get_xlabel(), ax.get_ylabel()) == NAMES
    assert plot.front(sample(), ax=plot.front(sample(), labels=["kg", "$"])).get_xlabel() == "kg"
    plt.close("all")


def test_names_are_stored_and_pickled(tmp_path):
    sample(list(NAMES)).save(tmp_path / "front")
    for path in [tmp_path / "front", FORMATS / "front-3.npz"]:
        assert_same(Front.load(path), sample())
    assert pickle.loads(pickle.dumps(sample())).trim().names == NAMES
    assert Front.load(FORMATS / "front-2.npz").names is None


@pytest.mark.slow
def test_a_solver_names_its_fronts_and_its_checkpoint(tmp_path):
    problem, path, seen = BUILDERS["function"](), tmp_path / "run.npz", []
    stopped = solve(problem, KEY, checkpoint=path, callback=after(2))
    assert stopped.names == Front.load(path).names == NAMES
    front = solve(problem, KEY, checkpoint=path, callback=seen.append)
    assert front.names == seen[0].names == NAMES
    table = front.to_pandas()
    np.testing.assert_allclose(table["mass"], table["x[0]"] ** 2 + table["x[1]"] ** 2, atol=1e-5)
    assert front.evaluate(Problem.from_function(backwards, X0)).names == NAMES[::-1]
    assert front.evaluate(bowls()).names is None
    assert jax.eval_shape(jax.vmap(partial(solve, problem)), jax.random.split(KEY)).names == NAMES


def test_a_stored_checkpoint_with_names_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "RELEASE", "a later one")
    path = shutil.copy(FORMATS / "checkpoint-4.npz", tmp_path)
    assert Front.load(path).names == NAMES
    with pytest.raises(ValueError, match="another problem"):
        solve(Problem.from_function(backwards, X0), KEY, checkpoint=path)
    with pytest.warns(RuntimeWarning, match="resumes from the front"):
        front = solve(BUILDERS["function"](), KEY, checkpoint=path)
    assert front.names == NAMES and front.status == Status.CONVERGED


# Objectives

LOW = np.array([[0.0, 30, 2], [1, 10, 5], [4, 0, 3]])
HIGH = np.array([[0.5, 40, 2], [2, 5, 1], [3, 20, 9], [6, -5, 4]])


def named(f, order="abc", maximize=()):
    """The columns of `f` are a, b and c. This front lists them in another order."""
    f = f[:, ["abc".index(name) for name in order]]
    mask = np.ones(len(f), bool)
    return Front(
        np.arange(len(f)), f, mask, error=abs(f) / 99, names=tuple(order), maximize=maximize
    )


def reloaded(front, folder, **options):
    front.save(folder / "front.npz")
    return type(front).load(folder / "front.npz", **options)


FORMS = {
    "front": lambda front, _: front,
    "jitted": lambda front, _: jax.jit(lambda a: a)(front),
    "file": reloaded,
    "data frame with variables": lambda front, _: front.to_pandas(),
    "dict": lambda front, _: dict(zip(front.names, front.f.T, strict=True)),
}


@pytest.mark.parametrize("form", FORMS)
def test_metrics_match_objectives_by_name(form, tmp_path):
    ours, theirs = named(LOW, maximize="b"), FORMS[form](named(HIGH, "bca", "b"), tmp_path)
    low, high = LOW * [1, -1, 1], HIGH * [1, -1, 1]
    for metric in metrics.igd, metrics.gamma, metrics.delta:
        assert metric(ours, theirs) == pytest.approx(metric(low, high))
        assert metric(theirs, ours) == pytest.approx(metric(high, low))
        assert metric(ours, [theirs, ours]) == pytest.approx(metric(low, [high, low]))
        assert metric(ours, HIGH) == pytest.approx(metric(low, high))
    assert metrics.purity([theirs, ours]).tolist() == metrics.purity([high, low]).tolist()
    assert metrics.purity([LOW, ours, theirs])[2] == metrics.purity([low, high])[1]


def test_a_reference_point_goes_by_name():
    front, corner = named(LOW[:1], maximize="b"), {"c": 5, "a": 2, "b": 23}
    for given in corner, pd.Series(corner), pd.Series(corner | {"x": 0}), pd.Series([2, 23, 5]):
        assert metrics.hypervolume(front, given) == 2 * 7 * 3
    with pytest.raises(ValueError, match=r"those of reference_point are \['c', 'a', 'b', 'd'\]"):
        metrics.hypervolume(front, corner | {"d": 1})


def test_a_table_of_an_unnamed_front_has_its_names():
    front = replace(named(LOW), names=None)
    assert metrics.igd(front, front.to_pandas().iloc[:, ::-1]) == 0
    assert metrics.igd(named(LOW), pd.DataFrame(LOW)) == 0


def test_a_series_selects_by_name():
    assert sample().select(weights=pd.Series({"cost": 1, "mass": 9})).index == 2
    assert sample().select(limits=pd.Series({"cost": 0.5})).index == 0


def compared_in_a_study(front, other):
    problem = Problem.from_function(lambda x: {"a": x, "b": -x, "c": x**2}, 0.0, maximize="b")
    smgjax.study(smgjax.algorithms.mg, problem, KEY, reference=other)


@pytest.mark.parametrize(
    "meet",
    [
        metrics.igd,
        metrics.gamma,
        lambda a, b: metrics.purity([LOW, a, b]),
        lambda a, b: plot.front(a, reference=b),
        lambda a, b: plot.front(b, ax=plot.front(a, ax=plot.front(LOW), labels=list("xyz"))),
        compared_in_a_study,
    ],
)
def test_other_names_or_signs_are_refused(meet):
    front = named(LOW, maximize="b")
    for other in (renamed := replace(front, names=("a", "b", "d"))), renamed.to_pandas():
        with pytest.raises(ValueError, match=r"are \['a', 'b', 'c'\], and .* \['a', 'b', 'd'"):
            meet(front, other)
    with pytest.raises(ValueError, match=r"maximise different objectives, \['b'\] and \['a'\]"):
        meet(front, named(LOW, "bac", "a"))  # the same column
    plt.close("all")


@pytest.mark.parametrize("names, other", [("ab", "ba"), ("abc", "bca")])
def test_a_plot_is_the_same_whatever_the_order_of_later_fronts(names, other):
    def pixels(order):
        ax = plot.front(named(LOW, names, "b"), reference=named(HIGH + 1, order, "b"))
        later, point = named(HIGH, order, "b"), named(HIGH, other, "b").select()
        labels = [name.upper() for name in order]
        plot.front(later, ax=ax, labels=labels, reference=later.f + 2, selected=[point, 0])
        plot.front(named(LOW + 3, order).to_pandas(), ax=ax, selected=1)
        ax.figure.canvas.draw()
        return np.array(ax.figure.canvas.buffer_rgba())

    np.testing.assert_array_equal(pixels(other), pixels(names))
    with pytest.raises(ValueError, match="those of the selected point"):
        plot.front(named(LOW, "ab"), selected=sample().select())
    plt.close("all")


def test_a_study_matches_its_reference_to_each_setting():
    def factory(problem, order):
        def f(x):
            return {name: {"a": x, "b": 3 * x}[name] for name in order}

        return smgjax.algorithms.mg(Problem.from_function(f, 10.0), 1)

    def first_distances(reference):
        options = {"vary": {"order": ["ab", "ba"]}, "seeds": 1, "reference": reference}
        table = smgjax.study(factory, bowls(), KEY, **options)
        return table.distance[table.step == 0].tolist()

    point = {"b": 26.0, "a": 7.0}
    front = named(np.array([[7.0, 26]]), "ba")
    for reference in point, pd.Series(point), front, front.to_pandas():
        assert first_distances(reference) == [5, 5]


# Variables

Beam, Turned = namedtuple("Beam", "depth metal"), namedtuple("Turned", "metal depth")
METALS, PRICES = ("tin", "gold", "zinc"), {"tin": 1.0, "gold": 100.0, "zinc": 10.0, "lead": 0.0}


def beams(container=dict, metals=METALS):
    def get(x, name):
        return x[name] if isinstance(x, dict) else getattr(x, name)

    def price(x):
        return jnp.array([PRICES[metal] for metal in metals])[get(x, "metal")]

    def f(x):
        return {"depth": get(x, "depth"), "price": price(x)}

    x0 = container(metal=metals[0], depth=1.0)
    choices = {"metal": metals}
    return Problem.from_function(f, x0, choices=choices, constraints=lambda x: -price(x))


def three_beams():
    x = {"depth": np.array([5.0, 6, 7]), "metal": np.arange(3)}
    return Front(x, np.zeros((3, 2)), np.ones(3, bool)).evaluate(beams())


@pytest.mark.parametrize("container", [dict, OrderedDict, Beam, Turned])
@pytest.mark.parametrize("metals", [METALS, ("gold", "lead", "zinc", "tin")])
def test_variables_and_categories_are_matched_by_name(container, metals, tmp_path):
    front, other = three_beams(), beams(container, metals)
    values, first = [[5, 1], [6, 100], [7, 10]], [[5, 0], [6, 1], [7, 2]]
    for moved in front.evaluate(other), jax.jit(lambda a: a.evaluate(other))(front):
        assert moved.f.tolist() == values and type(moved.x) is container
        assert moved.to_pandas()["metal"].tolist() == list(METALS)
    assert front.constraint_values(other).constraints.tolist() == [-1, -100, -10]
    for back in moved, reloaded(moved, tmp_path), reloaded(moved, tmp_path, like=Beam(0, 0)):
        assert back.evaluate(beams()).f.tolist() == values
        assert back.to_pandas()["metal"].tolist() == list(METALS)
        assert smgjax.algorithms.adaptive(beams(), starts=back).method.starts.tolist() == first


def test_a_category_that_the_problem_lacks_is_infeasible():
    front, fewer = three_beams(), beams(metals=("zinc", "tin"))
    with pytest.warns(RuntimeWarning, match="1 of the 3 points are infeasible"):
        assert front.evaluate(fewer).trim().f.tolist() == [[5, 1], [7, 10]]
    assert front.constraint_values(fewer).constraints.tolist() == [-1, np.inf, -10]
    with pytest.raises(ValueError, match=r"categories are \['tin', 'gold', 'zinc'\]"):
        front.evaluate(beams(metals=("tin", "lead", "zinc")))


def two(container, names="uv"):
    """From (0, 0) to (1, 10) in the variables, whose names are given."""

    def f(x):
        u, v = (x[name] for name in names)
        return {"near": u**2 + (v / 10) ** 2, "far": (u - 1) ** 2 + (v / 10 - 1) ** 2}

    return Problem.from_function(f, container(reversed(dict.fromkeys(names, 3.0).items())))


def test_starts_go_by_name_and_other_names_are_refused(tmp_path):
    starts = OrderedDict(v=np.array([7.0]), u=np.array([2.0]))
    assert smgjax.algorithms.pf_mg(two(dict), starts=starts).method.starts.tolist() == [[2, 7]]
    assert smgjax.mg(two(dict), steps=1, x0=OrderedDict(v=10.0, u=1.0)).x == {"u": 1, "v": 10}
    front, other = Front(starts, np.zeros((1, 2)), np.ones(1, bool)), two(dict, "uw")
    for use in (
        lambda: front.evaluate(other),
        lambda: front.constraint_values(other),
        lambda: solve(other, KEY, starts=front),
        lambda: solve(other, KEY, starts=starts),
        lambda: reloaded(front, tmp_path, like=other.x0),
    ):
        with pytest.raises(ValueError, match="'v'"):
            use()
    pair = Problem.from_function(lambda x: x, (0.0, 0.0))
    with pytest.raises(ValueError, match="stacked along a first axis"):
        solve(pair, KEY, starts=[np.array([1.0, 2]), np.array([3.0, 4])])  # two points, or two rows


@pytest.fixture(scope="module")
def learned():
    return smgjax.pareto_set(two(dict), KEY)


def test_a_set_matches_variables_by_name(learned, tmp_path):
    turned = two(OrderedDict)
    for each in learned, reloaded(learned, tmp_path, like=turned.x0):
        x = each.front(turned).trim().x
        np.testing.assert_allclose(x["v"], 10 * x["u"], atol=0.5)
        assert each(pd.Series({"far": 1, "near": 0}))["v"] == pytest.approx(10, abs=0.5)
    with pytest.raises(ValueError, match="'v'.*'w'"):
        learned.front(two(dict, "uw"))
    with pytest.raises(ValueError, match="not named like"):
        ParetoSet.load(tmp_path / "front.npz", like={"u": 0.0, "w": 0.0})


def test_a_front_of_preferences_is_not_valued_as_variables(learned, tmp_path):
    front, alike = learned.front(two(dict), x="preferences"), bowls()  # which has two variables
    for kept in (
        front.trim(),
        jax.jit(lambda a: a)(front),
        pickle.loads(pickle.dumps(front)),
        reloaded(front, tmp_path),
        reloaded(front, tmp_path, like=alike.x0),
    ):
        point = kept.select()
        np.testing.assert_allclose(two(dict).value(learned(point.x)), point.f, atol=1e-4)
        for use in (
            lambda front: front.evaluate(alike),
            lambda front: front.constraint_values(alike),
            lambda front: front.weights,
            lambda front: front.select(polish=True),
            lambda front: solve(alike, KEY, starts=front),
            lambda front: smgjax.pf_mg(alike, KEY, starts=front),
        ):
            with pytest.raises(ValueError, match="holds preferences"):
                use(kept)

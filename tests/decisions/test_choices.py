"""Variables with choices, against brute force and closed forms."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from scipy import optimize
from toys import KEY, SOLVERS, after, assert_same, two_bowls

import smgjax
from experiments.designs import Cantilever
from smgjax import Front, Problem, Status, algorithms, pareto_front

WIRES = [0.2, 0.31, 0.5, 1.7]


def designs(table, names):
    return set(map(tuple, np.column_stack([table[name] for name in names]).tolist()))


@pytest.fixture(scope="module")
def beam():
    return pareto_front(Cantilever().problem(), KEY)


def test_all_the_designs_of_the_beam(beam):
    case, front = Cantilever(), beam.trim()
    assert front.status == Status.CONVERGED and len(front.f) == 740
    assert designs(front.x, case.choices) == designs(case.truth()[0], case.choices)
    lightest = front.to_pandas().iloc[0]
    assert lightest[["height", "flange", "web", "material"]].tolist() == [361, 4, 4, "aluminium"]


def test_a_heavier_load_rules_designs_out(beam):
    with pytest.warns(RuntimeWarning, match="break its constraints"):
        heavier = beam.evaluate(Cantilever(load=21e3).problem())
    assert heavier.select(weights=[1, 0, 0]).f[0] == pytest.approx(13.09, abs=0.005)
    with pytest.warns(RuntimeWarning, match="break its choices"):
        coarser = beam.evaluate(Cantilever(step=20).problem())
    assert not (coarser.trim().x["height"] % 20).any()


@pytest.mark.slow
def test_moves_to_neighbours_find_them_all_too():
    case = Cantilever()
    front = pareto_front(case.problem(), KEY, max_rounds=1000, proposals_per_round=280).trim()
    assert front.status == Status.CONVERGED and 280 * 200 < 57_792  # too many to try them all
    assert designs(front.x, case.choices) == designs(case.truth()[0], case.choices)


def test_a_file_and_a_pickle_keep_the_choices(beam, tmp_path):
    beam.save(tmp_path / "front.npz")
    for again in (Front.load(tmp_path / "front.npz"), pickle.loads(pickle.dumps(beam))):
        assert_same(again, beam)
        assert again.to_pandas().equals(beam.to_pandas())


def test_a_discrete_design_has_no_rate(beam):
    with pytest.raises(ValueError, match="no single rate: every variable has choices"):
        beam.select().rate("cost", per="mass")
    with pytest.warns(RuntimeWarning, match="no single rate"):
        assert np.isnan(beam.weights).all()
    assert "material = steel" in beam.select(limits={"cost": 40}, polish=True).report()


def test_the_objectives_see_only_allowed_values():
    seen = []

    def f(x):
        jax.debug.callback(lambda *row: seen.append(row), x["wire"], x["turns"])
        return jnp.stack([x["wire"] * x["turns"] + x["gap"], (x["gap"] - 2) ** 2 + 9 / x["turns"]])

    problem = Problem.from_function(
        f,
        {"wire": 0.3, "turns": 4, "gap": 0.5},
        bounds=({"gap": 0, "turns": 4}, {"gap": 2}),
        constraints=lambda x: 0.3 - x["wire"],
        choices={"wire": WIRES, "turns": range(3, 20, 2)},
    )
    table = pareto_front(problem, KEY, 20, local_searches=4, trials=2, tol=0.01).to_pandas()
    wires, turns = np.array(seen).T
    assert set(wires) == set(np.float32(WIRES)) and set(turns) == set(range(5, 20, 2))
    assert set(table["wire"]) == {0.31} and table["turns"].dtype == np.int64


def test_continuous_variables_are_optimised_for_each_category():
    rng = np.random.default_rng(1)
    centres, offsets = (
        rng.uniform(-3, 3, (4, 6)),
        np.array([[0, 1.5], [0.6, 0.7], [1, 1], [1.5, 0]]),
    )

    def f(x):
        z = x["y"] - jnp.asarray(centres)[x["kind"]]
        own = jnp.stack([z[0] ** 2, (z[0] - 0.5) ** 2])
        return own + 10 * jnp.sum(z[1:] ** 2) + jnp.asarray(offsets)[x["kind"]]

    x0, bounds = {"y": jnp.zeros(6), "kind": "c"}, ({"y": -5}, {"y": 5})
    problem = Problem.from_function(f, x0, bounds=bounds, choices={"kind": list("abcd")})
    front = pareto_front(problem, KEY, 100)
    t = np.linspace(0, 0.5, 200)
    truth = np.concatenate([each + np.c_[t**2, (t - 0.5) ** 2] for each in offsets])
    assert front.status == Status.CONVERGED and set(front.to_pandas()["kind"]) == set("abd")
    assert smgjax.metrics.igd(front, moocore.filter_dominated(truth)) < 0.006
    # Within the second kind, f1 = 0.6 + z² and f2 = 0.7 + (z − 0.5)².
    point = front.select(weights=[0, 1], limits=[0.64, None], polish=True)
    assert point.x["kind"] == 1 and point.f[1] == pytest.approx(0.79, abs=1e-3)
    assert point.rate(1, per=0) == pytest.approx(-1.5, rel=0.02)


@pytest.mark.slow
def test_a_beam_of_any_height_keeps_its_ends_and_has_rates_along_its_curves():
    case = Cantilever()

    def lightest(height):
        return {"height": height, "flange": 4.0, "web": 4.0, "material": 1}

    height = optimize.brentq(lambda height: case.overstress(lightest(height), np), 100, 400)
    front = pareto_front(case.problem(any_height=True), KEY)
    end = front.select(weights={"mass": 1})
    assert end.x["height"] == pytest.approx(height, abs=0.01) and end.binding == ("constraints(x)",)
    point = front.select(weights={"mass": 1}, limits={"deflection": 15}, polish=True)
    low, high = (case.values(lightest(float(point.x["height"]) + h), np) for h in (-0.01, 0.01))
    rate = (high["mass"] - low["mass"]) / (high["deflection"] - low["deflection"])
    assert point.rate("mass", per="deflection") == pytest.approx(rate, rel=1e-3)
    assert f"for one more unit of deflection: mass {rate:.3f}" in point.report()


def test_gradients_move_whole_numbers():
    rng = np.random.default_rng(0)
    (a, b), mixing = rng.uniform(100, 900, (2, 20)), rng.normal(size=(20, 20)) / 4 + np.eye(20)

    def f(x):
        return jnp.stack([jnp.sum((mixing @ (x["n"] - centre)) ** 2) for centre in (a, b)])

    problem = Problem.from_function(f, {"n": np.zeros(20, int)}, choices={"n": range(1000)})
    front, t = pareto_front(problem, KEY, 100).trim(), np.linspace(0, 1, 999)
    truth = np.c_[t**2, (1 - t) ** 2] * np.sum((mixing @ (a - b)) ** 2)
    assert front.status == Status.CONVERGED and smgjax.metrics.igd(front, truth) < 0.006
    assert (front.x["n"] % 1 == 0).all() and len(np.unique(front.x["n"], axis=0)) == len(front.f)


def test_designs_that_only_luck_finds_are_not_called_converged():
    rng = np.random.default_rng(0)
    worth, weight = rng.uniform(1, 9, (2, 18)), rng.uniform(1, 9, 18)
    problem = Problem.from_function(
        lambda x: worth @ x,
        np.zeros(18),
        constraints=lambda x: weight @ x - weight.sum() / 2,
        maximize=[0, 1],
        choices={i: [0, 1] for i in range(18)},
    )
    with pytest.warns(RuntimeWarning, match="may be a local one"):
        assert pareto_front(problem, KEY, 100).status == Status.MAYBE_LOCAL


def gears(x):
    return jnp.stack([abs(x[0] / x[1] - 2.718), x[0] + x[1]])


def small(**options):
    return Problem.from_function(
        gears, [5, 5], choices={0: range(1, 31), -1: range(1, 31)}, **options
    )


def small_truth():
    x = np.array(list(itertools.product(range(1, 31), repeat=2)), float)
    return x[moocore.is_nondominated(np.c_[abs(x[:, 0] / x[:, 1] - 2.718), x.sum(axis=1)])]


def test_under_jit_and_from_a_checkpoint(tmp_path):
    truth = sorted(small_truth().tolist())
    jitted = jax.jit(lambda key: pareto_front(small(), key, 40))(KEY)
    assert sorted(jitted.trim().x.tolist()) == truth
    path = tmp_path / "run.npz"
    pareto_front(small(), KEY, 40, checkpoint=path, callback=after(1))
    assert sorted(pareto_front(small(), KEY, 40, checkpoint=path).trim().x.tolist()) == truth
    with pytest.raises(ValueError, match="another problem"):
        pareto_front(small(maximize=1), KEY, 40, checkpoint=path)


def test_no_design_is_feasible():
    with pytest.warns(RuntimeWarning, match="Every combination of the choices was tried"):
        front = pareto_front(small(constraints=lambda x: 100 - x.sum()), KEY, 40)
    assert front.status == Status.INFEASIBLE


def test_only_an_index_is_an_integer():
    """The cube of the other would overflow."""

    def f(x):
        return jnp.stack([jnp.array([1.0, 2.0])[x["row"]], 120 * x["height"] ** 3])

    choices = {"row": range(2), "height": range(100, 401)}
    problem = Problem.from_function(f, {"row": 0, "height": 250}, choices=choices)
    assert (problem.x0["row"].dtype, problem.x0["height"].dtype) == (np.int32, np.float32)
    assert problem.value({"row": 1, "height": 400}).tolist() == [2, 120 * 400**3]
    assert problem.jacobian(problem.x0)["height"].tolist() == [0, 360 * 250**2]


def test_several_indices(lenient):
    def f(x):
        return jnp.stack([jnp.eye(3)[x["i"], x["j"]], x["n"] ** 3])

    choices = dict.fromkeys("ijn", range(3))
    x0 = Problem.from_function(f, dict.fromkeys("ijn", 0), choices=choices).x0
    assert [x0[name].dtype.kind for name in "ijn"] == ["i", "i", "f"]


@pytest.mark.parametrize(
    "values", [range(3, 40, 4), range(9, 0, -2), WIRES, np.geomspace(1, 99, 80)]
)
def test_snapping_and_rounding(values, lenient):
    choices = Problem.from_function(two_bowls, jnp.ones(2), choices={1: values}).choices
    x, allowed = np.random.default_rng(0).uniform(-5, 60, (200, 2)), np.float32(list(values))
    nearest = allowed[abs(x[:, 1:] - allowed).argmin(axis=1)]
    np.testing.assert_array_equal(jax.vmap(choices.snapped)(x), np.float32(np.c_[x[:, 0], nearest]))
    between = jnp.array([0, 0.75 * np.sort(allowed)[1] + 0.25 * np.sort(allowed)[2]])
    rounded = jax.vmap(choices.rounded, (None, 0))(between, np.linspace(0, 1, 1000)[:, None])
    assert rounded[:, 1].mean() == pytest.approx(float(between[1]), rel=2e-3)


def test_flags_are_booleans_and_no_number_bounds_a_flag_or_a_name(tmp_path):
    def f(x):
        size = x["n"] * jnp.array([1.0, 10.0])[x["metal"]]
        return {
            "cost": size + jnp.where(~x["rib"], 0, 50.0),
            "strength": size + jnp.where(x["rib"], 30.0, 0),
        }

    def problem(metals):
        choices = {"rib": [False, True], "n": range(9), "metal": metals}
        x0 = {"rib": False, "n": 2, "metal": "tin"}
        return Problem.from_function(f, x0, bounds=(2, 2), choices=choices, maximize="strength")

    front = pareto_front(problem(["tin", "gold"]), KEY, 40)
    front.save(tmp_path / "front.npz")
    table = Front.load(tmp_path / "front.npz").to_pandas()
    assert table["rib"].dtype == bool and table[["cost", "metal", "rib"]].values.tolist() == [
        [2, "tin", False],
        [20, "gold", False],
        [52, "tin", True],
        [70, "gold", True],
    ]
    for use in (front.evaluate, lambda other: pareto_front(other, KEY, starts=front)):
        with pytest.raises(ValueError, match="the same names"):
            use(problem(["lead", "tin"]))
    with pytest.raises(ValueError, match="2.5, which is not among its choices"):
        problem(["tin"]).value({"rib": False, "n": 2.5, "metal": "tin"})


def test_keys_lead_into_x0():
    x0 = {"a": {"b": np.zeros(3)}, "c": np.zeros((2, 2))}
    problem = Problem.from_function(
        lambda x: x["c"][0], x0, choices={("a", "b", 1): [2, 5], "c": range(7, 9)}
    )
    assert problem.x0["a"]["b"].tolist() == [0, 2, 0] and (problem.x0["c"] == 7).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"choices": {"b": [1]}}, "names 'b', which is not in x0"),
        ({"choices": {"a": []}}, "not empty"),
        ({"choices": {"a": [1, np.nan]}}, "finite numbers"),
        ({"choices": {"a": [[1, 2], [3, 4]]}}, "rows of a table"),
        ({"choices": {"a": "steel"}}, "list of finite numbers or of names"),
        ({"choices": {"a": range(2**25)}}, "float32 cannot tell"),
        ({"choices": {"a": [1, 1 + 1e-9]}}, "float32 cannot tell"),
        ({"choices": {"a": [1], ("a", 0): [2]}}, "the same variable"),
        ({"choices": {"a": [5, 6]}, "bounds": (0, 1)}, "None of the choices of variable 0"),
        ({"choices": {"a": [0, 6]}, "bounds": (2, 3)}, "None of the choices of variable 0"),
        ({"choices": {"a": [5, 6]}, "penalty": smgjax.l1(1.0)}, "off their choices"),
    ],
)
def test_bad_choices(options, cause):
    with pytest.raises(ValueError, match=cause):
        Problem.from_function(lambda x: jnp.stack([x["a"], -x["a"]]), {"a": 1.0}, **options)


@pytest.mark.parametrize(
    "is_steel",
    [
        lambda metal: metal == "steel",
        lambda metal: ~("aluminium" != metal),  # noqa: SIM300
        lambda metal: metal in ("steel", "iron"),
        jax.jit(lambda metal: jnp.array([1, 2])[metal] * (metal == np.str_("steel")) > 0),
    ],
)
@pytest.mark.parametrize("place", ["f", "constraints"])
def test_a_category_that_is_compared_with_its_name_is_refused(is_steel, place):
    functions = {"f": lambda x: jnp.ones(2), place: lambda x: jnp.where(is_steel(x), 0.0, ones)}
    ones, operator = jnp.ones(2), jax.core.Tracer.__eq__
    with pytest.raises(TypeError, match=r"position in choices.*names\.index"):
        Problem.from_function(x0="steel", choices={(): ["steel", "aluminium"]}, **functions)
    assert jax.core.Tracer.__eq__ is operator


def test_a_category_can_be_compared_with_its_position():
    metals = ["aluminium", "steel"]

    def plate(x):
        factor = jnp.where(x["metal"] == metals.index("steel"), 1.0, 3.0)
        return {"cost": factor * x["t"], "sag": factor / x["t"]}

    choices = {"metal": metals, "t": [1.0, 2.0]}
    problem = Problem.from_function(plate, {"metal": "steel", "t": 1.0}, choices=choices)
    table = pareto_front(problem, KEY, 40).to_pandas()
    assert table.values.tolist() == [[1, 1, "steel", 1], [2, 0.5, "steel", 2]]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["bolt", "bolt", "rivet"], "'bolt' more than once"),
        ({"bolt", "rivet"}, "no positions"),
        (range(10**400), "cannot tell"),
        (itertools.count(), "more than 100,000"),
    ],
)
def test_a_catalogue_that_is_ambiguous_or_endless_is_refused(values, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        Problem.from_function(two_bowls, jnp.zeros(2), choices={0: values})


def test_a_name_in_x0_must_be_a_choice():
    with pytest.raises(ValueError, match="'oak' is not among"):
        Problem.from_function(two_bowls, {"a": "oak"}, choices={"a": ["steel"]})


@pytest.mark.parametrize("choices", [None, {"b": range(3)}])
def test_an_integer_with_no_choices_warns(choices):
    def f(x):
        return jnp.stack([x["a"], x["b"]])

    with pytest.warns(UserWarning, match=r"in x0\['a'\], .* treated as continuous") as caught:
        Problem.from_function(f, {"a": 1, "b": 2.0}, choices=choices)
    assert caught[0].filename == __file__


def test_other_solvers_refuse_choices():
    others = [solver for name, solver in SOLVERS.items() if name != "pareto_front"]
    for solver in (*others, smgjax.pareto_set, lambda p, key: smgjax.bias_sweep(p, key, [1])):
        with pytest.raises(ValueError, match="cannot honour choices"):
            solver(small(), KEY)
    sampler = Problem.from_sampler(lambda x, _: gears(x), [5.0, 5.0], choices={0: range(9)})
    with pytest.raises(ValueError, match="samples="):
        algorithms.adaptive(sampler)


def test_whole_orders_on_a_fixed_sample():
    def f(order, key):
        demand = 20 * jax.random.uniform(key)
        return {"left": jnp.maximum(order - demand, 0), "sold": jnp.minimum(order, demand)}

    problem = Problem.from_sampler(f, 5, samples=4096, maximize="sold", choices={0: range(16)})
    front, order = pareto_front(problem, KEY, 40).trim(), np.arange(16)
    assert front.status == Status.CONVERGED and front.x.tolist() == order.tolist()
    np.testing.assert_allclose(front.f, np.c_[order**2 / 40, order - order**2 / 40], atol=0.2)

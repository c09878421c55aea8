"""Each experiment, run with --quick."""

import importlib
import json

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from toys import KEY

import smgjax
from experiments import lowered

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("lenient")]


@pytest.fixture
def run(tmp_path):
    def run(name, *tables, package="experiments.paper"):
        script = importlib.import_module(f"{package}.{name}")
        script.main(["--quick", "--seed", "1", "--out", str(tmp_path)])
        assert json.loads((tmp_path / "environment.json").read_text())["options"]["seed"] == "1"
        assert list(tmp_path.glob("*.png"))
        return [pd.read_csv(tmp_path / f"{table}.csv") for table in tables]

    return run


def test_each_multi_gradient_is_the_foot_of_the_perpendicular(run):
    (table,) = run("geometry", "figure1")
    a, b, g, drawn = (table[[f"{v} x", f"{v} y"]].to_numpy() for v in ("g1", "g2", "g", "paper g"))
    np.testing.assert_allclose(np.sum(g * (a - b), axis=1), 0, atol=1e-4)
    np.testing.assert_allclose(g, drawn, atol=0.01)


def test_the_biases_fall_to_zero_at_the_full_batch(run):
    table, study = run("bias", "figure2", "smg")
    table, study = table.set_index(["estimator", "batch size"]), study.groupby("batch_size")["bias"]
    ours, plain = table.loc["control variates"], table.loc["plain mean"]
    for kind in ("noise", "direction"):
        bias, error = ours[f"{kind} bias"], ours[f"{kind} error"]
        assert 8 < bias[1] / bias[10] < 14  # 11, without replacement from 100 rows
        assert bias[100] == 0
        assert error[1] < bias[1] / 10
        assert error[1] < plain[f"{kind} error"][1] / 10
    assert (ours["noise bias"] < ours["bound"]).all()
    assert study.mean()[1] == pytest.approx(
        ours["direction bias"][1], rel=0.1
    )  # one row is one row
    assert 8 < study.mean()[1] / study.mean()[10] < 12 and study.max()[100] == 0


def test_at_equal_samples_a_correction_ends_nearer_under_skewed_noise(run):
    (points,) = run("rules", "points", package="experiments.benchmarks")
    distance = points[points["batch_size"] == 1].groupby("method")["distance"].median()
    assert distance["smoothed"] < distance["min_norm"] / 10
    assert (points["samples"] == 2000).all()


@pytest.mark.optimised
def test_rules_are_compared_on_whole_fronts_at_equal_iterations_and_samples(run):
    (fronts,) = run("front_rules", "fronts", package="experiments.benchmarks")
    ends, cut = (fronts[fronts["equal"] == equal] for equal in ("iterations", "samples"))
    assert len(ends) == len(cut) == 8 and (ends["step"] == 500).all()
    assert (
        cut["samples"].max()
        == ends.query("batch_size == 1 and weighting == 'min_norm'").samples.max()
    )


def test_the_rates_hold_unless_a_fixed_batch_meets_skewed_noise(run):
    (table,) = run("rates", "slopes")
    fixed, dynamic = (table[table["batch"] == batch] for batch in ("fixed", "dynamic"))
    assert (dynamic["slope"] < dynamic["bound's slope"]).all()
    assert (dynamic["last mean x1"].abs() < 0.1).all()
    symmetric = fixed[fixed["problem"] == "symmetric noise"]
    np.testing.assert_allclose(symmetric["slope"], symmetric["bound's slope"], atol=0.35)
    skewed = fixed[fixed["problem"] == "skewed noise"]
    np.testing.assert_allclose(skewed["last mean x1"], 0.6, atol=0.07)


def test_the_corrections_end_at_the_pareto_point_and_the_plain_method_does_not(run):
    ends, paths = run("corrections", "corrections", "paths")
    expected = {"min_norm": 0.6, "smoothed": 0, "tracked": 0, "double_sampling": 0}
    assert ends.set_index("rule")["mean x"].to_dict() == pytest.approx(expected, abs=0.05)
    assert len(paths) == 4 * 201


def test_networks_read_held_out_digits_and_their_front_trades_the_tasks(run):
    runs, front = run("digits", "runs", "front", package="experiments.benchmarks")
    assert (runs[["accuracy 1", "accuracy 2"]] > 55).all(axis=None)  # guessing scores 10
    front = front.sort_values("f1")
    assert len(front) >= 30 and (np.diff(front["f2"]) < 0).all()
    assert (front["f1"] + front["f2"]).min() < (runs["f1"] + runs["f2"]).min()


def test_pooled_accuracy_is_that_of_an_exact_fit(run):
    (table,) = run("pooled", "table1")
    data = smgjax.fair.load("diabetes")
    model = LogisticRegression().fit(data.X, data.y, sample_weight=1e3 / len(data.y))
    right = 100 * (model.predict(data.X) == data.y)
    exact = [right[data.groups == 0].mean(), right[data.groups == 1].mean(), right.mean()]
    np.testing.assert_allclose(table["accuracy"], exact, atol=2)


def test_logistic_fronts_trade_one_group_against_the_other(run):
    runs, chosen, points = run("logistic", "table2_runs", "table2_points", "figure3")
    igd = runs.set_index(["form", "method"])["IGD"]
    assert igd["default", "pareto_front"] < 1e-3 < igd["as published", "PF-SMG"] < 0.5
    assert igd["thinned, growing", "PF-SMG"] < 1e-2
    truth = points[points["method"] == "true front"]
    for _, five in chosen.groupby(["form", "method"]):
        assert (np.diff(five["f1"]) < 0).all() and (np.diff(five["f2"]) > 0).all()
        assert (five["f2"] > np.interp(five["f1"], truth["f1"], truth["f2"]) - 1e-3).all()
        assert five[["accuracy 1", "accuracy 2"]].stack().between(65, 90).all()


def test_the_shapes_are_measured_and_the_union_is_non_dominated(run):
    table, points = run("shapes", "table3", "figure4")
    table = table.set_index("problem")
    assert len(table) == 13
    assert table.loc[["ZDT1", "ZDT3", "MOP3"], "pieces"].tolist() == [1, 5, 2]
    assert table.loc[["ZDT1", "ZDT2"], "convex share"].tolist() == [1, 0]
    for form in ("literal", "thinned"):
        union = points[points["form"] == form][["f1", "f2"]].to_numpy()
        assert len(union) > 1000 and not (union[:, None] < union).all(axis=2).any()


def test_the_largest_hole_of_sk1_is_the_papers(run):
    two, three = run("comparison", "table4", "three_methods")
    np.testing.assert_allclose(two[two["form"] == "thinned"]["gamma"], 24.6, rtol=0.02)
    two = two[two["form"] == "literal"]
    holes = two.set_index("method")["gamma"]
    assert holes["PF-MG"] == pytest.approx(24.6, rel=0.02)
    assert 24 < holes["PF-SMG"] < 36  # its list fills before it has reached the hole's edges
    assert (two["points"] >= 1500).all() and (two["purity"] > 0.9).all()
    # SK1 has no face on which to tie, but rounding makes up to a tenth tie beside its ends.
    assert (two["non-dominated"] > 0.8 * two["points"]).all()
    assert three.set_index("method")["IGD"].idxmin() == "pareto_front"


@pytest.mark.optimised
def test_sampled_fronts_are_ahead_at_equal_draws(run):
    accuracy, draws = run("sampling", "accuracy", "draws", package="experiments.benchmarks")
    assert accuracy["worst IGD"][0] < 5e-3 and accuracy["coverage, revalued"][0] > 0.8
    best = draws.groupby("method")["true IGD"].min()
    assert best.idxmin() == "pareto_front"


def test_the_weights_of_a_front_are_its_normals(tmp_path):
    from experiments.benchmarks import decisions

    decisions.main(["--quick", "--out", str(tmp_path)])
    assert pd.read_csv(tmp_path / "decisions.csv")["95%"].item() < 1e-3


def test_fronts_over_choices_are_allowed_and_match_nsga2_and_brute_force(tmp_path):
    from experiments.benchmarks import choices

    choices.main(["--quick", "--seed", "1", "--out", str(tmp_path)])
    scores, beam = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("scores", "beam"))
    assert len(scores) == 5 and not scores["not allowed"].any()
    assert scores.set_index("method")["worst HV"]["pareto_front"] == pytest.approx(1.081, abs=2e-3)
    assert beam[["designs", "fewest found", "most extra"]].to_numpy().tolist() == [[63, 63, 0]]


@pytest.mark.optimised
def test_a_network_front_has_many_points_where_both_tasks_are_learnt():
    from experiments.benchmarks import networks

    task = networks.regression(KEY)
    keys = map(jax.random.key, range(3))  # from one key to the next, the count runs from 1 to 45
    fronts = [smgjax.pareto_front(task.problem, key, 48, max_rounds=250).trim().f for key in keys]
    adam = networks.sweep(task, KEY, 2e-2, 1000)
    assert np.median([(f < task.learnt).all(axis=1).sum() for f in fronts]) >= 5
    for f in fronts:
        assert networks.scores(f, task.learnt)[0] < networks.scores(adam, task.learnt)[0]


def test_sequential_steps_follow_the_data_and_not_the_width():
    def halve_to_one(x):
        def thrice(a):
            return jax.lax.fori_loop(0, 3, lambda _, b: b @ np.eye(2, dtype="f"), a) / 2

        return jax.lax.while_loop(lambda a: a[0] > 1, thrice, x)

    x, steps = lowered.sequential_steps(jax.vmap(halve_to_one), np.float32([[16, 0], [4, 0]]))
    assert x[:, 0].tolist() == [1, 1] and steps == (4 + 4 * 3, 4 + 4 * 3 * 2)


def test_the_ablation_takes_out_parts_and_counts_successes():
    from experiments.benchmarks import ablation

    for m in (2, 3):
        problem = smgjax.problems.get("DTLZ2", objectives=m)
        for options in ablation.variants(m).values():
            smgjax.algorithms.adaptive(problem, **options)
    about = {"objectives": 2, "problem": "a", "seed": 0, "rounds": 4, "converged but poor": False}
    scores = [("nothing", 1.0), ("nothing", 1.9), ("fill", 1.0), ("fill", 4.0)]
    table = ablation.summary(pd.DataFrame(about | {"taken out": p, "IGD": s} for p, s in scores))
    assert table["succeed"].tolist() == [2, 1] and table["IGD over the least"][1] == pytest.approx(
        2
    )

"""What `smgjax fair FILE` concludes and warns of, on tables with one known flaw each."""

import re

import numpy as np
import pandas as pd
import pytest
from commands import ADULT, contents, run

pytestmark = pytest.mark.usefixtures("refinement_alone")

PARITY = "--criterion", "demographic-parity"


@pytest.fixture
def case(shared):
    def case(name, *options):
        path = shared / "cases/tables" / name
        label = pd.read_csv(path).columns[-1]
        status, out, err = run("fair", path, "--label", label, "--group", "team", *options)
        return status, " ".join(out.split()), err

    return case


@pytest.mark.parametrize(
    "name, options, warning",
    [
        ("tiny.csv", PARITY, r"Too small to judge: team = \w+ \(4 rows.*Use more rows"),
        ("leak.csv", PARITY, "'sent_to_collections' alone predicts.*--drop"),
        ("rare.csv", (*PARITY, "--max-gap", 0.01), "everyone one answer.*--max-gap"),
        ("wide.csv", (), "Accuracy falls from 100.0% .*--l2 0.1"),
        ("third.csv", (*PARITY, "--max-gap", 1), "did not fall.*--max-gap"),
    ],
)
def test_a_flaw_is_named_with_its_remedy(case, name, options, warning):
    status, _, err = case(name, *options)
    assert status == 0 and re.search(f"smgjax: warning: .*{warning}", err)


@pytest.mark.parametrize("remedy", ["--merge-below", "--omit-below"])
def test_the_remedy_for_a_small_group_ends_its_warning(tmp_path, remedy):
    x, noise = np.random.default_rng(0).normal(size=(2, 504))
    team = np.repeat(["a", "b", "c"], [300, 200, 4])
    pd.DataFrame({"x": x, "team": team, "y": x > noise}).to_csv(tmp_path / "a.csv", index=False)
    argv = "fair", tmp_path / "a.csv", "--label", "y", "--group", "team"
    assert re.search(rf"team = c \(4 rows.*{remedy} 5", run(*argv)[2])
    status, out, err = run(*argv, remedy, 5)
    assert status == 0 and "Too small" not in err and "2, by team" in out


def test_a_penalty_reaches_the_fit(case, tmp_path):
    for l2 in ("0.001", "10"):
        case("wide.csv", "--l2", l2, "--out", tmp_path / l2)
    weak, strong = (pd.read_csv(tmp_path / l2 / "front.csv") for l2 in ("0.001", "10"))
    assert strong.filter(like="w[").abs().max(axis=None) < 0.1 < weak.filter(like="w[").max().max()


@pytest.mark.parametrize("name", ["third.csv", "cutoff.csv"])
def test_the_verdict_has_the_figures_of_an_unbeaten_point(case, name, tmp_path):
    _, out, _ = case(name, *PARITY, "--out", tmp_path)
    front = pd.read_csv(tmp_path / "front.csv")
    chosen, plain = (front.iloc[front[column].argmax()] for column in ("selected", "plain"))
    fairer = front.training_selection_rate_gap < chosen.training_selection_rate_gap
    assert not (fairer & (front.training_accuracy >= chosen.training_accuracy)).any()
    assert chosen.training_selection_rate_gap <= plain.training_selection_rate_gap
    if chosen.point != plain.point:
        for figure in ("held_out_accuracy", "held_out_selection_rate_gap"):
            assert f"({plain[figure]:.1%} to {chosen[figure]:.1%})" in out
    low, high = chosen.held_out_selection_rate_gap_low, chosen.held_out_selection_rate_gap_high
    assert f"its gap {100 * low:.1f} to {high:.1%}" in out


def test_a_top_code_predicts_as_its_number_does(case):
    accuracy = re.search(r"\(plain[^)]*\) ([\d.]+)%", case("capped.csv")[1])[1]
    assert float(accuracy) > 85


def test_a_gap_out_of_reach_fails_and_keeps_the_run_and_earlier_results(case, tmp_path):
    options = "third.csv", "--out", tmp_path, "--max-gap"
    status, out, err = case(*options, 0)
    assert status == 1 and "smallest reachable" in err and "No model meets the limit" in out
    front, first = pd.read_csv(tmp_path / "front.csv"), contents(tmp_path)
    assert front.training_accuracy_gap[front.selected.argmax()] == front.training_accuracy_gap.min()
    assert "model.npz" in first and b"No model meets the limit" in first["report.html"]
    status, _, err = case(*options, 0, "--seed", 1)
    assert status == 1 and "max-gap-not-met" in err
    assert sorted(contents(tmp_path / "max-gap-not-met")) == sorted(first)
    assert all((tmp_path / name).read_bytes() == content for name, content in first.items())


def test_six_weighted_bands_have_their_rates_and_a_picture(tmp_path):
    rng = np.random.default_rng(0)
    age, x, weight = rng.integers(20, 80, 900), rng.normal(size=900), rng.uniform(1, 9, 900)
    rows = pd.DataFrame({"age": age, "x": x + age / 50, "w": weight, "other": x[::-1]})
    rows.assign(grade=(10 + 3 * x + rng.normal(size=900)).round()).to_parquet(tmp_path / "a.pq")
    options = "--label grade --positive >=10 --group age --bands 30,40,50,60,70 --weight w"
    options += " --columns x --holdout 0 --criterion equalized-odds --out"
    assert run("fair", tmp_path / "a.pq", *options.split(), tmp_path / "out")[0] == 0
    point = pd.read_csv(tmp_path / "out/front.csv").query("selected == 1").iloc[0]
    assert list(point.filter(like="w[").index) == ["w[x]"]
    selected = point["w[x]"] * (rows.x - rows.x.mean()) / rows.x.std(ddof=0) + point.b > 0
    rates = (selected * weight).groupby(age // 10).sum() / rows.w.groupby(age // 10).sum()
    np.testing.assert_allclose(point.filter(like="selection_rate[").astype(float), rates, 1e-6)
    assert "training_selection_rate[30 <= age < 40]" in point
    assert (tmp_path / "out/front.png").stat().st_size > 10_000


@pytest.mark.slow
def test_adult_by_sex_has_no_warning_and_closes_its_gap_for_two_points(shared):
    files = shared / "data/tables/adult.data", "--test", shared / "data/tables/adult.test"
    options = "--names", ADULT, "--label", "income", "--group", "sex", *PARITY
    status, out, err = run("fair", *files, *options)
    assert (status, err) == (0, "")
    accuracy, gap = re.findall(r"\(([\d.]+)% to ([\d.]+)%\)", " ".join(out.split()))
    assert float(accuracy[1]) > 83 and float(gap[0]) > 16 and float(gap[1]) < 2

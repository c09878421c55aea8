"""What `smgjax fair FILE` concludes and warns of, on tables with one known flaw each."""

import re

import numpy as np
import pandas as pd
import pytest
from commands import ADULT, contents, run

from smgjax._cli.fair_result import _change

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
        ("rare.csv", (*PARITY, "--max-gap", 0.01), "everyone one answer.*add columns"),
        ("wide.csv", (), "Accuracy falls from 100.0% .*--l2 0.1"),
        ("third.csv", (*PARITY, "--max-gap", 1), "did not fall.*--max-gap"),
    ],
)
def test_a_flaw_is_named_with_its_remedy(case, name, options, warning):
    status, _, err = case(name, *options)
    assert status == 0 and re.search(f"smgjax: warning: .*{warning}", err)


@pytest.mark.parametrize(
    "sizes, test_sizes",
    [([300, 200, 4], None), ([300, 200, 32, 18], None), ([300, 110, 100], [90, 40, 20])],
)
def test_each_remedy_for_a_small_group_ends_its_warning(tmp_path, sizes, test_sizes):
    def save(name, sizes):
        x, noise = np.random.default_rng(0).normal(size=(2, sum(sizes)))
        team = np.repeat(list("abcd")[: len(sizes)], sizes)
        pd.DataFrame({"x": x, "team": team, "y": x > noise}).to_csv(tmp_path / name, index=False)
        return tmp_path / name

    argv = ["fair", save("a.csv", sizes), "--label", "y", "--group", "team"]
    argv += ["--test", save("b.csv", test_sizes)] if test_sizes else []
    remedies = re.findall(r"(--\w+-below) (\d+) \w+ '[^.]*team = c", run(*argv)[2])
    assert [option for option, _ in remedies] == ["--merge-below", "--omit-below"]
    for remedy in remedies:
        status, _, err = run(*argv, *remedy)
        assert status == 0 and "Too small" not in err


def test_a_difference_is_that_of_the_figures_as_shown():
    for hits in range(1300, 1400):
        before, after = np.array([hits, 1330]) / 2000
        shown = [int(f"{share:.1%}"[:-1].replace(".", "")) for share in (before, after)]
        assert float(_change(before, after, "-{}", "{}", "0")) == (shown[1] - shown[0]) / 10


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
    (tmp_path.parent / "new.csv").write_text("x1,x2,x3\n1,2,3\n")
    assert "not meet --max-gap 0" in run("predict", tmp_path, tmp_path.parent / "new.csv")[2]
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

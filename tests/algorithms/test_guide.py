"""The two methods that docs/algorithms.md writes from public names find what they should."""

import re
from pathlib import Path

import numpy as np
import optax
import pytest
from toys import KEY, bowls, cloud_rows, clouds, off_segment

import smgjax

pytestmark = pytest.mark.usefixtures("lenient")


@pytest.fixture(scope="module")
def guide():
    text = (Path(__file__).parents[2] / "docs/algorithms.md").read_text()
    adam, _, front, *_ = re.findall(r"```python\n(.*?)```", text, re.S)
    exec(adam + front, names := {})
    return names


def test_algorithm_1_with_adam_is_ours_and_runs_in_a_study(guide):
    problem, factory = bowls(bounds=(-2, 2.5), x0=(2.5, -2)), guide["smg_with_adam"]
    ours = smgjax.smg(problem, KEY, 30, optimizer=optax.adam(0.1))
    np.testing.assert_allclose(smgjax.run(factory(problem, 0.1, 30), KEY), ours.x, atol=1e-4)
    options = {"seeds": 3, "steps": 1000, "every": 1000, "measure": {"x": lambda state: state[1]}}
    ends = smgjax.study(factory, clouds(), KEY, **options).query("step == 1000")
    means = [rows.mean(axis=0) for rows in cloud_rows()]
    assert len(ends) == 3 and off_segment(ends[["x_1", "x_2"]].to_numpy(), *means).max() < 0.3


@pytest.mark.slow
@pytest.mark.optimised
def test_the_whole_front_method_finds_zdt1_in_a_study(guide):
    problem, truth = smgjax.problems.get("ZDT1"), smgjax.problems.true_front("ZDT1")
    options = {"seeds": 2, "steps": 200, "every": 200, "reference": truth, "rate": 0.3}
    ends = smgjax.study(guide["random_weights"], problem, KEY, **options).query("step == 200")
    assert len(ends) == 2 and (ends.igd < 5e-3).all() and (ends.status == "BUDGET_SPENT").all()

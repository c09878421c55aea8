"""A study that is too large is refused before it is built."""

from itertools import count

import pytest
from toys import KEY, bowls

from smgjax import algorithms, study


def unbuilt(problem, **options):
    pytest.fail("A setting was built.")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"seeds": 10**6 + 1}, "1,000,000 runs.*1,000,001. Lower seeds"),
        ({"seeds": 10**4, "vary": {"a": range(101)}}, "1,000,000 runs"),
        ({"vary": {"a": range(400), "b": range(400)}}, "100,000 settings.*160,000. Give vary"),
        ({"vary": {"a": count()}}, "100,000 settings"),
        ({"steps": 10**8, "vary": {"a": range(11)}}, "1,000,000,000 steps.*Lower steps"),
        ({"steps": 2 * 10**6, "every": 1}, "1,000,000 measurements.*every"),
        ({"steps": 10, "every": range(2 * 10**6)}, "1,000,000 measurements"),
        ({"steps": 1000, "every": 1, "seeds": 10**5}, "50,000,000 rows.*100,100,000"),
    ],
)
def test_the_limits(options, cause):
    with pytest.raises(ValueError, match=cause):
        study(unbuilt, bowls(), KEY, **options)


def test_an_algorithms_own_length_counts():
    with pytest.raises(ValueError, match="measurements of a run"):
        study(algorithms.adaptive, bowls(), KEY, max_rounds=10**7)

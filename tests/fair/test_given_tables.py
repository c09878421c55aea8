"""What `ParetoClassifier` makes of a table that is given to it directly."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.naive_bayes import BernoulliNB

from smgjax.fair import ParetoClassifier, _frames, _rows

Y, GROUPS = [0, 1] * 10, list("aabb") * 5


@pytest.mark.parametrize(
    "options, limit",
    [
        ({}, 5000),
        ({"base": BernoulliNB()}, 20000),
        ({"base": BernoulliNB(), "estimate_group": False}, 5000),
    ],
)
def test_a_wide_table_is_refused_before_its_values_are_read(options, limit):
    X = np.broadcast_to("no number", (20, 100_000))
    with pytest.raises(ValueError, match=f"100000 columns; the limit is {limit}. Drop"):
        ParetoClassifier(**options).fit(X, Y, GROUPS)


def test_a_table_beyond_the_memory_is_refused_before_it_is_converted():
    with pytest.raises(ValueError, match="GB of memory.*fewer rows"):
        ParetoClassifier().fit(np.broadcast_to(np.int8(1), (10**12, 100)), Y, GROUPS)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_base_takes_a_sparse_matrix_of_any_width(refinement_alone):
    X = sparse.eye_array(20, 100_000, format="csr")
    assert ParetoClassifier(base=BernoulliNB()).fit(X, Y, GROUPS).predict(X).shape == (20,)


@pytest.mark.parametrize("codes", [["1.1", "1.10", "007", "7"], [10**17 + i for i in range(4)]])
def test_codes_in_a_data_frame_stay_apart(codes):
    frame = pd.DataFrame({"c": pd.Categorical(codes * 5)})
    for groups in (frame, frame.assign(other=0.5), codes * 5):
        assert len(_rows.encode_groups(groups, 20)[1]) == 4
    inputs = _frames.learn(frame).matrix(frame).toarray()
    np.testing.assert_array_equal(inputs @ inputs.T, np.tile(np.eye(4), (5, 5)))


def test_an_encoding_of_an_earlier_release_rounds_as_it_did():
    frame = pd.DataFrame({"c": [10**17 + 1]})
    assert _frames.Encoding([["1e+17"]]).matrix(frame).toarray().tolist() == [[1]]

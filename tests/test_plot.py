import matplotlib.pyplot as plt
import numpy as np
import pytest

from smgjax import plot
from smgjax._front import Front

F = np.array([[0.0, 2], [np.nan, np.nan], [1, 1], [2, 0]])
FRONT = Front(np.zeros((4, 1)), F, np.array([True, False, True, True]))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_scatter_drops_padding_and_marks_rows_of_the_padded_front():
    _, given = plt.subplots()
    ax = plot.front(FRONT, label="run", reference=[[0, 1]], selected=2, ax=given, s=30)
    assert ax is given
    assert {c.get_label(): c.get_offsets().tolist() for c in ax.collections} == {
        "reference": [[0, 1]],
        "run": [[0, 2], [1, 1], [2, 0]],
        "selected": [[1, 1]],
    }
    assert ax.collections[1].get_sizes() == [30]
    assert [t.get_text() for t in ax.get_legend().get_texts()] == ["reference", "run", "selected"]


@pytest.mark.parametrize("m", [2, 3, 5])
def test_standard_errors_are_drawn(m):
    front = Front(np.zeros((m, 1)), 10 * np.eye(m), np.ones(m, bool), error=np.full((m, m), 0.25))
    (bars,) = plot.front(front).containers
    assert bars.get_label() == "± 2 standard errors"
    if m == 2:
        assert bars.lines[2][0].get_segments()[0].tolist() in (
            [[-0.5, 10], [0.5, 10]],
            [[9.5, 0], [10.5, 0]],
        )


def test_a_second_front_gets_a_new_colour_and_keeps_the_labels():
    ax = plot.front(FRONT, ax=plot.front(FRONT, labels=["a", "b"]))
    assert (ax.collections[0].get_facecolor() != ax.collections[1].get_facecolor()).any()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")


def test_three_objectives():
    ax = plot.front(np.eye(3) * [1, 1, 50])
    assert ax.get_zlabel() == "f3" and ax.get_zlim()[1] >= 50


def test_parallel_coordinates_share_the_first_scale():
    ax = plot.front([[0, 10, 4, 1], [2, 30, 0, 1]])
    plot.front([[1, 15, 8, 1]], ax=ax, lw=3, color="red")
    lines = [line[:, 1].tolist() for c in ax.collections for line in c.get_segments()]
    assert lines == [[0, 0, 1, 0], [1, 1, 0, 0], [0.5, 0.25, 2, 0]]
    assert ax.get_ylim()[1] >= 2


@pytest.mark.parametrize("m", [2, 3, 4, "profile"])
def test_text_is_literal_and_settings_are_untouched(m):
    text = r"$\nosuchcommand$"  # drawing this as mathtext raises
    plt.figure()
    before = dict(plt.rcParams)
    if m == "profile":
        ax = plot.performance_profile([[1]], [text])
    else:
        ax = plot.front(np.eye(m), labels=[text] * m, label=text, selected=[0])
    ax.figure.canvas.draw()
    assert ax.get_legend().get_texts()[0].get_text() == text
    assert dict(plt.rcParams) == before


def test_profile_lines():
    a, b = plot.performance_profile([[1, 8], [2, 1]], ["a", "b"]).lines
    assert a.get_xdata()[:3].tolist() == [1, 2, 8] and a.get_drawstyle() == "steps-post"
    assert a.get_ydata().tolist() == [0.5, 1, 1, 1]
    assert b.get_ydata().tolist() == [0.5, 0.5, 1, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.front([[1], [2]]), "one objective"),
        (lambda: plot.front(F), "NaN"),
        (lambda: plot.front(FRONT, labels="ab"), "2 names"),
        (lambda: plot.front(FRONT, selected=[1]), "padding"),
        (lambda: plot.front(FRONT, selected=[4]), "below 4"),
        (lambda: plot.front(np.eye(3), ax=plt.gca()), "projection='3d'"),
        (lambda: plot.front(np.eye(4), ax=plot.front(FRONT)), "new axes"),
        (lambda: plot.performance_profile([[1, 2]], ["a"]), "2 names"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()

import gc
import pickle
import weakref
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

from smgjax import plot
from smgjax._cli import output
from smgjax._front import Front

F = np.array([[0.0, 2], [np.nan, np.nan], [1, 1], [2, 0]])
FRONT = Front(np.zeros((4, 1)), F, np.array([True, False, True, True]))
PAIRS = [0, 1], [0, 2], [1, 2]
LONG = "mass of the cantilever (kg)", "deflection at the tip under load (mm)", "cost of material"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def sphere(count, m):
    f = abs(np.random.default_rng(0).normal(size=(count, m)))
    return f / np.linalg.norm(f, axis=1, keepdims=True)


def as_front(f, **fields):
    return Front(np.zeros((len(f), 1)), f, np.ones(len(f), bool), **fields)


def drawn(ax, label):
    (artist,) = (c for c in ax.collections if c.get_label() == label)
    return artist


def colours(artist):
    artist.update_scalarmappable()
    return artist.get_edgecolor() if hasattr(artist, "get_segments") else artist.get_facecolor()


def lightness(artist):
    return colours(artist)[:, :3] @ [0.2126, 0.7152, 0.0722]


def texts(ax):
    return [text.get_text() for text in ax.texts]


def values_on_axis(ax, place):
    """The numbers written along one of the parallel axes, and their heights."""
    own = [t for t in ax.texts if t.get_bbox_patch() and t.xy[0] == place]
    return np.array(sorted((float(t.get_text().replace("−", "-")), t.xy[1]) for t in own)).T


def outline(text):
    """The box around a text, turned with it."""
    centre, angle = text.get_window_extent().get_points().mean(axis=0), text.get_rotation()
    text.set_rotation(0)
    size = text.get_window_extent().size
    text.set_rotation(angle)
    place = Affine2D().translate(-0.5, -0.5).scale(*size).rotate_deg(angle).translate(*centre)
    return Path.unit_rectangle().transformed(place)


def shown_ticks(axis):
    low, high = sorted(axis.get_view_interval())
    return [tick.label1 for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]


def assert_apart_and_in_view(labels):
    boxes = [(text.get_text(), outline(text)) for text in labels if text.get_text()]
    assert not [(a, b) for (a, p), (b, q) in combinations(boxes, 2) if p.intersects_path(q)]
    page = labels[0].figure.bbox
    assert not [a for a, p in boxes if page.count_contains(p.vertices) < len(p.vertices)]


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


def test_each_panel_shows_a_pair_and_is_coloured_by_the_third_objective():
    f = sphere(30, 3) * [1, 10, 100]
    ax = plot.front(as_front(f, names=tuple("abc")), label="run")
    view, *panels = ax.figure.axes
    assert view is ax is plt.gca() and ax.name == "3d"
    assert drawn(ax, "run").get_array().tolist() == f[:, 2].tolist()
    for panel, pair, third in zip(panels, PAIRS, [2, 1, 0], strict=True):
        points, (bar,) = drawn(panel, "run"), panel.child_axes
        assert points.get_offsets().tolist() == f[:, pair].tolist()
        assert (np.diff(lightness(points)[f[:, third].argsort()]) >= 0).all()
        assert np.ptp(lightness(points)) > 0.5
        assert bar.get_ylim() == (f[:, third].min(), f[:, third].max())
        names = [panel.get_xlabel(), panel.get_ylabel(), bar.get_ylabel()]
        assert names == ["abc"[i] for i in [*pair, third]]


@pytest.mark.parametrize("is_own", [False, True])
@pytest.mark.parametrize("names", [None, LONG])
@pytest.mark.parametrize("units", [1, [200, 1e-3, 2e6], [-3e4, 5e4, -1e-3]])
def test_labels_of_the_3d_view_clear_its_ticks(units, names, is_own):
    ax = plt.figure().add_subplot(projection="3d") if is_own else None
    ax = plot.front(sphere(30, 3) * units, labels=names, ax=ax)
    assert len(ax.figure.axes) == (1 if is_own else 4)
    ax.figure.canvas.draw()
    axes = ax.xaxis, ax.yaxis, ax.zaxis
    for axis in axes:
        assert len(shown_ticks(axis)) >= 2
        assert_apart_and_in_view([*(a.label for a in axes), *ax.texts, *shown_ticks(axis)])


@pytest.mark.parametrize("m", [2, 3, 5])
def test_a_point_is_marked_at_its_own_values(m):
    front = as_front(np.eye(m))
    polished = front.select()._replace(f=np.arange(m) / 8)
    for selected, f in [(polished, [polished.f]), ([polished, 1], [polished.f, front.f[1]])]:
        ax, f = plot.front(front, selected=selected), np.array(f)
        mark = drawn(ax, "selected")
        assert mark.zorder > ax.collections[0].zorder
        if m == 5:
            assert [line[:, 1].tolist() for line in mark.get_segments()] == f.tolist()
            continue
        for panel, pair in zip(ax.figure.axes, [[0, 1], *PAIRS], strict=False):
            assert drawn(panel, "selected").get_offsets().tolist() == f[:, pair].tolist()
            assert ({"1", "2"} <= {*map(str.strip, texts(panel))}) == (m == 3 and len(f) == 2)


@pytest.mark.parametrize("m", [3, 5])
def test_compared_fronts_have_one_colour_each_in_every_panel(m):
    ax = plot.front(sphere(9, m), label="a")
    assert plot.front(2 * sphere(7, m), label="b", labels=[*"vwxyz"[:m]], ax=ax) is ax
    ax.figure.canvas.draw()
    for panel in ax.figure.axes:
        a, b = ({tuple(c[:3]) for c in colours(drawn(panel, name))} for name in "ab")
        assert len(a) == len(b) == 1 and a != b
        assert not panel.child_axes and not any("colour" in text for text in texts(panel))
    if m == 3:
        assert [panel.get_xlabel() for panel in ax.figure.axes] == [*"vvvw"]


@pytest.mark.parametrize(
    ("m", "style"),
    [
        (3, {"color": "red", "depthshade": False}),
        (3, {"c": "red"}),
        (3, {"facecolor": "red"}),
        (5, {"color": "red"}),
        (5, {"colors": "red"}),
    ],
)
def test_a_given_colour_wins(m, style):
    ax = plot.front(sphere(9, m), label="a", **style)
    assert not any(panel.child_axes for panel in ax.figure.axes)
    plot.front(sphere(5, m), ax=ax)
    for panel in ax.figure.axes:
        assert {tuple(c[:3]) for c in colours(drawn(panel, "a"))} == {to_rgba("red")[:3]}


def test_values_over_orders_of_magnitude_get_a_log_scale_until_a_front_has_zero():
    f = np.c_[np.geomspace(1, 1e4, 9), np.linspace(1, 100, 9), np.linspace(1, 1e-9, 9)]
    ax = plot.front(f)
    _, first, _, last = ax.figure.axes
    scales = first.get_xscale(), first.get_yscale(), last.get_yscale()
    assert scales == ("log", "linear", "linear") and last.child_axes[0].get_yscale() == "log"
    plot.front([[0, 1, 1]], ax=ax)
    assert first.get_xscale() == "linear" and first.get_xlim()[0] < 0

    ax = plot.front(as_front(f[:, [0, 1, 2, 2]], error=np.full((9, 4), 2.0)), label="a")
    values, heights = values_on_axis(ax, 0)
    np.testing.assert_allclose(heights, np.log10(values) / 4)
    plot.front([[0, 1, 1, 1]], ax=ax)
    heights = [line[0, 1] for line in drawn(ax, "a").get_segments()]
    np.testing.assert_allclose(heights, (f[:, 0] - 1) / 9999)
    assert len(ax.containers) == 1 and "log scale" not in texts(ax)


@pytest.mark.parametrize("m", [4, 6, 10])
def test_parallel_axes_show_real_values_and_whole_names(m):
    even = np.random.default_rng(0).random((50, m))
    f = even * np.geomspace(1e-3, 1e7, m) + np.r_[5, -1e3, np.zeros(m - 2)]
    names = [f"{LONG[i % 3]} {i}" for i in range(m)]
    ax = plot.front(f, labels=names, label="run")
    assert (np.diff(lightness(drawn(ax, "run"))[f[:, 0].argsort()]) >= 0).all()
    for place, column in enumerate(f.T):
        (values, heights), span = values_on_axis(ax, place), np.ptp(column)
        assert len(values) >= 4
        np.testing.assert_allclose(values, column.min() + heights * span, rtol=0, atol=span / 100)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_xticklabels()] == names
    assert_apart_and_in_view([*ax.get_xticklabels(), *ax.texts])


@pytest.mark.parametrize("m", [3, 4])
@pytest.mark.parametrize("count", [1, 9])
def test_one_point_and_a_constant_objective(count, m):
    ax = plot.front(np.c_[np.full(count, 7), sphere(count, m - 1)], selected=0)
    ax.figure.canvas.draw()
    if m == 3:
        assert [len(panel.child_axes) for panel in ax.figure.axes[1:]] == [count > 1] * 2 + [0]
    else:
        assert values_on_axis(ax, 0)[0].tolist() == [7]
        assert ("colour: f2, darker is better" in texts(ax)) == (count > 1)


@pytest.mark.parametrize("m", [2, 3, 4])
def test_a_maximised_objective_keeps_its_sign_and_says_so(m):
    f, names = 1 + sphere(9, m), tuple("abcd"[:m])
    padded = np.r_[f, [[-np.inf] + [np.inf] * (m - 1)]]
    front = Front(np.zeros((10, 1)), padded, np.arange(10) < 9, names=names, maximize=(0,))
    ax = plot.front(front, label="run")
    ax.figure.canvas.draw()
    if m > 2:
        shades = lightness(drawn(ax.figure.axes[-1], "run"))
        assert shades.argmin() == f[:, 0].argmax() and shades.argmax() == f[:, 0].argmin()
    if m == 4:
        assert [text[0] for text in texts(ax) if text[1:] == " better"] == [*"↑↓↓↓"]
        assert values_on_axis(ax, 0)[0].min() >= 1
        return
    panel = ax.figure.axes[m - 2]
    assert drawn(panel, "run").get_offsets().tolist() == f[:, :2].tolist()
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("a", "b") and not panel.xaxis_inverted()
    assert texts(panel) == ["higher is better", "lower is better"]
    labels = panel.xaxis.label, panel.yaxis.label
    assert_apart_and_in_view([*panel.texts, *labels, *shown_ticks(panel.xaxis)])


def test_cleared_axes_start_afresh():
    ax = plot.front(sphere(9, 3))
    ax.clear()
    plot.front(sphere(5, 3), ax=ax)
    for panel in ax.figure.axes[1:]:
        assert [len(c.get_offsets()) for c in panel.collections] == [5]
        assert len(panel.child_axes) == 1


@pytest.mark.parametrize("m", [2, 3, 4])
def test_figures_can_be_pickled_and_are_freed(m):
    ax = plot.front(sphere(9, m), ax=plot._new_axes(Figure(), m))
    assert len(plot.front(sphere(5, m), ax=pickle.loads(pickle.dumps(ax))).collections) == 2
    figure = weakref.ref(ax.figure)
    del ax
    gc.collect()
    assert figure() is None


def test_the_command_line_gets_the_panels_without_pyplot():
    ax = plot.front(sphere(9, 3), ax=output.new_axes("title", objectives=3))
    assert [len(panel.collections) for panel in ax.figure.axes] == [1] * 4
    assert ax.figure.get_suptitle() == "title" and not plt.get_fignums()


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
        (lambda: plot.front(FRONT, selected=as_front(np.eye(3)).select()), "2 finite"),
        (lambda: plot.front(FRONT, selected=[0.5]), "front.select"),
        (lambda: plot.front(np.eye(3), ax=plt.gca()), "projection='3d'"),
        (
            lambda: plot.front(np.eye(4), ax=plot.front(FRONT)),
            "ax has 2 objectives and front has 4",
        ),
        (lambda: plot.performance_profile([[1, 2]], ["a"]), "2 names"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_rounding_error_of_float32_is_written_as_zero():
    ax = plot.front([[-4.4e-8, 1, 1, 1], [1, 0, 0, 0]])
    assert min(values_on_axis(ax, 0)[0]) == 0

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from scipy.spatial import KDTree

from experiments.common import enable_x64
from smgjax import problems

# Size, range of the first variable, and the values at 30% of each range (MOP2: at 0.1).
KNOWN = {
    "ZDT1": (30, (0, 1), (0.3, 2.646434625)),
    "ZDT2": (30, (0, 1), (0.3, 3.675675676)),
    "ZDT3": (30, (0, 1), (0.3, 2.646434625)),
    "JOS2": (10, (0, 1), (0.3, 1.725456162)),
    "SP1": (2, (-np.inf, np.inf), (0.04, 4.84)),
    "IM1": (2, (1, 4), (2.75680975, 4.43)),
    "FF1": (2, (-np.inf, np.inf), (0.9991912332, 0.9991912332)),
    "Far1": (2, (-1, 1), (0.1976295563, 0.04408530327)),
    "SK1": (1, (-np.inf, np.inf), (-66, 51)),
    "MOP1": (1, (-np.inf, np.inf), (4, 16)),
    "MOP2": (15, (-4, 4), (0.3129878702, 0.8540653951)),
    "MOP3": (2, (-np.pi, np.pi), (55.21853159, 3.105176917)),
    "DEB41": (2, (0.1, 1), (0.37, 4.173442541)),
}


def draws(problem, x, count=2000):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.jit(jax.vmap(lambda key: problem.jacobian(x, key)))(keys))


def test_names():
    assert problems.names() == list(KNOWN)


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize("double", [False, True])
def test_values_sizes_and_bounds(name, double):
    size, ends, expected = KNOWN[name]
    with enable_x64(double):
        problem = problems.get(name.lower())
        f = jax.jit(problem.value)(np.full(15, 0.1) if name == "MOP2" else problem.x0)
        assert f.dtype == (np.float64 if double else np.float32)
        assert jax.eval_shape(problem.jacobian, problem.x0, jax.random.key(0)).dtype == f.dtype
    np.testing.assert_allclose(f, expected, rtol=2e-9 if double else 1e-5)
    assert problem.num_variables == size
    np.testing.assert_allclose([np.asarray(problem.lower)[0], np.asarray(problem.upper)[0]], ends)


def test_noise_is_uniform_over_a_tenth_of_the_range_and_ignores_a_region():
    # MOP1 has gradients 2y and 2(y - 2) at y = x + w; 5 is the edge of its region.
    jacobians = draws(problems.get("MOP1"), jnp.array([5.0]))[..., 0]
    w = np.sort(jacobians[:, 0] / 2 - 5)
    np.testing.assert_allclose(w, np.linspace(-0.5, 0.5, len(w)), atol=0.04)
    np.testing.assert_allclose(jacobians[:, 0] - jacobians[:, 1], 4, atol=1e-5)


def test_noise_is_clipped_to_bounds_without_losing_the_gradient():
    # The gradient of IM1's second objective at y is (1 - y2, -y1).
    gradient = draws(problems.get("IM1"), jnp.array([4.0, 2.0]))[:, 1]
    y = np.stack([-gradient[:, 1], 1 - gradient[:, 0]], axis=1)
    np.testing.assert_allclose(y.min(axis=0), [3.85, 1.95], atol=2e-3)
    np.testing.assert_array_equal(y.max(axis=0), [4, 2])
    assert (y == [4, 2]).all(axis=1).mean() == pytest.approx(0.25, abs=0.04)


def test_without_noise_every_draw_is_exact():
    jacobians = draws(problems.get("MOP1", noise=False), jnp.array([5.0]), 3)
    np.testing.assert_array_equal(jacobians, [[[10], [6]]] * 3)


@pytest.mark.parametrize("name", ["Far1", "DTLZ2"])
def test_getting_a_problem_again_does_not_recompile(name):
    traces = []
    run = jax.jit(lambda problem: traces.append(1))
    run(problems.get(name))
    run(problems.get(name.lower()))
    assert len(traces) == 1


@pytest.mark.parametrize("name", KNOWN)
def test_true_front_matches_the_reference_both_ways(name, shared):
    reference = np.loadtxt(shared / "reference" / f"{name}.csv", delimiter=",", skiprows=1)
    f = problems.true_front(name)
    assert f.shape == (10000, 2) and f.dtype == np.float64
    a, b = f / np.ptp(reference, axis=0), reference / np.ptp(reference, axis=0)
    for distances in KDTree(a).query(b)[0], KDTree(b).query(a)[0]:
        assert distances.mean() < 7e-5
        assert distances.max() < 2e-3


@pytest.mark.parametrize(("name", "holes", "largest"), [("ZDT3", 4, 0.1708), ("MOP3", 1, 17.74)])
def test_true_front_is_even_and_leaves_holes_open(name, holes, largest):
    f = problems.true_front(name, 5000)
    steps = np.linalg.norm(np.diff(f, axis=0) / np.ptp(f, axis=0), axis=1)
    assert (np.abs(steps / np.median(steps) - 1) > 0.1).sum() == holes
    assert np.abs(np.diff(f, axis=0)).max() == pytest.approx(largest, rel=2e-3)


@pytest.mark.parametrize("name", ["DTLZ2", "DTLZ7"])
@pytest.mark.parametrize("m", [2, 3, 5])
def test_dtlz_agrees_with_pymoo(name, m, x64):
    theirs = pytest.importorskip("pymoo.problems").get_problem(name, n_obj=m)
    x = np.random.default_rng(0).random((20, theirs.n_var))
    ours = problems.get(name, objectives=m)
    assert ours.num_variables == theirs.n_var
    np.testing.assert_allclose(jax.jit(jax.vmap(ours.value))(x), theirs.evaluate(x), rtol=1e-12)


@pytest.mark.parametrize("m", [2, 3, 12])
def test_dtlz2_front_covers_the_unit_sphere(m):
    f = problems.true_front("DTLZ2", 4000, objectives=m)
    assert f.shape == (4000, m) and f.min() >= 0
    np.testing.assert_allclose(np.linalg.norm(f, axis=1), 1)
    np.testing.assert_allclose((f**4).mean(axis=0), 3 / (m * (m + 2)), rtol=0.1)


@pytest.mark.parametrize("m", [2, 3, 4])
def test_dtlz7_front_has_every_patch_and_nothing_dominated(m):
    f = problems.true_front("DTLZ7", 2000, objectives=m)

    def last(x):
        return 2 * m - (x * (1 + np.sin(3 * np.pi * x))).sum(axis=1)

    np.testing.assert_allclose(f[:, -1], last(f[:, :-1]), atol=1e-7)
    assert len(np.unique(f[:, :-1] > 0.5, axis=0)) == 2 ** (m - 1)
    x = np.random.default_rng(0).random((5000, m - 1))
    rivals = np.column_stack([x, last(x) + 1e-6])
    assert moocore.is_nondominated(np.concatenate([f, rivals]))[: len(f)].all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: problems.get("deb4"), "Did you mean DEB41.*ZDT1, ZDT2"),
        (lambda: problems.true_front(""), "Unknown problem ''. Choose from"),
        (lambda: problems.get("ZDT1", objectives=3), "use DTLZ2"),
        (lambda: problems.get("DTLZ2", objectives=1), "objectives must be"),
        (lambda: problems.true_front("ZDT1", 2.5), "points must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()

"""What a GPU would be given, as far as a CPU can show."""

import pickle
import re
from unittest import mock

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from toys import KEY, SOLVERS, after, bowls, bowls_front, clouds

import smgjax
from experiments import lowered
from smgjax import Problem, Status, fair
from smgjax._host import backend, memory
from smgjax._study import chunks, stepping

ROWS = np.random.default_rng(0).normal(size=(2, 40, 12)).astype(np.float32)


@jax.custom_vjp
def times_rows(x):
    return ROWS[1] @ x


times_rows.defvjp(lambda x: (times_rows(x), None), lambda _, pull: (pull @ ROWS[1],))


def products(x):
    """A plain product, one inside the user's own jit, and one inside a derivative rule."""
    first = jax.jit(lambda x: ROWS[0] @ x)(x) + jnp.sum(ROWS[0] @ x)
    return jnp.stack([jnp.mean((first - 1) ** 2), jnp.mean((times_rows(x) - 1) ** 2)])


def precisions(solver, problem):
    text = lowered.for_gpu(solver, problem).mlir_module()
    dots = re.findall(r"stablehlo\.dot_general.*", text)
    assert dots
    return ["HIGHEST" if "[HIGHEST, HIGHEST]" in dot else "lower" for dot in dots]


@pytest.mark.parametrize("solver", ["smg", "mg", "pf_smg", "pareto_front"])
def test_every_product_is_in_full_precision(solver):
    problem = Problem.from_function(products, np.zeros(12))
    assert set(precisions(SOLVERS[solver], problem)) == {"HIGHEST"}


def test_a_precision_that_the_user_has_set_stands():
    with jax.default_matmul_precision("tensorfloat32"):
        problem = Problem.from_function(products, np.zeros(12))
        assert set(precisions(SOLVERS["pareto_front"], problem)) == {"lower"}


def mean_and_variance(x, rows):
    return jnp.stack([jnp.mean(rows @ x), jnp.var(rows @ x)])


@pytest.mark.parametrize(("built", "used"), [("tensorfloat32", None), (None, "tensorfloat32")])
def test_another_precision_is_not_taken_for_an_edit(built, used):
    rows, x = np.float32([[1, 0], [-1, 0]] * 250), jnp.ones(2)
    with jax.default_matmul_precision(built):
        problem = Problem.from_dataset(mean_and_variance, rows, x)
    with jax.default_matmul_precision(used):
        for each in (problem, pickle.loads(pickle.dumps(problem))):
            np.testing.assert_allclose(each.jacobian(x, KEY, 400)[1], [2, 0], atol=0.05)


@pytest.fixture
def wide():
    with lowered.widths(backend.WIDE):
        yield


@pytest.mark.parametrize("name", ["ZDT3", "JOS2"])
def test_wide_settings_reach_the_true_front(wide, name):
    front = smgjax.pareto_front(smgjax.problems.get(name), KEY).trim()
    assert front.status == Status.CONVERGED and moocore.is_nondominated(np.asarray(front.f)).all()
    assert smgjax.metrics.igd(front, smgjax.problems.true_front(name)) < 4e-4
    assert front.gradients == 2 * 256 * 8 * (front.iterations - 1)


@pytest.mark.parametrize(
    "make", [clouds, lambda: smgjax.problems.get("SP1")], ids=["rows", "draws"]
)
def test_a_studys_batch_sizes_go_side_by_side_with_no_loop_or_branch_in_a_step(
    make, wide, monkeypatch
):
    programs, each = [], chunks.each

    def noted(function, mesh, stack):
        programs.append((function, each(function, mesh, stack), stack))
        return programs[-1][1]

    monkeypatch.setattr(chunks, "each", noted)
    vary = {"batch_size": [1, 35, 200], "step_size": [0.1, 0.2]}
    smgjax.study(smgjax.algorithms.smg, make(), KEY, seeds=2, steps=3, vary=vary)
    ((_, advance, runs),) = [found for found in programs if found[0] is stepping.advance]
    start = next(program for function, program, _ in programs if function is stepping.start)
    first, span = start(runs, jax.random.split(KEY, 12)), (np.int32(0), np.int32(3), np.float32(1))
    text = advance.trace(runs, first, *span).lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("stablehlo.while") == 1  # over the steps
    # `jnp.diag` chooses by the platform: a case on a constant, and one on that. XLA folds both.
    assert text.count("stablehlo.case") == 2 * text.count('"stablehlo.case"(%c')


@pytest.mark.filterwarnings("ignore:.*ended as NO_GRADIENT")
def test_padding_has_no_part_in_a_batch_though_its_gradient_is_nan(wide):
    rows = np.r_[np.ones(99), 0]  # the last row's gradient is 0 × ∞
    problem = Problem.from_data(lambda x, a: jnp.mean(jnp.sqrt(a * x)), [rows, rows], 4.0)
    options = {"steps": 1, "step_size": 1.0, "measure": {"x": lambda state: state.x}}
    vary = {"batch_size": [1, 100]}
    table = smgjax.study(smgjax.algorithms.smg, problem, KEY, seeds=9, vary=vary, **options)
    assert table.query("batch_size == 1 and step == 1").x.median() == 4 - 1 / 4


def test_a_checkpoint_moves_between_kinds_of_device(tmp_path):
    path = tmp_path / "run.npz"
    with lowered.widths(backend.WIDE):
        smgjax.pareto_front(bowls(), KEY, 100, checkpoint=path, callback=after(1))
    with pytest.warns(RuntimeWarning, match="another kind of device"):
        front = smgjax.pareto_front(bowls(), KEY, 100, checkpoint=path)
    assert front.status == Status.CONVERGED and smgjax.metrics.igd(front, bowls_front()) < 0.01


def test_widths_and_options_follow_the_backend():
    assert backend.widths() == backend.NARROW
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        assert backend.widths() == backend.WIDE and not backend.compiler_options()
        with jax.default_device(jax.devices("cpu")[0]):
            assert backend.widths() == backend.NARROW


@pytest.mark.filterwarnings("ignore:pareto_front searches with many copies")
def test_a_large_model_takes_no_more_memory_for_being_on_a_gpu(wide, monkeypatch):
    def refusal():
        with pytest.raises(MemoryError) as error:
            smgjax.pareto_front(bowls(np.zeros(10**5)), KEY, 5)
        return str(error.value)

    monkeypatch.setattr(memory, "host_limit", lambda: 1)
    on_gpu = refusal()
    with lowered.widths(backend.NARROW):
        assert refusal() == on_gpu


def test_a_table_is_checked_against_the_hosts_memory(monkeypatch, refinement_alone):
    small = mock.Mock(memory_stats=lambda: {"bytes_limit": 100})
    monkeypatch.setattr(memory, "jax", mock.Mock(local_devices=lambda backend: [small]))
    X, y, groups = ROWS[0], ROWS[0, :, 0] > 0, np.arange(40) % 2
    with pytest.raises(MemoryError, match="the device has"):
        smgjax.pareto_front(bowls(), KEY)
    memory.require_on_host({"": 10**6})
    monkeypatch.setattr(memory, "host_limit", lambda: 100)
    with pytest.raises(MemoryError, match="the host has"):
        fair.ParetoClassifier().fit(X, y, sensitive_features=groups)

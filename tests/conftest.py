import functools
import gc
import os
import signal
from collections import Counter
from contextlib import suppress
from pathlib import Path

import jax
import jax.extend.backend
import matplotlib
import pytest
from threadpoolctl import threadpool_limits

from experiments import lowered
from experiments.common import enable_x64
from smgjax._host import backend, programs
from smgjax._host.backend import CPU_OPTIONS
from smgjax._maths import settings

matplotlib.use("Agg")
# The tests come back to far more problems than a user does.
programs.kept = functools.lru_cache(8 * programs.MOST_PROGRAMS)(programs.kept.__wrapped__)
jax.extend.backend.register_backend_cache(programs.kept, "smgjax's tests")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
gc.set_threshold(200_000)  # tracing makes so many objects that collecting took a twentieth


def for_all_processes(setting, value):
    jax.config.update(setting, value)
    os.environ[setting.upper()] = str(value)


# The tests mostly wait for XLA, so programs are compiled quickly, as the stages are, and in one
# piece. They are not optimised, but in the tests that are marked `optimised`.
QUICK = CPU_OPTIONS | {"xla_cpu_parallel_codegen_split_count": 1}
QUICK.pop("xla_backend_optimization_level", None)
os.environ.setdefault("XLA_FLAGS", " ".join(f"--{k}={v}".lower() for k, v in QUICK.items()))
for_all_processes("jax_disable_most_optimizations", True)
for_all_processes("jax_traceback_in_locations_limit", 0)


def take_a_share_of_the_cores(worker):
    """Or every worker's thread pools would fill all of them, and spin while they wait."""
    cores = sorted(os.sched_getaffinity(0))
    number, count = int(worker["workerid"].removeprefix("gw")), worker["workercount"]
    os.sched_setaffinity(0, cores[number::count] or cores)
    # A thread that wakes must not push aside the one that it is about to wait for.
    with suppress(OSError):  # a sandbox may not offer this policy
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def pytest_configure(config):
    """Workers, the processes that they start, and later runs share compiled programs."""
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        take_a_share_of_the_cores(config.workerinput)
    if hasattr(config, "cache"):
        os.environ["SMGJAX_CACHE"] = str(config.cache.mkdir("stages"))
        os.chmod(os.environ["SMGJAX_CACHE"], 0o700)
        for_all_processes("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        for_all_processes("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_collection_modifyitems(items):
    """The files with the most slow tests go first, or one worker would end long after the other."""
    slow = Counter(item.path for item in items if item.get_closest_marker("slow"))
    items.sort(key=lambda item: -slow[item.path])


@pytest.fixture(autouse=True)
def optimised_if_marked(request):
    is_marked = request.node.get_closest_marker("optimised") is not None
    for_all_processes("jax_disable_most_optimizations", not is_marked)


@pytest.fixture(autouse=True)
def ctrl_c_as_in_a_terminal():
    """A process started in the background inherits an order to ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_code():
    """XLA crashes when a process runs out of memory mappings, and the whole suite compiles enough
    for that. Compiling again is slow, so programs are dropped only once they take half of them."""
    mappings, limit = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
    if limit.exists() and mappings.read_bytes().count(b"\n") > int(limit.read_text()) // 2:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def shared():
    """The folder of reference fronts and public data beside the checkout."""
    path = Path(__file__).resolve().parents[2] / "shared"
    if not (path / "reference").is_dir():
        if os.environ.get("CI"):
            pytest.fail("CI needs the reference fronts and data in ../shared")
        pytest.skip("needs the reference fronts and data in ../shared")
    return path


@pytest.fixture
def lenient():
    """JAX's usual promotion, for tests of the inside of a stage and of code written without the
    strict kinds in mind, such as optax's. All other tests run under strict promotion."""
    with settings.own():
        yield


@pytest.fixture(params=[backend.NARROW, backend.WIDE], ids=["cpu", "accelerator"])
def either_layout(request):
    with lowered.widths(request.param):
        yield


@pytest.fixture
def x64():
    with enable_x64(True):
        yield


@pytest.fixture
def one_thread():
    """Boosting's threads spin while they wait, which is many times slower beside another worker."""
    with threadpool_limits(1, "openmp"):
        yield


@pytest.fixture
def refinement_alone(monkeypatch):
    """Classifiers skip the search of the smooth objectives, which is most of their compilation."""
    from smgjax import Front, Status
    from smgjax.fair import _training

    def starts_alone(problem, starts, *_, **__):
        x = _training._models(starts)
        f = _training.values(problem, x)
        return Front(x, f, jax.numpy.ones(len(f), bool), status=jax.numpy.int32(Status.CONVERGED))

    monkeypatch.setattr(_training, "_solve", starts_alone)

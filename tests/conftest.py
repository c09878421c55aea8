import os
from pathlib import Path

import jax
import matplotlib
import pytest

from smgjax._search.runner import COMPILER_OPTIONS

matplotlib.use("Agg")
# The tests mostly wait for XLA. This gives their own programs the quick compiler of the stages.
os.environ.setdefault(
    "XLA_FLAGS", " ".join(f"--{name}={on}".lower() for name, on in COMPILER_OPTIONS.items())
)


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
def x64():
    with jax.enable_x64(True):
        yield

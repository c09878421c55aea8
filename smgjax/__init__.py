"""Stochastic multi-objective optimisation in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from smgjax._host import cache as _imported  # noqa: F401  (first, since it notes the time)

# isort: split
from smgjax import _moved as _moved  # which acts when imported
from smgjax import algorithms, archives, gradients, proposals, schedules, stopping, weighting
from smgjax._descent.bias import bias_sweep
from smgjax._descent.transform import multi_gradient
from smgjax._front import Front
from smgjax._maths.qp import min_norm
from smgjax._maths.status import Status
from smgjax._problem.penalty import l1
from smgjax._problem.problem import Problem
from smgjax._set.result import ParetoSet
from smgjax._solvers import mg, pareto_front, pareto_set, pf_mg, pf_smg, run, smg
from smgjax._version import __version__ as __version__

if TYPE_CHECKING:
    from smgjax import fair, metrics, plot, problems
    from smgjax._study import study

__all__ = [
    "Front",
    "ParetoSet",
    "Problem",
    "Status",
    "algorithms",
    "archives",
    "bias_sweep",
    "fair",
    "gradients",
    "l1",
    "metrics",
    "mg",
    "min_norm",
    "multi_gradient",
    "pareto_front",
    "pareto_set",
    "pf_mg",
    "pf_smg",
    "plot",
    "problems",
    "proposals",
    "run",
    "schedules",
    "smg",
    "stopping",
    "study",
    "weighting",
]


def __getattr__(name: str) -> Any:
    """Import what needs matplotlib, pandas or scikit-learn on first use."""
    if name == "study":
        return importlib.import_module("smgjax._study").study
    if name in __all__:
        return importlib.import_module(f"smgjax.{name}")
    raise AttributeError(f"module 'smgjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)

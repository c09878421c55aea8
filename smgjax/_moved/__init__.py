"""A pickle names each class and function by its module. This table keeps the names in the pickles
of earlier releases resolving, and nothing else may use them."""

import sys
from types import ModuleType
from typing import Any

from smgjax import _solvers
from smgjax._descent import bias, history, trajectory, transform
from smgjax._maths import aggregate
from smgjax._moved import algorithms as migrated
from smgjax._moved import rules as earlier
from smgjax._problem import evaluator, penalty, problem, sources
from smgjax._run import rounds, solver
from smgjax.algorithms import _pf_options, _sampled, _search_rounds
from smgjax.algorithms.smg import Kernel
from smgjax.weighting import _kinds, _rules


def _of(module: ModuleType, names: str = "") -> dict[str, Any]:
    """These names of a module, or by default all."""
    every = [name for name in vars(module) if not name.startswith("__")]
    return {name: getattr(module, name) for name in names.split() or every}


_ONE_POINT = _of(history, "History Run") | _of(_solvers, "smg")
_RULES = "_min_norm _fixed _smoothed _projected_step _upgrad _pcgrad _vanishing _rising"

NAMES: dict[str, dict[str, Any]] = {
    # Release 0.1.0
    "_steps": {},
    "_steps.aggregate": _of(aggregate),
    "_steps.bias": _of(bias),
    "_steps.penalty": _of(penalty),
    "_steps.problem": _of(problem),
    "_steps.smg": _ONE_POINT,
    "_steps.sources": _of(sources) | {"Dataset": sources.SharedRows},
    "_steps.transform": _of(transform),
    # Up to 0.6
    "_descent.smg": _ONE_POINT,
    "_descent.mg": _of(_solvers),
    "_run.solvers": _of(_solvers),
    "_problem.sources": {"Dataset": sources.SharedRows},
    # Up to 0.7
    "weighting": _of(_rules, _RULES) | _of(_kinds, "_constant") | _of(earlier, "_preference"),
    # Up to 0.13: algorithms, their states and their `info`
    "_descent.batches": {"Fixed": evaluator.FixedBatches},
    "_descent.estimation": _of(migrated, "Estimator"),
    "_run.algorithm": _of(solver, "Request"),
    "_run.front": _of(rounds, "RoundInfo"),
    "_run.point": _of(trajectory, "State StepInfo"),
    "algorithms.adaptive": _of(_search_rounds, "Adaptive Memory Settings"),
    "algorithms.one_pass": {"OnePassKernel": Kernel},
    "algorithms.sampled": _of(_sampled, "Memory Sampled"),
    "algorithms.smg": _of(migrated, "Memory"),
    "archives": _of(migrated, "designs_within even_within"),
    # Up to 0.14: rules that have since changed
    "weighting._rules": _of(earlier, "_at_unit_scale _preference"),
    "weighting._successors": _of(earlier, "_sdmgrad"),
    # Up to 0.15
    "algorithms.pf_smg": _of(_pf_options, "pf_mg pf_smg"),
}

for _module, _names in NAMES.items():
    _path = f"smgjax.{_module}"
    vars(sys.modules.setdefault(_path, ModuleType(_path))).update(_names)

"""Pickles name each class and function by its module. These are modules of earlier releases."""

import sys
from types import ModuleType

from smgjax import _solvers
from smgjax._descent import bias, history, transform
from smgjax._maths import aggregate
from smgjax._problem import penalty, problem, sources

_smg = ModuleType("smgjax._descent.smg")
vars(_smg).update(History=history.History, Run=history.Run, smg=_solvers.smg)

# Up to release 0.6
sys.modules["smgjax._descent.smg"] = _smg
sys.modules["smgjax._descent.mg"] = sys.modules["smgjax._run.solvers"] = _solvers

# Release 0.1.0
sys.modules["smgjax._steps"] = ModuleType("smgjax._steps")
for _module in (aggregate, bias, penalty, problem, _smg, sources, transform):
    sys.modules[f"smgjax._steps.{_module.__name__.rpartition('.')[2]}"] = _module

"""Pickles name each class by its module. These are the modules that release 0.1.0 named."""

import sys
from types import ModuleType

from smgjax._descent import bias, smg, transform
from smgjax._maths import aggregate
from smgjax._problem import penalty, problem, sources

sys.modules["smgjax._steps"] = ModuleType("smgjax._steps")
for _module in (aggregate, bias, penalty, problem, smg, sources, transform):
    sys.modules[f"smgjax._steps.{_module.__name__.rpartition('.')[2]}"] = _module

"""Open the pickled algorithms of releases up to 0.13, in which one object was both the method and
its `Solver`."""

from dataclasses import fields, replace
from typing import Any, NamedTuple

from smgjax import archives, gradients
from smgjax._descent.estimation import GradientEstimator
from smgjax._descent.trajectory import Record
from smgjax._problem.evaluator import Evaluator
from smgjax._run.solver import Solver
from smgjax.algorithms._sampled import Sampled
from smgjax.algorithms._search_rounds import Adaptive
from smgjax.algorithms.mg import MG
from smgjax.algorithms.pareto_set import SetLearning
from smgjax.algorithms.pf_smg import PFSMG
from smgjax.algorithms.smg import SMG, Kernel, KernelMemory


class Estimator(NamedTuple):
    batches: Any
    first_memory: Any
    jacobian: Any


class Memory:
    def __new__(cls, estimator: Any, weighting: Any) -> Any:
        of_batches, own = estimator
        return KernelMemory(of_batches, own, weighting)


def even_within(capacity: Any, ulps: Any, *args: Any) -> archives.Archive:
    return archives.even(*args, ulps=ulps)


def designs_within(capacity: Any, *args: Any) -> archives.Archive:
    return archives.designs(*args)


def _kernel(old: Any) -> Kernel:
    batches, init, estimate = old.estimator
    is_plain = getattr(estimate, "func", None) is gradients.mini_batch
    estimator = None if is_plain else GradientEstimator(init, estimate)
    flags = old.is_branchless, old.shares_batches
    return Kernel(old.step_sizes, batches, estimator, old.weighting, *flags)


def _fields(kind: type, old: dict[str, Any]) -> dict[str, Any]:
    """Those of today's method, from those that it had."""
    new, evaluator = dict(old), old["evaluator"]
    if evaluator is not None:
        new["evaluator"] = Evaluator(evaluator.source, evaluator.space, evaluator.constraints)
    if old.get("kernel") is not None:
        new["kernel"] = _kernel(old["kernel"])
    if kind in (SMG, MG):
        columns = (*old["record"], *["batch_size"] * (kind is SMG))
        new["record"] = Record(old["steps"], columns, old["tracks_f"])
    if kind is Adaptive:
        new["settings"] = replace(old["settings"], capacity=old["most_points"])
        new["space"] = evaluator and evaluator.space
    if kind is Sampled:
        new["search"] = replace(old["search"].method, space=evaluator.space)
        new["growth"] = replace(old["growth"], block_size=int(old["growth"].block_size))
    if kind is SetLearning:
        new["length"] = old["most_steps"]
    return {field.name: new[field.name] for field in fields(kind) if field.name in new}


def _set_state(self: Any, state: dict[str, Any]) -> None:
    if "request" in state:
        method = type(self)(**_fields(type(self), state))
        footprint = state["footprint"] if method.traits.finds == "front" else ()
        object.__setattr__(self, "__class__", Solver)
        state = vars(Solver(method, state["request"], footprint))
    vars(self).update(state)


for _kind in (SMG, MG, PFSMG, Adaptive, Sampled, SetLearning):
    _kind.__setstate__ = _set_state  # type: ignore[union-attr]

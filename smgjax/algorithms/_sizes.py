"""The sizes and tolerances of a search. What is not given follows from the problem's kind and sizes
alone."""

from typing import Any

import jax
import numpy as np
from jax import Array

from smgjax._host import backend
from smgjax._maths import checks
from smgjax._maths.dominance import BLOCK
from smgjax._maths.faces import FIRST_SYSTEM
from smgjax._maths.thinning import RAYS
from smgjax._problem import expectation, restoration
from smgjax._problem.costs import CHUNK_BYTES
from smgjax._problem.inputs import as_array
from smgjax._problem.problem import Problem
from smgjax._problem.sources import Rows, Sampler
from smgjax._problem.space import Space
from smgjax._search.growth import Growth
from smgjax._types import Float
from smgjax.algorithms._search_rounds import Adaptive
from smgjax.stopping import spacing

PROPOSAL_SHARE = 3  # a round proposes a point for every so many that the list holds,
LEAST_PROPOSALS = 96  # and at least this many, so that the rarest kind has a few
SEARCH_VECTORS = 64  # as long as x, roughly, that a local search holds during a stage
# The default `tol`, as a share of the spacing of the points. A surface's spacing is far wider.
CURVE_TOL, SURFACE_TOL = 1 / 50, 1 / 300
# A sample of N has the curvature in n variables right to about 2 √(n / N), and a correction leaves
# about n / N of the list's error. The first sample has this many for each variable, within limits.
PER_VARIABLE, FIRST_SAMPLE = 16, (256, 16_384)
# A sampler's is smaller still, or the work would grow as n². It doubles if corrections gain slowly.
MOST_FIRST_DRAWS = 2048
LEAST_SAVING = 6  # data is sampled if it has this many times the rows of the first sample
# On data, in `tol`s: a correction's tolerance, a tenth of the spacing, which IGD hardly sees; and
# the progress below which the search on a sample has settled, which need be little finer.
CORRECTION_TOL, SAMPLE_TOL = 5, 2.5
SEARCH_SHARE = 0.1  # of a sampler's `tol`: the progress below which the search has settled
# `pareto_set` is the better choice from so many variables, if a round's arithmetic passes over so
# many bytes: that is some tenths of a second on two cores, and a network takes hundreds of rounds.
MANY_VARIABLES, SLOW_ROUND = 200, 5e9
EVALUATIONS_PER_GRADIENT = 3

Footprint = tuple[tuple[str, int], ...]  # bytes, each under the advice that would shrink it


def proposals(capacity: int, given: int | None) -> int:
    if given is not None:
        return checks.whole("proposals_per_round", given)
    return max(capacity // PROPOSAL_SHARE, LEAST_PROPOSALS)


def working_size(problem: Problem) -> int:
    """How many linearised constraints a local search keeps at a time."""
    constraints, n = problem.constraints, problem.num_variables
    return 0 if constraints is None else restoration.working_size(constraints, n)


def local_searches(problem: Problem, proposals: int, given: int | None) -> int:
    """How many local searches run side by side: by default, twice the front's 2m corners at least.

    An accelerator takes more than a CPU, as far as each has a proposal to start from and one pass
    evaluates them all. A CPU takes half as many if each must solve large systems for its
    constraints: a round then costs half, and does nearly as much.
    """
    if given is not None:
        return checks.whole("local_searches", given, 2 * problem.num_objectives)
    state_bytes = SEARCH_VECTORS * problem.num_variables * problem.lower.dtype.itemsize
    side_by_side = CHUNK_BYTES // (problem.source.point_bytes + state_bytes)
    wanted = min(backend.widths().local_searches, proposals, side_by_side)
    count = max(wanted, backend.NARROW.local_searches)
    if not backend.is_accelerator() and working_size(problem) > FIRST_SYSTEM:
        count //= 2
    return max(count, 4 * problem.num_objectives)


def tol(problem: Problem, capacity: int, given: Float | None) -> Array:
    m = problem.num_objectives
    default = spacing(capacity, m) * (CURVE_TOL if m <= 2 else SURFACE_TOL)
    return as_array(default if given is None else given, problem.lower.dtype)


def _is_worth_sampling(source: Rows, size: int) -> bool:
    sampled = [loss for loss, n in zip(source.losses, source.rows, strict=True) if n > size]
    saves = sum(source.rows) >= LEAST_SAVING * sum(min(size, n) for n in source.rows)
    return saves and all(loss.takes_batches for loss in sampled)


def growth(
    problem: Problem, rounds: Array, given_tol: Float | None, exact_tol: Array
) -> tuple[Growth | None, Array]:
    """How samples grow, if they are needed or save work; and the `tol` of the search itself."""
    source, dtype = problem.source, problem.lower.dtype
    size = int(np.clip(PER_VARIABLE * problem.num_variables, *FIRST_SAMPLE))
    if problem.choices is not None:  # a correction moves only the continuous variables
        if isinstance(source, Sampler) and source.expectations:
            raise ValueError(
                "With choices, pareto_front cannot grow a sampler's sample: give from_sampler "
                "samples=, such as 4096, or the expected values as value=."
            )
        return None, exact_tol
    if isinstance(source, Sampler) and source.expectations:
        size = min(size, MOST_FIRST_DRAWS)
        tol = expectation.TOL if given_tol is None else given_tol
        search_tol, block_size, rows = SEARCH_SHARE * tol, expectation.BLOCK_SIZE, None
    elif isinstance(source, Rows) and _is_worth_sampling(source, size):
        unit = checks.array_module(exact_tol).asarray(exact_tol)
        tol, search_tol = CORRECTION_TOL * unit, SAMPLE_TOL * unit
        block_size, rows = size, max(source.rows)
    else:
        return None, exact_tol
    blocks, most = jax.device_put(jax.tree.map(np.int32, (-(-size // block_size), rows)))
    growth = Growth(rounds, as_array(tol, dtype), blocks, most, block_size)
    return growth, as_array(search_tol, dtype)


def of_search(search: Adaptive, on_samples: bool) -> Footprint:
    """The memory that the search of `pareto_front` takes."""
    space, constraints, descent = search.space, search.evaluator.constraints, search.descent
    capacity, searches = search.capacity, search.settings.local_searches
    proposals = sum(search.mix.counts)
    copies = 3  # before, during and after a stage
    size = space.dtype.itemsize * (2 if on_samples else 1)
    sorting = 24 if space.m == 2 else BLOCK * (RAYS + 4)  # numbers for each row, roughly
    listed = (capacity + proposals) * (copies * space.n + sorting)
    # BFGS pairs, Jacobians and points
    vectors = 2 * (descent.rule.pairs + space.m + 2)
    searching = copies * searches * vectors * space.n
    faces = 2 * copies * searches * descent.constraints * space.n
    restoring = 0 if constraints is None else restoration.bytes_needed(constraints, space)
    return (
        ("Use fewer constraints or variables; give a box as bounds.", size * faces + restoring),
        (f"Lower capacity from {capacity:,}, or use pareto_set.", size * listed),
        ("Use fewer variables, or pareto_set, which keeps a few copies of them.", size * searching),
    )


def is_too_large(method: Any) -> bool:
    """Whether the rounds of an `Adaptive` or a `Sampled` will be slow for its many variables."""
    search = getattr(method, "search", method)
    source = method.evaluator.source
    space = method.evaluator.space
    each = source.point_bytes
    if search is not method:
        draws = min(PER_VARIABLE * space.n, MOST_FIRST_DRAWS)
        each = source.batch_bytes(max(method.growth.block_size, draws))
    each *= max(program.work.passes for program in source.programs)
    each += SEARCH_VECTORS * space.n * space.dtype.itemsize
    gradients = search.settings.local_searches * search.descent.trials
    evaluations = sum(search.mix.counts) + EVALUATIONS_PER_GRADIENT * gradients
    return space.n >= MANY_VARIABLES and each * evaluations > SLOW_ROUND


def of_list(space: Space, settings: Any, kernel: Any) -> Footprint:
    """The memory that Algorithm 2's list takes, under the `Settings` and `Kernel` of a `PFSMG`."""
    copies, sorting = 5, 64  # numbers that each row of the list takes, roughly
    remembering = kernel.weighting.tracking, kernel.estimator and kernel.estimator.first_memory
    jacobians = sum(part is not None for part in remembering) + kernel.batches.varies
    state = jax.tree.leaves(kernel.optimizer and kernel.optimizer.init_state.shapes)
    each = space.n * (1 + jacobians * space.m) + sum(leaf.size for leaf in state)
    rows = max(settings.capacity, (1 + settings.repeats) * settings.running_rows)  # with a round's
    numbers = rows * (copies * each + sorting)
    numbers += settings.max_points * space.m * space.n
    advice = f"Lower max_points from {settings.max_points:,}, or capacity."
    return ((advice, numbers * space.dtype.itemsize),)

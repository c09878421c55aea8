"""What an evaluation costs, and so how many points go together and how hard the compiler tries."""

from collections.abc import Callable

import jax
from jax import Array
from jax.sharding import Mesh

from smgjax._host import devices
from smgjax._host.backend import Effort
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.sources import Function, Rows, Source
from smgjax._types import PyTree

CHUNK_BYTES = 2**29  # at most, for the intermediate arrays of the points evaluated together
FULL_PRODUCT = 64  # points that fill a matrix product: a narrower chunk is no quicker
# A CPU shares a chunk's values among its cores only once their arrays take about so many bytes.
SHARED_BYTES, WIDEST_SHARED = 2**24, 512  # and a list's values go at most so many at a time
# The logarithms of the quickly compiled code are several times slower, which tells once the
# evaluation of one point fills arrays of this many bytes.
COSTLY_POINT = 4096
TOO_LARGE = "Use fewer rows, or a smaller model: one evaluation is too large."


def splits_rows(evaluator: Evaluator) -> bool:
    """Whether a mesh's devices each take some rows of the data, and not some of the points."""
    return evaluator.mesh is not None and isinstance(evaluator.source, Rows)


def mesh_of_points(evaluator: Evaluator) -> Mesh | None:
    return None if splits_rows(evaluator) else evaluator.mesh


def point_bytes(evaluator: Evaluator) -> int:
    """About what the evaluation of one point takes on one device."""
    source, mesh = evaluator.source, evaluator.mesh
    if evaluator.sample is not None and not isinstance(source, Function):
        return source.batch_bytes(evaluator.sample.block_size)
    return source.point_bytes // (mesh.size if mesh and splits_rows(evaluator) else 1)


def chunk(evaluator: Evaluator, count: Array | None, values_only: bool = False) -> int:
    """The most points that a device evaluates together, if only `count` matter or if all do."""
    widths, each = evaluator.space.widths, max(1, point_bytes(evaluator))
    most = widths.chunk if count is None else widths.live_chunk
    if values_only:
        most = max(most, min(SHARED_BYTES // each, WIDEST_SHARED))
    quickest = max(widths.quick_bytes // each, FULL_PRODUCT)
    return max(1, min(most, quickest, CHUNK_BYTES // each))


def in_chunks(
    evaluator: Evaluator,
    function: Callable[[PyTree], PyTree],
    rows: PyTree,
    count: Array | None,
    values_only: bool = False,
) -> PyTree:
    """`vmap(function)` over at least the first `count` rows, on all devices, a chunk at a time."""
    live = len(jax.tree.leaves(rows)[0]) if count is None else count
    width, mesh = chunk(evaluator, count, values_only), mesh_of_points(evaluator)
    return devices.share_rows(function, rows, live, width, mesh)


def effort(source: Source) -> Effort:
    """The effort with which to compile a program that holds these objectives."""
    is_slow = any(program.work.transcendental_bytes for program in source.programs)
    return Effort.MOST if is_slow and source.point_bytes > COSTLY_POINT else Effort.OBJECTIVES

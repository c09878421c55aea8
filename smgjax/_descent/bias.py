"""The bias of the stochastic multi-gradient (Liu and Vicente, sections 4 and 5.3)."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from smgjax._descent import batches
from smgjax._host import devices, programs
from smgjax._maths import checks, qp, random, settings
from smgjax._maths.qp import norm
from smgjax._maths.welford import Welford
from smgjax._problem import inputs, variables
from smgjax._problem.costs import CHUNK_BYTES
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem
from smgjax._problem.refusals import check_continuous
from smgjax._problem.sources import Rows
from smgjax._types import PyTree, Seed

LANES = 2**13  # the most batches that are drawn side by side


class Bias(NamedTuple):
    """One row per batch size. See `bias_sweep`."""

    batch_size: Array
    noise_bias: Array
    noise_error: Array
    direction_bias: Array
    direction_error: Array
    variance: Array
    bound: Array


Decks = list[Array] | None  # each group's row indices, (rows, lanes); `None` draws with replacement


def _lanes(evaluator: Evaluator, draws: int, replace: bool) -> int:
    """How many batches to draw side by side, so that the chunks are equal and fit in memory."""
    rows, space = sum(evaluator.source.rows or [1]), evaluator.space
    each = (
        64 * space.m * space.n
        + 4 * evaluator.source.point_bytes // rows
        + (0 if replace else 8 * rows)
    )
    most = max(1, min(LANES, CHUNK_BYTES // each))
    return -(-draws // -(-draws // most))


def _deal(deck: Array, j: Array, seed: Seed) -> tuple[Array, Array]:
    """Step j of a Fisher-Yates shuffle of each column: the decks, and the rows drawn.

    A shuffle may begin from any order, so the decks are never reset, and a batch costs its own
    size however large the data.
    """
    rows, lanes = deck.shape
    j = jnp.minimum(j, rows - 1)
    there = (j + random.integers(seed, (lanes,), rows - j), jnp.arange(lanes))
    drawn, displaced = deck[there], deck[j]
    both = jnp.concatenate([there[0], jnp.full(lanes, j)]), jnp.tile(there[1], 2)
    return deck.at[both].set(jnp.concatenate([displaced, drawn])), drawn


def _errors(
    evaluator: Evaluator, x: Array, exact: Array, sizes: Array, lanes: int, decks: Decks, seed: Seed
) -> tuple[Array, Decks]:
    """How far the Jacobians of `lanes` batches lie from the exact one, and the decks after."""
    source, space = evaluator.source, evaluator.space

    def add(j: Array, state: tuple[Array, Decks]) -> tuple[Array, Decks]:
        (total, decks), now = state, random.fold(seed, j)
        batch: PyTree
        if isinstance(source, Rows):
            seeds = [random.fold(now, i) for i in range(len(source.rows))]
            if decks is None:
                rows = [random.integers(seeds[i], (lanes,), n) for i, n in enumerate(source.rows)]
            else:
                decks, rows = map(
                    list, zip(*map(_deal, decks, [j] * len(seeds), seeds), strict=True)
                )
            batch = source.take(rows)
        else:
            batch = source.draw(now, lanes)
        singles = jax.tree.map(lambda a: a[:, None], batch)
        each = jax.vmap(lambda one: evaluator.differentiate(x, one)[1], axis_size=lanes)(singles)
        return total + jnp.where((j < sizes)[:, None], each - exact, 0), decks

    blank = jnp.zeros((lanes, space.m, space.n), space.dtype)
    total, decks = lax.fori_loop(0, sizes.max(), add, (blank, decks))
    whole = False if decks is None else (sizes == jnp.array(source.rows))[:, None]
    return jnp.where(whole, 0, total / sizes[:, None].astype(space.dtype)), decks


def _terms(exact: Array, errors: Array, control_variate: bool) -> Array:
    """For each batch, one draw of `noise_bias` and two different draws of `direction_bias`, as
    vectors: shape (lanes, 3, n)."""
    weights, linear = jax.linearize(lambda j: qp.min_norm_weights(qp.gramian(j)), exact)

    def one(error: Array) -> Array:
        shift = qp.min_norm_weights(qp.gramian(exact + error)) - weights
        shift = jnp.where(error.any(), shift, 0)  # the two solves may round differently
        # Σ λᵢ eᵢ has mean zero, and so has the part of the shift that is linear in the errors.
        noise = qp.combine(shift if control_variate else shift + weights, error)
        rest = shift - linear(error) if control_variate else shift
        return noise + jnp.stack([0 * noise, qp.combine(shift, exact), qp.combine(rest, exact)])

    return jax.vmap(one)(errors)


class _Plan(NamedTuple):
    draws: int
    replace: bool
    control_variate: bool
    mesh: Mesh | None


def _on_devices(plan: _Plan, *arguments: PyTree) -> Bias:
    return devices.on_each(partial(_sweep, plan), plan.mesh)(*arguments)


_compiled = programs.jit(_on_devices, static=1)


def _sweep(plan: _Plan, evaluator: Evaluator, x: PyTree, key: Array, given: Array) -> Bias:
    (draws, replace, control_variate, mesh), space, seed = plan, evaluator.space, random.seed(key)
    axes, count, device = (
        ((), 1, 0)
        if mesh is None
        else (mesh.axis_names, mesh.size, lax.axis_index(mesh.axis_names))
    )
    x = space.ravel(x)
    rows = evaluator.source.rows
    lanes = _lanes(evaluator, -(-draws // count), replace)
    share = draws // count + (device < draws % count)
    sizes = jnp.broadcast_to(given.reshape(len(given), -1), (len(given), space.m))
    sizes = sizes if replace else jnp.minimum(sizes, jnp.array(rows))
    # All the rows, or as many samples as the largest batches take in all.
    population = batches.clip_sizes(evaluator, jnp.inf if rows else sizes.max() * float(draws))
    _, exact, variance = batches.moments(evaluator, x, random.fold(seed, 0), population, lanes)
    variance = variance * (1 - 1 / population.astype(space.dtype))

    def measure(k: Array) -> tuple[Array, Array]:
        def chunk(i: Array, state: tuple[Welford, Decks]) -> tuple[Welford, Decks]:
            so_far, decks = state
            own = random.fold(random.fold(seed, 1 + k), i * count + device)
            errors, decks = _errors(evaluator, x, exact, sizes[k], lanes, decks, own)
            terms = _terms(exact, errors, control_variate)
            used = (i * lanes + jnp.arange(lanes) < share)[:, None, None]
            return so_far.added(terms, used), decks

        decks = [lax.broadcasted_iota(jnp.int32, (n, lanes), 0) for n in rows or ()]
        start = Welford.empty(jnp.zeros((3, space.n), space.dtype)), None if replace else decks
        _, mean, squares = lax.fori_loop(0, -(-share // lanes), chunk, start)[0]
        overall = lax.psum(mean * (share / draws), axes)
        squares = lax.psum(squares + share * jnp.sum((mean - overall) ** 2, axis=1), axes)
        return norm(overall), jnp.sqrt(jnp.maximum(squares, 0) / draws / (draws - 1))

    bias, error = lax.map(measure, jnp.arange(len(sizes)))
    linear = error[:, 2] < error[:, 1]  # where the weights have a kink, their slope does not help
    second = [jnp.where(linear, a[:, 2], a[:, 1]) for a in (bias, error)]
    variance = variance / sizes.astype(space.dtype)
    bound = jnp.sqrt(variance).sum(axis=1)
    if not replace:
        variance *= ((population - sizes) / jnp.maximum(population - 1, 1)).astype(space.dtype)
    return Bias(given, bias[:, 0], error[:, 0], second[0], second[1], variance, bound)


def _linear(x: Array, rows: Array) -> Array:
    return jnp.sum(rows * x[None]) / len(rows)


@settings.own()
def _from_gradients(gradients: Any) -> Problem:
    """A problem whose rows have these gradients everywhere."""
    listed = isinstance(gradients, list | tuple) or np.ndim(gradients) == 3
    groups = [jnp.asarray(group) for group in gradients] if listed else []
    if len({group.shape[1:] for group in groups}) != 1 or groups[0].ndim != 2:
        raise ValueError(
            "Give a Problem, or per-sample gradients: a list with one array (samples, n) per "
            f"objective, or one array (m, samples, n). Got shapes {[g.shape for g in groups]}."
        )
    x0 = jnp.zeros(groups[0].shape[1], jnp.result_type(*groups))
    return Problem.from_data(_linear, groups, x0)


def bias_sweep(
    problem: Any,
    key: Array,
    batch_sizes: Sequence[int] | Sequence[Sequence[int]] | ArrayLike,
    *,
    x: PyTree = None,
    draws: int = 100_000,
    replace: bool = True,
    control_variate: bool = True,
    mesh: Mesh | None = None,
) -> Bias:
    """How biased the stochastic multi-gradient g is at one point, against the batch size.

    With λᵍ the min-norm weights of a batch's gradients, λ those of the true gradients, and
    S(x, λ) = Σ λᵢ fᵢ(x), it estimates both biases of Liu and Vicente's section 4. The sweep is
    one compiled program, whose memory does not grow with `draws` or the batch size.

    Args:
        problem: A `Problem`, or per-sample gradients: one array (samples, n) per objective.
            A sampler's true gradients are taken to be the mean of its sampled ones.
        key: A JAX random key.
        batch_sizes: Shape (k,), or (k, m) for a size per objective.
        x: The point. Default: `problem.x0`.
        draws: The number of batches of each size.
        replace: Draw rows with replacement. Without, a batch holds at most its whole group.
        control_variate: Subtract terms of mean zero, which cuts the Monte Carlo error manyfold.
            False gives the paper's plain mean.
        mesh: A `jax.sharding.Mesh` whose devices share the draws.

    Returns:
        One row per batch size of `batch_size`; `noise_bias`, ‖E[g − ∇S(x, λᵍ)]‖;
        `direction_bias`, ‖E[g] − ∇S(x, λ)‖; their Monte Carlo standard errors `noise_error` and
        `direction_error`; `variance`, E‖gᵢ − ∇fᵢ‖² for each objective; and `bound`, the
        Σ σᵢ √n / √bᵢ of section 5.3. A bias below twice its error is not resolved.
        A loss that is no mean over its rows raises `ValueError`, or if it is traced gives NaN.

    >>> import jax, numpy as np, smgjax
    >>> gradients = np.eye(2)[:, None] + 0.3 * np.random.default_rng(0).normal(size=(2, 500, 2))
    >>> bias = smgjax.bias_sweep(gradients, jax.random.key(0), [1, 10])
    >>> round(float(bias.noise_bias[0] / bias.noise_bias[1]), -1)  # it falls as 1/b
    10.0
    """
    is_given = isinstance(problem, Problem)
    problem = problem if is_given else _from_gradients(problem)
    check_continuous(problem, "bias_sweep")
    random.check_key(key)
    devices.check_mesh(mesh)
    draws, rows = checks.whole("draws", draws, 2), problem.source.rows
    if draws > 2**30:
        raise ValueError("draws may be at most 2**30: for more, average sweeps with other keys.")
    x = problem.x0 if x is None else inputs.start(x)
    if not variables.are_alike(x, problem.x0):
        raise ValueError(f"x must be shaped like the problem's x0, {variables.shapes(problem.x0)}.")
    sizes = jnp.atleast_1d(jnp.asarray(batch_sizes))
    shaped = sizes.size and sizes.shape[1:] in ((), (problem.num_objectives,))
    if not shaped or sizes.dtype.kind not in "iu":
        raise ValueError("batch_sizes must be whole numbers, of shape (k,) or (k, objectives).")
    checks.positive("batch_sizes", sizes)
    if not replace and not rows:
        raise ValueError("replace=False draws rows of data, and this problem has none.")
    if rows and not replace and not checks.traced(sizes) and np.max(sizes) > max(rows):
        raise ValueError(f"Without replacement a batch has at most {max(rows)} rows.")
    if not checks.traced((problem, x)) and not np.isfinite(problem.value(x)).all():
        raise ValueError("The objectives or gradients are not finite here: check x and the data.")
    is_unbiased = batches.check_single_rows(problem, "bias_sweep") if is_given else True
    arguments = devices.spread((problem._evaluator(), x, key, sizes.astype(jnp.int32)), mesh)
    bias = devices.collect(
        _compiled(_Plan(draws, replace, control_variate, mesh), *arguments), mesh
    )
    if checks.traced(is_unbiased):
        with settings.own():
            bias = Bias(bias.batch_size, *(jnp.where(is_unbiased, a, jnp.nan) for a in bias[1:]))
    if not checks.traced(bias) and not all(np.isfinite(column).all() for column in bias):
        raise ValueError("The squares of the gradients overflow: rescale them, or use float64.")
    return bias

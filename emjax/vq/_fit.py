"""Fitting product and residual quantisers: one k-means fit for each codebook."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import fori_loop, jit, scan
from emjax._base.linalg import squared_norms
from emjax._base.records import choose, quotient
from emjax._base.rows import Centered, Rows, lookup
from emjax._base.scaling import with_safe_weights
from emjax._engine.compile.launch import launch_fit
from emjax._engine.compile.policy import Work
from emjax._engine.loop import Run, Stopping, as_stopping, finalize
from emjax._engine.problem import Problem, Start
from emjax._engine.progress import counted_scan
from emjax._engine.restarts import Restarts
from emjax._inputs.arguments import as_cluster_count, as_count, as_key
from emjax._inputs.arrays import Data, as_rows
from emjax._inputs.errors import raise_or_warn
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import column_means, inertia_and_counts, sum_offsets
from emjax._kernels.hardware import warn_if_slow
from emjax._kernels.random.keys import fold_in, split
from emjax._kernels.random.kmeans_plus_plus import add_center, grow_seeds
from emjax._kernels.random.sampling import uniforms
from emjax._kernels.validity import safely_scaled
from emjax.kmeans import KMeans
from emjax.kmeans.internal import at_centers, lloyd, rough_sample
from emjax.vq._beam import Beam, finished, search
from emjax.vq._codebooks import ProductQuantizer, QuantizerFit, ResidualQuantizer, compact, part_of

_CANDIDATES = 3  # for each seed of k-means++; more gain little in a large codebook
_ROUNDS = 2  # of refitting all stages together
_FEW_EACH = 256  # rows for each code, below which a codebook tends to overfit
# Residuals are like noise, in which a seed that lies far out would keep only its own row.
_REACH = 0.1
_SEEDING, _SETTLING = (2048, 16), (8192, 128)  # the rows of a sample: the least, and for each code


def fit_product(
    key: Array,
    x: Data,
    k: int,
    *,
    parts: int = 8,
    sample_weight: Data | None = None,
    max_iter: ArrayLike = 100,
    tol: ArrayLike = 4e-3,
    progress: bool = False,
) -> QuantizerFit:
    """Cut rows x, (n, d), into equal parts, with k codes each: x ≈ (c₁[code₁], ..., cₘ[codeₘ]).

    Args:
        key: A JAX random key.
        k: The codes in each codebook. Up to 256, a code is one byte.
        parts: m, which must divide d.
        sample_weight: Weights, (n,). A row of weight 0 is absent.
        max_iter: The most updates of a codebook.
        tol: Stop when moving the centres gains less than this share of the codebook's error.
        progress: Whether to show a bar.

    Examples:
        >>> import jax
        >>> from emjax import vq
        >>> x = [[0, 0], [0, 9], [5, 0], [5, 9]]
        >>> fit = vq.fit_product(jax.random.key(0), x, 2, parts=2)
        >>> fit.codes.dtype.name, vq.decode(fit.model, fit.codes).tolist() == x
        ('uint8', True)
    """
    rows, parts = as_rows(x, sample_weight), as_count(parts, "parts")
    if rows.d % parts:
        raise ValueError(
            f"parts={parts} does not divide the {rows.d} columns of x. Choose a number that does, "
            "or add columns of zeros."
        )
    return _launch(key, rows, k, max_iter, tol, parts, None, progress)


def fit_residual(
    key: Array,
    x: Data,
    k: int,
    *,
    stages: int = 4,
    beam: int = 1,
    sample_weight: Data | None = None,
    max_iter: ArrayLike = 100,
    tol: ArrayLike = 2e-4,
    progress: bool = False,
) -> QuantizerFit:
    """Quantise rows x, (n, d), and then what is left, in turn: x ≈ c₁[code₁] + ... + cₘ[codeₘ].

    The other arguments are those of `fit_product`.

    Args:
        stages: m.
        beam: How many partial codes to keep for each row, here and in `encode`. More take that
            many times the time and the memory, and never give a higher error than 1 does.
        progress: Whether to show a bar.

    Examples:
        >>> import jax
        >>> from emjax import vq
        >>> fit = vq.fit_residual(jax.random.key(0), [0, 1, 8, 9], 2, stages=2)
        >>> vq.decode(fit.model, fit.codes).tolist()
        [[0.0], [1.0], [8.0], [9.0]]
    """
    stages, beam = as_count(stages, "stages"), as_count(beam, "beam")
    return _launch(key, as_rows(x, sample_weight), k, max_iter, tol, stages, beam, progress)


class _Sampling(NamedTuple):
    """This says how many rows a codebook learns from.

    The sizes depend on the caller's number of rows, so that padding does not change them.

    Attributes:
        residuals: How many of its residuals in the beam each row contributes.
        seeding, settling: The sizes of the samples for those two stages; 0 for all the rows.
    """

    residuals: int
    seeding: int
    settling: int

    @classmethod
    def of(cls, n: int, k: int, beam: int | None) -> "_Sampling":
        # With few rows for each code, the other residuals of the beam keep it from overfitting.
        residuals = beam if beam is not None and n < _FEW_EACH * k else 1
        sizes = (max(least, each * k) for least, each in (_SEEDING, _SETTLING))
        return cls(residuals, *(size if n * residuals >= 2 * size else 0 for size in sizes))


class _Coding(NamedTuple):
    """This holds a residual quantiser's codebooks, (m, k, d), and the rows' codes, (n, m).

    Attributes:
        residuals: What the codes leave of the rows, (n, d); None once no refit will follow.
    """

    centers: Array
    codes: Array
    error: Array
    residuals: Any

    @classmethod
    def of(cls, rows: Rows, centers: Array, codes: Array, residuals: Array) -> "_Coding":
        return cls(centers, codes, rows.total(squared_norms(residuals)), residuals)


def _launch(
    key: Array,
    rows: Rows,
    k: int,
    max_iter: ArrayLike,
    tol: ArrayLike,
    m: int,
    beam: int | None,
    progress: bool,
) -> QuantizerFit:
    stopping = as_stopping(max_iter, tol, False, rows.dtype)
    problem = Problem(as_key(key), rows, Start(), as_cluster_count(k, rows.n), stopping=stopping)
    warn_if_slow(rows.n, problem.k, rows.d)
    samplings = tuple(_Sampling.of(rows.n, problem.k, width) for width in (beam, 1))
    static: dict[str, Any] = {"m": m, "beam": beam, "samplings": samplings, "shown": bool(progress)}
    result = launch_fit(_fit, Work(in_passes=beam is None), problem, 1, progress=progress, **static)
    # A part may well have fewer than k distinct values, so that is no cause for a warning.
    raise_or_warn(result, np.ones(problem.k), rows, None)
    return result


@functools.partial(jit, static_argnames=("m", "beam", "samplings", "shown"))
def _fit(
    problem: Problem,
    _: Restarts,
    m: int,
    beam: int | None,
    samplings: tuple[_Sampling, _Sampling],
    shown: bool,
) -> QuantizerFit:
    stopping, (sampling, greedy_sampling) = problem.stopping, samplings
    k, (rows, factor) = problem.k, with_safe_weights(lax.stop_gradient(problem.rows))
    (rows, valid), places = safely_scaled(rows, k), jnp.arange(m, dtype=jnp.int32)

    def learn(
        place: Array, vectors: Rows, sizes: _Sampling, reach: ArrayLike = 1
    ) -> tuple[Run, Array]:
        key = fold_in(problem.key, place)
        return _codebook(key, vectors, k, reach, sizes, stopping, valid & stopping.valid)

    def fit_part(_: None, place: Array) -> tuple[None, tuple[Run, Array, Array]]:
        part = part_of(rows, place, rows.d // m)
        run, labels = learn(place, part, sampling)
        return None, (run, labels, inertia_and_counts(part, run.model.centers, labels)[0])

    def fit_stages(width: int, sizes: _Sampling, shown: bool) -> tuple[Run, _Coding]:
        def fit_stage(found: Beam, stage: Array) -> tuple[Beam, Run]:
            reach = jnp.where(stage == 0, 1, _REACH).astype(rows.dtype)
            weight = None if rows.weight is None else jnp.repeat(rows.weight, sizes.residuals)
            residuals = Rows(found.residuals[:, : sizes.residuals].reshape(-1, rows.d), weight)
            run, labels = learn(stage, residuals, sizes, reach)
            return found.extended(stage, run.model.centers, labels), run

        first = Beam.start(rows.scaled(rows.x), m, width)
        found, runs = counted_scan(fit_stage, first, places, "codebook", shown)
        centers = runs.model.centers
        coding = _Coding.of(rows, centers, *finished(rows, centers, found.codes[:, 0], width))
        return runs, _refined(rows, coding, width)

    if beam is None:
        runs, labels, errors = counted_scan(fit_part, None, places, "codebook", shown)[1]
        centers, codes, error = runs.model.centers, labels.T, errors.sum()
    else:
        runs, coding = fit_stages(beam, sampling, shown)
        if beam > 1:
            greedy = fit_stages(1, greedy_sampling, False)[1]
            coding = _no_worse_than(rows, coding, greedy.centers, beam)
        centers, codes, error, _ = coding
    counts = jax.vmap(lambda column: sum_by_label(rows.weights, column, k), 1)(codes) / factor
    arrays = rows.unscaled(centers), counts
    model = ProductQuantizer(*arrays) if beam is None else ResidualQuantizer(*arrays, beam)
    codes = jnp.where((codes >= 0).all(1, keepdims=True), codes, -1)
    status = runs.status.max()  # the worst
    fit = QuantizerFit(model, codes, rows.unscaled(error, 2) / factor, runs.n_iter.max(), status)
    fit = finalize(fit, fit.inertia)
    return dataclasses.replace(fit, labels=compact(model, fit.labels, rows))


def _codebook(
    key: Array,
    rows: Rows,
    k: int,
    reach: ArrayLike,
    sampling: _Sampling,
    stopping: Stopping,
    valid: Array,
) -> tuple[Run, Array]:
    """Run k-means, first on a sample if rows are many. `reach` scales the seeds about the mean."""
    keys, rows = split(key, 3), rows.about(column_means(rows))

    def sample_of(key: Array, size: int) -> Centered:
        return rough_sample(key, rows, k, size) if size else rows

    sample = sample_of(keys[0], sampling.seeding)
    step, draws = functools.partial(add_center, sample), uniforms(keys[1], k, _CANDIDATES)
    seeds = sample.take(grow_seeds(step, draws, sample.weights))
    error, _ = inertia_and_counts(sample, seeds, nearest(sample, seeds))
    model = at_centers(seeds + (1 - reach) * (rows.origin[None] - seeds))

    def settle(model: KMeans, vectors: Centered, tol: Array) -> tuple[Run, Array]:
        def settled(old: KMeans, new: KMeans) -> Array:
            return (new.counts * squared_norms(new.centers - old.centers)).sum() <= tol * error

        return lloyd(model, vectors, stopping, valid, settled=settled)

    if (sample := sample_of(keys[2], sampling.settling)) is not rows:
        # Updates of a small codebook on a sample cost so little that they may go on for longer.
        model = settle(model, sample, stopping.tol * min(1, k / 256) ** 2)[0].model
    run, labels = settle(model, rows, stopping.tol)
    return dataclasses.replace(run, memory=None), labels


def _refined(rows: Rows, first: _Coding, width: int, rounds: ArrayLike = _ROUNDS) -> _Coding:
    """Refit each stage to what all the others leave, and search again (Martinez et al., 2014).

    Returns the best of the start and so many such rounds.
    """

    def refit(rest: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        book, labels = stage
        sums = sum_offsets(Rows(rest, rows.weight), jnp.zeros_like(book), labels)
        moves = quotient(sums[:, :-1], sums[:, -1])
        return rest - lookup(moves, labels), book + moves

    def one_round(_: Array, state: tuple[_Coding, _Coding]) -> tuple[_Coding, _Coding]:
        last, best = state
        centers = scan(refit, last.residuals, (last.centers, last.codes.T))[1]
        new = _Coding.of(rows, centers, *search(rows, centers, width))
        return new, choose(new.error < best.error, new._replace(residuals=None), best)

    start = first, first._replace(residuals=None)
    return fori_loop(jnp.int32(0), jnp.int32(rounds), one_round, start)[1]


def _no_worse_than(rows: Rows, coding: _Coding, greedy_centers: Array, beam: int) -> _Coding:
    """Go on from the codebooks of a greedy fit, if the beam finds a lower error in those.

    Stages that learn from a beam also serve its poorer residuals, which on few rows can be a loss.
    """
    other = _Coding.of(rows, greedy_centers, *search(rows, greedy_centers, beam))
    wins = other.error < coding.error
    return choose(wins, _refined(rows, other, beam, jnp.where(wins, jnp.int32(_ROUNDS), 0)), coding)

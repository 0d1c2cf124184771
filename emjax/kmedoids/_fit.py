"""The public functions of k-medoids."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._base.records import is_concrete
from emjax._base.rows import Rows
from emjax._base.scaling import with_safe_weights
from emjax._base.status import succeeded
from emjax._engine.loop import Stopping, as_stopping, finalize
from emjax._engine.problem import Problem, Start, make_problem, resolve_init
from emjax._engine.queries import checked_by_row
from emjax._engine.restarts import best_of
from emjax._inputs.arguments import MAX_MEMORY, check_memory, check_model
from emjax._inputs.arrays import Data, as_numeric, as_square, as_type, present_mask
from emjax._inputs.errors import raise_or_warn, raise_unless
from emjax._kernels.blocks import map_blocks
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.pairs.metric import Metric, all_pairs
from emjax._kernels.pairs.space import Distance, compared_by, more_rows, rows_and_metric
from emjax._kernels.random.kmeans_plus_plus import distinct_rows, spread_rows, trial_of
from emjax._kernels.short_axis import first_minimum, least
from emjax._kernels.validity import check_values, with_stand_ins
from emjax.kmedoids._fasterpam import fasterpam
from emjax.kmedoids._model import KMedoids, KMedoidsFit

Init = str | Data | KMedoids | Callable[..., Data | KMedoids]

_STARTS = ("k-means++", "random")
_ALTERNATIVE = "fit a sample of the rows and label the rest with kmedoids.assign"


def init(
    key: Array,
    x: Data,
    k: int,
    *,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    init: Init = "k-means++",
    sample_weight: Data = None,
    max_memory: int = MAX_MEMORY,
) -> KMedoids:
    """The medoids that `fit` starts from: rows of x, (n, d), drawn with odds wᵢ minⱼ distanceᵢⱼ.

    Examples:
        >>> import jax
        >>> from emjax import kmedoids
        >>> kmedoids.init(jax.random.key(0), [0, 1, 8, 9], 2).counts.tolist()
        [2.0, 2.0]
    """
    rows, distance = rows_and_metric(x, sample_weight, metric, p)
    problem = make_problem(key, _shaped(rows, distance, max_memory), k, init, _STARTS, _as_medoids)
    return _after(0, problem, distance)


def assign(model: KMedoids, x: Data, *, sample_weight: Data = None) -> Array:
    """Label rows x, (m, d), by argminⱼ distance(xᵢ, medoidⱼ): (m,).

    With a precomputed metric, x is (m, n): the distances to the n rows that were fitted.

    Examples:
        >>> import jax
        >>> from emjax import kmedoids
        >>> model = kmedoids.init(jax.random.key(0), [0, 1, 8, 9], 2, init=[0, 3])
        >>> kmedoids.assign(model, [2, 7]).tolist()
        [0, 1]
    """
    check_model(model, KMedoids)
    rows = more_rows(model.metric, x, sample_weight, model.centers, pad=model.centers.size)
    return _assign(model, rows)


def swap(
    model: KMedoids, x: Data, *, sample_weight: Data = None, max_memory: int = MAX_MEMORY
) -> KMedoids:
    """One pass over the fitted rows x, (n, d), swapping medoids for rows while the cost falls.

    Examples:
        >>> import jax
        >>> from emjax import kmedoids
        >>> x = [0, 1, 2, 7, 8, 9]
        >>> model = kmedoids.init(jax.random.key(0), x, 2, init=[0, 1])
        >>> sorted(kmedoids.swap(model, x).medoids.tolist())
        [1, 4]
    """
    check_model(model, KMedoids)
    rows = _shaped(
        more_rows(model.metric, x, sample_weight, model.centers), model.metric, max_memory
    )
    k = len(model.medoids)
    start = Start(given=_as_medoids(model, rows, k))
    return _after(1, Problem(jax.random.key(0), rows, start, k), model.metric)


def fit(
    key: Array,
    x: Data,
    k: int,
    *,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    init: Init = "k-means++",
    n_init: int | None = None,
    sample_weight: Data = None,
    max_iter: ArrayLike = 300,
    max_memory: int = MAX_MEMORY,
    history: bool = False,
) -> KMedoidsFit:
    """Choose k rows that minimise Σᵢ wᵢ minⱼ distance(xᵢ, medoidⱼ), until no single swap helps.

    The other arguments are those of `kmeans.fit`; an update is a pass over all candidates.

    Args:
        x: Rows, (n, d), or distances, (n, n).
        metric, p: As in `emjax.pairwise`.
        init: "k-means++", "random", k row indices, a model, or a function `init(key, x, k)` that
            returns either.
        max_memory: The most bytes that the n x n distances may take.

    Examples:
        >>> import jax
        >>> from emjax import kmedoids
        >>> fit = kmedoids.fit(jax.random.key(0), [0, 1, 2, 7, 8, 9], 2, metric="cityblock")
        >>> sorted(fit.medoids.tolist()), float(fit.cost)
        ([1, 4], 4.0)
    """
    rows, distance = rows_and_metric(x, sample_weight, metric, p)
    rows = _shaped(rows, distance, max_memory)
    problem = make_problem(key, rows, k, init, _STARTS, _as_medoids)
    stopping = as_stopping(max_iter, 0, history, rows.dtype)
    result = _fit(problem, distance, stopping, problem.restarts(n_init, d=rows.n // problem.k))
    raise_or_warn(result, result.model.counts, rows, problem.start)
    return result


def _shaped(rows: Rows, metric: Metric, max_memory: int) -> Rows:
    check_memory((rows.n, rows.n), rows.dtype, max_memory, _ALTERNATIVE)
    return as_square(rows, "metric") if metric.kind == "precomputed" else compared_by(metric, rows)


def _as_medoids(given: Data | KMedoids, rows: Rows, k: int) -> Array:
    medoids = as_numeric(getattr(given, "medoids", given), "init")
    if medoids.shape != (k,) or not jnp.issubdtype(medoids.dtype, jnp.integer):
        raise ValueError(
            f"init must be k={k} row indices, but is {medoids.dtype} of shape {medoids.shape}."
        )
    if is_concrete((medoids, rows.weight)):
        usable = np.flatnonzero(present_mask(rows.weight, rows.n))
        if len(np.intersect1d(medoids, usable)) < k:
            raise ValueError(
                f"init must name {k} different rows of x that have a positive weight, but is "
                f"{np.asarray(medoids).tolist()}."
            )
    return as_type(medoids, np.int32)


def _after(passes: int, problem: Problem, metric: Metric) -> KMedoids:
    result = _fit(problem, metric, as_stopping(passes, 0, False, problem.rows.dtype), 1)
    raise_unless(succeeded(result.status), problem.rows, problem.k)
    return result.model


@checked_by_row
def _assign(model: KMedoids, rows: Rows) -> tuple[Array, Array]:
    if model.metric.kind == "precomputed":
        # Only these columns are read, so those of rows that were absent may hold anything.
        rows = rows.replace(x=rows.x[:, model.medoids])
    x, usable = with_stand_ins(rows)
    return jnp.where(usable, _nearest_medoids(model, x), -1), check_values(rows)[0]


@tuned
def _nearest_medoids(tuning: Tuning, model: KMedoids, x: Array) -> Array:
    if model.metric.kind == "precomputed":
        return first_minimum(x.T)
    return map_blocks(
        lambda part: first_minimum(model.metric(model.centers, part.x)),
        Rows(x),
        block=tuning.block(model.centers.size),
    )


@functools.partial(jit, static_argnames="n_init")
def _fit(problem: Problem, metric: Metric, stopping: Stopping, n_init: int) -> KMedoidsFit:
    k, (rows, factor) = problem.k, with_safe_weights(problem.rows)
    valid, weights = check_values(rows, k)[0] & stopping.valid, rows.weights
    x, usable = with_stand_ins(rows)
    distances = rows.masked(x).T if metric.kind == "precomputed" else all_pairs(metric, x, x)
    if callable(metric.kind):
        finite = jnp.isfinite(distances)
        valid &= jnp.where(rows.present[:, None] & rows.present[None], finite, True).all()
        distances = jnp.where(finite, distances, 0)

    def seed(key: Array) -> Array:
        chosen = resolve_init(problem, key, _as_medoids)
        if not isinstance(chosen, str):
            return chosen
        if chosen == "random":
            return distinct_rows(key, weights, k)
        return spread_rows(key, weights, k, trial_of(weights, lambda index: distances[index]))

    def attempt(key: Array) -> tuple[KMedoidsFit, tuple[Array]]:
        medoids = seed(key)
        exist = ((medoids >= 0) & (medoids < rows.n) & rows.present[medoids]).all()
        run = fasterpam(medoids, distances, weights, stopping, valid & exist & metric.valid)
        medoids, total = run.model, rows.total(least(distances[run.model]))
        model = KMedoids(medoids, x[medoids], run.memory.members.sum(0) / factor, metric)
        labels = first_minimum(distances[medoids])
        if rows.weight is not None:
            own = x[:, medoids] if metric.kind == "precomputed" else x
            nearest = jnp.where(usable, _nearest_medoids(model, own), -1)
            labels = jnp.where(rows.present, labels, nearest)
        cost, history = jax.tree.map(lambda value: value / factor, (total, run.history))
        fit = KMedoidsFit(model, labels, cost, run.n_iter, run.status, history)
        return finalize(fit, cost), (total,)

    return best_of(attempt, problem.key, n_init, elements=rows.n * (k + 128))

"""The public functions of k-medoids."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from emjax._base.rows import Rows
from emjax._base.status import succeeded
from emjax._engine.driver import solve, solve_quietly
from emjax._engine.loop import as_stopping
from emjax._engine.predict import predicts
from emjax._engine.problem import Problem, Start, count_restarts, make_problem
from emjax._engine.queries import checked_by_row
from emjax._inputs.arguments import MAX_MEMORY, check_memory, check_model
from emjax._inputs.arrays import Data, as_square
from emjax._inputs.errors import raise_unless
from emjax._kernels.pairs.metric import Distance, Metric
from emjax._kernels.pairs.space import compared_by, finite_part, more_rows, rows_and_metric
from emjax._kernels.validity import check_values, with_stand_ins
from emjax.kmedoids._fasterpam import ALTERNATIVE, FasterPAM
from emjax.kmedoids._model import KMedoids, KMedoidsFit, as_medoids, nearest_medoids

Init = str | Data | KMedoids | Callable[..., Data | KMedoids]

_STARTS = ("k-means++", "random")


def init(
    key: Array,
    x: Data,
    k: int,
    *,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    init: Init = "k-means++",
    sample_weight: Data | None = None,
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
    problem = make_problem(key, _shaped(rows, distance, max_memory), k, init, _STARTS, as_medoids)
    return _after(0, problem, distance)


@predicts(KMedoids)
def assign(model: KMedoids, x: Data, *, sample_weight: Data | None = None) -> Array:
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
    model: KMedoids, x: Data, *, sample_weight: Data | None = None, max_memory: int = MAX_MEMORY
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
    start = Start(given=as_medoids(model, rows, k))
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
    sample_weight: Data | None = None,
    max_iter: ArrayLike = 300,
    max_memory: int = MAX_MEMORY,
    history: bool = False,
    progress: bool = False,
) -> KMedoidsFit:
    """Choose k rows that minimise Σᵢ wᵢ minⱼ distance(xᵢ, medoidⱼ), until no single swap helps.

    The other arguments are those of `kmeans.fit`; an update is a pass over all candidates.

    Args:
        x: Rows, (n, d), or distances, (n, n).
        metric, p: As in `emjax.pairwise`.
        init: "k-means++", "random", k row indices, a model, or a function `init(key, x, k)` that
            returns either.
        max_memory: The most bytes that the n x n distances may take.
        progress: Whether to show a bar.

    Examples:
        >>> import jax
        >>> from emjax import kmedoids
        >>> fit = kmedoids.fit(jax.random.key(0), [0, 1, 2, 7, 8, 9], 2, metric="cityblock")
        >>> sorted(fit.medoids.tolist()), float(fit.cost)
        ([1, 4], 4.0)
    """
    rows, distance = rows_and_metric(x, sample_weight, metric, p)
    rows = _shaped(rows, distance, max_memory)
    problem = make_problem(key, rows, k, init, _STARTS, as_medoids)
    stopping = as_stopping(max_iter, 0, history, rows.dtype, progress)
    restarts = count_restarts(problem, n_init, d=rows.n // problem.k)
    return solve(FasterPAM(distance), problem, stopping, restarts)


def _shaped(rows: Rows, metric: Metric, max_memory: int) -> Rows:
    check_memory((rows.n, rows.n), rows.dtype, max_memory, ALTERNATIVE)
    return as_square(rows, "metric") if metric.kind == "precomputed" else compared_by(metric, rows)


def _after(passes: int, problem: Problem, metric: Metric) -> KMedoids:
    stopping = as_stopping(passes, 0, False, problem.rows.dtype)
    result = solve_quietly(FasterPAM(metric), problem, stopping, 1)
    raise_unless(succeeded(result.status), problem.rows, problem.k)
    return result.model


@functools.partial(checked_by_row, parameters=finite_part)
def _assign(model: KMedoids, rows: Rows) -> tuple[Array, Array]:
    if model.metric.kind == "precomputed":
        # Only these columns are read, so those of rows that were absent may hold anything.
        rows = rows.replace(x=rows.x[:, model.medoids])
    x, usable = with_stand_ins(rows)
    return jnp.where(usable, nearest_medoids(model, x), -1), check_values(rows)[0]

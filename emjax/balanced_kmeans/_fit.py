"""Balanced k-means: no cluster holds more than `max_size` rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from emjax._base.records import all_finite, is_concrete, nan_unless, record
from emjax._base.rows import Rows
from emjax._base.scaling import with_safe_weights
from emjax._engine.driver import solve
from emjax._engine.loop import Run, as_stopping
from emjax._engine.queries import checked
from emjax._engine.solver import State
from emjax._inputs.arguments import MAX_MEMORY, as_limit, check_memory
from emjax._inputs.arrays import Data, present_mask
from emjax._kernels.centers.distances import squared_distances
from emjax._kernels.centers.partition import Partition
from emjax._kernels.centers.sums import inertia_and_counts
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.short_axis import first_minimum
from emjax.balanced_kmeans._transport import limited_assignment
from emjax.kmeans import KMeans, KMeansFit
from emjax.kmeans.internal import (
    CenterSolver,
    Init,
    Lloyd,
    ScaledProblem,
    as_problem,
    in_safe_units,
    rows_for,
)


def assign(
    model: KMeans,
    x: Data,
    *,
    max_size: ArrayLike | None,
    sample_weight: Data | None = None,
    max_memory: int = MAX_MEMORY,
) -> Array:
    """The labels, (n,), of rows x, (n, d), that minimise Σᵢ wᵢ ‖xᵢ - c[labelsᵢ]‖² under the limit.

    `max_size=None` splits these rows evenly. To label new rows with no limit, use `kmeans.assign`.

    Examples:
        >>> import jax
        >>> from emjax import balanced_kmeans
        >>> model = balanced_kmeans.init(jax.random.key(0), [0, 9], 2, init=[0, 9])
        >>> balanced_kmeans.assign(model, [0, 1, 2, 9], max_size=2).tolist()
        [0, 0, 1, 1]
    """
    rows = rows_for(model, x, sample_weight)
    return _assign(model, rows, _as_size(max_size, rows, len(model.centers), max_memory))


def fit(
    key: Array,
    x: Data,
    k: int,
    *,
    max_size: ArrayLike | None = None,
    init: Init = "k-means++",
    n_init: int | None = None,
    sample_weight: Data | None = None,
    max_iter: ArrayLike = 300,
    tol: ArrayLike = 1e-4,
    max_memory: int = MAX_MEMORY,
    history: bool = False,
    progress: bool = False,
) -> KMeansFit:
    """Minimise the inertia Σᵢ wᵢ ‖xᵢ - c[labelsᵢ]‖² of rows x, (n, d), under a limit on size.

    The other arguments are those of `kmeans.fit`. A row's label need not be its nearest centre.

    Args:
        max_size: The most rows in a cluster; by default ⌈n/k⌉. A limit below that is refused, or
            gives `Status.INVALID_INPUT` under a trace.
        max_memory: The most bytes that one n x k array may take.
        progress: Whether to show a bar.

    Examples:
        >>> import jax
        >>> from emjax import balanced_kmeans
        >>> balanced_kmeans.fit(jax.random.key(0), [0, 1, 2, 9], 2).model.counts.tolist()
        [2.0, 2.0]
    """
    problem = as_problem(key, x, k, init, sample_weight)
    solver = _Balanced(_as_size(max_size, problem.rows, problem.k, max_memory))
    stopping = as_stopping(max_iter, tol, history, problem.rows.dtype, progress)
    return solve(solver, problem, stopping, n_init)


class _Priced(NamedTuple):
    """An assignment, and the price of a place in each cluster, from which the next one starts."""

    labels: Array
    changed: Array
    prices: Array


def _as_size(max_size: ArrayLike | None, rows: Rows, k: int, max_memory: int) -> Array | None:
    check_memory((rows.n, k), rows.dtype, max_memory, "use kmeans.fit, which has no size limit")
    if max_size is None:
        return None
    size = as_limit(max_size, "max_size")
    if is_concrete((size, rows.weight)):
        n = int(present_mask(rows.weight, rows.n).sum())
        if int(size) * k < n:
            raise ValueError(
                f"max_size={size} is impossible: {k} clusters would hold only {int(size) * k} of "
                f"the {n} rows. Raise it to at least {-(-n // k)}, or raise k."
            )
    return size


def _limit(max_size: Array | None, rows: Rows, k: int) -> tuple[Array, Array]:
    """Return a limit that can be met, and whether the one that was asked for can be."""
    n = rows.present.sum(dtype=jnp.int32)
    even = -(-n // k)
    asked = even if max_size is None else max_size
    return jnp.clip(asked, even, n), asked >= even


def _blank(model: KMeans, rows: Rows) -> _Priced:
    return _Priced(jnp.full(rows.n, -1, jnp.int32), jnp.bool_(True), jnp.zeros_like(model.counts))


@tuned
def _distances(tuning: Tuning, rows: Rows, centers: Array) -> Array:
    return squared_distances(tuning, rows.block(lambda values: values), centers)


def _limited(model: KMeans, rows: Rows, limit: Array, last: _Priced) -> _Priced:
    distances = _distances(rows, model.centers)
    labels, prices = limited_assignment(
        rows.weights[None] * distances, rows.present, limit, last.prices
    )
    changed = ((labels != last.labels) & rows.present).any()
    return _Priced(jnp.where(rows.present, labels, first_minimum(distances)), changed, prices)


@record
class _Balanced(CenterSolver[ScaledProblem]):
    """Lloyd's algorithm, in which each assignment is the best one under the limit."""

    max_size: Array | None

    def start(self, key: Array, problem: ScaledProblem) -> State:
        model, (_, possible) = (
            self.seed(key, problem),
            _limit(self.max_size, problem.rows, problem.k),
        )
        return State(model, memory=_blank(model, problem.rows), valid=possible & all_finite(model))

    def step(self, state: State, problem: ScaledProblem) -> State:
        model, rows = state.model, problem.rows
        priced = self._assigned(model, problem, state.memory)
        moved, _ = Lloyd().refit(model, rows, Partition.of(rows, model.centers, priced.labels))
        inertia, _ = inertia_and_counts(rows, model.centers, priced.labels)  # free if unused
        return State(moved, inertia, priced, ~priced.changed | problem.settled(model, moved))

    def labels(self, run: Run, problem: ScaledProblem) -> Array:
        return self._assigned(run.model, problem, run.memory).labels

    def _assigned(self, model: KMeans, problem: ScaledProblem, last: _Priced) -> _Priced:
        limit, _ = _limit(self.max_size, problem.rows, problem.k)
        return _limited(model, problem.rows, limit, last)


@checked
def _assign(model: KMeans, rows: Rows, max_size: Array | None) -> tuple[Array, Array]:
    model, rows, valid = in_safe_units(model, rows)
    limit, possible = _limit(max_size, rows, len(model.centers))
    labels = _limited(model, with_safe_weights(rows)[0], limit, _blank(model, rows)).labels
    return nan_unless(valid & possible, labels), valid

"""Choosing k for k-means."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import jit, while_loop
from emjax._base.records import choose, is_concrete, nan_unless, quotient
from emjax._base.rows import Rows
from emjax._base.spare import mark_spare
from emjax._engine.compile.launch import launch_fit
from emjax._engine.compile.policy import Work
from emjax._engine.driver import best_fit
from emjax._engine.loop import as_stopping, finalize
from emjax._engine.problem import Problem, count_restarts
from emjax._engine.progress import close_progress, counted_scan, report_progress
from emjax._engine.restarts import Restarts, best_of
from emjax._inputs.arguments import as_amount, as_count, as_option
from emjax._inputs.arrays import Data
from emjax._kernels.centers.sums import assigned_distances, inertia_and_counts
from emjax._kernels.pairs.metric import Metric
from emjax._kernels.random.keys import row_keys
from emjax._kernels.random.sampling import draw, uniforms
from emjax._kernels.validity import check_values
from emjax.kmeans import KMeansFit
from emjax.kmeans.internal import Lloyd, as_problem, at_centers, lloyd
from emjax.select._partitions import (
    as_tried,
    best_sound,
    delivered,
    elbows,
    log_costs,
    mean_silhouettes,
    sampled,
    selection,
)
from emjax.select._selection import Selection, entry

_CANDIDATES = 4


def kmeans(
    key: Array,
    x: Data,
    ks: Sequence[int],
    *,
    criterion: str = "silhouette",
    n_init: int | None = None,
    sample_weight: Data | None = None,
    max_iter: ArrayLike = 300,
    tol: ArrayLike = 1e-4,
    sample_size: int = 10_000,
    n_references: int = 10,
    progress: bool = False,
) -> Selection:
    """Fit k-means to the rows x, (n, d), for each k in `ks`, and keep the best.

    The arguments not listed are those of `kmeans.fit`. A fit with an empty cluster is never chosen.

    Args:
        criterion: One of these, for the inertia W.

            - "silhouette": the highest mean silhouette, which is taken as 0 for k=1.
            - "elbow": where log W lies farthest below the line between its ends.
            - "gap": the least k whose E[log W*] - log W is at most a standard error below the next
              one's, for W* on uniform rows in the box of x (Tibshirani et al., 2001). Only this
              one can tell that k is 1.
        sample_size: With more rows than this, the silhouette is of a random sample of so many.
        n_references: How many uniform sets the gap takes; each costs one more sweep.
        progress: Whether to show a bar.

    Returns:
        A selection whose table has the criterion, "inertia", "elbow", and with "gap" its
        "gap_error".

    Examples:
        >>> import jax
        >>> from emjax import select
        >>> chosen = select.kmeans(jax.random.key(0), [0, 1, 10, 11, 20, 21], range(1, 5))
        >>> int(chosen.k), float(chosen.best.inertia)
        (3, 1.5)
    """
    criterion = as_option(criterion, "criterion", ("silhouette", "elbow", "gap"))
    tried = as_tried(ks, criterion)
    problem = as_problem(key, x, int(tried[-1]), "k-means++", sample_weight)
    stopping = as_stopping(max_iter, tol, False, problem.rows.dtype)
    n_init = count_restarts(problem, n_init)
    # The other criteria loop over the rows in plain JAX.
    work = Work.on_centers(problem) if criterion == "elbow" else Work.on_rows(problem)
    chosen, objectives = launch_fit(
        _sweep,
        work,
        problem.replace(stopping=stopping),
        n_init,
        tried,
        criterion=criterion,
        sample_size=as_count(sample_size, "sample_size", 3),
        n_references=as_count(n_references, "n_references", 2),
        progress=progress,
        shown=bool(progress),
    )
    return delivered(chosen, objectives, n_init, problem.rows)


def grow(
    key: Array,
    x: Data,
    max_clusters: int,
    *,
    min_gain: ArrayLike = 0.2,
    sample_weight: Data | None = None,
    max_iter: ArrayLike = 300,
    tol: ArrayLike = 1e-4,
    progress: bool = False,
) -> Selection:
    """Add one centre at a time to k-means on x, (n, d), until the gain levels off.

    The gain of centre k is 1 - Wₖ / Wₖ₋₁, for the inertia W. Each step keeps the best of four far
    rows as the new centre, after Lloyd's algorithm. No k is fitted beyond the first that fails.

    Args:
        max_clusters: The most clusters.
        min_gain: The least gain for which a centre is kept. With many clusters or features each one
            gains less, so lower it.
        progress: Whether to show a bar.

    Returns:
        A selection whose table has "gain" and "inertia". Under a trace they run on to
        `max_clusters`, with no gain after the last k that was fitted.

    Examples:
        >>> import jax
        >>> from emjax import select
        >>> x = [0, 1, 2, 10, 11, 12, 20, 21, 22]
        >>> int(select.grow(jax.random.key(0), x, 8, min_gain=0.3).k)
        3
    """
    problem = as_problem(key, x, as_count(max_clusters, "max_clusters"), "k-means++", sample_weight)
    rows = problem.rows
    stopping = as_stopping(max_iter, tol, False, rows.dtype)
    least = as_amount(min_gain, "min_gain", rows.dtype)
    problem = problem.replace(stopping=stopping)
    chosen = launch_fit(_grow, Work(), problem, 1, least, progress=progress, shown=bool(progress))
    chosen = delivered(chosen, None, 1, rows)
    if not is_concrete(chosen):
        return chosen
    ks, table = entry((chosen.ks, chosen.table), slice(int(chosen.k) + 1))
    return dataclasses.replace(chosen, ks=ks, table=table)


@functools.partial(jit, static_argnames=("criterion", "sample_size", "n_references", "shown"))
def _sweep(
    problem: Problem,
    restarts: Restarts,
    counts: Array,
    criterion: str,
    sample_size: int,
    n_references: int,
    shown: bool,
) -> tuple[Selection, Array]:
    rows = problem.rows

    @jax.jit  # traced once, for the data and the references
    def sweep(x: Array) -> tuple[KMeansFit, Array]:
        def fit(_: None, k: Array) -> tuple[None, tuple[KMeansFit, Array]]:
            posed = problem.replace(rows=rows.replace(x=x), used=k)
            return None, best_fit(posed, restarts, Lloyd())[:2]

        return counted_scan(fit, None, counts, "fit", shown)[1]

    (fits, objectives), keys = sweep(rows.x), row_keys(problem.key, rows)
    table = {"inertia": fits.inertia, "elbow": elbows(fits.inertia, counts)}
    if criterion == "silhouette":
        sample, labels = sampled(keys, rows, fits.labels, sample_size)
        scores = mean_silhouettes(sample, Metric(None, "euclidean"), labels, problem.k)
        table[criterion] = nan_unless(check_values(sample)[0], scores)
    if criterion == "gap":
        draws = jnp.arange(n_references, dtype=jnp.int32)
        references = lax.map(
            lambda draw: log_costs(sweep(_uniform(keys, draw, rows))[0].inertia), draws
        )
        table["gap"] = references.mean(0) - log_costs(fits.inertia)
        table["gap_error"] = references.std(0) * (1 + 1 / n_references) ** 0.5
    return best_sound(fits, objectives, counts, table, criterion)


def _uniform(keys: Array, draw: Array, rows: Rows) -> Array:
    def shares(key: Array) -> Array:
        return jax.random.uniform(jax.random.fold_in(key, draw), (rows.d,), jnp.float32)

    low = jnp.where(rows.present[:, None], rows.x, jnp.inf).min(0, keepdims=True)
    high = jnp.where(rows.present[:, None], rows.x, -jnp.inf).max(0, keepdims=True)
    return jax.vmap(shares)(keys).astype(rows.dtype) * (high - low)


@functools.partial(jit, static_argnames="shown")
def _grow(problem: Problem, _restarts: Restarts, min_gain: Array, shown: bool) -> Selection:
    scaled, ks = Lloyd().scaled(problem), jnp.arange(1, problem.k + 1, dtype=jnp.int32)
    rows, stopping = scaled.rows, problem.stopping
    valid = scaled.valid & stopping.valid & (min_gain >= 0)

    def add_center(carry: tuple) -> tuple:
        k, centers, fit, cost, inertias, _ = carry
        odds = rows.weights * rows.masked(assigned_distances(rows, centers, fit.labels))

        def attempt(key: Array) -> tuple[KMeansFit, tuple[Array]]:
            added = jnp.where(k == 0, rows.origin, rows.take(draw(odds, uniforms(key, 1))[0]))
            run, labels = lloyd(at_centers(centers.at[k].set(added)), rows, stopping, valid)
            cost, counts = inertia_and_counts(rows, run.model.centers, labels)
            found = Lloyd().described(run, labels, cost, counts, scaled)
            return finalize(found, found.inertia), (cost,)

        new = best_of(attempt, jax.random.fold_in(problem.key, k), _CANDIDATES, rows.n * problem.k)
        centers = mark_spare(rows.scaled(new.model.centers), ks > k + 1)
        new_cost = rows.total(assigned_distances(rows, centers, new.labels))
        kept = (k == 0) | (new_cost < (1 - min_gain) * cost)
        inertias = jnp.where(ks > k, new.inertia, inertias)
        k += kept.astype(jnp.int32)
        if shown:
            k = report_progress(k, problem.k, "cluster")
        return k, centers, choose(kept, new, fit), new_cost, inertias, kept & valid

    zeros, centers = jnp.zeros(problem.k, rows.dtype), jnp.zeros((problem.k, rows.d), rows.dtype)
    blank = KMeansFit(at_centers(centers), jnp.zeros(rows.n, jnp.int32), zeros[0], ks[0], ks[0])
    start = (jnp.int32(0), mark_spare(centers, ks > 0), blank, zeros[0], zeros, jnp.bool_(True))
    k, _, fit, _, inertias, _ = while_loop(lambda c: c[5] & (c[0] < problem.k), add_center, start)
    if shown:
        close_progress(k)
    gains = jnp.pad(1 - quotient(inertias[1:], inertias[:-1], 1), (1, 0), constant_values=1)
    return selection(k, fit, ks, {"gain": gains, "inertia": inertias}, "gain")

"""Choosing k for k-means."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import jit, while_loop
from emjax._base.records import choose, is_concrete, nan_unless, quotient
from emjax._base.rows import Rows
from emjax._base.spare import mark_spare
from emjax._base.status import succeeded
from emjax._engine.compile.launch import launch_fit
from emjax._engine.compile.policy import Work
from emjax._engine.compile.resize import without_padding
from emjax._engine.driver import best_fit
from emjax._engine.loop import as_stopping, finalize
from emjax._engine.problem import Problem, count_restarts
from emjax._engine.progress import close_progress, counted_scan, report_progress
from emjax._engine.restarts import Restarts, best_of
from emjax._inputs.arguments import as_amount, as_count, as_option
from emjax._inputs.arrays import Data
from emjax._inputs.errors import raise_or_warn
from emjax._inputs.labels import Groups
from emjax._kernels.centers.sums import assigned_distances, inertia_and_counts
from emjax._kernels.pairs.metric import Metric
from emjax._kernels.random.keys import row_keys
from emjax._kernels.random.sampling import draw, uniforms
from emjax._kernels.validity import check_values
from emjax.kmeans import KMeans, KMeansFit
from emjax.kmeans.internal import Lloyd, as_problem, at_centers, lloyd
from emjax.metrics.internal import silhouettes
from emjax.select._selection import Selection, as_counts, entry, warn_if_at_an_end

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
        progress: Whether to show a bar.

            - "silhouette": the highest mean silhouette, which is taken as 0 for k=1.
            - "elbow": where log W lies farthest below the line between its ends.
            - "gap": the least k whose E[log W*] - log W is at most a standard error below the next
              one's, for W* on uniform rows in the box of x (Tibshirani et al., 2001). Only this
              one can tell that k is 1.
        sample_size: With more rows than this, the silhouette is of a random sample of so many.
        n_references: How many uniform sets the gap takes; each costs one more sweep.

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
    counts = as_counts(ks)
    if criterion == "elbow" and len(counts) < 3:
        raise ValueError(f"An elbow needs at least 3 values of k, but got {counts}. Pass more.")
    problem = as_problem(key, x, counts[-1], "k-means++", sample_weight)
    stopping = as_stopping(max_iter, tol, False, problem.rows.dtype)
    tried, n_init = np.array(counts, np.int32), count_restarts(problem, n_init)
    # The other criteria loop over the rows in plain JAX.
    work = Work.on_centers(problem) if criterion == "elbow" else Work.on_rows(problem)
    chosen = launch_fit(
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
    return _delivered(chosen, problem.rows)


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
    chosen = _delivered(chosen, rows)
    if not is_concrete(chosen):
        return chosen
    ks, table = entry((chosen.ks, chosen.table), slice(int(chosen.k) + 1))
    return dataclasses.replace(chosen, ks=ks, table=table)


def _delivered(chosen: Selection, rows: Rows) -> Selection:
    if not is_concrete((chosen, rows)):
        return chosen
    best, k = chosen.best, int(chosen.k)
    if k < 0 and succeeded(best.status):
        raise ValueError("x has fewer distinct rows than any k that was tried. Try lower ones.")
    if k > 0:
        best = without_padding(best, None, k)
    raise_or_warn(best, best.model.counts, rows, None)
    warn_if_at_an_end(chosen)
    return dataclasses.replace(chosen, best=best)


def _selection(
    k: Array, fit: KMeansFit, ks: Array, table: dict[str, Array], criterion: str
) -> Selection:
    """Build the result of a sweep, replacing the fit's spare centres by copies of its first.

    No row is assigned to a copy, since the first centre wins a tie.
    """
    is_used = jnp.arange(len(fit.model.centers), dtype=jnp.int32) < jnp.abs(k)
    centers = jnp.where(is_used[:, None], fit.model.centers, fit.model.centers[:1])
    fit = dataclasses.replace(fit, model=KMeans(centers, fit.model.counts))
    return Selection(nan_unless(succeeded(fit.status), k), fit, ks, table, criterion)


@functools.partial(jit, static_argnames=("criterion", "sample_size", "n_references", "shown"))
def _sweep(
    problem: Problem,
    restarts: Restarts,
    counts: Array,
    criterion: str,
    sample_size: int,
    n_references: int,
    shown: bool,
) -> Selection:
    rows = problem.rows

    @jax.jit  # traced once, for the data and the references
    def sweep(x: Array) -> KMeansFit:
        def fit(_: None, k: Array) -> tuple[None, KMeansFit]:
            return None, best_fit(
                problem.replace(rows=rows.replace(x=x), used=k), restarts, Lloyd()
            )

        return counted_scan(fit, None, counts, "fit", shown)[1]

    fits, keys = sweep(rows.x), row_keys(problem.key, rows)
    logs = _logs(fits.inertia)
    steps = (counts - counts[0]).astype(rows.dtype)
    along = quotient(steps, steps[-1])
    table = {"inertia": fits.inertia, "elbow": logs[0] + along * (logs[-1] - logs[0]) - logs}
    if criterion == "silhouette":
        table[criterion] = _silhouettes(keys, rows, fits.labels, problem.k, sample_size)
    if criterion == "gap":
        draws = jnp.arange(n_references, dtype=jnp.int32)
        references = lax.map(lambda draw: _logs(sweep(_uniform(keys, draw, rows)).inertia), draws)
        table["gap"] = references.mean(0) - logs
        table["gap_error"] = references.std(0) * (1 + 1 / n_references) ** 0.5

    sound = (fits.model.counts > 0).sum(1, dtype=jnp.int32) == counts
    merits = jnp.where(sound, table[criterion], -jnp.inf)
    if criterion == "gap":
        merits = sound & (merits >= jnp.append(merits[1:] - table["gap_error"][1:], -jnp.inf))
    place = jnp.argmax(merits)
    k = nan_unless(sound.any(), counts[place])
    return _selection(k, entry(fits, place), counts, table, criterion)


def _logs(inertias: Array) -> Array:
    """Return the logs of the inertias, counting 0 as a hundredth of the least positive one."""
    least = jnp.where(inertias > 0, inertias, jnp.maximum(inertias.max(), 1)).min()
    return jnp.log(jnp.maximum(inertias, least / 100))


def _silhouettes(keys: Array, rows: Rows, labels: Array, slots: int, sample_size: int) -> Array:
    if rows.n > sample_size:
        draws = jax.vmap(lambda key: jax.random.uniform(key, (), jnp.float32))(keys)
        _, index = lax.top_k(jnp.where(rows.present, draws, -1), sample_size)
        rows, labels = Rows(rows.x[index], rows.weights[index]), labels[:, index]

    def score(labels: Array) -> Array:
        groups = Groups(jnp.maximum(labels, 0), slots)
        (mean, _), valid = silhouettes(rows, Metric(None, "euclidean"), groups)
        return jnp.where(valid, mean, 0)

    return nan_unless(check_values(rows)[0], lax.map(score, labels))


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
    return _selection(k, fit, ks, {"gain": gains, "inertia": inertias}, "gain")

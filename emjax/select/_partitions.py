"""What the sweeps over centres and prototypes share: their scores, the choice, and the result."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.fits import with_log
from emjax._base.records import is_concrete, nan_unless, quotient
from emjax._base.rows import Rows
from emjax._base.status import succeeded
from emjax._engine.compile.resize import without_padding
from emjax._inputs.errors import raise_or_warn
from emjax._inputs.labels import Groups
from emjax._kernels.pairs.metric import Metric
from emjax.metrics.internal import silhouettes
from emjax.select._selection import Selection, as_counts, entry, warn_if_at_an_end


def as_tried(ks: Sequence[int], criterion: str) -> np.ndarray:
    counts = as_counts(ks)
    if criterion == "elbow" and len(counts) < 3:
        raise ValueError(f"An elbow needs at least 3 values of k, but got {counts}. Pass more.")
    return np.array(counts, np.int32)


def log_costs(costs: Array) -> Array:
    """Return the logs of the costs, counting 0 as a hundredth of the least positive one."""
    least = jnp.where(costs > 0, costs, jnp.maximum(costs.max(), 1)).min()
    return jnp.log(jnp.maximum(costs, least / 100))


def elbows(costs: Array, counts: Any) -> Array:
    """Return how far the log of each cost lies below the line between the first and the last."""
    logs, steps = log_costs(costs), (counts - counts[0]).astype(costs.dtype)
    return logs[0] + quotient(steps, steps[-1]) * (logs[-1] - logs[0]) - logs


def sampled(keys: Array, rows: Rows, labels: Array, size: int) -> tuple[Rows, Array]:
    """Draw at most `size` of the present rows, with their labels in each fit, (fits, size)."""
    if rows.n <= size:
        return rows, labels
    draws = jax.vmap(lambda key: jax.random.uniform(key, (), jnp.float32))(keys)
    _, index = lax.top_k(jnp.where(rows.present, draws, -1), size)
    return Rows(rows.x[index], rows.weights[index], domain=rows.domain), labels[:, index]


def mean_silhouettes(rows: Rows, metric: Metric, labels: Array, slots: int) -> Array:
    """Score each row of `labels`, (fits, n). One that has no silhouette, as for k=1, gets 0."""

    def score(labels: Array) -> Array:
        (mean, _), valid = silhouettes(rows, metric, Groups(jnp.maximum(labels, 0), slots))
        return jnp.where(valid, mean, 0)

    return lax.map(score, labels)


def best_sound(
    fits: Any, objectives: Array, counts: Any, table: dict[str, Array], criterion: str
) -> tuple[Selection, Array]:
    """Choose among the fits that have no empty cluster. Also returns its restarts' objectives."""
    sound = (fits.model.counts > 0).sum(1, dtype=jnp.int32) == counts
    merits = jnp.where(sound, table[criterion], -jnp.inf)
    if criterion == "gap":
        merits = sound & (merits >= jnp.append(merits[1:] - table["gap_error"][1:], -jnp.inf))
    place = jnp.argmax(merits)
    k = nan_unless(sound.any(), counts[place])
    return selection(k, entry(fits, place), counts, table, criterion), objectives[place]


def selection(k: Array, fit: Any, ks: Array, table: dict[str, Array], criterion: str) -> Selection:
    """Build the result of a sweep, replacing the fit's spare centres by copies of its first.

    No row is assigned to a copy, since the first centre wins a tie.
    """
    is_used = jnp.arange(len(fit.model.centers), dtype=jnp.int32) < jnp.abs(k)
    centers = jnp.where(is_used[:, None], fit.model.centers, fit.model.centers[:1])
    fit = dataclasses.replace(fit, model=dataclasses.replace(fit.model, centers=centers))
    return Selection(nan_unless(succeeded(fit.status), k), fit, ks, table, criterion)


def delivered(
    chosen: Selection,
    objectives: Array | None,
    n_init: int,
    rows: Rows,
    remedy: str = "Raise max_iter or tol",
) -> Selection:
    """Trim a concrete selection's fit to its k, and raise or warn about it."""
    if not is_concrete((chosen, rows)):
        return chosen
    best, k = chosen.best, int(chosen.k)
    if k < 0 and succeeded(best.status):
        raise ValueError("x has fewer distinct rows than any k that was tried. Try lower ones.")
    if k > 0:
        best = without_padding(best, None, k)
    raise_or_warn(best, best.model.counts, rows, None, remedy)
    warn_if_at_an_end(chosen)
    if objectives is not None:
        best = with_log(best, objectives, n_init, rows.weight, rows.n)
    return dataclasses.replace(chosen, best=best)

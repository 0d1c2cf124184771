"""Online k-means: each centre is the running mean of the rows that were nearest to it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.control import fori_loop, scan
from emjax._base.linalg import squared_norms
from emjax._base.rows import Centered, Rows
from emjax._base.special import rounding_error
from emjax._engine.loop import Stopping, iterate
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import inertia_and_counts, sum_offsets
from emjax._kernels.random.sampling import sampled, sampler
from emjax.kmeans._model import KMeans, moved_to_means
from emjax.kmeans.algorithms.lloyd import Solution, settling_rule

BATCHES_IN_A_ROUND = 8
_MEMORY = 0.5  # of the counts, from one round to the next
_PATIENCE = 3  # rounds without a new lowest inertia


def absorb_batch(model: KMeans, rows: Rows) -> KMeans:
    return _absorb(model, rows, nearest(rows, model.centers))


def absorb_singly(model: KMeans, rows: Rows) -> KMeans:
    """MacQueen's rule. Late steps are below rounding, so what each one loses is carried along."""

    def absorb(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, lost = carry  # each centre, with its count as one more column
        weight = jnp.ones((), rows.dtype) if rows.weight is None else rows.weight[row]
        gaps = rows.take(row)[None] - table[:, :-1]
        j = jnp.argmin(squared_norms(gaps))
        step = jnp.append(gaps[j] * (weight / (table[j, -1] + weight)), weight)
        step = jnp.where(weight > 0, step, 0) + lost[j]
        return table.at[j].set(table[j] + step), lost.at[j].set(rounding_error(table[j], step))

    table = jnp.hstack([model.centers, model.counts[:, None]])
    table, _ = fori_loop(0, rows.n, absorb, (table, jnp.zeros_like(table)))
    return KMeans(table[:, :-1], table[:, -1])


def macqueen(key: Array, model: KMeans, rows: Rows, stopping: Stopping, valid: Array) -> Solution:
    def one_pass(model: KMeans, _: None) -> tuple[KMeans, None, Array, Array]:
        return absorb_singly(model, rows), None, _inertia(model, rows), jnp.bool_(True)

    run = iterate(one_pass, model, None, stopping, valid)
    return run, nearest(rows, run.model.centers)


class _Rounds(NamedTuple):
    key: Array
    lowest: Array
    since_lowest: Array


@dataclasses.dataclass(frozen=True)
class MiniBatch:
    """Mini-batch k-means (after Sculley, 2010). Here the counts fade, to forget early errors."""

    batch_size: int

    def __call__(
        self, key: Array, model: KMeans, rows: Centered, stopping: Stopping, valid: Array
    ) -> Solution:
        sample, settled = sampler(rows), settling_rule(rows, stopping)

        def learn(model: KMeans, index: Array) -> tuple[KMeans, tuple[Array, Array]]:
            batch = sampled(rows, index)
            labels = nearest(batch, model.centers)
            inertia, _ = inertia_and_counts(batch, model.centers, labels)
            return _absorb(model, batch, labels), (inertia, batch.weights.sum())

        def one_round(model: KMeans, rounds: _Rounds) -> tuple[KMeans, _Rounds, Array, Array]:
            key, round_key = jax.random.split(rounds.key)
            batches = sample(round_key, BATCHES_IN_A_ROUND * self.batch_size)
            moved, seen = scan(
                learn,
                KMeans(model.centers, _MEMORY * model.counts),
                batches.reshape(-1, self.batch_size),
            )
            mean = seen[0].sum() / seen[1].sum()
            since = jnp.where(mean < rounds.lowest, 0, rounds.since_lowest + 1)
            levelled = (since >= _PATIENCE) & (stopping.tol > 0)
            rounds = _Rounds(key, jnp.minimum(mean, rounds.lowest), since)
            return moved, rounds, _inertia(model, rows), levelled | settled(model, moved)

        rounds = _Rounds(key, jnp.full((), jnp.inf, rows.dtype), jnp.int32(0))
        run = iterate(one_round, model, rounds, stopping, valid)
        return run, nearest(rows, run.model.centers)


def _absorb(model: KMeans, rows: Rows, labels: Array) -> KMeans:
    sums = sum_offsets(rows, model.centers, labels)
    return moved_to_means(
        model.centers, jnp.column_stack([sums[:, :-1], model.counts + sums[:, -1]])
    )


def _inertia(model: KMeans, rows: Rows) -> Array:
    """Compiled only for a history."""
    return inertia_and_counts(rows, model.centers, nearest(rows, model.centers))[0]

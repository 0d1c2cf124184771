"""Online k-means: each centre is the running mean of the rows that were nearest to it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.control import fori_loop, scan
from emjax._base.linalg import squared_norms
from emjax._base.records import record, static
from emjax._base.rows import Centered, Rows
from emjax._base.special import rounding_error
from emjax._engine.loop import Stopping
from emjax._engine.problem import Problem
from emjax._engine.solver import State
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import inertia_and_counts, sum_offsets
from emjax._kernels.random.keys import solver_key
from emjax._kernels.random.sampling import sampled, sampler
from emjax.kmeans._lone_seeds import without_lone_seeds
from emjax.kmeans._model import KMeans, at_centers, moved_to_means
from emjax.kmeans._solver import CenterSolver, ScaledProblem, revived
from emjax.kmeans.algorithms.lloyd import lloyd

BATCHES_IN_A_ROUND = 8
_MEMORY = 0.5  # of the counts, from one round to the next
_ROWS_EACH = 16  # for each centre, the least that are read before the counts have faded so far
_MANY_CENTERS = 100  # from which on some seeds are likely to be lone rows
_PATIENCE = 3  # rounds without a new lowest inertia
_SEEDING_BATCHES = 8  # the rows that seeds are drawn from, in batches or in rows for each centre
_REACH, _SETTLING_UPDATES = 0.1, 5  # for sparse rows: how far out seeds stay, and their updates


def absorb_batch(model: KMeans, rows: Rows) -> KMeans:
    return _absorb(model, rows, nearest(rows, model.centers))


def absorb_singly(model: KMeans, rows: Rows) -> KMeans:
    """Move the nearest centre after each row, by MacQueen's rule.

    Late steps are smaller than a centre's rounding, so what each one loses is carried to the next.
    """

    def absorb(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, lost = carry  # each centre, with its count as one more column
        weight = jnp.ones((), rows.dtype) if rows.weight is None else rows.weight[row]
        offsets = rows.take(row)[None] - table[:, :-1]
        j = jnp.argmin(squared_norms(offsets))
        step = jnp.append(offsets[j] * (weight / (table[j, -1] + weight)), weight)
        step = jnp.where(weight > 0, step, 0) + lost[j]
        return table.at[j].set(table[j] + step), lost.at[j].set(rounding_error(table[j], step))

    table = jnp.hstack([model.centers, model.counts[:, None]])
    table, _ = fori_loop(0, rows.n, absorb, (table, jnp.zeros_like(table)))
    return KMeans(table[:, :-1], table[:, -1])


@record
class MacQueen(CenterSolver[ScaledProblem]):
    """Make one pass over the rows, in order."""

    def start(self, key: Array, problem: ScaledProblem) -> State:
        return State(revived(self.seed(key, problem), problem.rows, problem))

    def step(self, state: State, problem: ScaledProblem) -> State:
        model, rows = state.model, problem.rows
        return State(absorb_singly(model, rows), _inertia(model, rows), converged=jnp.bool_(True))


class _Rounds(NamedTuple):
    key: Array
    lowest: Array
    since_lowest: Array


@record
class _SampledProblem(ScaledProblem):
    """A problem with a function `sample(key, size)` that draws rows by their weights."""

    sample: Callable[[Array, int], Array] = dataclasses.field(kw_only=True)


@record
class MiniBatch(CenterSolver[_SampledProblem]):
    """Mini-batch k-means (after Sculley, 2010). Here the counts fade, to forget early errors.

    Attributes:
        seeding_rows: The size of the sample that the seeds are drawn from; 0 for all rows.
        checks_seeds: Whether to replace the seeds that draw no row but their own.
    """

    batch_size: int = static()
    seeding_rows: int = static()
    checks_seeds: bool = static()

    @classmethod
    def for_problem(cls, problem: Problem, batch_size: int) -> "MiniBatch":
        k, rows = problem.k, problem.rows
        size = _SEEDING_BATCHES * max(batch_size, k)
        # With only a few rows for each centre, a cluster of one is no fault.
        is_crowded = _MANY_CENTERS <= k <= rows.n // _SEEDING_BATCHES
        checks_seeds = is_crowded and isinstance(problem.start.method, str) and not rows.is_sparse
        return cls(batch_size, size if size < rows.n else 0, checks_seeds)

    def prepare(self, problem: Problem) -> _SampledProblem:
        scaled = super().prepare(problem)
        return scaled.extended(_SampledProblem, sample=sampler(scaled.rows))

    def start(self, key: Array, problem: _SampledProblem) -> State:
        lowest = jnp.full((), jnp.inf, problem.rows.dtype)
        rounds = _Rounds(solver_key(key), lowest, jnp.int32(0))
        model = self._seed_on_sample(key, problem)
        if self.checks_seeds:
            sample_key, split_key = jax.random.split(solver_key(rounds.key))
            sample = sampled(problem.rows, problem.sample(sample_key, _ROWS_EACH * problem.k))
            model = without_lone_seeds(split_key, model.centers, sample)
        return State(model, memory=rounds)

    def step(self, state: State, problem: _SampledProblem) -> State:
        model, rounds, rows = state.model, state.memory, problem.rows

        def learn(model: KMeans, index: Array) -> tuple[KMeans, tuple[Array, Array]]:
            batch = sampled(rows, index)
            labels = nearest(batch, model.centers)
            inertia, _ = inertia_and_counts(batch, model.centers, labels)
            return _absorb(model, batch, labels), (inertia, batch.weights.sum())

        key, round_key = jax.random.split(rounds.key)
        size = BATCHES_IN_A_ROUND * self.batch_size
        batches = problem.sample(round_key, size)
        # With many centres the counts fade more slowly, or each would be the mean of a few rows.
        memory = _MEMORY ** min(1, size / (_ROWS_EACH * problem.k))
        faded = KMeans(model.centers, memory * model.counts)
        moved, (inertias, weights) = scan(learn, faded, batches.reshape(-1, self.batch_size))
        mean = inertias.sum() / weights.sum()
        since = jnp.where(mean < rounds.lowest, 0, rounds.since_lowest + 1)
        levelled = (since >= _PATIENCE) & (problem.stopping.tol > 0)
        rounds = _Rounds(key, jnp.minimum(mean, rounds.lowest), since)
        return State(moved, _inertia(model, rows), rounds, levelled | problem.settled(model, moved))

    def _seed_on_sample(self, key: Array, problem: _SampledProblem) -> KMeans:
        if not self.seeding_rows:
            return revived(self.seed(key, problem), problem.rows, problem)
        seed_key, sample_key = jax.random.split(key)
        sample = sampled(problem.rows, problem.sample(sample_key, self.seeding_rows))
        if not isinstance(problem.start.method, str):
            return revived(self.seed(key, problem), sample, problem)
        seeds = self.seed(seed_key, problem.replace(rows=sample))
        if sample.is_sparse:
            return _settled_on_sample(seeds.centers, sample, problem.valid)
        return revived(seeds, sample, problem)


def _settled_on_sample(seeds: Array, sample: Centered, valid: Array) -> KMeans:
    """Draw the seeds in towards the mean, and give them the counts of a whole sample.

    Among documents, the mean of a few is far from all the others, and would never gain a row.
    """
    brief = Stopping(jnp.int32(_SETTLING_UPDATES), jnp.zeros((), sample.dtype))
    seeds = sample.origin[None] + _REACH * (seeds - sample.origin[None])
    return lloyd(at_centers(seeds), sample, brief, valid)[0].model


def _absorb(model: KMeans, rows: Rows, labels: Array) -> KMeans:
    sums = sum_offsets(rows, model.centers, labels)
    return moved_to_means(
        model.centers, jnp.column_stack([sums[:, :-1], model.counts + sums[:, -1]])
    )


def _inertia(model: KMeans, rows: Rows) -> Array:
    """Measure the inertia. XLA drops this pass unless a history is kept."""
    return inertia_and_counts(rows, model.centers, nearest(rows, model.centers))[0]

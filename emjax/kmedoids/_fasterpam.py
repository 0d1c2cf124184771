"""FasterPAM (Schubert and Rousseeuw, 2021), on blocks of candidates.

Knowing each row's two nearest medoids, one scan of a candidate's distances prices its swap with
every medoid. Here a block of candidates is priced at once, and the best swap in it is made at once.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import cond, while_loop
from emjax._base.linalg import matmul
from emjax._base.records import record
from emjax._base.scaling import with_safe_weights
from emjax._engine.compile.policy import Work
from emjax._engine.loop import Run
from emjax._engine.problem import Problem, resolve_init
from emjax._engine.solver import Solver, State
from emjax._kernels.checkpoint import checkpoint
from emjax._kernels.pairs.metric import Metric, all_pairs
from emjax._kernels.random.kmeans_plus_plus import distinct_rows, spread_rows, trial_of
from emjax._kernels.short_axis import first_minimum, least
from emjax._kernels.validity import check_values, with_stand_ins
from emjax.kmedoids._model import KMedoids, KMedoidsFit, as_medoids, nearest_medoids

ALTERNATIVE = "fit a sample of the rows and label the rest with kmedoids.assign"

_BLOCK = 64
_LEAST_BLOCKS_IN_A_PASS = 32  # few rows would otherwise allow few swaps in a pass


class _Search(NamedTuple):
    """This is the state of the search for swaps.

    Attributes:
        first, second: Each row's distance to its nearest medoid and to the next nearest, (n,).
        members: Each row's weight, in the column of its nearest medoid, (n, k).
        block: The block of candidates that is visited next.
        quiet: The number of blocks since the last swap. A whole cycle of them ends the search.
    """

    medoids: Array
    first: Array
    second: Array
    members: Array
    block: Array
    quiet: Array


@record
class _Measured(Problem):
    """A problem with all its distances; its weights were multiplied by `factor`.

    Attributes:
        x: The rows, with a sound one in place of each that is not `usable`.
        distances: At [c, i], the cost of serving row i from row c, (n, n).
    """

    _: dataclasses.KW_ONLY
    given: Problem
    x: Array
    usable: Array
    distances: Array
    factor: Array


@record
class FasterPAM(Solver[_Measured]):
    """Swap medoids for other rows while the cost falls. Its model is the medoids' indices."""

    metric: Metric
    convergence_remedy: ClassVar[str] = "Raise max_iter"

    def prepare(self, problem: Problem) -> _Measured:
        (rows, factor), metric = with_safe_weights(problem.rows), self.metric
        valid, (x, usable) = check_values(rows, problem.k)[0] & metric.valid, with_stand_ins(rows)
        distances = rows.masked(x).T if metric.kind == "precomputed" else all_pairs(metric, x, x)
        if callable(metric.kind):
            finite = jnp.isfinite(distances)
            valid &= jnp.where(rows.present[:, None] & rows.present[None], finite, True).all()
            distances = jnp.where(finite, distances, 0)
        fields = {"rows": rows, "x": x, "usable": usable, "distances": distances, "factor": factor}
        return problem.requiring(valid).extended(_Measured, given=problem, **fields)

    def start(self, key: Array, problem: _Measured) -> State:
        rows, medoids = problem.rows, resolve_init(problem.given, key, as_medoids)
        if isinstance(medoids, str) and medoids == "random":
            medoids = distinct_rows(key, rows.weights, problem.k)
        elif isinstance(medoids, str):
            trial = trial_of(rows.weights, lambda index: problem.distances[index])
            medoids = spread_rows(key, rows.weights, problem.k, trial)
        exist = ((medoids >= 0) & (medoids < rows.n) & rows.present[medoids]).all()
        return State(medoids, memory=_search_at(medoids, jnp.int32(0), problem), valid=exist)

    def step(self, state: State, problem: _Measured) -> State:
        blocks = -(-problem.rows.n_unpadded // _BLOCK)
        visits = jnp.maximum(blocks, _LEAST_BLOCKS_IN_A_PASS)
        _, after = while_loop(
            lambda carry: (carry[0] < visits) & (carry[1].quiet < blocks),
            lambda carry: (
                checkpoint(carry[0] + 1, rows=problem.rows.n),
                _visit(carry[1], blocks, problem),
            ),
            (jnp.int32(0), state.memory),
        )
        cost = (problem.rows.weights * state.memory.first).sum()
        return State(after.medoids, cost, after, after.quiet >= blocks)

    def result(self, run: Run, problem: _Measured) -> tuple[KMedoidsFit, tuple[Array]]:
        medoids, rows, x, factor = run.model, problem.rows, problem.x, problem.factor
        total = rows.total(least(problem.distances[medoids]))
        model = KMedoids(medoids, x[medoids], run.memory.members.sum(0) / factor, self.metric)
        labels = first_minimum(problem.distances[medoids])
        if rows.is_weighted:
            compared = x[:, medoids] if self.metric.kind == "precomputed" else x
            of_absent = jnp.where(problem.usable, nearest_medoids(model, compared), -1)
            labels = jnp.where(rows.present, labels, of_absent)
        cost, history = jax.tree.map(lambda value: value / factor, (total, run.history))
        return KMedoidsFit(model, labels, cost, run.n_iter, run.status, history), (total,)

    def _work(self, problem: Problem) -> Work:
        work = Work.on_all_pairs(is_square=self.metric.kind == "precomputed")
        return work.replace(restart_size=problem.k + 2 * _BLOCK, remedy=ALTERNATIVE.capitalize())


def _search_at(medoids: Array, block: Array, problem: _Measured) -> _Search:
    distances = problem.distances[medoids]
    is_nearest = jax.nn.one_hot(first_minimum(distances), len(medoids), dtype=bool, axis=0)
    members = jnp.where(is_nearest.T, problem.rows.weights[:, None], 0)
    second = least(jnp.where(is_nearest, jnp.inf, distances))
    return _Search(medoids, least(distances), second, members, block, jnp.int32(0))


def _visit(search: _Search, blocks: Array | int, problem: _Measured) -> _Search:
    """Price every swap with a block of candidates, and make the best one if it gains."""
    rows, weights, size = problem.rows, problem.rows.weights, min(problem.rows.n, _BLOCK)
    start = jnp.maximum(jnp.minimum(search.block * size, rows.n_unpadded - size), 0)
    offers = lax.dynamic_slice_in_dim(problem.distances, start, size)
    # Rows that prefer the candidate gain, whoever leaves. The leaver's other rows fall back.
    kept = jnp.minimum(offers, search.first[None])
    gains = matmul(kept - search.first[None], weights)
    fallbacks = jnp.minimum(offers, search.second[None]) - kept
    changes = gains[:, None] + matmul(fallbacks, search.members)

    index = start + jnp.arange(size, dtype=jnp.int32)
    allowed = (weights[index] > 0) & (index[:, None] != search.medoids[None]).all(1)
    changes = jnp.where(allowed[:, None], changes, jnp.inf).ravel()
    rounding = 16 * jnp.finfo(weights.dtype).eps * (weights * search.first).sum()
    candidate, leaver = jnp.divmod(jnp.argmax(changes <= changes.min() + rounding / 2), problem.k)
    following = (search.block + 1) % blocks
    return cond(
        changes.min() < -rounding,
        lambda: _search_at(search.medoids.at[leaver].set(index[candidate]), following, problem),
        lambda: search._replace(block=following, quiet=search.quiet + 1),
    )

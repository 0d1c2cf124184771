"""The steps of k-prototypes, on a table whose levels are numbered from 0."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import cond
from emjax._base.linalg import safe_sqrt
from emjax._base.records import quotient, record, static
from emjax._base.rows import Rows
from emjax._base.scaling import with_safe_weights
from emjax._engine.compile.policy import Work
from emjax._engine.loop import Run
from emjax._engine.problem import Problem
from emjax._engine.solver import Solver, State
from emjax._inputs.errors import raise_or_warn
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.centers.missing import observed_means, observed_variances
from emjax._kernels.centers.prototypes import (
    Mismatch,
    costs,
    move_rows_in_turn,
    nearest,
    prototypes_of,
)
from emjax._kernels.random.kmeans_plus_plus import distinct_rows, spread_rows, trial_of
from emjax._kernels.validity import check_values, usable_rows
from emjax.kprototypes._levels import Levels
from emjax.kprototypes._model import KPrototypes, KPrototypesFit


@record
class _Numbered(Problem):
    """A problem whose levels are numbered from 0; its weights were multiplied by `factor`.

    Attributes:
        usable: Which rows hold only what they may, (n,). The others are all gaps.
        overall: The prototype of all rows, (1, d), which fills the gaps in any other.
        scales: What the columns were divided by, (d,), if they were standardised.

    If some clusters are spare, the rows get one more column, of zeros, in which those lie far away.
    """

    _: dataclasses.KW_ONLY
    usable: Array
    factor: Array
    cost: Mismatch
    overall: Array
    scales: Array | None

    @property
    def held(self) -> tuple[Rows, Mismatch]:
        """The rows and the cost without their derivatives, which the iterations do not follow."""
        return lax.stop_gradient((self.rows, self.cost))

    def filled(self, centers: Array) -> Array:
        return jnp.where(jnp.isnan(centers), self.overall, centers)

    @property
    def in_use(self) -> Array:
        """Which of the k clusters are not spare."""
        return jnp.arange(self.k, dtype=jnp.int32) < (self.k if self.used is None else self.used)


@record
class PrototypeSolver(Solver[_Numbered]):
    """Relabel the rows until none moves. Its model is the prototypes, and its memory the labels.

    Attributes:
        row_by_row: Whether the prototypes follow each row that moves, as in Huang's algorithm.
        standardize: Whether each column of numbers is divided by its standard deviation.
    """

    levels: Levels
    gamma: Array | None
    row_by_row: bool = static()
    standardize: bool = static()
    convergence_remedy: ClassVar[str] = "Raise max_iter"

    def prepare(self, problem: Problem) -> _Numbered:
        (rows, factor), levels = with_safe_weights(problem.rows), self.levels
        valid, usable = check_values(rows, problem.k)[0], usable_rows(rows, rows.x)
        rows = rows.replace(x=jnp.where(usable[:, None], levels.numbered(rows.x), jnp.nan))
        is_level = levels.sizes[None] > 0
        valid &= ~(is_level & (rows.masked(rows.x) < 0)).any()
        valid &= (rows.present[:, None] & ~jnp.isnan(rows.x)).any(0).all()
        # The prototype of all rows does not depend on gamma, whose default depends on it.
        cost = Mismatch(levels.sizes, jnp.ones((), rows.dtype), levels.slots)
        blank, together = jnp.zeros((1, rows.d), rows.dtype), jnp.zeros(rows.n, jnp.int32)
        overall = prototypes_of(lax.stop_gradient(rows), cost, blank, together)
        scales = None
        if self.standardize:
            deviations = _deviations(rows, overall)
            scales = jnp.where(is_level[0] | (deviations == 0), 1, deviations)
            rows, overall = rows.replace(x=rows.x / scales[None]), overall / scales[None]
        gamma = _default_gamma(rows, is_level[0], overall) if self.gamma is None else self.gamma
        cost = dataclasses.replace(cost, gamma=gamma)
        if problem.used is not None:
            x, overall = (jnp.pad(table, ((0, 0), (0, 1))) for table in (rows.x, overall))
            rows, cost = (
                rows.replace(x=x),
                dataclasses.replace(cost, sizes=jnp.pad(cost.sizes, (0, 1))),
            )
        fields = {
            "rows": rows,
            "usable": usable,
            "factor": factor,
            "cost": cost,
            "overall": overall,
            "scales": scales,
        }
        return problem.requiring(valid & (gamma >= 0)).extended(_Numbered, **fields)

    def start(self, key: Array, problem: _Numbered) -> State:
        (rows, cost), given = problem.held, problem.start.given
        seeds = _seed(key, problem) if given is None else self.levels.numbered(given)
        if given is not None and problem.scales is not None:
            seeds /= problem.scales[None]
        seeds = problem.filled(lax.stop_gradient(seeds))
        if problem.used is not None:
            far = jnp.sqrt(jnp.finfo(rows.dtype).max) / 2
            seeds = seeds.at[:, -1].set(jnp.where(problem.in_use, 0, far))
        labels, _ = nearest(rows, cost, seeds)
        seeds = jnp.where((cost.sizes[None] > 0) & (seeds < 0), problem.overall, seeds)
        return State(prototypes_of(rows, cost, seeds, labels), memory=labels, valid=problem.valid)

    def step(self, state: State, problem: _Numbered) -> State:
        (rows, cost), old, last = problem.held, state.model, state.memory
        empty = sum_by_label(rows.weights, last, problem.k) == 0
        empty &= problem.in_use
        centers = cond(empty.any(), lambda: _revived(old, empty, problem), lambda: old)
        if self.row_by_row:
            centers, labels = move_rows_in_turn(rows, cost, centers, last)
        else:
            labels, _ = nearest(rows, cost, centers)
            centers = prototypes_of(rows, cost, centers, labels)
        objective = rows.total(nearest(rows, cost, old)[1])  # compiled only for a history
        return State(centers, objective, labels, ~((labels != last) & rows.present).any())

    def result(self, run: Run, problem: _Numbered) -> tuple[KPrototypesFit, tuple[Array]]:
        rows, cost, factor, scales = problem.rows, problem.cost, problem.factor, problem.scales
        # For derivatives, the numbers of a prototype are the means of a fixed set of rows.
        means = observed_means(rows, run.memory, run.model)
        centers = run.model + jnp.where(cost.sizes[None] > 0, 0, means - lax.stop_gradient(means))
        labels, row_costs = nearest(rows, cost, centers)
        total, counts = rows.total(row_costs), sum_by_label(rows.weights, labels, problem.k)
        centers = centers[:, : len(self.levels.sizes)]
        centers = self.levels.restored(centers if scales is None else centers * scales[None])
        model = KPrototypes(centers, counts / factor, cost.gamma, scales=scales)
        score, history = jax.tree.map(lambda value: value / factor, (total, run.history))
        labels = jnp.where(problem.usable, labels, -1)
        return KPrototypesFit(model, labels, score, run.n_iter, run.status, history), (total,)

    def _work(self, problem: Problem) -> Work:
        return Work(in_passes=True)

    def _report(self, fit: KPrototypesFit, problem: Problem) -> None:
        # The start is not passed on, since a given one may have gaps.
        raise_or_warn(fit, fit.model.counts, problem.rows, None, self.convergence_remedy)


def _deviations(rows: Rows, means: Array) -> Array:
    return safe_sqrt(observed_variances(rows, jnp.zeros(rows.n, jnp.int32), means))


def _default_gamma(rows: Rows, is_level: Array, means: Array) -> Array:
    deviations = _deviations(rows, means)
    mean = quotient(jnp.where(is_level, 0, deviations).sum(), (~is_level).sum(dtype=rows.dtype))
    return jnp.where(mean > 0, mean / 2, 1)


def _seed(key: Array, problem: _Numbered) -> Array:
    rows, cost = problem.held
    if problem.start.method == "random":
        return rows.take(distinct_rows(key, rows.weights, problem.k))
    trial = trial_of(rows.weights, lambda at: costs(rows, cost, problem.filled(rows.take(at))))
    return rows.take(spread_rows(key, rows.weights, problem.k, trial))


def _revived(centers: Array, empty: Array, problem: _Numbered) -> Array:
    """Put the first empty cluster's prototype on the costliest row, which it will then draw."""
    rows, cost = problem.held
    row_costs = rows.masked(nearest(rows, cost, centers)[1])
    row = problem.filled(rows.take(jnp.argmax(row_costs))[None])[0]
    return jnp.where(row_costs.max() > 0, centers.at[jnp.argmax(empty)].set(row), centers)

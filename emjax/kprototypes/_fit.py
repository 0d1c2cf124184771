"""Fitting k-prototypes."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import cond, jit
from emjax._base.linalg import safe_sqrt
from emjax._base.records import quotient
from emjax._base.rows import Rows
from emjax._base.scaling import with_safe_weights
from emjax._engine.compile.launch import launch
from emjax._engine.loop import Run, Stopping, as_stopping, finalize, iterate
from emjax._engine.problem import Problem, as_centers, make_problem
from emjax._inputs.arguments import as_amount, as_count, as_option
from emjax._inputs.arrays import Data
from emjax._inputs.errors import check_observed, raise_or_warn
from emjax._inputs.tables import Columns, read_like, read_table
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.centers.missing import observed_means, observed_variances
from emjax._kernels.centers.prototypes import Mismatch, costs, nearest, prototypes_of, sweep
from emjax._kernels.hardware import Effort, has_native_passes
from emjax._kernels.random.kmeans_plus_plus import distinct_rows, spread_rows, trial_of
from emjax._kernels.validity import check_values, usable_rows
from emjax.kprototypes._levels import Levels, levels_of
from emjax.kprototypes._model import KPrototypes, KPrototypesFit

_STARTS = ("k-means++", "random")
_UNREAD = Columns((), ())  # in the program, which then serves tables with any names and levels


def fit(
    key: Array,
    table: Data,
    k: int,
    *,
    categorical: Data = None,
    gamma: ArrayLike | None = None,
    init: str | Data | KPrototypes = "k-means++",
    n_init: int | None = None,
    algorithm: str = "huang",
    sample_weight: Data = None,
    max_iter: ArrayLike = 100,
    max_levels: int = 256,
    history: bool = False,
) -> KPrototypesFit:
    """Find k prototypes that minimise Σᵢ wᵢ minⱼ (Σ (xᵢ - cⱼ)² + γ Σ [xᵢ ≠ cⱼ]).

    The first sum is over the numbers and the second over the categories, so a prototype holds
    means and modes. Both leave out the entries that are missing. Numbers are taken in their own
    units: standardise them if those differ. The other arguments are those of `kmeans.fit`.

    Args:
        table: A pandas or polars frame, or an array, (n, d). Text, category and bool columns are
            categories. None and NaN are missing.
        categorical: Further columns that are categories: names, places, a mask, or "all".
        gamma: γ. None takes half the mean standard deviation of the numbers, or 1 without any.
        init: "k-means++", "random" (rows), a table of k prototypes, or a model.
        algorithm: "huang" moves one row at a time and updates the prototypes at once, as the
            `kmodes` package does. "lloyd" moves all rows together, which suits accelerators.
        max_levels: Under a trace, the most levels in a column; more make the input invalid.

    Examples:
        >>> import jax, pandas as pd
        >>> from emjax import kprototypes
        >>> pets = pd.DataFrame({"kind": ["cat", "cat", "dog", None], "kg": [4, 5, 30, 34]})
        >>> kprototypes.fit(jax.random.key(0), pets, 2).prototypes.sort_values("kg").to_dict("list")
        {'kind': ['cat', 'dog'], 'kg': [4.5, 32.0]}
    """
    rows, columns = read_table(table, sample_weight, categorical)
    if callable(init):
        raise TypeError("init must be a name, a table of prototypes or a model, not a function.")
    problem = make_problem(key, rows, k, init, _STARTS, functools.partial(_as_start, columns))
    check_observed(rows, lambda place: repr(columns.names[place] if columns.names else place))
    levels = levels_of(rows, columns, as_count(max_levels, "max_levels"))
    gamma = None if gamma is None else as_amount(gamma, "gamma", rows.dtype)
    stopping = as_stopping(max_iter, 0, history, rows.dtype)
    in_turn = as_option(algorithm, "algorithm", ("huang", "lloyd")) == "huang"
    effort = Effort.LIGHT if has_native_passes() else Effort.FULL
    options = {"n_init": problem.restarts(n_init), "in_turn": in_turn}
    result = launch(_fit, effort, problem, levels, gamma, stopping, **options)
    raise_or_warn(result, result.model.counts, rows, None)
    return dataclasses.replace(result, model=dataclasses.replace(result.model, columns=columns))


def _as_start(columns: Columns, given: Any, rows: Rows, k: int) -> Array:
    if isinstance(given, KPrototypesFit):
        raise TypeError("init is the result of a fit. Pass fit.model to start from it.")
    table = given.prototypes if isinstance(given, KPrototypes) else given
    return as_centers(read_like(columns, table, None, name="init").x, rows, k)


@functools.partial(jit, static_argnames=("n_init", "in_turn"))
def _fit(
    problem: Problem,
    levels: Levels,
    gamma: Array | None,
    stopping: Stopping,
    n_init: int,
    in_turn: bool,
) -> KPrototypesFit:
    k, (rows, factor) = problem.k, with_safe_weights(problem.rows)
    valid, usable = check_values(rows, k)[0] & stopping.valid, usable_rows(rows, rows.x)
    rows = rows.replace(x=jnp.where(usable[:, None], levels.numbered(rows.x), jnp.nan))
    is_level, together = levels.sizes[None] > 0, jnp.zeros(rows.n, jnp.int32)
    valid &= ~(is_level & (rows.masked(rows.x) < 0)).any()
    valid &= (rows.present[:, None] & ~jnp.isnan(rows.x)).any(0).all()
    # The prototype of all rows does not depend on gamma, whose default depends on it.
    cost, held = (
        Mismatch(levels.sizes, jnp.ones((), rows.dtype), levels.slots),
        lax.stop_gradient(rows),
    )
    overall = prototypes_of(held, cost, jnp.zeros((1, rows.d), rows.dtype), together)
    gamma = _default_gamma(rows, is_level[0], overall) if gamma is None else gamma
    cost, valid = dataclasses.replace(cost, gamma=gamma), valid & (gamma >= 0)
    solver = _Solver(held, lax.stop_gradient(cost), overall)

    def attempt(key: Array) -> tuple[KPrototypesFit, tuple[Array]]:
        given, method = problem.start.given, problem.start.method
        start = solver.seed(key, k, method) if given is None else levels.numbered(given)
        run = solver.run(lax.stop_gradient(start), stopping, valid, in_turn)
        # For derivatives, the numbers of a prototype are the means of a fixed set of rows.
        means = observed_means(rows, run.memory, run.model)
        centers = run.model + jnp.where(is_level, 0, means - lax.stop_gradient(means))
        labels, each = nearest(rows, cost, centers)
        total, counts = rows.total(each), sum_by_label(rows.weights, labels, k)
        model = KPrototypes(levels.restored(centers), counts / factor, gamma, _UNREAD)
        scores = jax.tree.map(lambda value: value / factor, (total, run.history))
        labels = jnp.where(usable, labels, -1)
        result = KPrototypesFit(model, labels, scores[0], run.n_iter, run.status, scores[1])
        return finalize(result, result.cost), (total,)

    return problem.best_of(attempt, n_init, rows.n * (k + rows.d))


def _default_gamma(rows: Rows, is_level: Array, means: Array) -> Array:
    deviations = safe_sqrt(observed_variances(rows, jnp.zeros(rows.n, jnp.int32), means))
    mean = quotient(jnp.where(is_level, 0, deviations).sum(), (~is_level).sum(dtype=rows.dtype))
    return jnp.where(mean > 0, mean / 2, 1)


@dataclasses.dataclass(frozen=True)
class _Solver:
    """`overall`, (1, d), is the prototype of all rows, which fills the gaps in any other."""

    rows: Rows
    cost: Mismatch
    overall: Array

    def filled(self, centers: Array) -> Array:
        return jnp.where(jnp.isnan(centers), self.overall, centers)

    def seed(self, key: Array, k: int, method: Any) -> Array:
        rows = self.rows
        if method == "random":
            return rows.take(distinct_rows(key, rows.weights, k))
        trial = trial_of(
            rows.weights, lambda at: costs(rows, self.cost, self.filled(rows.take(at)))
        )
        return rows.take(spread_rows(key, rows.weights, k, trial))

    def run(self, start: Array, stopping: Stopping, valid: Array, in_turn: bool) -> Run:
        rows, cost, start = self.rows, self.cost, self.filled(start)

        def step(old: Array, last: Array) -> tuple[Array, Array, Array, Array]:
            empty = sum_by_label(rows.weights, last, len(old)) == 0
            centers = cond(empty.any(), self.revived, lambda centers, _: centers, old, empty)
            if in_turn:
                centers, labels = sweep(rows, cost, centers, last)
            else:
                labels, _ = nearest(rows, cost, centers)
                centers = prototypes_of(rows, cost, centers, labels)
            objective = rows.total(nearest(rows, cost, old)[1])  # compiled only for a history
            return centers, labels, objective, ~((labels != last) & rows.present).any()

        labels, _ = nearest(rows, cost, start)
        start = jnp.where((cost.sizes[None] > 0) & (start < 0), self.overall, start)
        return iterate(step, prototypes_of(rows, cost, start, labels), labels, stopping, valid)

    def revived(self, centers: Array, empty: Array) -> Array:
        """With the first empty cluster's prototype on the costliest row, which it will draw."""
        each = self.rows.masked(nearest(self.rows, self.cost, centers)[1])
        row = self.filled(self.rows.take(jnp.argmax(each))[None])[0]
        return jnp.where(each.max() > 0, centers.at[jnp.argmax(empty)].set(row), centers)

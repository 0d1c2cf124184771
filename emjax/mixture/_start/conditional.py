"""The ways to start a mixture of conditional components, or one whose rows come in groups.

k-means on the rows themselves cuts across regression lines and across groups. So one component is
first fitted to all rows, and the partitions come from what it leaves unexplained, averaged within
groups. Other starts fit each component to a few random rows or groups. Many are tried, on a sample.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.control import cond, while_loop
from emjax._base.records import quotient
from emjax._base.rows import Rows, lookup, put
from emjax._engine.problem import Problem
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.centers.missing import column_moments
from emjax._kernels.random.keys import fold_in, row_ranks, solver_key, uniform_at
from emjax._kernels.validity import check_values
from emjax.mixture._blocks import is_grouped
from emjax.mixture._conditional.family import ConditionalFamily
from emjax.mixture._em import m_step, relative_change
from emjax.mixture._family import Family
from emjax.mixture._gaussian.floors import usable_variances
from emjax.mixture._model import Mixture
from emjax.mixture._passes import labelled_e_step
from emjax.mixture._recipe import Recipe
from emjax.mixture._shortcuts import in_units_of
from emjax.mixture._spares import map_per_component
from emjax.mixture._start.partition import StartRows, clusters_used
from emjax.mixture._start.ways import Ways
from emjax.mixture.families.gaussian import Gaussian

_TRIED, _PROBES = 12, 60
_SAMPLE_ROWS, _ROWS_FOR_EACH = 2048, 16  # the latter for each parameter
_FILLED = 0.85  # the share of the sample's room that is filled on average
_LEAST_GROUPS = 64  # in the sample, for each component
_POOLED_STEPS, _POOLED_TOL = 50, 1e-3

# Each way's factors for the residuals, for those times the covariates, and for the covariates.
# They find components that differ in level, in slope, or in where they lie.
_EMPHASES = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1], [0.3, 1, 0], [0.3, 0, 1]])


def check_start(family: Family, init: object) -> None:
    is_auto = isinstance(init, str) and init == "auto"
    if isinstance(family, ConditionalFamily) and not (is_auto or isinstance(init, Mixture)):
        raise ValueError(
            f"Clusters of the responses alone are no start for {family}. Pass init='auto', or a "
            "mixture."
        )


def starts_conditionally(problem: Problem, family: Family) -> bool:
    rows = problem.rows
    suits = isinstance(family, ConditionalFamily) or (is_grouped(rows) and not rows.is_sparse)
    return suits and problem.start.method == "auto"


def conditional_ways(
    problem: Problem, rows: Rows, family: Family, recipe: Recipe, magnitude: Array, valid: Array
) -> tuple[StartRows, Recipe, Ways]:
    """Draw the sample, and return it, the recipe for it, and the ways to partition it."""
    rows, k = lax.stop_gradient(rows), problem.k
    each = family.n_parameters(1, rows.d)
    room = max(_SAMPLE_ROWS, _ROWS_FOR_EACH * k * each)
    sample, known = _sample(solver_key(problem.key), problem, rows, recipe.labels, room)
    data, pooled = StartRows.of(sample.replace(given=None), family, magnitude, embeds=True), None
    if isinstance(family, ConditionalFamily):
        pooled = _pooled_fit(sample, rows, family, recipe)
        given: Any = sample.given
        residuals = family.residuals(pooled.components, sample.x, given.only(sample.present))
        pooled = map_per_component(lambda leaf: jnp.repeat(leaf, k, 0), pooled)
    else:
        residuals = data.filled.scaled(data.filled.x)
    parts = _features(sample, jnp.nan_to_num(residuals), pooled is not None)

    def by_features(key: Array, way: Array) -> Array:
        factors = jnp.asarray(_EMPHASES, rows.dtype)[way // 2 % len(_EMPHASES)]
        table = jnp.hstack([factor * part for factor, part in zip(factors, parts, strict=True)])
        space = Rows(table, sample.weight, shards=sample.shards)
        search = StartRows.of(space, Gaussian(), check_values(space)[1], embeds=False)
        return search.nearest(search.seed(key, problem, "k-means++", valid))

    def partition(key: Array, way: Array) -> tuple[Array, Array]:
        key = fold_in(key, way)
        labels = cond(
            way % 2 == 0,
            lambda: by_features(key, way),
            lambda: _few_at_random(key, problem, sample, each * (1 + way // 2 % 2), 2 * each),
        )
        labels = labels if known is None else jnp.where(known < 0, labels, known)
        return jnp.zeros((k, rows.d), rows.dtype), labels

    def draw(bits: Array) -> Array:
        return (bits % (2 * len(_EMPHASES))).astype(jnp.int32)

    data = dataclasses.replace(data, rows=data.rows.replace(given=sample.given), pooled=pooled)
    tried = jnp.where(clusters_used(problem) > 1, jnp.int32(_TRIED), 1)
    return (
        data,
        dataclasses.replace(recipe, labels=known),
        Ways(partition, tried, draw, _PROBES, on_sample=True),
    )


def _sample(
    key: Array, problem: Problem, rows: Rows, known: Array | None, room: int
) -> tuple[Rows, Array | None]:
    """Keep at most `room` rows and their known labels, in whole groups while there are enough."""
    share = _FILLED * room / rows.n_present.astype(jnp.float32)
    kept = rows.present
    if rows.given is not None and (groups := rows.given.groups) is not None:
        count = _have_rows(rows).sum(dtype=jnp.float32)
        least = _LEAST_GROUPS * clusters_used(problem).astype(jnp.float32) / count
        of_groups = jnp.minimum(jnp.maximum(share, least), 1)
        kept &= uniform_at(fold_in(key, 1), groups) < of_groups
        share /= of_groups
    kept &= uniform_at(key, row_ranks(rows)) < share
    if rows.n <= room:
        return rows.replace(weight=jnp.where(kept, rows.weights, 0)), known
    index = jnp.nonzero(kept, size=room, fill_value=rows.n)[0].astype(jnp.int32)
    sample = rows.subset(index).replace(domain=rows.domain, shards=rows.shards)
    return sample, None if known is None else lookup(known, index)


def _pooled_fit(sample: Rows, rows: Rows, family: Family, recipe: Recipe) -> Mixture:
    """Fit one component to the sample, in the units of all the `rows`."""
    means, variances = column_moments(sample.replace(given=None))
    components = family.around(means[None], usable_variances(variances))
    first = Mixture(jnp.ones(1, rows.dtype), in_units_of(family, components, rows), family)
    labels, plain = jnp.zeros(sample.n, jnp.int32), Recipe(recipe.reg_covar)

    def improve(state: Any) -> Any:
        model, _, number = state
        new = m_step(model, labelled_e_step(model, sample, labels), plain)[0]
        return new, relative_change(model, new) > _POOLED_TOL, number + 1

    start = first, jnp.bool_(True), jnp.int32(0)
    return while_loop(lambda state: state[1] & (state[2] < _POOLED_STEPS), improve, start)[0]


def _features(rows: Rows, residuals: Array, has_slopes: bool) -> list[Array]:
    """Return the three kinds of features of `_EMPHASES`, each with a total variance of 1."""
    given: Any = rows.given
    none = jnp.zeros((rows.n, 0), rows.dtype)
    covariates = _standardized(rows, given.covariates) if has_slopes else none
    membership = none if given.membership is None else _standardized(rows, given.membership)
    slopes = (residuals[:, :, None] * covariates[:, None]).reshape(
        rows.n, -1 if covariates.size else 0
    )
    parts = [
        rows.masked(part) for part in (residuals, slopes, jnp.hstack([covariates, membership]))
    ]
    if given.groups is not None:
        table = rows.weights[:, None] * jnp.hstack([*parts, jnp.ones((rows.n, 1), rows.dtype)])
        sums = rows.shards.sum(sum_by_label(table, given.groups, given.n_groups))
        means = lookup(quotient(sums[:, :-1], sums[:, -1]), given.groups)
        parts = jnp.split(means, np.cumsum([part.shape[1] for part in parts[:-1]]), 1)
    return [_standardized(rows, part, by_column=False) for part in parts]


def _standardized(rows: Rows, table: Array, by_column: bool = True) -> Array:
    """Centre a table, (n, m), and give each column or else all together a variance of 1."""
    offsets = rows.masked(table - rows.total(table)[None] / rows.mass)
    variances = rows.total(offsets**2)[None] / rows.mass
    variances = variances if by_column else variances.sum(keepdims=True)
    return offsets * lax.rsqrt(jnp.where(variances > 0, variances, 1))


def _few_at_random(key: Array, problem: Problem, rows: Rows, size: Array, most: int) -> Array:
    """Give each component about `size` random rows, in whole groups. Others get the label -1.

    `most` is a bound on the size.
    """
    groups = None if rows.given is None else rows.given.groups
    used, wanted = clusters_used(problem), size
    present, numbers = rows.present, row_ranks(rows)
    if groups is not None:
        present = _have_rows(rows)
        numbers = jnp.arange(len(present), dtype=jnp.int32)
        wanted = 1 + size * present.sum(dtype=jnp.int32) // jnp.maximum(rows.n_present, 1)
    draws = jnp.where(present, uniform_at(key, numbers), -1)
    chosen = lax.top_k(draws, min((most + 1) * problem.k, len(draws)))[1]
    places = jnp.arange(len(chosen), dtype=jnp.int32)
    dealt = jnp.where(places < wanted * used, places % used, -1)
    labels = put(jnp.full(len(draws), -1, jnp.int32), chosen, dealt)
    return labels if groups is None else lookup(labels, groups)


def _have_rows(rows: Rows) -> Array:
    """Flag the groups that have a present row on any shard."""
    given: Any = rows.given
    return rows.shards.sum(sum_by_label(rows.weights, given.groups, given.n_groups)) > 0

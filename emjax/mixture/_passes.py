"""The passes of a mixture over the rows: the E-step, the scores, and queries for each row.

A pass reads the rows in blocks, through the `BlockReader` of the model's family. The passes marked
`with_native` run in C++ on a CPU if the family has a `NativeStep`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from emjax._base.control import cond
from emjax._base.linalg import matmul
from emjax._base.rows import Rows, lookup
from emjax._kernels.dispatch import with_native
from emjax._kernels.gaussians import ALL_KNOWN, Expected, Normals
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.short_axis import first_minimum, posterior
from emjax._kernels.validity import usable_rows
from emjax.mixture._blocks import (
    Totals,
    is_grouped,
    known_labels,
    log_joint,
    restricted,
    scan_rows,
    shared_out,
    sum_statistics,
    total,
)
from emjax.mixture._conditional.groups import (
    group_posterior,
    row_log_joints,
    shared_statistics,
    with_groups,
)
from emjax.mixture._conditional.membership import log_weights
from emjax.mixture._model import Mixing, Mixture, Statistics
from emjax.mixture._noise import log_volume, without_noise
from emjax.mixture._readers import BlockDensity, NativeStep
from emjax.mixture._recipe import Recipe
from emjax.mixture._shortcuts import native_step

T = TypeVar("T")


def e_step(model: Mixture, rows: Rows, recipe: Recipe) -> Statistics:
    """Add up the statistics of the rows on all shards, under their responsibilities."""
    if is_grouped(rows):
        groups = group_posterior(model, rows, recipe)
        return with_groups(shared_statistics(model, rows, groups.shares), groups)
    return rows.shards.sum(_e_step(model, rows.local, recipe))


def evaluate(model: Mixture, rows: Rows, recipe: Recipe) -> tuple[Totals, Array]:
    """Return the totals over all shards, with the prior in the objective, and each row's label."""
    if rows.given is not None and rows.given.groups is not None:
        groups = group_posterior(model, rows, recipe)
        totals, labels = groups.totals, lookup(groups.labels, rows.given.groups)
        labels = jnp.where(lookup(groups.weights, rows.given.groups) > 0, labels, -1)
    else:
        local_totals, labels = _evaluate(model, rows.local, recipe)
        totals = rows.shards.sum(local_totals)
    return totals._replace(objective=totals.objective + log_prior(model, recipe)), labels


@tuned
def _array_e_step(tuning: Tuning, model: Mixture, rows: Rows, recipe: Recipe) -> Statistics:
    def share(part: Rows, density: BlockDensity, known: Array | None) -> tuple[Array, Array]:
        allowed = restricted(log_joint(model, part, density), known)
        responsibilities, terms = shared_out(allowed, recipe.hard)
        return responsibilities, total(model, part, terms)

    return sum_statistics(tuning, share, model, rows, known_labels(rows, recipe))


def _native_e_step(model: Mixture, rows: Rows, recipe: Recipe) -> Statistics:
    if (step := _native_step(model, rows)) is None:
        return NotImplemented
    found = step.densities.expect(_native_weights(model), rows, recipe.labels, recipe.hard, False)
    return _statistics_of(model, step, found, lambda: _array_e_step(model, rows, recipe))


_e_step = with_native(_native_e_step)(_array_e_step)


def labelled_e_step(model: Mixture, rows: Rows, labels: Array) -> Statistics:
    """Add up the statistics of rows that belong wholly to the components that `labels` name.

    The log-likelihood in the result is left at 0.
    """
    stats = rows.shards.sum(_labelled_e_step(model, rows.local, labels))
    return dataclasses.replace(stats, mixing=Mixing(stats.counts)) if is_grouped(rows) else stats


@tuned
def _array_labelled_e_step(tuning: Tuning, model: Mixture, rows: Rows, labels: Array) -> Statistics:
    def share(part: Rows, density: BlockDensity, labels: Array) -> tuple[Array, Array]:
        members = jax.nn.one_hot(labels, len(model.weights), dtype=rows.dtype, axis=0)
        return members, jnp.zeros((), rows.dtype)

    return sum_statistics(tuning, share, model, rows, labels)


def _native_labelled_e_step(model: Mixture, rows: Rows, labels: Array) -> Statistics:
    if (step := _native_step(model, rows)) is None:
        return NotImplemented
    densities = step.densities.for_known_labels(rows)
    found = densities.expect(jnp.zeros_like(model.weights), rows, labels, ALL_KNOWN, False)
    found = found._replace(totals=jnp.zeros_like(found.totals))
    return _statistics_of(model, step, found, lambda: _array_labelled_e_step(model, rows, labels))


_labelled_e_step = with_native(_native_labelled_e_step)(_array_labelled_e_step)


def tempered_e_step(model: Mixture, rows: Rows, sharpness: Array) -> Statistics:
    """Add up the statistics under responsibilities that are equally soft in every row.

    A row's log-densities are scaled so that their deviation over the components is `sharpness`.
    Unlike a temperature, that suits rows of any length. The log-likelihood is left at 0.
    """
    return rows.shards.sum(_tempered_e_step(model, rows.local, sharpness))


@tuned
def _tempered_e_step(tuning: Tuning, model: Mixture, rows: Rows, sharpness: Array) -> Statistics:
    def share(part: Rows, density: BlockDensity, _: None) -> tuple[Array, Array]:
        weights = model.weights[None]
        offsets = density.log_density - matmul(weights, density.log_density)
        deviations = jnp.sqrt(matmul(weights, offsets**2))
        scores = sharpness * offsets / jnp.where(deviations > 0, deviations, 1)
        return posterior(log_weights(model, None) + scores)[0], jnp.zeros((), rows.dtype)

    return sum_statistics(tuning, share, model, rows, None)


def log_prior(model: Mixture, recipe: Recipe) -> Array | float:
    """Return the log-density of the weights and components under the prior, or 0 without one."""
    if recipe.prior is None:
        return 0.0
    on_components = model.family.log_prior(model.components, recipe.prior.components)
    if model.membership is not None:
        return on_components
    on_weights = xlogy(recipe.prior.concentration - 1, without_noise(model, model.weights)).sum()
    return on_weights + on_components


def scan_densities(
    tuning: Tuning, visit: Callable[..., tuple[Any, T]], model: Mixture, rows: Rows, *extras: Any
) -> tuple[Any, T]:
    """Do as `scan_rows` does, but give a row in a group its group's responsibilities."""
    if not is_grouped(rows):
        return scan_rows(tuning, visit, model, rows, *extras)
    of_groups, have_rows = row_log_joints(model, rows)

    def visit_block(part: Any, own: Array, *rest: Any) -> tuple[Any, T]:
        is_in_group = lookup(have_rows, part.given.groups)[None] & ~jnp.isnan(own)
        return visit(
            part, jnp.where(is_in_group, lookup(of_groups, part.given.groups).T, own), *rest
        )

    return scan_rows(tuning, visit_block, model, rows, *extras)


def row_query(read: Callable[..., Array]) -> Callable[..., Array]:
    """Make a pass, `(model, rows, *extras)`, that gives a value for each row.

    `read(log_joint, *extras)` takes the log-joint of a block, (k, b), and returns (b, ...).
    """

    def visit(part: Rows, log_joint: Array, _: BlockDensity, *extras: Array) -> tuple[None, Array]:
        return None, read(log_joint, *extras)

    return tuned(lambda tuning, *arguments: scan_densities(tuning, visit, *arguments)[1])


row_log_probs = row_query(lambda log_joint: posterior(log_joint)[1])
row_posteriors = row_query(lambda log_joint: posterior(log_joint)[0].T)
_row_terms = row_query(lambda log_joint, known: posterior(restricted(log_joint, known))[1])


def unit_terms(model: Mixture, rows: Rows, recipe: Recipe) -> tuple[Array, Array]:
    """Return the term of the likelihood and the weight of each row, or else of each group."""
    if is_grouped(rows):
        groups = group_posterior(model, rows, recipe)
        return groups.terms, groups.weights
    return rows.masked(_row_terms(model, rows, known_labels(rows, recipe))), rows.weights


@tuned
def _array_evaluate(
    tuning: Tuning, model: Mixture, rows: Rows, recipe: Recipe
) -> tuple[Totals, Array]:
    def visit(
        part: Rows, log_joint: Array, _: BlockDensity, known: Array | None
    ) -> tuple[Totals, Array]:
        counted = jnp.where(part.present[None], log_joint, 0)
        objective = log_likelihood = total(model, part, posterior(counted)[1])
        if recipe.hard or known is not None:
            objective = part.total(shared_out(restricted(counted, known), recipe.hard)[1])
        labels = first_minimum(-restricted(log_joint, known))
        return Totals(log_likelihood, objective, part.weights.sum()), labels

    return scan_rows(tuning, visit, model, rows, known_labels(rows, recipe))


def _native_evaluate(model: Mixture, rows: Rows, recipe: Recipe) -> tuple[Totals, Array]:
    if (step := _native_step(model, rows)) is None:
        return NotImplemented
    found = step.densities.expect(_native_weights(model), rows, recipe.labels, recipe.hard, True)
    totals, labels = Totals(*found.totals[:3]), found.labels
    if not isinstance(step.densities, Normals):  # the other passes do not check the values
        labels = jnp.where(usable_rows(rows, rows.x), labels, -1)
    if rows.given is not None:
        labels = jnp.where(rows.given.usable(rows.x), labels, -1)
    flags = found.is_accurate, step.is_accurate and step.is_accurate(None)
    return _if_accurate(flags, (totals, labels), lambda: _array_evaluate(model, rows, recipe))


_evaluate = with_native(_native_evaluate)(_array_evaluate)


def _native_step(model: Mixture, rows: Rows) -> NativeStep | None:
    """Return the components in the form of a native pass, if one can serve them and the rows."""
    has_errors = rows.given is not None and rows.given.errors is not None
    if rows.is_sparse or has_errors or model.membership is not None:
        return None
    step = native_step(model.family, model.components, rows.gaps)
    return step if step is not None and step.densities.serves(rows, model.weights) else None


def _statistics_of(
    model: Mixture, step: NativeStep, found: Expected, by_arrays: Callable[[], Statistics]
) -> Statistics:
    sums = step.statistics(found.sums, without_noise(model, found.counts))
    flags = found.is_accurate, step.is_accurate and step.is_accurate(sums)
    return _if_accurate(flags, Statistics(found.counts, sums, found.totals[1]), by_arrays)


def _if_accurate(flags: tuple[Any, ...], found: T, by_arrays: Callable[[], T]) -> T:
    """Return what a native pass has `found`, unless a flag says that it has lost too many digits.

    The array bodies avoid cancellation at any size, at several times the cost.
    """
    given = [flag for flag in flags if flag is not None]
    return cond(jnp.stack(given).all(), lambda: found, by_arrays) if given else found


def _native_weights(model: Mixture) -> Array:
    """Return the log-weights for a native pass, with the noise's density added to its entry."""
    logs = log_weights(model, None)[:, 0]
    return logs if model.noise is None else logs.at[-1].subtract(log_volume(model.noise))

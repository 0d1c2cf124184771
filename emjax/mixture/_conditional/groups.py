"""The E-step for rows that share a component with the others of their group.

A group's likelihood is Σⱼ πⱼ Πᵢ p(xᵢ | θⱼ)^wᵢ. One pass adds up the rows' log-densities by group,
and a second gives each row its group's responsibilities. Both are sums over the rows, so a group
may be spread over any blocks, shards or batches.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.control import jit
from emjax._base.records import quotient
from emjax._base.rows import Rows, lookup
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.short_axis import first_minimum, least, posterior
from emjax.mixture._blocks import Totals, known_labels, scan_rows, shared_out, sum_statistics
from emjax.mixture._conditional.membership import log_weights, mixing_sums
from emjax.mixture._model import Mixing, Mixture, Statistics
from emjax.mixture._readers import BlockDensity
from emjax.mixture._recipe import Recipe


class GroupSums(NamedTuple):
    """Weighted sums over the rows of each of g groups.

    Attributes:
        odds: Of the log-densities less each row's highest, (g, k). That keeps their differences
            exact in a large group.
        peaks: Of those highest, (g,).
        mass: Of 1, (g,).
        membership: Of the covariates of the weights, (g, q), if there are any.
        excluded: Of 1 for each component that a row's known label rules out, (g, k), or None.
    """

    odds: Array
    peaks: Array
    mass: Array
    membership: Array | None
    excluded: Array | None


class GroupPosterior(NamedTuple):
    """What a model makes of g groups.

    Attributes:
        log_joint: log p(group, j), less the group's `peaks`, (k, g).
        shares: The responsibilities, times how often the group counts, (g, k).
        labels: (g,).
        terms: Each group's term of the objective, (g,).
        weights: How often each group counts, (g,); 0 for one with no rows.
    """

    log_joint: Array
    shares: Array
    labels: Array
    terms: Array
    weights: Array
    totals: Totals
    mixing: Mixing


def group_posterior(model: Mixture, rows: Rows, recipe: Recipe) -> GroupPosterior:
    """Make the first pass, over the rows on all shards."""
    assert rows.given is not None
    return posterior_from(model, group_sums(model, rows, recipe), recipe, rows.given.repeats)


@tuned
def group_sums(tuning: Tuning, model: Mixture, rows: Rows, recipe: Recipe) -> GroupSums:
    def visit(_: Rows, log_joint: Array, density: BlockDensity) -> tuple[None, tuple[Array, Array]]:
        logs = jnp.where(jnp.isnan(log_joint), jnp.nan, density.log_density)
        peaks = -least(-jnp.where(model.weights[:, None] > 0, logs, -jnp.inf))
        return None, ((logs - peaks[None]).T, peaks)

    given: Any = rows.given
    odds, peaks = scan_rows(tuning, visit, model, rows.local)[1]
    excluded = None
    if (known := known_labels(rows, recipe)) is not None:
        others = 1 - jax.nn.one_hot(known, odds.shape[1], dtype=rows.dtype)
        excluded = jnp.where(known[:, None] < 0, 0, others)
    membership = None if model.membership is None else given.membership
    parts, tree = jax.tree.flatten(
        GroupSums(odds, peaks, jnp.ones_like(peaks), membership, excluded)
    )
    table = rows.weights[:, None] * rows.masked(jnp.column_stack(parts))
    # A row with no group spoils the first one, so that the result cannot pass for an answer.
    sums = rows.shards.sum(sum_by_label(table, jnp.maximum(given.groups, 0), given.n_groups))
    columns, start = [], 0
    for part in parts:
        width = part[0].size
        columns.append(sums[:, start : start + width].reshape(-1, *part.shape[1:]))
        start += width
    return jax.tree.unflatten(tree, columns)


@jit
def posterior_from(
    model: Mixture, sums: GroupSums, recipe: Recipe, repeats: Array | None
) -> GroupPosterior:
    weights = jnp.where(sums.mass == 0, 0, jnp.ones_like(sums.mass) if repeats is None else repeats)
    covariates = None if sums.membership is None else quotient(sums.membership, sums.mass)
    log_joint = allowed = log_weights(model, covariates) + sums.odds.T
    if sums.excluded is not None:
        allowed = jnp.where(sums.excluded.T > 0, -jnp.inf, log_joint)
    responsibilities, terms = shared_out(allowed, recipe.hard)
    shares, terms = responsibilities * weights[None], terms + sums.peaks
    log_probs = posterior(log_joint)[1] + sums.peaks
    totals = Totals(*((weights * each).sum() for each in (log_probs, terms, sums.mass)))
    mixing = mixing_sums(model, covariates, shares, weights)
    labels = first_minimum(-allowed)
    return GroupPosterior(log_joint, shares.T, labels, terms, weights, totals, mixing)


@tuned
def shared_statistics(tuning: Tuning, model: Mixture, rows: Rows, shares: Array) -> Statistics:
    """Make the second pass, with the groups' `shares`, (g, k). `with_groups` completes it."""

    def share(part: Any, density: BlockDensity, _: None) -> tuple[Array, Array]:
        return lookup(shares, part.given.groups).T, jnp.zeros((), rows.dtype)

    return sum_statistics(tuning, share, model, rows, None)


def with_groups(stats: Statistics, groups: GroupPosterior) -> Statistics:
    """Add to the sums over the rows those that run over the groups."""
    return Statistics(stats.counts, stats.sums, groups.totals.objective, groups.mixing)


def row_log_joints(model: Mixture, rows: Rows) -> tuple[Array, Array]:
    """Return a stand-in for each group's log-joint, (g, k), and whether the group has rows, (g,).

    It gives a row its group's responsibilities, and an equal share of its group's log-density.
    """
    sums = group_sums(model, rows, Recipe())
    groups = posterior_from(model, sums, Recipe(), None)
    log_shares = groups.log_joint - posterior(groups.log_joint)[1][None]
    return log_shares.T + quotient(groups.terms, sums.mass)[:, None], sums.mass != 0

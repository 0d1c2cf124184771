"""Splitting and merging components of any family.

All splits, or all merges, are made side by side, and each is judged by the likelihood of the rows.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import scan
from emjax._base.linalg import safe_sqrt, squared_norms
from emjax._base.records import choose, quotient
from emjax._base.rows import Rows, lookup
from emjax._engine.loop import Stopping
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.centers.missing import observed, observed_means, observed_squares
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.random.keys import split, uniform, uniform_at
from emjax._kernels.short_axis import first_minimum, posterior
from emjax.mixture._em import Health, flaws, fresh_health, m_step
from emjax.mixture._model import Mixture, Statistics
from emjax.mixture._passes import evaluate, labelled_e_step, row_log_probs, scan_densities
from emjax.mixture._readers import BlockDensity
from emjax.mixture._recipe import Recipe
from emjax.mixture._shortcuts import block_reader
from emjax.mixture._solver import EM
from emjax.mixture._spares import map_per_component

_CHILD_UPDATES = 12
_PLANES = 0.6  # of the cuts


def settled(
    model: Mixture, rows: Rows, recipe: Recipe, updates: int, tol: Array
) -> tuple[Mixture, Health]:
    """Run at most `updates` iterations of EM from the model."""
    stopping = Stopping(jnp.int32(updates), tol)
    solver = EM(model.family, recipe)
    run = solver.improve(model, fresh_health(model), rows, stopping, jnp.bool_(True))
    return run.model, run.memory


def split_best(
    key: Array, model: Mixture, rows: Rows, recipe: Recipe, room: int, count: Array
) -> tuple[Mixture, Array]:
    """Split the `count` components whose halves gain the most likelihood.

    Shapes are static, so the model that is returned has `room` more components, of which only
    `count` have weight. The second result, (room,), names the component that each came from.
    """
    k, labels = len(model.weights), evaluate(model, rows, recipe)[1]
    labels = jnp.where(rows.present, labels, 0)
    twice = _taken(model, jnp.tile(jnp.arange(k, dtype=jnp.int32), 2))
    stats = labelled_e_step(twice, rows, labels + k * _sides(key, model, rows, labels))
    children = m_step(twice, stats, recipe)[0]
    children = dataclasses.replace(
        children, components=model.family.soften_start(children.components)
    )
    children, health = settled(children, rows, recipe, _CHILD_UPDATES, jnp.zeros((), rows.dtype))

    gains = rows.weights * rows.masked(row_log_probs(children, rows) - row_log_probs(model, rows))
    collapsed = flaws(children, health, rows)
    is_sound = (collapsed <= collapsed.min()).reshape(2, k).all(0)
    parents = lax.top_k(jnp.where(is_sound, sum_by_label(gains, labels, k), -jnp.inf), room)[1]
    chosen = (jnp.arange(room, dtype=jnp.int32) < count) & is_sound[parents]
    pairs = children.weights.reshape(2, k)[:, parents]
    given = jnp.where(chosen, model.weights[parents] * quotient(pairs[1], pairs.sum(0)), 0)
    places = jnp.arange(k, dtype=jnp.int32).at[parents].add(jnp.where(chosen, k, 0))
    grown = _taken(model, jnp.append(places, 2 * k + parents), children)
    weights = jnp.append(model.weights.at[parents].subtract(given), given)
    return dataclasses.replace(grown, weights=weights), parents


def merge_pairs(
    key: Array,
    model: Mixture,
    collapsed: Array,
    rows: Rows,
    recipe: Recipe,
    parents: Array,
    may_undo: Array,
) -> Mixture:
    """Merge the pairs that cost least, until the components are as many as before `split_best`."""
    size, k = len(model.weights), len(model.weights) - len(parents)
    index = jnp.arange(size, dtype=jnp.int32)
    twins = jnp.pad(parents, (k, 0), constant_values=-1)[:, None] == index[None]
    barred = twins | twins.T | (index[:, None] == index[None]) | (model.weights == 0)[None]
    # The best partner may be the one that would take the most rows, or a smaller one.
    overlaps, powers = _overlaps(model, rows), 1.5 * uniform(key, size, 1).astype(rows.dtype)
    overlaps = (overlaps + overlaps.T) / jnp.maximum(model.weights, 1e-6)[None] ** powers
    partners = lax.argmax(jnp.where(barred, -1, overlaps), 1, jnp.int32)
    partners = partners.at[k:].set(jnp.where(may_undo, parents, partners[k:]))
    unions = m_step(model, _pair_statistics(model, rows, partners), recipe)[0]
    unions = _taken(model, size + index, unions)
    unions = dataclasses.replace(unions, weights=model.weights + model.weights[partners])
    losses = _losses(model, rows, unions, partners)
    losses = jnp.where(collapsed > collapsed.min(), -jnp.inf, jnp.nan_to_num(losses, nan=jnp.inf))

    def merge_one(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        weights, places = state
        is_free = (weights > 0) & (places == index)
        costs = jnp.where(is_free & is_free[partners], losses, jnp.inf)
        j = lax.argmin(costs, 0, jnp.int32)
        happens = (costs[j] < jnp.inf) & (partners[j] != j) & ((weights > 0).sum() > k)
        merged = weights.at[j].set(unions.weights[j]).at[partners[j]].set(0)
        places = places.at[j].add(jnp.where(happens, size, 0))
        return (jnp.where(happens, merged, weights), places), None

    weights, places = scan(merge_one, (model.weights, index), length=size - k)[0]
    weights, kept = lax.top_k(weights, k)
    return dataclasses.replace(_taken(model, places[kept], unions), weights=weights / weights.sum())


def _taken(model: Mixture, places: Array, *others: Mixture) -> Mixture:
    """Put the components of the models end to end, and return those at `places` as one model.

    A parameter that all components share comes from the first model.
    """
    return map_per_component(lambda *leaves: jnp.concatenate(leaves)[places], model, *others)


def _sides(key: Array, model: Mixture, rows: Rows, labels: Array) -> Array:
    """Cut each cluster in two at random, and return the side of each row, (n,), as 0 or 1.

    The cut is a plane, or a sphere about one of the cluster's rows or about its mean.
    """
    k, (row_key, cut_key) = len(model.weights), split(key)
    means = observed_means(rows, labels, model.family.centers(model.components))
    deviations = jnp.sqrt(quotient(*observed_squares(rows, labels, means)))
    offsets = observed(rows.masked(rows.x - lookup(means, labels)))[0]
    offsets = quotient(offsets, lookup(deviations, labels))
    squares = squared_norms(offsets)
    far = lookup(offsets, _one_of_each(row_key, rows, rows.weights * squares, labels, k))
    kinds, cuts = uniform(cut_key, 2, k).astype(rows.dtype)
    far = choose(kinds < (1 + _PLANES) / 2, far, 0 * far)
    scores = (offsets * lookup(far, labels)).sum(1) - jnp.where(
        lookup(kinds, labels) < _PLANES, 0, squares / 2
    )
    powers = jnp.stack([jnp.ones_like(scores), scores, scores**2], 1)
    totals = sum_by_label(rows.weights[:, None] * powers, labels, k)
    mean, square = quotient(totals[:, 1:], totals[:, 0]).T
    limits = mean + 0.8 * cuts * safe_sqrt(jnp.maximum(square - mean**2, 0))
    return (scores > lookup(limits, labels)).astype(jnp.int32)


def _one_of_each(key: Array, rows: Rows, odds: Array, labels: Array, k: int) -> Array:
    """Draw the number of one row from each cluster, (k,), in proportion to `odds`, (n,).

    Each row gets an exponential waiting time whose rate is its odds, and the shortest wins.
    """
    waits = -jnp.log1p(-uniform_at(key, jnp.cumsum(rows.present, dtype=jnp.int32)))
    speeds = odds / (waits.astype(rows.dtype) + 1e-9)
    wins = speeds >= lookup(jax.ops.segment_max(speeds, labels, k), labels)
    return jax.ops.segment_max(jnp.where(wins, jnp.arange(rows.n, dtype=jnp.int32), 0), labels, k)


@tuned
def _overlaps(tuning: Tuning, model: Mixture, rows: Rows) -> Array:
    """Measure how much the rows whose likeliest component is i belong to j as well, (k, k).

    A row counts only towards its second likeliest component.
    """
    k = len(model.weights)

    def visit(part: Rows, log_joint: Array, _: BlockDensity) -> tuple[Array, None]:
        first = first_minimum(-log_joint)
        others = jnp.where(
            jnp.arange(k, dtype=jnp.int32)[:, None] == first[None], -jnp.inf, log_joint
        )
        second = first_minimum(-others)
        odds = [
            jnp.take_along_axis(log_joint, rank[None], 0, mode="clip")[0]
            for rank in (first, second)
        ]
        # Where nothing overlaps, the most frequent second wins.
        shares = part.weights * part.masked(jnp.exp(jnp.maximum(odds[1] - odds[0], -20)))
        return sum_by_label(shares, first * k + second, k * k).reshape(k, k), None

    return scan_densities(tuning, visit, model, rows)[0]


@tuned
def _pair_statistics(tuning: Tuning, model: Mixture, rows: Rows, partners: Array) -> Statistics:
    """Return the statistics of each component's rows together with those of its partner."""

    def visit(part: Rows, log_joint: Array, density: BlockDensity) -> tuple[Statistics, None]:
        shares = posterior(jnp.where(part.present[None], log_joint, 0))[0] * part.weights[None]
        shares += lookup(shares, partners)
        return Statistics(
            shares.sum(1), density.statistics(shares), jnp.zeros((), rows.dtype)
        ), None

    return scan_densities(tuning, visit, model, rows)[0]


@tuned
def _losses(tuning: Tuning, model: Mixture, rows: Rows, unions: Mixture, partners: Array) -> Array:
    """Return how far the log-likelihood would fall if each union replaced its pair, (k,)."""
    reader = block_reader(model.family, unions.weights, unions.components, rows.n, rows.gaps)

    def visit(part: Rows, log_joint: Array, _: BlockDensity) -> tuple[Array, None]:
        shares, log_probs = posterior(log_joint)
        log_shares = (
            jnp.log(unions.weights)[:, None] + reader.read(part.x).log_density - log_probs[None]
        )
        rest = jnp.maximum(1 - shares - lookup(shares, partners), 0)
        changes = jnp.where(
            rest > 0, jnp.log(rest + jnp.exp(jnp.clip(log_shares, -60, 60))), log_shares
        )
        return -(jnp.where(part.present[None], changes, 0) * part.weights[None]).sum(1), None

    return scan_densities(tuning, visit, model, rows)[0]

"""Splitting and merging components of any family.

All splits, or all merges, are made side by side, and each is judged by the likelihood of the rows.
"""

import dataclasses
import os

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import scan
from emjax._base.records import quotient
from emjax._base.rows import Rows, lookup
from emjax._engine.loop import Stopping
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.centers.missing import observed, observed_means, observed_squares
from emjax._kernels.centers.nearest import first_minimum
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.random.keys import split, uniform, uniform_at
from emjax._kernels.short_axis import posterior
from emjax.mixture._em import Progress, em, fresh_progress, m_step
from emjax.mixture._family import BlockDensity
from emjax.mixture._model import Mixture, Statistics
from emjax.mixture._passes import evaluate, labelled_e_step, row_query, scan_densities
from emjax.mixture._recipe import Recipe
from emjax.mixture._spares import map_own

_CHILD_UPDATES = int(os.environ.get("CHILD", 8))
_RING = float(os.environ.get("RING", 0.25))
_CUT = float(os.environ.get("CUT", 1))

_log_probs = row_query(lambda log_joint: posterior(log_joint)[1])


def settled(
    model: Mixture, rows: Rows, recipe: Recipe, updates: int, tol: Array
) -> tuple[Mixture, Progress]:
    stopping = Stopping(jnp.int32(updates), tol)
    run = em(model, fresh_progress(model), rows, recipe, stopping, jnp.bool_(True))
    return run.model, run.memory


def split_best(
    key: Array, model: Mixture, rows: Rows, recipe: Recipe, room: int, count: Array
) -> tuple[Mixture, Array]:
    """A model with `room` more components, and the parent of each. Only `count` have weight."""
    k, labels = len(model.weights), evaluate(model, rows, recipe)[1]
    labels = jnp.where(rows.present, labels, 0)
    twice = _taken(model, jnp.tile(jnp.arange(k, dtype=jnp.int32), 2))
    stats = labelled_e_step(twice, rows, labels + k * _sides(key, model, rows, labels))
    children = m_step(twice, stats, recipe)[0]
    children = dataclasses.replace(children, components=model.family._loosen(children.components))
    children, progress = settled(children, rows, recipe, _CHILD_UPDATES, jnp.zeros((), rows.dtype))

    gains = rows.weights * rows.masked(_log_probs(children, rows) - _log_probs(model, rows))
    is_sound = (progress.collapsed <= progress.collapsed.min()).reshape(2, k).all(0)
    parents = lax.top_k(jnp.where(is_sound, sum_by_label(gains, labels, k), -jnp.inf), room)[1]
    chosen = (jnp.arange(room, dtype=jnp.int32) < count) & is_sound[parents]
    pairs = children.weights.reshape(2, k)[:, parents]
    given = jnp.where(chosen, model.weights[parents] * quotient(pairs[1], pairs.sum(0)), 0)
    places = jnp.arange(k, dtype=jnp.int32).at[parents].add(jnp.where(chosen, k, 0))
    grown = _taken(model, jnp.append(places, 2 * k + parents), children)
    weights = jnp.append(model.weights.at[parents].subtract(given), given)
    return dataclasses.replace(grown, weights=weights), parents


def merge_pairs(
    model: Mixture, collapsed: Array, rows: Rows, recipe: Recipe, k: int, twins: Array
) -> Mixture:
    """Merge the pairs that cost least, down to k components; never k + i with `twins[i]`."""
    size = len(model.weights)
    index = jnp.arange(size, dtype=jnp.int32)
    barred = jnp.pad(twins, (k, 0), constant_values=-1)[:, None] == index[None]
    barred |= barred.T | (index[:, None] == index[None]) | (model.weights == 0)[None]
    overlaps = _overlaps(model, rows)
    partners = lax.argmax(jnp.where(barred, -1, overlaps + overlaps.T), 1, jnp.int32)
    unions = m_step(model, _pair_statistics(model, rows, partners), recipe)[0]
    unions = _taken(model, size + index, unions)
    unions = dataclasses.replace(unions, weights=model.weights + model.weights[partners])
    losses = _losses(model, rows, unions, partners)
    losses = jnp.where(collapsed > collapsed.min(), -jnp.inf, jnp.nan_to_num(losses, nan=jnp.inf))

    def merge_one(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        weights, places = state
        is_free = (weights > 0) & (places == index)
        costs = jnp.where(is_free & is_free[partners], losses, jnp.inf)
        j = jnp.argmin(costs)
        happens = (costs[j] < jnp.inf) & ((weights > 0).sum() > k)
        merged = weights.at[j].set(unions.weights[j]).at[partners[j]].set(0)
        places = places.at[j].add(jnp.where(happens, size, 0))
        return (jnp.where(happens, merged, weights), places), None

    weights, places = scan(merge_one, (model.weights, index), length=size - k)[0]
    weights, kept = lax.top_k(weights, k)
    return dataclasses.replace(_taken(model, places[kept], unions), weights=weights / weights.sum())


def _taken(model: Mixture, places: Array, *others: Mixture) -> Mixture:
    """The components at some places of the models, end to end, with what the first one shares."""
    return map_own(lambda *leaves: jnp.concatenate(leaves)[places], model, *others)


def _sides(key: Array, model: Mixture, rows: Rows, labels: Array) -> Array:
    """Cut each cluster in two: across the way to a far row, or else into a core and a ring."""
    k, (row_key, cut_key) = len(model.weights), split(key)
    means = observed_means(rows, labels, model.family.centers(model.components))
    deviations = jnp.sqrt(quotient(*observed_squares(rows, labels, means)))
    offsets = observed(rows.masked(rows.x - lookup(means, labels)))[0]
    offsets = quotient(offsets, lookup(deviations, labels))
    squares = (offsets**2).sum(1)
    # The winner of this race is a draw by weight times squared distance.
    waits = -jnp.log1p(-uniform_at(row_key, jnp.cumsum(rows.present, dtype=jnp.int32)))
    speeds = rows.weights * squares / (waits.astype(rows.dtype) + 1e-9)
    wins = speeds >= lookup(jax.ops.segment_max(speeds, labels, k), labels)
    winners = jax.ops.segment_max(
        jnp.where(wins, jnp.arange(rows.n, dtype=jnp.int32), 0), labels, k
    )
    ahead = (offsets * lookup(lookup(offsets, winners), labels)).sum(1)
    totals = sum_by_label(
        rows.weights[:, None] * jnp.stack([ahead**2, squares, 1 + 0 * ahead], 1), labels, k
    )
    spreads, (kinds, cuts) = (
        quotient(totals[:, :2], totals[:, 2]),
        uniform(cut_key, 2, k).astype(rows.dtype),
    )
    is_ring = kinds < _RING
    limits = jnp.where(is_ring, spreads[:, 1] * (0.5 + cuts), _CUT * cuts * jnp.sqrt(spreads[:, 0]))
    return (jnp.where(lookup(is_ring, labels), squares, ahead) > lookup(limits, labels)).astype(
        jnp.int32
    )


@tuned
def _overlaps(tuning: Tuning, model: Mixture, rows: Rows) -> Array:
    """How much the rows of each component also belong to the one that comes second, (k, k)."""
    k = len(model.weights)

    def visit(part: Rows, log_joint: Array, _: BlockDensity) -> tuple[Array, None]:
        first = first_minimum(-log_joint)
        others = jnp.where(
            jnp.arange(k, dtype=jnp.int32)[:, None] == first[None], -jnp.inf, log_joint
        )
        second = first_minimum(-others)
        odds = [
            jnp.take_along_axis(log_joint, own[None], 0, mode="clip")[0] for own in (first, second)
        ]
        # Where nothing overlaps, the most frequent second wins.
        shares = part.weights * part.masked(jnp.exp(jnp.maximum(odds[1] - odds[0], -20)))
        return sum_by_label(shares, first * k + second, k * k).reshape(k, k), None

    return scan_densities(tuning, visit, model, rows)[0]


@tuned
def _pair_statistics(tuning: Tuning, model: Mixture, rows: Rows, partners: Array) -> Statistics:
    def visit(part: Rows, log_joint: Array, density: BlockDensity) -> tuple[Statistics, None]:
        shares = posterior(jnp.where(part.present[None], log_joint, 0))[0] * part.weights[None]
        shares += lookup(shares, partners)
        return Statistics(
            shares.sum(1), density.statistics(shares), jnp.zeros((), rows.dtype)
        ), None

    return scan_densities(tuning, visit, model, rows)[0]


@tuned
def _losses(tuning: Tuning, model: Mixture, rows: Rows, unions: Mixture, partners: Array) -> Array:
    """The fall in the log-likelihood if each union took the place of its pair, (k,)."""
    kernel = model.family._kernel(unions.weights, unions.components, rows.n, rows.gaps)

    def visit(part: Rows, log_joint: Array, _: BlockDensity) -> tuple[Array, None]:
        shares, log_probs = posterior(log_joint)
        own = jnp.log(unions.weights)[:, None] + kernel.read(part.x).log_density - log_probs[None]
        rest = jnp.maximum(1 - shares - lookup(shares, partners), 0)
        changes = jnp.where(rest > 0, jnp.log(rest + jnp.exp(jnp.clip(own, -60, 60))), own)
        return -(jnp.where(part.present[None], changes, 0) * part.weights[None]).sum(1), None

    return scan_densities(tuning, visit, model, rows)[0]

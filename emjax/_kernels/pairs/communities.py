"""One iteration of the Leiden algorithm (Traag, Waltman and van Eck, 2019).

At each level, nodes move between communities; each community is cut into connected parts; and the
parts become the nodes of the next level. The nodes of the last level are the result.

The native body moves one node at a time. The array body moves a random share of them at once, and
takes a round back if it did harm. Its arrays keep their length at every level: a part is named by
one of its nodes, and the other nodes stay behind without links.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.control import while_loop
from emjax._base.records import choose
from emjax._base.rows import lookup, put
from emjax._kernels import native
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.dispatch import with_native
from emjax._kernels.pairs.adjacency import Adjacency
from emjax._kernels.pairs.stored import least_by_group
from emjax._kernels.pairs.union_find import NOWHERE
from emjax._kernels.random.keys import hashed

_MOST_MOVING_ROUNDS, _CUTTING_ROUNDS = 24, 6
_MOST_MOVERS = 0.6  # the share of the nodes that may move in one round
_LEAST_GAIN = 1e-5  # a level ends when all its moves together promise less of the total strength


def _native_improve(
    graph: Adjacency, sizes: Array, penalty: Array, labels: Array, seed: Array, skip: Array
) -> tuple[Array, ...]:
    given = sizes, penalty, labels, skip.astype(np.int32), seed
    lists = graph.bounds, graph.targets, graph.strengths
    return tuple(native.call("leiden", [labels, penalty], *given, *lists))


@with_native(_native_improve)
def improve(
    graph: Adjacency, sizes: Array, penalty: Array, labels: Array, seed: Array, skip: Array
) -> tuple[Array, Array]:
    """Raise Σ_c (the strength inside c) - penalty · (the sum of the `sizes` in c)², from `labels`.

    Returns the new labels, (n,), each the number of one of its community's nodes, and the strength
    of the links that they cut. With `skip` nothing is done, and the results mean nothing: under
    `vmap`, a run that has ended is still called.
    """
    nodes, sources = jnp.arange(graph.n, dtype=jnp.int32), graph.sources
    # Draws go by the rank among linked nodes, so that absent rows change nothing.
    ranks = hashed(jnp.cumsum(graph.degrees > 0, dtype=jnp.uint32))
    least = _LEAST_GAIN * graph.degrees.sum()

    def level_of(groups: Array) -> _Level:
        first, second = lookup(groups, sources), lookup(groups, graph.targets)
        strengths = jnp.where(first == second, 0, graph.strengths)
        return _Level(first, second, strengths, sum_by_label(sizes, groups, graph.n), penalty)

    def climb(carry: Any) -> Any:
        groups, labels, seed, _ = carry
        level, noise = level_of(groups), hashed(ranks + seed)
        labels = _move(level, labels, noise, least)
        parts, may_merge = _cut(level, labels, hashed(~noise))
        return lookup(parts, groups), labels, hashed(seed + 1), may_merge

    groups = while_loop(lambda carry: carry[-1], climb, (nodes, labels, seed, ~skip))[0]
    return groups, level_of(groups).strengths.sum()


class _Level(NamedTuple):
    """The links between the nodes of a level, each (z,), and those nodes' sizes, (n,)."""

    sources: Array
    targets: Array
    strengths: Array
    sizes: Array
    penalty: Array

    def totals(self, labels: Array) -> Array:
        return sum_by_label(self.sizes, labels, len(labels))

    def are_inside(self, labels: Array) -> Array:
        return lookup(labels, self.sources) == lookup(labels, self.targets)

    def best_groups(self, groups: Array, noise: Array) -> tuple[Array, Array, Array]:
        """Find for each node the other linked group that it gains most from, or `NOWHERE`.

        Also returns that gain, and what the node gains from its own group; each (n,).
        """
        n, totals = len(groups), self.totals(groups)
        sources = jnp.where(self.strengths > 0, self.sources, n)
        keys = sources, lookup(groups, self.targets)
        sources, found, strengths = lax.sort((*keys, self.strengths), num_keys=2)
        strengths, is_last = _run_totals(sources, found, strengths)
        is_own = found == lookup(groups, sources)
        inside = -least_by_group(-strengths, is_last & is_own, sources, n)
        rates = self.penalty * self.sizes
        staying = jnp.maximum(inside, 0) - rates * (lookup(totals, groups) - self.sizes)
        costs, running = lookup(rates, sources) * lookup(totals, found), is_last & ~is_own
        gains = -least_by_group(costs - strengths, running, sources, n)
        # Of the groups that gain most, to within rounding, a random one wins.
        slack = 4 * jnp.finfo(costs.dtype).eps * (costs + strengths)
        running &= strengths - costs + slack >= lookup(gains, sources)
        draws = hashed(lookup(noise, sources) + 3 * lookup(noise, found)) >> 1
        draws = draws.astype(jnp.int32)
        running &= draws == lookup(least_by_group(draws, running, sources, n), sources)
        return least_by_group(found, running, sources, n), gains, staying


def _run_totals(first: Array, second: Array, values: Array) -> tuple[Array, Array]:
    """Add up the values in each run of two equal keys, and flag the last, which holds the total."""
    places = jnp.arange(len(values), dtype=jnp.int32)
    differs = (first[1:] != first[:-1]) | (second[1:] != second[:-1]) | (values[1:] == 0)
    before = places - lax.cummax(jnp.where(jnp.append(True, differs), places, 0))

    def double(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        span, sums = carry
        return 2 * span, sums + jnp.where(before >= span, lookup(sums, places - span), 0)

    longest = before.max()
    totals = while_loop(lambda carry: carry[0] <= longest, double, (jnp.int32(1), values))[1]
    return totals, jnp.append(differs, True)


def _draws(noise: Array, turn: Array) -> Array:
    """Return a uniform draw for each node, (n,), which is new in each turn."""
    return (hashed(noise + turn.astype(jnp.uint32)) >> 8).astype(jnp.float32) / 2**24


def _named_by_a_node(labels: Array, counted: Array) -> Array:
    """Name each community by its first counted node. Any other node is a community of its own."""
    nodes = jnp.arange(len(labels), dtype=jnp.int32)
    firsts = least_by_group(nodes, counted, labels, 2 * len(labels))
    return jnp.where(counted, lookup(firsts, labels), nodes)


def _move(level: _Level, labels: Array, noise: Array, least: Array) -> Array:
    """Move nodes between communities, until little is left to gain."""
    nodes = jnp.arange(len(labels), dtype=jnp.int32)
    is_linked = put(nodes < 0, jnp.where(level.strengths > 0, level.sources, NOWHERE), True)

    def change(old: Array, new: Array) -> Array:
        signs = level.are_inside(new).astype(jnp.int8) - level.are_inside(old).astype(jnp.int8)
        met = lookup(level.totals(new), new) - lookup(level.totals(old), old)
        gained = (signs.astype(met.dtype) * level.strengths).sum()
        return gained - level.penalty * (level.sizes * met).sum()

    def one_round(carry: Any) -> Any:
        labels, share, turn, _ = carry
        best, gains, staying = level.best_groups(labels, hashed(noise - turn.astype(jnp.uint32)))
        best = jnp.where(gains < 0, len(nodes) + nodes, best)  # a new community
        gains = jnp.maximum(jnp.maximum(gains, 0) - staying, 0)
        moves = (gains > 0) & ((_draws(noise, turn) < share) | (nodes == jnp.argmax(gains)))
        moved = _named_by_a_node(jnp.where(moves, best, labels), is_linked)
        better = moved, jnp.minimum(1.5 * share, _MOST_MOVERS)
        kept = choose(change(labels, moved) > 0, better, (labels, share / 3))
        return *kept, turn + 1, (gains.sum() > least) & (turn < _MOST_MOVING_ROUNDS)

    start = _named_by_a_node(labels, is_linked), jnp.float32(_MOST_MOVERS), jnp.int32(1)
    return while_loop(lambda carry: carry[-1], one_round, (*start, jnp.bool_(True)))[0]


def _cut(level: _Level, labels: Array, noise: Array) -> tuple[Array, Array]:
    """Cut the communities into connected parts, and say whether any two nodes could be merged.

    In each round, about half of the nodes that are still alone ask to join a part. Those whose part
    stays where it is may do so.
    """
    nodes = jnp.arange(len(labels), dtype=jnp.int32)
    inner = level._replace(strengths=jnp.where(level.are_inside(labels), level.strengths, 0))

    def one_round(carry: Any) -> Any:
        parts, is_alone, turn, _ = carry
        best, gains, _ = inner.best_groups(parts, noise)
        wants = is_alone & (gains >= 0)
        asks = wants & (_draws(noise, turn) < 0.5)
        joins = asks & ~lookup(asks, best)
        is_alone = put(is_alone & ~joins, jnp.where(joins, best, NOWHERE), False)
        goes_on = wants.any() & ((turn < _CUTTING_ROUNDS) | is_alone.all())
        return jnp.where(joins, best, parts), is_alone, turn + 1, goes_on

    start = nodes, nodes >= 0, jnp.int32(1), jnp.bool_(True)
    parts, is_alone, *_ = while_loop(lambda carry: carry[-1], one_round, start)
    return parts, ~is_alone.all()

"""The value of a cut, and moves of single rows that lower it."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import jit, while_loop
from emjax._base.records import all_finite, choose, nan_unless, quotient
from emjax._inputs.labels import Groups
from emjax._kernels.centers.sums import group_totals
from emjax._kernels.pairs.graph import Graph, at_links, degrees_of, lowest_linked, multiplier

_MOST_ROUNDS = 20  # the most rounds of moves in `refine_cut`
_LEAST_LEFT = 1024  # a cluster that keeps under 1 / this of a leaving row's mass counts as emptied


@functools.partial(jit, static_argnames="normalized")
def measure_cut(graph: Graph, groups: Groups, normalized: bool) -> Array:
    """Return the normalised cut of the groups, or their ratio cut if not `normalized`."""
    leaving = degrees_of(graph, groups.codes[:, None] != at_links(graph, groups.codes))
    sizes = degrees_of(graph) if normalized else graph.weights
    value = quotient(*group_totals(groups, jnp.stack([leaving, sizes], 1), None).T).sum()
    return nan_unless(groups.valid & all_finite(graph), value)


def refine_cut(graph: Graph, labels: Array, k: int, normalized: bool) -> tuple[Array, Array]:
    """Move single rows to lower the cut, and return the best labels found and their cut.

    In one round, no two linked rows both move.
    """
    multiply, degrees = multiplier(graph), degrees_of(graph)
    mass = (degrees if normalized else graph.weights)[:, None]

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, labels, kept, lowest, _ = carry
        members = jax.nn.one_hot(labels, k, dtype=mass.dtype)
        links = multiply(members)
        outside = (links * (1 - members)).sum(1, keepdims=True)
        cuts, sizes = ((members * by_row).sum(0, keepdims=True) for by_row in (outside, mass))
        ratios = quotient(cuts, sizes)
        # `changes` is how each cluster's term of the cut changes if the row joins it, or, for the
        # row's own cluster, leaves it.
        sign = 1 - 2 * members
        after = sizes + sign * mass
        changes = quotient(sign * (degrees[:, None] - 2 * links - ratios * mass), after)
        # A row may not leave its cluster empty, up to rounding.
        leaving = jnp.where(after > mass / _LEAST_LEFT, changes, jnp.inf)
        leaving = jnp.where(members > 0, leaving, 0).sum(1, keepdims=True)
        changes = jnp.where(members > 0, jnp.inf, changes) + leaving
        best = changes.min(1)
        moves = (best < 0) & (best < lowest_linked(graph, best, jnp.inf))
        better = (ratios.sum() < lowest) & ((sizes > 0).all() | (count == 0))
        moved = jnp.where(moves, lax.argmin(changes, 1, jnp.int32), labels)
        kept, lowest = choose(better, (labels, ratios.sum()), (kept, lowest))
        return count + 1, moved, kept, lowest, better & moves.any()

    highest = jnp.full((), jnp.inf, mass.dtype)
    start: tuple[Array, ...] = jnp.int32(0), labels, labels, highest, jnp.bool_(True)
    _, _, labels, cut, _ = while_loop(lambda c: c[4] & (c[0] < _MOST_ROUNDS), improve, start)
    return labels, cut

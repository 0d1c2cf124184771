"""Connected components, by a forest in which each node points to a lower one or to itself."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from emjax._base.control import while_loop
from emjax._base.records import Size
from emjax._base.rows import lookup, put
from emjax._kernels import native
from emjax._kernels.dispatch import with_native

NOWHERE = 2**31 - 1  # stands for no node, and loses to every node in a minimum


def find(parents: Array, nodes: Array) -> tuple[Array, Array]:
    """Return the forest with its paths shortened, and the roots of `nodes`."""

    def climb(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        parents, at = carry
        above = lookup(parents, lookup(parents, at))
        return put(put(parents, at, above), nodes, above), above

    def below_a_root(carry: tuple[Array, Array]) -> Array:
        return (lookup(*carry) != carry[1]).any()

    return while_loop(below_a_root, climb, (parents, lookup(parents, nodes)))


def roots_of(parents: Array) -> Array:
    """Return the root of every node, in any forest whose roots point to themselves."""

    def climb(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        above = lookup(carry[0], carry[0])
        return above, (above != carry[0]).any()

    return while_loop(lambda carry: carry[1], climb, (parents, jnp.bool_(True)))[0]


def connect(
    parents: Array, nodes: Array, lowest_linked: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Join the trees of linked nodes, and return the forest and the roots of `nodes`.

    `lowest_linked` maps a value for each node to the least among its links, or `NOWHERE`. Every
    round hangs each tree under its lowest neighbour, so a chain takes few rounds.
    """

    def hook(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        parents, roots, lowest = carry
        parents = parents.at[roots].min(lowest, mode="drop", wrap_negative_indices=False)
        parents, roots = find(parents, nodes)
        return parents, roots, lowest_linked(roots)

    parents, roots = find(parents, nodes)
    start = (parents, roots, lowest_linked(roots))
    return while_loop(lambda carry: (carry[2] < carry[1]).any(), hook, start)[:2]


def _native_components(edges: Array, n: Size) -> Array:
    return native.call("components", [native.shaped(jnp.int32, n)], edges)[0]


@with_native(_native_components)
def components(edges: Array, n: Size) -> Array:
    """Return the lowest node in each node's component, (n,), given `edges`, (count, 2)."""
    nodes = jnp.arange(n, dtype=jnp.int32)

    def lowest_linked(roots: Array) -> Array:
        return (
            jnp.full_like(roots, NOWHERE).at[edges].min(lookup(roots, edges[:, ::-1]), mode="drop")
        )

    return connect(nodes, nodes, lowest_linked)[1]


def number_in_order(groups: Array, counted: Array, size: int) -> Array:
    """Renumber groups 0, 1, ... in the order of their first `counted` row.

    `groups`, (n,), holds numbers below `size`. A row that is not counted gets -1.
    """
    rows = jnp.arange(len(groups), dtype=jnp.int32)
    places = jnp.full(size, len(groups), jnp.int32).at[jnp.where(counted, groups, size)]
    first = lookup(places.min(rows, mode="drop"), groups)
    numbers = jnp.cumsum(counted & (first == rows), dtype=jnp.int32) - 1
    return jnp.where(counted, lookup(numbers, first), -1)

"""FasterPAM (Schubert and Rousseeuw, 2021), on blocks of candidates.

Knowing each row's two nearest medoids, one scan of a candidate's distances prices its swap with
every medoid. Here a block of candidates is priced at once, and the best swap in it is made at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import cond, while_loop
from emjax._base.linalg import matmul
from emjax._engine.loop import Run, Stopping, iterate
from emjax._kernels.short_axis import first_minimum, least

_BLOCK = 64
_LEAST_BLOCKS_IN_A_PASS = 32  # few rows would otherwise allow few swaps in a pass


class _Search(NamedTuple):
    """`quiet` counts the blocks since the last swap; a whole cycle of them ends the search."""

    medoids: Array
    first: Array
    second: Array
    members: Array
    block: Array
    quiet: Array


def fasterpam(
    medoids: Array, distances: Array, weights: Array, stopping: Stopping, valid: Array
) -> Run[Array, _Search]:
    """`distances[c, i]` is the cost of serving row i from row c."""
    n, k = len(weights), len(medoids)
    size = min(n, _BLOCK)
    blocks = -(-n // size)
    visits = max(blocks, _LEAST_BLOCKS_IN_A_PASS)

    def with_medoids(medoids: Array, block: Array) -> _Search:
        own = distances[medoids]
        is_own = jax.nn.one_hot(first_minimum(own), k, dtype=bool, axis=0)
        members = jnp.where(is_own.T, weights[:, None], 0)
        second = least(jnp.where(is_own, jnp.inf, own))
        return _Search(medoids, least(own), second, members, block, jnp.int32(0))

    def visit(search: _Search) -> _Search:
        start = jnp.minimum(search.block * size, n - size)
        offers = lax.dynamic_slice_in_dim(distances, start, size)
        # Rows that prefer the candidate gain, whoever leaves. The leaver's other rows fall back.
        kept = jnp.minimum(offers, search.first[None])
        gains = matmul(kept - search.first[None], weights)
        fallbacks = jnp.minimum(offers, search.second[None]) - kept
        changes = gains[:, None] + matmul(fallbacks, search.members)

        index = start + jnp.arange(size, dtype=jnp.int32)
        allowed = (weights[index] > 0) & (index[:, None] != search.medoids[None]).all(1)
        changes = jnp.where(allowed[:, None], changes, jnp.inf).ravel()
        rounding = 16 * jnp.finfo(weights.dtype).eps * (weights * search.first).sum()
        candidate, leaver = jnp.divmod(jnp.argmax(changes <= changes.min() + rounding / 2), k)
        following = (search.block + 1) % blocks
        return cond(
            changes.min() < -rounding,
            lambda: with_medoids(search.medoids.at[leaver].set(index[candidate]), following),
            lambda: search._replace(block=following, quiet=search.quiet + 1),
        )

    def one_pass(medoids: Array, search: _Search) -> tuple[Array, _Search, Array, Array]:
        _, after = while_loop(
            lambda carry: (carry[0] < visits) & (carry[1].quiet < blocks),
            lambda carry: (carry[0] + 1, visit(carry[1])),
            (jnp.int32(0), search),
        )
        return after.medoids, after, (weights * search.first).sum(), after.quiet >= blocks

    return iterate(one_pass, medoids, with_medoids(medoids, jnp.int32(0)), stopping, valid)

"""The conditional entropy that two random clusterings of given sizes have on average."""

import jax.numpy as jnp
from jax import Array

from emjax._base.control import fori_loop
from emjax._base.records import quotient
from emjax._base.special import log_poisson

_PAIRS = 64  # how many pairs of cluster sizes are taken at a time
_WINDOW = 64  # how many values of their overlap are taken at a time
# An overlap is followed this many standard deviations from its mean, plus a margin of rows.
_DEVIATIONS, _MARGIN = 8, 12


def expected_conditional_entropy(first: Array, second: Array) -> Array:
    """Return E[H(first | second)] over all relabellings, from the clusters' whole-number sizes.

    The overlap of two clusters is hypergeometric. Clusters of equal size are taken together, and n
    rows allow only √(2n) different sizes.
    """
    n, (sizes, copies) = first.sum(), zip(*map(_distinct, (first, second)), strict=True)
    counts = [(part > 0).sum(dtype=jnp.int32) for part in copies]
    total = counts[0] * counts[1]

    def add_pairs(block: Array, entropy: Array) -> Array:
        pairs = block * _PAIRS + jnp.arange(_PAIRS, dtype=jnp.int32)
        i, j = jnp.divmod(jnp.minimum(pairs, total - 1), counts[1])
        terms = copies[0][i] * copies[1][j] * _cell_term(sizes[0][i, None], sizes[1][j, None], n)
        return entropy + jnp.where(pairs < total, terms, 0).sum()

    return fori_loop(jnp.int32(0), -(-total // _PAIRS), add_pairs, jnp.zeros_like(n)) / n


def _distinct(sizes: Array) -> tuple[Array, Array]:
    """Return the distinct sizes in descending order, and how many clusters have each above 0."""
    values, copies = jnp.unique(-sizes, return_counts=True, size=len(sizes), fill_value=0)
    return -values, jnp.where(values < 0, copies, 0).astype(sizes.dtype)


def _cell_term(a: Array, b: Array, n: Array) -> Array:
    """Return E[c log(b / c)], (m,), for the overlap c of clusters of sizes a and b, (m, 1)."""
    means = jnp.stack([a * b, a * (n - b), (n - a) * b, (n - a) * (n - b)]) / n
    reach = jnp.ceil(_DEVIATIONS * jnp.sqrt(means.min(0))) + _MARGIN
    low = jnp.maximum(jnp.maximum(a - (n - b), 0), jnp.floor(means[0]) - reach)
    high = jnp.minimum(jnp.minimum(a, b), jnp.floor(means[0]) + reach)
    means = jnp.maximum(means, jnp.finfo(n.dtype).eps ** 2)

    def add_window(window: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        c = low + (window * _WINDOW + jnp.arange(_WINDOW, dtype=jnp.int32)).astype(n.dtype)[None]
        # The odds of a 2 x 2 table with given margins are those of four independent Poisson counts.
        cells = jnp.stack([c, a - c, b - c, (n - a) - (b - c)])
        odds = jnp.where(c <= high, jnp.exp(log_poisson(cells, means).sum(0)), 0)
        terms = c * jnp.log1p(quotient(jnp.maximum(b - c, 0), c))
        return sums[0] + (odds * terms).sum(1), sums[1] + odds.sum(1)

    windows = ((high - low).max() // _WINDOW).astype(jnp.int32) + 1
    zeros = jnp.zeros_like(a[:, 0])
    return quotient(*fori_loop(jnp.int32(0), windows, add_window, (zeros, zeros)))

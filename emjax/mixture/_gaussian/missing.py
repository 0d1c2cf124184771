"""Normal densities of rows with missing values, and the distribution of what is missing."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from emjax._base.control import scan
from emjax._base.linalg import matmul
from emjax._kernels.centers.missing import observed
from emjax._kernels.gaussians import Scatter, multiply, second_moments, weigh
from emjax._kernels.short_axis import positive_sum
from emjax.mixture._gaussian.covariance import Dense, Diagonal, Form


class Completion(NamedTuple):
    """A block of rows under k normal densities. Where m appears, it is k or 1.

    Attributes:
        distances: Squared Mahalanobis distances over the observed columns, (k, b).
        log_dets: log det Σ over those columns, (m, b) or (m, 1).
        sizes: How many those columns are, (1, b) or (1, 1).
        offsets: E[x - μ | the observed columns], (k, d, b).
        doubt: A function that takes responsibilities, (k, b), and returns the weighted sum over
            the rows of the conditional covariance of their missing values.
    """

    distances: Array
    log_dets: Array
    sizes: Array
    offsets: Array
    doubt: Callable[[Array], Array]

    def moments(self, form: Form, responsibilities: Array, weighted: Array) -> Scatter:
        """Return the expected moments, in which the offsets have the weights `weighted`, (k, b)."""
        second = second_moments(self.offsets, weighted, isinstance(form, Dense))
        return Scatter(weigh(self.offsets, weighted), second, self.doubt(responsibilities))


def completer(
    form: Form, means: Array, spreads: Array, gaps: bool
) -> tuple[int, Callable[[Array], Completion]]:
    """Prepare k normal densities for a pass, in which values are missing if `gaps` is true.

    The results are how many scratch numbers a row needs, and a function from a block of rows, (b,
    d), to its `Completion`.
    """
    whiteners, log_dets = form.factor(spreads)
    whiteners = jnp.broadcast_to(whiteners, (len(means), *whiteners.shape[1:]))

    def complete(x: Array) -> Completion:
        offsets = x.T[None] - means[:, :, None]
        if gaps:
            fill = _fill_independent if isinstance(form, Diagonal) else _fill_correlated
            done = fill(spreads, observed(offsets)[0], observed(x.T)[1])
        else:
            distances = positive_sum(multiply(whiteners, offsets) ** 2, 1)
            sizes, nothing = jnp.full((1, 1), x.shape[1], x.dtype), jnp.zeros((), x.dtype)
            done = Completion(distances, log_dets[:, None], sizes, offsets, lambda _: nothing)
        # A row that is out of reach of every component must still get responsibilities.
        return done._replace(distances=jnp.minimum(done.distances, jnp.finfo(x.dtype).max / 4))

    return 2 * means.size + (4 * spreads.size if gaps else 0), complete


def _fill_independent(variances: Array, offsets: Array, seen: Array) -> Completion:
    def doubt(responsibilities: Array) -> Array:
        return variances * matmul(responsibilities, 1 - seen.T)

    distances = positive_sum((offsets / jnp.sqrt(variances)[:, :, None]) ** 2, 1)
    log_dets = matmul(jnp.log(variances), seen)
    return Completion(distances, log_dets, seen.sum(0, keepdims=True), offsets, doubt)


def _fill_correlated(covariances: Array, offsets: Array, seen: Array) -> Completion:
    """Condition on one column after another, in the rows that have it: O(d³) for each row."""
    k, d, b = offsets.shape

    def condition(carry: tuple[Array, ...], a: Array) -> tuple[tuple[Array, ...], None]:
        # Carrying the column lets XLA change the table in place.
        table, column, residuals, distances, log_dets = carry
        has = seen[a][None] > 0
        scale = jnp.sqrt(jnp.where(has, column[:, a], 1))
        gain = jnp.where(has[None], column / scale[:, None], 0)
        surprise = jnp.where(has, residuals[:, a] / scale, 0)
        table -= gain[:, :, None] * gain[:, None]
        residuals -= gain * surprise[:, None]
        following = table[:, jnp.minimum(a + 1, d - 1)]
        totals = distances + surprise**2, log_dets + 2 * jnp.log(scale)
        return (table, following, residuals, *totals), None

    table = jnp.broadcast_to(covariances[..., None], (*covariances.shape, b))
    zeros = jnp.zeros_like(offsets[:, 0]), 0 * table[:, 0, 0]
    start: tuple[Array, ...] = table, table[:, 0], offsets, *zeros
    columns = jnp.arange(d, dtype=jnp.int32)
    (table, _, residuals, distances, log_dets), _ = scan(condition, start, columns)

    def doubt(responsibilities: Array) -> Array:
        unseen = (table * ((1 - seen)[:, None] * (1 - seen)[None])[None]).reshape(-1, d * d, b)
        if len(unseen) < k:
            return matmul(responsibilities, unseen[0].T).reshape(k, d, d)
        return weigh(unseen, responsibilities).reshape(k, d, d)

    offsets = jnp.where(seen[None] > 0, offsets, -residuals)
    return Completion(distances, log_dets, seen.sum(0, keepdims=True), offsets, doubt)

"""Gaussian log-densities and moments, from the differences between each row and each mean.

Differences are accurate wherever a component lies, and however its columns are correlated.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.linalg import diagonal, matmul, rounded
from emjax._base.records import record, static, zeros_like
from emjax._base.rows import Rows
from emjax._kernels import native
from emjax._kernels.dispatch import with_native

ALL_KNOWN = 2  # a value of `hard`: every row's label is known, so no density is needed
_ELEMENTWISE_FEATURES = 4  # up to this many features, elementwise operations beat a matrix product


class Scatter(NamedTuple):
    """Each component's weighted moments about its mean, from rows with their gaps filled.

    Attributes:
        first: Σ r (x - μ), (k, d), for responsibilities r.
        second: Σ r (x - μ)(x - μ)ᵀ, (k, d, d), or its diagonal, (k, d).
        doubt: The weighted sum of the covariances of the filled values, or 0 without gaps. It comes
            from the model, variance floor included, so only `first` and `second` can show a
            collapse.
    """

    first: Array
    second: Array
    doubt: Array

    @classmethod
    def whole(cls, first: Array, second: Array) -> "Scatter":
        """Return the moments of rows that have no gaps."""
        return cls(first, second, jnp.zeros((), first.dtype))


class TailSums(NamedTuple):
    """The sums of Student's t, in which a row has a latent precision u.

    Attributes:
        moments: Those under the responsibilities r times E[u].
        mass: Σ r E[u], (k,).
        spread: Σ r E[u - 1 - log u], (k,). `Normals.expect` gives it with log E[u] for E[log u].
    """

    moments: Scatter
    mass: Array
    spread: Array


class Expected(NamedTuple):
    """What a native E-step finds. Either the labels or the statistics are empty.

    Attributes:
        totals: They start with the log-likelihood, the objective and the total weight.
        labels: (n,).
        counts, sums: The statistics.
        is_accurate: If the pass can lose too many digits, whether it has kept them.
    """

    totals: Array
    labels: Array
    counts: Array
    sums: Any
    is_accurate: Array | None = None


@record
class Normals:
    """k normal densities, factored.

    Attributes:
        means: (k, d).
        whiteners: W with WᵀW = Σ⁻¹: lower triangular, (k, d, d) or (1, d, d); or diagonal, (k, d).
        log_norms: The log-density at each mean, (k,).
        precision: The precision of the products with dense whiteners, as in `linalg.matmul`.
        dof: For `expect` alone: degrees of freedom, (k,), which make the densities Student's t.
        on_sphere: For `expect` alone: whether it brings each row to length 1.
    """

    means: Array
    whiteners: Array
    log_norms: Array
    precision: str = static(default="float32")
    dof: Array | None = None
    on_sphere: bool = static(default=False)

    @classmethod
    def of(cls, means: Array, whiteners: Array, log_dets: Array) -> "Normals":
        k, d = means.shape
        log_norms = -(log_dets + d * math.log(2 * math.pi)) / 2
        return cls(means, whiteners, jnp.broadcast_to(log_norms, (k,)))

    @property
    def dense(self) -> bool:
        return self.whiteners.ndim == 3

    @property
    def second_shape(self) -> tuple[int, ...]:
        """The shape of the second moments: (k, d, d) if the whiteners are dense, else (k, d)."""
        return (len(self.means), *self.whiteners.shape[1:])

    def at_precision(self, precision: str) -> "Normals":
        """Round dense whiteners to `precision`, and correct `log_norms` to match.

        A rounded whitener belongs to a slightly different covariance, with its own determinant.
        """
        if not self.dense:
            return self
        whiteners = rounded(self.whiteners, precision)
        ratios = diagonal(whiteners) / diagonal(self.whiteners)
        return Normals(self.means, whiteners, self.log_norms + jnp.log(ratios).sum(1), precision)

    def serves(self, rows: Rows, weights: Array) -> bool:
        """Return whether `expect` can take these rows.

        Rows with gaps need dense whiteners, and `weights` with no entry for a noise component.
        """
        is_plain = self.dense and self.dof is None and len(weights) == len(self.means)
        return is_plain or not rows.gaps

    def for_known_labels(self, rows: Rows) -> "Normals":
        """Flatten the densities if known labels need none. Those cost nothing to prepare."""
        if rows.gaps or self.dof is not None:
            return self
        return dataclasses.replace(zeros_like(self), means=self.means)

    def expect(
        self, log_weights: Array, rows: Rows, known: Array | None, hard: int, labels: bool
    ) -> Expected:
        """Run a whole E-step natively, for the `labels` or else for the statistics.

        If `log_weights` has one more entry than there are normals, the last is the log-joint of
        uniform noise. `known` holds the labels that are given. `hard` is whether each row goes
        wholly to its most probable component, or else it is `ALL_KNOWN`.

        The sums are a `Scatter`. With `dof` they are a `TailSums`.
        """
        k, has_noise = len(self.means), len(log_weights) > len(self.means)
        # An output of size 0 is not wanted.
        shapes = [(k,), self.means.shape, self.second_shape]
        shapes += [
            self.second_shape if rows.gaps else (0, 0, 0),
            (0, 0) if self.dof is None else (k, 2),
        ]
        results = [native.shaped(rows.dtype, 4), native.shaped(np.int32, rows.n * labels)]
        results += [native.shaped(rows.dtype, *((0,) * len(s) if labels else s)) for s in shapes]
        totals, found, counts, first, second, doubt, tails = native.call(
            "expect",
            results,
            *native.operands(rows),
            *self._operands(),
            self.log_norms + log_weights[:k],
            native.optional(known, np.int32),
            np.int32(hard),
            np.int32(rows.gaps),
            native.optional(log_weights[k:] if has_noise else None, rows.dtype),
            native.optional(self.dof, rows.dtype),
            np.int32(self.on_sphere),
        )
        sums: Any = Scatter(first, second, doubt) if rows.gaps else Scatter.whole(first, second)
        if self.dof is not None and not labels:
            counts, sums = tails[:, 0], TailSums(sums, counts, tails[:, 1])
        counts = jnp.append(counts, totals[3]) if has_noise else counts
        return Expected(totals, found, counts, sums)

    def _operands(self) -> tuple[Any, ...]:
        """Return the means, dense whiteners and diagonal whiteners; the unused kind is empty."""
        dense, scales = (self.whiteners, None) if self.dense else (None, self.whiteners)
        dtype = self.means.dtype
        return self.means, native.optional(dense, dtype, 3), native.optional(scales, dtype, 2)


def _native_log_density(normals: Normals, x: Array) -> Array:
    result = native.shaped(x.dtype, len(normals.means), len(x))
    return native.call("log_density", [result], x, *normals._operands(), normals.log_norms)[0]


@with_native(_native_log_density)
def normal_log_density(normals: Normals, x: Array) -> Array:
    """Return the log-density of each normal at each row of x, (b, d), laid out (k, b)."""
    whiteners = jnp.broadcast_to(normals.whiteners, normals.second_shape)
    white = multiply(whiteners, x.T[None] - normals.means[:, :, None], normals.precision)
    # A row that is out of reach of every component must still get responsibilities.
    distances = jnp.minimum((white * white).sum(1), jnp.finfo(white.dtype).max / 4)
    return normals.log_norms[:, None] - distances / 2


def _native_moments(normals: Normals, x: Array, shares: Array) -> Scatter:
    second = normals.second_shape
    shapes = normals.means.shape, *((second, (0, 0)) if normals.dense else ((0, 0, 0), second))
    results = [native.shaped(x.dtype, *shape) for shape in shapes]
    first, dense, squares = native.call("moments", results, x, normals.means, shares)
    return Scatter.whole(first, dense if normals.dense else squares)


@with_native(_native_moments)
def normal_moments(normals: Normals, x: Array, shares: Array) -> Scatter:
    """Return Σ r (x - μ), and Σ r (x - μ)(x - μ)ᵀ or its diagonal, for shares r, (k, b)."""
    # Behind a barrier, XLA takes these differences anew, which is cheaper than reading them back.
    offsets = x.T[None] - lax.optimization_barrier(normals.means)[:, :, None]
    second = second_moments(offsets, shares, normals.dense, normals.precision)
    return Scatter.whole(weigh(offsets, shares), second)


def multiply(matrices: Array, vectors: Array, precision: str = "float32") -> Array:
    """Multiply columns, (k, d, b), by their matrices, (k, d, d), or by diagonal ones, (k, d)."""
    d = vectors.shape[1]
    if matrices.ndim == 2:
        return matrices[:, :, None] * vectors
    if d > _ELEMENTWISE_FEATURES:
        return matmul(matrices, vectors, precision)
    terms = [matrices[:, :, a, None] * vectors[:, None, a] for a in range(d)]
    return sum(terms[1:], terms[0])


def second_moments(
    offsets: Array, weights: Array, dense: bool, precision: str = "float32"
) -> Array:
    """Return Σ w r rᵀ, or its diagonal, from offsets r, (k, d, b), and weights w, (k, b)."""
    k, d, b = offsets.shape
    if not dense:
        return weigh(offsets * offsets, weights)
    if d > _ELEMENTWISE_FEATURES:
        return _gram(offsets, weights, precision)
    products = offsets[:, :, None] * offsets[:, None]
    return weigh(products.reshape(k, d * d, b), weights).reshape(k, d, d)


def weigh(values: Array, weights: Array) -> Array:
    """Return Σ w v over the rows, (k, m), from values, (k, m, b), and weights, (k, b)."""
    return matmul(values, weights[:, :, None])[:, :, 0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _gram(offsets: Array, weights: Array, precision: str) -> Array:
    """Return Σ w r rᵀ, (k, d, d), as F Fᵀ with F = r √w.

    One array serves as both factors, so it is stored once, and rounding keeps the symmetry.
    """
    factor = offsets * jnp.sqrt(weights)[:, None]
    return matmul(factor, factor.mT, precision)


@_gram.defjvp
def _gram_jvp(precision: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # √w has no derivative at w = 0, so the form without the root is differentiated.
    return jax.jvp(
        lambda offsets, weights: matmul(offsets * weights[:, None], offsets.mT), primals, tangents
    )

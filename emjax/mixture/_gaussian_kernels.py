"""Two ways to get Gaussian log-densities and moments for a block of rows.

The direct way subtracts each mean from each row, and is accurate anywhere. The expanded way writes
all components as linear functions of one set of features, (1, y, yyᵀ), so each half of the E-step
is a single matrix product. That is several times faster, but cancels for a component that lies many
of its own widths from the others; such a component is computed again, directly.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._core import platform
from emjax._core.folds import positive_sum
from emjax._core.linalg import matmul
from emjax._core.pytree import choose, zeros_like
from emjax._core.rows import Rows, lookup, walk
from emjax.mixture._completion import Scatter
from emjax.mixture._covariance import Form, weigh
from emjax.mixture._family import Kernel, Reading

T = TypeVar("T")

# How much larger than a result the terms that cancel to it may be.
TOLERATED_CANCELLATION = {"float32": 2**9, "float64": 2**16}


class Moments(NamedTuple):
    """Σ w r (x - μ), (k, d), and Σ w r (x - μ)(x - μ)ᵀ or its diagonal, about the current means."""

    first: Array
    second: Array


class _Factored(NamedTuple):
    means: Array
    whiteners: Array
    log_norms: Array


def gaussian_kernel(form: Form, weights: Array, means: Array, spreads: Array, n: int) -> Kernel:
    k, d = means.shape
    whiteners, log_dets = form.factor(spreads)
    factored = _Factored(
        means,
        jnp.broadcast_to(whiteners, (k, *whiteners.shape[1:])),
        jnp.broadcast_to(-(log_dets + d * math.log(2 * math.pi)) / 2, (k,)),
    )
    pairs = len(form.pairs(d)[0])
    if platform.expands_gaussians(n, k, d, pairs):
        expansion = _expand(form, *lax.stop_gradient((factored, weights, spreads)))
        log_density = functools.partial(_expanded_log_density, form, expansion, factored)
        moments = functools.partial(_expanded_moments, form, expansion, means)
        width = 1 + d + pairs + k // 2
    else:
        log_density = functools.partial(_direct_log_density, form, factored)
        moments = functools.partial(_direct_moments, form, means)
        width = 2 * k * d

    def read(x: Array) -> Reading:
        return Reading(log_density(x.T), lambda shares: Scatter.whole(*moments(x.T, shares)))

    return Kernel(width, read)


def amid(weights: Array, means: Array) -> Array:
    """The mixture's mean, relative to one of its means: a constant column comes out exactly."""
    anchor = means[jnp.argmax(weights)]
    return anchor + (weights[:, None] * (means - anchor[None])).sum(0)


class _Expansion(NamedTuple):
    origin: Array
    offsets: Array
    coefficients: Array
    unsafe: Array


def _expand(form: Form, factored: _Factored, weights: Array, spreads: Array) -> _Expansion:
    means, whiteners, log_norms = factored
    origin = amid(weights, means)
    offsets, precisions = means - origin[None], form.precision(whiteners)

    linear = form.apply(precisions, offsets[:, :, None])[:, :, 0]
    constant = log_norms - (linear * offsets).sum(1) / 2
    coefficients = jnp.hstack([constant[:, None], linear, -form.to_pairs(precisions) / 2])
    cancellation = form.variances(precisions) * (offsets**2 + form.variances(spreads))
    unsafe = ~(cancellation < TOLERATED_CANCELLATION[means.dtype.name]).all(1)
    return _Expansion(origin, offsets, coefficients, unsafe & (weights > 0))


def _direct_log_density(form: Form, factored: _Factored, columns: Array) -> Array:
    white = form.apply(factored.whiteners, columns[None] - factored.means[:, :, None])
    # A row that is out of reach of every component must still get responsibilities.
    distances = jnp.minimum(positive_sum(white * white, 1), jnp.finfo(white.dtype).max / 4)
    return factored.log_norms[:, None] - distances / 2


def _direct_moments(form: Form, means: Array, columns: Array, responsibilities: Array) -> Moments:
    offsets = columns[None] - means[:, :, None]
    return Moments(weigh(offsets, responsibilities), form.scatter(offsets, responsibilities))


def _with_derivative_of(direct: Callable[..., T]) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Differentiate `fast(form, expansion, ...)` as `direct(form, ...)`, which has no loop."""

    def decorate(fast: Callable[..., T]) -> Callable[..., T]:
        def jvp(form: Form, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
            return jax.jvp(functools.partial(direct, form), primals[1:], tangents[1:])

        differentiable = jax.custom_jvp(fast, nondiff_argnums=(0,))
        differentiable.defjvp(jvp)
        return differentiable

    return decorate


@_with_derivative_of(_direct_log_density)
def _expanded_log_density(
    form: Form, expansion: _Expansion, factored: _Factored, columns: Array
) -> Array:
    densities = matmul(expansion.coefficients, _features(form, columns, expansion.origin))

    def redo(part: Rows) -> tuple[None, Array]:
        columns = part.x.T
        return None, _each(
            expansion.unsafe, lambda one: _direct_log_density(form, one, columns), factored
        )

    densities = _replace(expansion.unsafe, densities, lambda: _reread(redo, columns)[1])
    # Only a row far beyond every component overflows, to either infinity or to NaN.
    limit = jnp.finfo(densities.dtype).max / 8
    return jnp.where(jnp.abs(densities) < limit, densities, -limit)


@_with_derivative_of(_direct_moments)
def _expanded_moments(
    form: Form, expansion: _Expansion, means: Array, columns: Array, responsibilities: Array
) -> Moments:
    (d, b), offsets = columns.shape, expansion.offsets
    raw = matmul(_features(form, columns, expansion.origin), responsibilities.T).T
    counts, linear, quadratic = raw[:, :1], raw[:, 1 : d + 1], form.from_pairs(raw[:, d + 1 :], d)
    first = linear - counts * offsets
    second = quadratic - form.outer(offsets, linear) - form.outer(first, offsets)

    # A component that is about to shrink a lot can cancel though its present width is safe.
    tolerated = 2 * TOLERATED_CANCELLATION[raw.dtype.name] * form.variances(second)
    cancelled = ~(form.variances(quadratic) <= tolerated).all(1)
    matters = counts[:, 0] > 1e-2 * counts.sum() / b
    flagged = (expansion.unsafe & (counts[:, 0] > 0)) | (cancelled & matters)

    def redo(part: Rows, responsibilities: Array) -> tuple[Moments, None]:
        columns, inputs = part.x.T, (means, part.masked(responsibilities).T)
        return _each(
            flagged, lambda one: _direct_moments(form, one[0], columns, one[1]), inputs
        ), None

    return _replace(
        flagged, Moments(first, second), lambda: _reread(redo, columns, responsibilities.T)[0]
    )


def _features(form: Form, columns: Array, origin: Array) -> Array:
    """1, y and the products of pairs, for y = x - origin: (features, b)."""
    d = len(origin)
    first, second = form.pairs(d)
    factors = jnp.pad(columns - origin[:, None], ((1, 0), (0, 0)), constant_values=1)
    left = np.concatenate([np.zeros(d + 1), first + 1]).astype(np.int32)
    right = np.concatenate([np.arange(d + 1), second + 1]).astype(np.int32)
    return lookup(factors, jnp.asarray(left)) * lookup(factors, jnp.asarray(right))


def _replace(flagged: Array, results: T, recompute: Callable[[], T]) -> T:
    return lax.cond(flagged.any(), lambda: choose(flagged, recompute(), results), lambda: results)


def _reread(visit: Callable[..., Any], columns: Array, *extras: Array) -> Any:
    block = max(256, platform.REREAD_ELEMENTS // len(columns))
    return walk(visit, Rows(columns.T), *extras, block=block, axis=1)


def _each(flagged: Array, compute: Callable[[Any], T], inputs: Any) -> T:
    """`compute` on the flagged components of `inputs`, one at a time; zeros for the others."""

    def compute_one(carry: tuple[Array, T]) -> tuple[Array, T]:
        flagged, results = carry
        j = jnp.argmax(flagged)
        one = compute(jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, j, 1), inputs))
        place = functools.partial(lax.dynamic_update_slice_in_dim, start_index=j, axis=0)
        return flagged.at[j].set(False), jax.tree.map(place, results, one)

    zeros = zeros_like(jax.eval_shape(compute, inputs))
    return lax.while_loop(lambda carry: carry[0].any(), compute_one, (flagged, zeros))[1]

"""Special functions, in forms that do not cancel at large arguments."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, gammaln

from emjax._base.control import fori_loop

HALF_LOG_TAU = math.log(2 * math.pi) / 2

_SERIES_FROM = 16  # from this argument on, asymptotic series replace the direct formulas


def stirling_error(a: Array) -> Array:
    """Return log Γ(a) - ((a - ½) log a - a + ½ log 2π), for a > 0."""
    direct = gammaln(a) - (a - 0.5) * jnp.log(a) + a - HALF_LOG_TAU
    series = _polynomial(a**-2, 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188) / a
    return jnp.where(a < _SERIES_FROM, direct, series)


def log_minus_digamma(a: Array) -> Array:
    """Return log a - ψ(a), which is near 1 / 2a."""
    series = _polynomial(a**-2, 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132) / a**2
    return jnp.where(a < _SERIES_FROM, jnp.log(a) - digamma(a), 0.5 / a + series)


def gamma_shape(spread: Array, least: float, most: float) -> Array:
    """Solve log a - ψ(a) = `spread` for a, between `least` and `most`.

    The formula of Minka (2002) is within 1.5%, so each rescaling by its error gains two digits.
    """

    def rough(spread: Array) -> Array:
        return (3 - spread + jnp.sqrt((spread - 3) ** 2 + 24 * spread)) / (12 * spread)

    def improve(_: Array, a: Array) -> Array:
        return jnp.clip(a * (wanted / rough(log_minus_digamma(a))), least, most)

    wanted = rough(jnp.clip(spread, 0.25 / most, 2 / least))
    return fori_loop(
        0, jnp.finfo(spread.dtype).bits // 8 - 1, improve, jnp.clip(wanted, least, most)
    )


def minus_log1p(excess: Array, log: Array) -> Array:
    """Return e - log(1 + e) from the `excess` e and that `log`, by a series where they cancel."""
    is_small = jnp.abs(excess) < 0.2
    half = jnp.where(is_small, excess / (2 + excess), 0)  # log(1 + e) is 2 atanh of this
    odd_terms = _polynomial(half**2, *(2 / power for power in range(3, 17, 2))) * half**3
    return jnp.where(is_small, excess * half - odd_terms, excess - log)


def log_gamma_ratio(a: Array, h: Array) -> Array:
    """Return log(Γ(a + h) / (Γ(a) aʰ))."""
    return (a + h - 0.5) * jnp.log1p(h / a) - h + stirling_error(a + h) - stirling_error(a)


def log_poisson(count: Array, rate: Array) -> Array:
    """Return count · log rate - rate - log count!, for a positive rate (Loader, 2000)."""
    positive = jnp.maximum(count, 1)
    contrast = (positive - rate) / (positive + rate)
    odd_terms = _polynomial(contrast**2, *(1 / power for power in range(3, 17, 2))) * contrast**3
    deviance = jnp.where(
        jnp.abs(contrast) < 0.1,
        (positive - rate) * contrast + 2 * positive * odd_terms,
        positive * jnp.log(positive / rate) + rate - positive,
    )
    at_mode = -stirling_error(positive) - jnp.log(positive) / 2 - HALF_LOG_TAU
    return jnp.where(count > 0, at_mode - deviance, -rate)


def _polynomial(x: Array, first: float, *rest: float) -> Array:
    """Evaluate a polynomial by Horner's rule, from coefficients in ascending order of power."""
    return first + x * _polynomial(x, *rest) if rest else jnp.full_like(x, first)


def rounding_error(a: Array, b: Array) -> Array:
    """Return what rounding drops from a + b (Knuth's two-sum), or 0 if the sum overflows."""
    total = a + b
    b_kept = total - a
    return jnp.where(jnp.isfinite(total), (a - (total - b_kept)) + (b - b_kept), 0)

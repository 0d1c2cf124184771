"""The modified Bessel function of the von Mises-Fisher distribution, for any order and argument."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.control import scan

_DEBYE_TERMS = 8
_DEBYE_FROM = {4: 8, 8: 32}  # the order from which those are exact, by the bytes of a float


class BesselTerms(NamedTuple):
    """For ν = d/2 - 1: log(I_ν(κ) / (κ^ν e^κ)); I_(ν+1)(κ) / I_ν(κ); and 1 less that ratio."""

    log_scaled: Array
    ratio: Array
    gap: Array


def bessel_terms(kappa: Array, d: int) -> BesselTerms:
    """By Debye's expansion at a high order, and from there by the recurrence, which is stable."""
    steps = max(0, math.ceil(_DEBYE_FROM[kappa.dtype.itemsize] - (d / 2 - 1)))
    order = d / 2 - 1 + steps
    root = jnp.hypot(order, kappa)
    t, excess, total = order / root, order**2 / (root + kappa), order + root
    series, slope = (jnp.polyval(own.astype(t.dtype), t, unroll=32) for own in _debye(order))
    lag = kappa / root * (0.5 + t * slope / (1 + series)) / root
    log_scaled = excess - (d / 2 - 1) * jnp.log(total) + jnp.log1p(series)
    terms = BesselTerms(
        log_scaled - jnp.log(2 * math.pi * root) / 2,
        kappa / total - lag,
        (order + excess) / total + lag,
    )

    def lower(last: BesselTerms, twice_order: Array) -> tuple[BesselTerms, None]:
        factor = twice_order + kappa * last.ratio
        gap = (twice_order - kappa * last.gap) / factor
        return BesselTerms(last.log_scaled + jnp.log(factor / total), kappa / factor, gap), None

    orders = (order - np.arange(steps)).astype(t.dtype)
    return scan(lower, terms, 2 * orders)[0] if steps else terms


@functools.cache
def _debye(order: float) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of Σₖ uₖ(t) / νᵏ from k = 1 on (DLMF 10.41.9), and of its derivative."""
    term, series = np.poly1d([1.0]), np.poly1d([0.0])
    for _ in range(_DEBYE_TERMS):
        integral = (np.poly1d([-5, 0, 1]) * term).integ()
        term = (np.poly1d([-1, 0, 1, 0, 0]) * term.deriv() / 2 + integral / 8) / order
        series = series + term
    return series.coeffs, series.deriv().coeffs

"""The modified Bessel function of the von Mises-Fisher distribution, for any order and argument."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.control import scan

_DEBYE_TERMS = 8  # how many terms of Debye's expansion are kept
# The order from which those terms are exact to rounding, by the number of bytes in a float.
_DEBYE_FROM = {4: 8, 8: 32}


class BesselTerms(NamedTuple):
    """Functions of I_ν(κ), for ν = d/2 - 1.

    Attributes:
        log_scaled: log(I_ν(κ) / (κ^ν e^κ)).
        ratio: I_(ν+1)(κ) / I_ν(κ).
        complement: 1 - `ratio`, computed so that it stays accurate when the ratio is near 1.
    """

    log_scaled: Array
    ratio: Array
    complement: Array


def bessel_terms(kappa: Array, d: int) -> BesselTerms:
    """Evaluate the `BesselTerms` at concentrations `kappa`, for d dimensions.

    Debye's expansion gives them at a high order, and the recurrence, which is stable downwards,
    brings them to the order that is wanted.
    """
    steps = max(0, math.ceil(_DEBYE_FROM[kappa.dtype.itemsize] - (d / 2 - 1)))
    order = d / 2 - 1 + steps
    root = jnp.hypot(order, kappa)
    t, excess, total = order / root, order**2 / (root + kappa), order + root
    series, slope = (
        jnp.polyval(coefficients.astype(t.dtype), t, unroll=32) for coefficients in _debye(order)
    )
    lag = kappa / root * (0.5 + t * slope / (1 + series)) / root
    log_scaled = excess - (d / 2 - 1) * jnp.log(total) + jnp.log1p(series)
    terms = BesselTerms(
        log_scaled - jnp.log(2 * math.pi * root) / 2,
        kappa / total - lag,
        (order + excess) / total + lag,
    )

    def lower(last: BesselTerms, twice_order: Array) -> tuple[BesselTerms, None]:
        factor = twice_order + kappa * last.ratio
        rest = (twice_order - kappa * last.complement) / factor
        return BesselTerms(last.log_scaled + jnp.log(factor / total), kappa / factor, rest), None

    orders = (order - np.arange(steps)).astype(t.dtype)
    return scan(lower, terms, 2 * orders)[0] if steps else terms


@functools.cache
def _debye(order: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of Σₖ uₖ(t) / νᵏ for k ≥ 1 (DLMF 10.41.9) and of its derivative."""
    term, series = np.poly1d([1.0]), np.poly1d([0.0])
    for _ in range(_DEBYE_TERMS):
        integral = (np.poly1d([-5, 0, 1]) * term).integ()
        term = (np.poly1d([-1, 0, 1, 0, 0]) * term.deriv() / 2 + integral / 8) / order
        series = series + term
    return series.coeffs, series.deriv().coeffs

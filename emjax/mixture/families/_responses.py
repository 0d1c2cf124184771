"""The distributions of a regression's response, given its linear predictor η, (k, b).

Each has its canonical link, so the derivative of the log-density in η is a plain residual.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.rows import lookup
from emjax._base.special import HALF_LOG_TAU, minus_log1p
from emjax._kernels.predictors import HIGHEST
from emjax.mixture.families._columnwise import RateComponents
from emjax.mixture.families.poisson import Poisson

_TABULATED = 16  # from this count on, Stirling's series is exact to rounding
_AT_MODE = [n * math.log(n or 1) - n - math.lgamma(n + 1) for n in range(_TABULATED)]


class Slopes(NamedTuple):
    """The first derivative of the log-density in η, and minus the second, at a variance of 1."""

    residuals: Array
    curvatures: Array


class Normal:
    """A response y, (1, b), with the mean η. The other responses have the same methods."""

    def link(self, centers: Array) -> Array:
        """Return the η, (k,), at which the responses have these means, (k, d)."""
        return centers[:, 0]

    def mean(self, eta: Array) -> Array:
        return eta

    def log_density(self, y: Array, eta: Array, variances: Array) -> Array:
        # A row that is out of reach of every component must still get responsibilities.
        white = (y - eta) * jax.lax.rsqrt(variances)[:, None]
        squares = jnp.minimum(white * white, jnp.finfo(y.dtype).max / 4)
        return -(squares + jnp.log(variances)[:, None]) / 2 - HALF_LOG_TAU

    def slopes(self, y: Array, eta: Array) -> Slopes:
        return Slopes(y - eta, jnp.ones_like(eta))

    def sample(self, key: Array, eta: Array, variances: Array, trials: Array | None) -> Array:
        """Draw a row, (n, d), for each η, (n,), with its variance, (n,)."""
        return (eta + jnp.sqrt(variances) * jax.random.normal(key, eta.shape, eta.dtype))[:, None]


class Counts:
    """A Poisson count with the rate exp η."""

    def link(self, centers: Array) -> Array:
        return jnp.log(jnp.maximum(centers[:, 0], jnp.finfo(centers.dtype).eps))

    def mean(self, eta: Array) -> Array:
        return jnp.exp(jnp.minimum(eta, HIGHEST))

    def log_density(self, y: Array, eta: Array, variances: None) -> Array:
        return _log_poisson_at_mode(y) - _half_deviance(y, jnp.minimum(eta, HIGHEST))

    def slopes(self, y: Array, eta: Array) -> Slopes:
        return Slopes(y - self.mean(eta), self.mean(eta))

    def sample(self, key: Array, eta: Array, variances: None, trials: Array | None) -> Array:
        rates = RateComponents(self.mean(eta)[:, None])
        return Poisson().sample(key, rates, jnp.arange(len(eta), dtype=jnp.int32))


class Successes:
    """Trials that succeed with the log-odds η: one, (1, b), or successes and failures, (2, b)."""

    def link(self, centers: Array) -> Array:
        successes, failures = jnp.maximum(_outcomes(centers.T), jnp.finfo(centers.dtype).eps)
        return jnp.log(successes / failures)

    def mean(self, eta: Array) -> Array:
        return jax.nn.sigmoid(eta)

    def log_density(self, y: Array, eta: Array, variances: None) -> Array:
        if len(y) == 1:
            return jax.nn.log_sigmoid((2 * y - 1) * eta)
        # As two Poisson counts given their total, the terms do not cancel however large those are.
        trials, log_p = y[:1] + y[1:], jax.nn.log_sigmoid(eta)
        log_trials = jnp.log(jnp.maximum(trials, 1))
        deviance = _half_deviance(y[:1], log_trials + log_p)
        deviance += _half_deviance(y[1:], log_trials + jax.nn.log_sigmoid(-eta))
        at_mode = _log_poisson_at_mode(y).sum(0, keepdims=True) - _log_poisson_at_mode(trials)
        return jnp.where(trials > 0, at_mode - deviance, 0)

    def slopes(self, y: Array, eta: Array) -> Slopes:
        successes, failures = _outcomes(y)[:, None]
        odds = jnp.exp(jnp.clip(eta, -HIGHEST, HIGHEST))
        q = 1 / (1 + odds)
        return Slopes((successes - failures * odds) * q, (successes + failures) * odds * q * q)

    def sample(self, key: Array, eta: Array, variances: None, trials: Array | None) -> Array:
        if trials is None:
            return jax.random.bernoulli(key, self.mean(eta)).astype(eta.dtype)[:, None]
        with jax.numpy_dtype_promotion("standard"):
            successes = jax.random.binomial(key, trials, self.mean(eta), dtype=eta.dtype)
        return jnp.stack([successes, trials - successes], 1)


Response = Normal | Counts | Successes

RESPONSES: dict[str, Response] = {
    "gaussian": Normal(),
    "poisson": Counts(),
    "binomial": Successes(),
}


def _outcomes(y: Array) -> Array:
    """Return the successes and the failures, (2, b)."""
    return y if len(y) == 2 else jnp.vstack([y, 1 - y])


def _half_deviance(counts: Array, log_rates: Array) -> Array:
    """Return how much less a Poisson count's log-probability is than at a rate equal to it."""
    positive = jnp.maximum(counts, 1)
    log_ratios = log_rates - jnp.log(positive)
    ratios = jnp.exp(log_ratios)
    return jnp.where(counts > 0, positive * minus_log1p(ratios - 1, log_ratios), ratios)


def _log_poisson_at_mode(counts: Array) -> Array:
    """Return the log-probability of whole counts, each at a rate equal to it."""
    large = jnp.maximum(counts, _TABULATED)
    small = 1 / (large * large)
    rest = (1 / 12 - small * (1 / 360 - small * (1 / 1260 - small / 1680))) / large
    table = jnp.asarray(np.array(_AT_MODE, counts.dtype))
    tabulated = lookup(table, jnp.minimum(counts, _TABULATED).astype(jnp.int32))
    return jnp.where(counts < _TABULATED, tabulated, -jnp.log(large) / 2 - HALF_LOG_TAU - rest)

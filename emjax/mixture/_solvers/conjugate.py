"""The conjugate updates and the divergences of variational Bayes for Gaussians."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, gammaln, logsumexp

from emjax._base.special import log_minus_digamma
from emjax._kernels.gaussians import multiply
from emjax.mixture._gaussian.covariance import times
from emjax.mixture._gaussian.elliptical import with_rows_at
from emjax.mixture._model import Mixture, Statistics
from emjax.mixture._priors import Prior
from emjax.mixture.families.gaussian import Gaussian, GaussianComponents


class Belief(NamedTuple):
    """The approximate posterior, q(π) q(μ, Σ).

    `counts`, (k,), is the expected weight of the rows in each component. `components` holds the
    expected means, and as covariances the inverses of the expected precisions.
    """

    counts: Array
    components: GaussianComponents


@dataclasses.dataclass(frozen=True)
class Bayes:
    """The updates and the divergences under one prior; with `sticks`, a Dirichlet process."""

    family: Gaussian
    prior: Prior
    sticks: bool

    def learn(self, components: GaussianComponents, stats: Statistics) -> Belief:
        """Return the posterior, given statistics that were taken about `components`."""
        structure, prior = self.family._structure, self.prior.components
        form, counts = structure.form, stats.counts
        first, second, doubt = with_rows_at(prior, components.means, stats.sums, form)
        shift = first / (counts + prior.mean_precision)[:, None]
        ones = jnp.ones_like(counts)
        scale = prior.scale[None] + structure.pool(second + doubt - form.outer(first, shift), ones)
        scale = structure.pool(scale, ones[: len(scale)])
        noise = structure.pool(form.noise(second, first * 0), ones)
        scale, _, _ = form.regularize(scale, noise, jnp.zeros_like(counts[0]))
        covariances = structure.pack(times(1 / self.dof(counts), scale))
        return Belief(counts, GaussianComponents(components.means + shift, covariances))

    def dof(self, counts: Array) -> Array:
        """Return the posterior degrees of freedom of each covariance: (k,), or (1,) if tied."""
        tied = self.family._structure.tied
        return self.prior.components.dof + (counts.sum(keepdims=True) if tied else counts)

    def surrogate(self, belief: Belief) -> tuple[Mixture, Array]:
        """Return a mixture and a constant that with its log-joint adds up to E_q log p(x, z)."""
        d, prior = belief.components.means.shape[1], self.prior.components
        doubt = d / (belief.counts + prior.mean_precision) + self._log_det_excess(belief)
        logits = self.weights(belief.counts)[1] - doubt / 2
        return Mixture(jax.nn.softmax(logits), belief.components, self.family), logsumexp(logits)

    def weights(self, counts: Array) -> tuple[Array, Array, Array]:
        """Return E[π], E[log π] and KL(q(π) ‖ p(π))."""
        alpha = self.prior.concentration
        if not self.sticks:
            return _dirichlet(alpha, counts)
        later = jnp.append(jnp.cumsum(counts[:0:-1])[::-1], jnp.zeros_like(counts[:1]))
        pairs = jnp.stack([jnp.ones_like(alpha), alpha], 1), jnp.stack([counts, later], 1)
        means, logs, divergences = jax.vmap(_dirichlet)(*pairs)
        weights = means[:, 0] * jnp.cumprod(jnp.pad(means[:-1, 1], (1, 0), constant_values=1))
        log_weights = logs[:, 0] + jnp.cumsum(jnp.pad(logs[:-1, 1], (1, 0)))
        return weights / weights.sum(), log_weights, divergences.sum()

    def divergence(self, belief: Belief) -> Array:
        """Return KL(q ‖ p) over all the parameters."""
        form, prior = self.family._structure.form, self.prior.components
        (k, d), dof = belief.components.means.shape, self.dof(belief.counts)
        whiteners, log_dets = form.factor(self.family._spreads(belief.components))
        each = jnp.broadcast_to(whiteners, (k, *whiteners.shape[1:]))
        white = multiply(each, (belief.components.means - prior.mean[None])[:, :, None])
        ratio = prior.mean_precision / (belief.counts + prior.mean_precision)
        on_means = d * (ratio - 1 - jnp.log(ratio)).sum() + prior.mean_precision * (white**2).sum()

        scale = self.family._structure.pool(prior.scale[None], jnp.ones(1, dof.dtype))
        log_ratio = log_dets + d * jnp.log(dof) - form.factor(scale)[1]
        trace = (form.precision(whiteners) * scale).sum()
        (shapes, copies), (prior_shapes, _) = self._shapes(dof, d), self._shapes(prior.dof[None], d)
        gammas = (shapes - prior_shapes) * digamma(shapes) - gammaln(shapes) + gammaln(prior_shapes)
        on_spreads = (prior.dof * log_ratio - d * dof).sum() + trace + 2 * copies * gammas.sum()
        return (on_means + on_spreads) / 2 + self.weights(belief.counts)[2]

    def _shapes(self, dof: Array, d: int) -> tuple[Array, int]:
        """Describe the determinant of a precision matrix Λ as a product of gamma variables.

        The result is their shapes, (m, p), for m covariances, and how often that set repeats.
        """
        structure = self.family._structure
        if structure.isotropic:
            return d * dof[:, None] / 2, 1
        order = structure.form.order(d)
        return (dof[:, None] - jnp.arange(order, dtype=dof.dtype)[None]) / 2, d // order

    def _log_det_excess(self, belief: Belief) -> Array:
        """Return log det E[Λ] - E[log det Λ] for each precision matrix Λ."""
        d = belief.components.means.shape[1]
        shapes, _ = self._shapes(self.dof(belief.counts), d)
        return d * (log_minus_digamma(shapes) + jnp.log(shapes[:, :1] / shapes)).mean(1)


def _dirichlet(alpha: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Return E[π], E[log π] and KL from the prior, for a Dirichlet that has seen `counts`."""
    posterior = alpha + counts
    logs = digamma(posterior) - digamma(posterior.sum())
    log_norms = [gammaln(a.sum()) - gammaln(a).sum() for a in (posterior, alpha)]
    return posterior / posterior.sum(), logs, log_norms[0] - log_norms[1] + (counts * logs).sum()

"""Components for columns of 0 and 1."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.linalg import matmul
from emjax._base.records import quotient
from emjax._base.rows import Rows
from emjax._base.sparse import Sparse
from emjax._kernels.centers.missing import observed
from emjax._kernels.linear import Linear
from emjax._kernels.sparse.products import product, weighted_sums
from emjax.mixture._divergence import jeffreys
from emjax.mixture._family import Constraints
from emjax.mixture._priors import Beta
from emjax.mixture._readers import (
    BlockDensity,
    BlockReader,
    NativeStep,
    ReadsSparse,
    StartsFromFeatures,
)
from emjax.mixture._shortcuts import PriorLimits
from emjax.mixture.families._columnwise import (
    ColumnSums,
    Columnwise,
    ProbabilityComponents,
    linear_step,
    loosened,
)
from emjax.mixture.families._counts import hellinger, pseudocount

_VOCABULARY = 1024  # columns
_MOST_CODED = 48  # columns; with more, log-odds take half the time of codes
_MOST_CANCELLING = 16  # how many times its sum the terms of a native step may be
_ROUNDING = 16  # ulps


@dataclasses.dataclass(frozen=True)
class Bernoulli(Columnwise, ReadsSparse, StartsFromFeatures):
    """Independent binary columns: p(x) = Πₐ θₐ^xₐ (1 - θₐ)^(1 - xₐ).

    Its parameters are `ProbabilityComponents`, (k, d), kept ε away from 0 and 1. Its prior is a
    `Beta`, by default Beta(2, 2), or a weaker one if a component has few rows for its columns.

    Examples:
        >>> from emjax import mixture
        >>> coins = mixture.ProbabilityComponents([[0.5, 0.25]])
        >>> model = mixture.from_parameters([1], coins, family=mixture.Bernoulli())
        >>> print(mixture.log_prob(model, [[1, 1]]).round(3))
        [-2.079]
    """

    def supports(self, x: Array) -> Array:
        return (x == 0) | (x == 1)

    def describe_support(self, column: int) -> str:
        return "0 and 1"

    def around(self, centers: Array, variances: Array) -> ProbabilityComponents:
        return ProbabilityComponents(_inside(centers))

    def log_density(self, components: ProbabilityComponents, x: Array) -> Array:
        (ones, seen), p = observed(x.T), _inside(components.probabilities)
        return matmul(jnp.log(p), ones) + matmul(jnp.log1p(-p), seen - ones)

    def maximize(
        self,
        components: ProbabilityComponents,
        sums: ColumnSums,
        counts: Array,
        constraints: Constraints,
    ) -> ProbabilityComponents:
        ones, trials = sums
        if (prior := constraints.prior) is not None:
            ones, trials = ones + prior.a[None] - 1, trials + (prior.a + prior.b)[None] - 2
        return ProbabilityComponents(_inside(quotient(ones, trials, components.probabilities)))

    def sample(self, key: Array, components: ProbabilityComponents, labels: Array) -> Array:
        p = components.probabilities[labels]
        return jax.random.bernoulli(key, p).astype(p.dtype)

    def default_prior(self, k: int, means: Array, variances: Array) -> Beta:
        return Beta(jnp.full_like(means, 2), jnp.full_like(means, 2))

    def log_prior(self, components: ProbabilityComponents, prior: Beta) -> Array:
        p = _inside(components.probabilities)
        return ((prior.a[None] - 1) * jnp.log(p) + (prior.b[None] - 1) * jnp.log1p(-p)).sum()

    def unconstrain(self, components: ProbabilityComponents) -> dict[str, Array]:
        return {"logits": jax.scipy.special.logit(_inside(components.probabilities))}

    def constrain(self, free: dict[str, Array]) -> ProbabilityComponents:
        return ProbabilityComponents(jax.nn.sigmoid(free["logits"]))

    def _column_means(self, components: ProbabilityComponents) -> Array:
        return components.probabilities

    def _weakened_prior(self, k: int, means: Array, variances: Array, limits: PriorLimits) -> Beta:
        each = 1 + pseudocount(jnp.minimum(means, 1 - means), limits)
        return Beta(each, each)

    def _divergence(self, old: ProbabilityComponents, new: ProbabilityComponents) -> Array:
        p, q = old.probabilities, new.probabilities
        # Near 1, the rounding of a probability is a large share of its complement.
        q = jnp.where(jnp.abs(q - p) > _ROUNDING * jnp.finfo(p.dtype).eps * p, q, p)
        return jeffreys(p, q) + jeffreys(1 - p, 1 - q)

    def _native_step(self, components: ProbabilityComponents, gaps: bool) -> NativeStep:
        p = _inside(components.probabilities)
        if p.shape[1] > _MOST_CODED and not gaps:
            ones, zeros = jnp.log(p), jnp.log1p(-p)
            # A column that is nearly always 1 adds two large terms, which cancel.
            entropies = -(p * ones + (1 - p) * zeros).sum(1)
            is_mild = (-zeros.sum(1) <= _MOST_CANCELLING * (1 + entropies)).all()
            step = linear_step("values", ones - zeros, zeros, gaps)
            return step._replace(is_accurate=lambda _: is_mild)
        codes = Linear(jnp.stack([jnp.log1p(-p), jnp.log(p)], 1), jnp.zeros_like(p[:, 0]), "codes")
        return NativeStep(codes, lambda sums, _: ColumnSums(sums[:, 1], sums.sum(1)))

    def _sparse_reader(self, components: ProbabilityComponents) -> BlockReader:
        p = _inside(components.probabilities)
        log_odds, log_of_none = jnp.log(p) - jnp.log1p(-p), jnp.log1p(-p).sum(1, keepdims=True)

        def read(x: Sparse) -> BlockDensity:
            def statistics(responsibilities: Array) -> ColumnSums:
                trials = jnp.broadcast_to(responsibilities.sum(1, keepdims=True), p.shape)
                return ColumnSums(weighted_sums(x, responsibilities), trials)

            return BlockDensity(product(x, log_odds).T + log_of_none, statistics)

        return BlockReader(len(p), read)

    def _start_features(self, rows: Rows) -> Array | None:
        """Treat wide rows as documents, among which k-means would only set the longest apart."""
        return hellinger(rows.x) if rows.d >= _VOCABULARY else None

    def soften_start(self, components: ProbabilityComponents) -> ProbabilityComponents:
        return ProbabilityComponents(loosened(components.probabilities))


def _inside(probabilities: Array) -> Array:
    eps = jnp.finfo(probabilities.dtype).eps
    return jnp.clip(probabilities, eps, 1 - eps)

"""Components for documents: rows of word counts."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.control import cond
from emjax._base.linalg import matmul
from emjax._base.records import quotient, record
from emjax._base.rows import Rows, lookup
from emjax._base.sparse import Sparse
from emjax._base.special import log_poisson
from emjax._kernels.centers.missing import observed
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.linear import SMALL_COUNT, Linear
from emjax._kernels.sparse.entries import Entries, sum_by_row, sum_unstored
from emjax._kernels.sparse.products import product, row_sizes, weighted_sums
from emjax.mixture._divergence import jeffreys
from emjax.mixture._family import Constraints
from emjax.mixture._priors import Dirichlet
from emjax.mixture._readers import (
    BlockDensity,
    BlockReader,
    NativeStep,
    ReadsBlocks,
    ReadsSparse,
    StartsFromFeatures,
)
from emjax.mixture._shortcuts import PriorLimits
from emjax.mixture.families._columnwise import loosened
from emjax.mixture.families._counts import (
    OfCounts,
    at_least_tiny,
    hellinger,
    log_small_factorial,
    pseudocount,
)


@record
class MultinomialComponents:
    """The parameters of k multinomial components.

    Attributes:
        probabilities: Of each word, (k, d); a component's add up to 1.
        lengths: The mean total of a component's rows, (k,). `sample` draws rows of that length,
            rounded; the density does not depend on it.
    """

    probabilities: Array
    lengths: Array


@dataclasses.dataclass(frozen=True)
class Multinomial(OfCounts, ReadsBlocks, ReadsSparse, StartsFromFeatures):
    """Counts given their total N, which may differ by row: p(x | N) = N! Πₐ θₐ^xₐ / xₐ!.

    With missing counts, N is the total of the others, and θ is renormalised over them. Its
    parameters are `MultinomialComponents`. Its prior is a `Dirichlet`, by default one more of each
    word, or a fraction of one if a component has few words for its vocabulary.

    Examples:
        >>> from emjax import mixture
        >>> topic = mixture.MultinomialComponents([[0.5, 0.5]], lengths=[10])
        >>> model = mixture.from_parameters([1], topic, family=mixture.Multinomial())
        >>> print(mixture.log_prob(model, [[1, 1], [3, 0]]).round(3))
        [-0.693 -2.079]
    """

    def around(self, centers: Array, variances: Array) -> MultinomialComponents:
        shares = quotient(centers, centers.sum(1), 1 / centers.shape[1])
        return MultinomialComponents(loosened(at_least_tiny(shares)), centers.sum(1))

    def centers(self, components: MultinomialComponents) -> Array:
        return components.lengths[:, None] * components.probabilities

    def maximize(
        self,
        components: MultinomialComponents,
        sums: Array,
        counts: Array,
        constraints: Constraints,
    ) -> MultinomialComponents:
        lengths = quotient(sums.sum(1), counts, components.lengths)
        if constraints.prior is not None:
            sums += constraints.prior.concentration[None] - 1
        shares = quotient(sums, sums.sum(1), components.probabilities)
        return MultinomialComponents(at_least_tiny(shares), lengths)

    def sample(self, key: Array, components: MultinomialComponents, labels: Array) -> Array:
        p, lengths = components.probabilities[labels], jnp.round(components.lengths)[labels]
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return jax.random.multinomial(key, lengths, p, dtype=p.dtype)

    def n_parameters(self, k: int, d: int) -> int:
        return k * (d - 1)

    def default_prior(self, k: int, means: Array, variances: Array) -> Dirichlet:
        return Dirichlet(jnp.full_like(means, 2))

    def log_prior(self, components: MultinomialComponents, prior: Dirichlet) -> Array:
        logs = jnp.log(at_least_tiny(components.probabilities))
        return ((prior.concentration[None] - 1) * logs).sum()

    def expected_statistics(self, components: MultinomialComponents, counts: Array) -> Array:
        return counts[:, None] * Multinomial.centers(self, components)

    def _sample_like(
        self, key: Array, components: MultinomialComponents, labels: Array, like: Array
    ) -> Array:
        each = MultinomialComponents(components.probabilities[labels], observed(like)[0].sum(1))
        return self.sample(key, each, jnp.arange(len(labels), dtype=jnp.int32))

    def unconstrain(self, components: MultinomialComponents) -> dict[str, Array]:
        logits, log_lengths = (jnp.log(at_least_tiny(leaf)) for leaf in jax.tree.leaves(components))
        return {"logits": logits, "log_lengths": log_lengths}

    def constrain(self, free: dict[str, Array]) -> MultinomialComponents:
        return MultinomialComponents(jax.nn.softmax(free["logits"]), jnp.exp(free["log_lengths"]))

    def _weakened_prior(
        self, k: int, means: Array, variances: Array, limits: PriorLimits
    ) -> Dirichlet:
        return Dirichlet(1 + pseudocount(means, limits))

    def _divergence(self, old: MultinomialComponents, new: MultinomialComponents) -> Array:
        return new.lengths * jeffreys(old.probabilities, new.probabilities)

    def _block_reader(
        self, weights: Array, components: MultinomialComponents, n: int, gaps: bool
    ) -> BlockReader:
        p = at_least_tiny(components.probabilities)
        logs = jnp.log(p)

        def read(x: Array) -> BlockDensity:
            words, seen = observed(x.T)
            lengths = words.sum(0, keepdims=True)
            # The length that the row would have if no count were missing, in each component.
            reach = at_least_tiny(matmul(p, seen) if gaps else p.sum(1, keepdims=True))
            whole = at_least_tiny(lengths) / reach

            def by_products() -> Array:
                constants = log_small_factorial(words).sum(0, keepdims=True) + lengths
                return matmul(logs, words) + lengths * jnp.log(whole) - constants

            def by_deviances() -> Array:
                rates = p[:, :, None] * whole[:, None]
                return (seen[None] * log_poisson(words[None], rates)).sum(1)

            def statistics(responsibilities: Array) -> Array:
                unseen = p * matmul(responsibilities * whole, 1 - seen.T) if gaps else 0
                return matmul(responsibilities, words.T) + unseen

            # A multinomial is independent Poisson counts, given their total.
            joint = cond(words.max() < SMALL_COUNT, by_products, by_deviances)
            return BlockDensity(joint - log_poisson(lengths, at_least_tiny(lengths)), statistics)

        return BlockReader(p.size, read)

    def _native_step(self, components: MultinomialComponents, gaps: bool) -> NativeStep | None:
        if gaps:  # a row's probabilities are then renormalised, which is not linear
            return None
        p = at_least_tiny(components.probabilities)
        logs = jnp.log(p / p.sum(1, keepdims=True))
        words = Linear.of("words", [logs], jnp.zeros_like(p), gaps)
        return NativeStep(words, lambda sums, _: sums[:, 0])

    def _sparse_reader(self, components: MultinomialComponents) -> BlockReader:
        p = at_least_tiny(components.probabilities)
        p /= p.sum(1, keepdims=True)
        logs = jnp.log(p)

        def read(x: Sparse) -> BlockDensity:
            lengths, _, largest = row_sizes(x)
            whole, is_large = at_least_tiny(lengths), largest >= SMALL_COUNT
            factorials = row_sizes(x.with_values(log_small_factorial(x.values))).totals
            joint = product(x, logs).T + (lengths * jnp.log(whole) - lengths - factorials)[None]

            def with_deviances() -> Array:
                return jnp.where(is_large[None], _deviances(x.only(is_large), p, whole), joint)

            joint = cond(is_large.any(), with_deviances, lambda: joint)
            statistics = functools.partial(weighted_sums, x)
            return BlockDensity(joint - log_poisson(lengths, whole)[None], statistics)

        return BlockReader(len(p), read)

    def _start_features(self, rows: Rows) -> Array:
        return hellinger(rows.x)

    def soften_start(self, components: MultinomialComponents) -> MultinomialComponents:
        return dataclasses.replace(components, probabilities=loosened(components.probabilities))


@tuned
def _deviances(tuning: Tuning, x: Sparse, p: Array, lengths: Array) -> Array:
    """Return the log-probability, (k, n), of Poisson counts with rates pⱼ times the row's total."""

    def term(entries: Entries, found: Array) -> Array:
        return log_poisson(entries.values[:, None], found * lookup(lengths, entries.rows)[:, None])

    return (sum_by_row(tuning, term, x, p) - lengths[:, None] * sum_unstored(tuning, x, p)).T

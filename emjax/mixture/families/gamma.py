"""The gamma distribution: components for positive columns, and the prior on rates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from emjax._base.records import quotient, record
from emjax._base.rows import Rows
from emjax._base.special import (
    HALF_LOG_TAU,
    gamma_shape,
    log_minus_digamma,
    minus_log1p,
    stirling_error,
)
from emjax._kernels.centers.missing import column_moments, observed
from emjax._kernels.gaussians import weigh
from emjax._kernels.linear import Linear, observed_counts
from emjax._kernels.short_axis import positive_sum
from emjax.mixture._family import Constraints, Estimate
from emjax.mixture._gaussian.floors import least_variance, made_positive
from emjax.mixture._priors import Conjugate, Hyperparameter
from emjax.mixture._readers import (
    BlockDensity,
    BlockReader,
    NativeStep,
    ReadsBlocks,
    StartsFromFeatures,
)
from emjax.mixture._shortcuts import unit_steps

_LEAST_SHAPE = 1e-3
_MOST_CANCELLING = 256  # how many times its sum the terms of a native step may be


@record
class GammaComponents:
    """The parameters of k components of independent gamma columns, whose means are shapes / rates.

    Attributes:
        shapes: (k, d).
        rates: (k, d).
    """

    shapes: Array
    rates: Array


class _Sums(NamedTuple):
    """For u = x / mean, over the rows that have each column: Σ r, Σ r u and Σ r (u - 1 - log u)."""

    counts: Array
    ratios: Array
    spreads: Array


@record
class Gamma(Conjugate, ReadsBlocks, StartsFromFeatures):
    """p(x) ∝ x^(shape - 1) exp(-rate · x), as a family or as a prior.

    `Gamma()` is the family of independent positive columns. Its parameters are `GammaComponents`,
    and it takes no prior. A component that shrinks onto one value is flagged as collapsed.

    In a `Prior`, it is the prior on each rate or precision of another family.

    Attributes:
        shape, rate: Of the prior; numbers or (d,).

    Examples:
        >>> import jax
        >>> from emjax import mixture
        >>> fit = mixture.fit(jax.random.key(0), [1, 3, 900, 1100], 2, family=mixture.Gamma())
        >>> found = fit.model.components
        >>> sorted((found.shapes / found.rates).round().ravel().tolist())
        [2.0, 1000.0]
    """

    shape: Hyperparameter = None
    rate: Hyperparameter = None

    _needs = "shape of at least 1 and a rate that is not negative"

    def __eq__(self, other: object) -> bool:
        return self is other or (type(other) is type(self) and self._is_bare and other._is_bare)

    def __hash__(self) -> int:
        return hash(type(self))

    def log_density(self, components: Any, x: Array | None = None) -> Array:
        """As in `Family`. Without x, the prior's: summed over values, (k, d), up to a constant."""
        if x is not None:
            return super().log_density(components, x)
        return ((self.shape[None] - 1) * jnp.log(components) - self.rate[None] * components).sum()

    def supports(self, x: Array) -> Array:
        return x > 0

    def describe_support(self, column: int) -> str:
        return "positive numbers"

    def around(self, centers: Array, variances: Array) -> GammaComponents:
        means = jnp.where(centers > 0, centers, jnp.sqrt(variances)[None])
        return GammaComponents(jnp.ones_like(means), 1 / means)

    def centers(self, components: GammaComponents) -> Array:
        return _means(components)

    def maximize(
        self, components: GammaComponents, sums: _Sums, counts: Array, constraints: Constraints
    ) -> Estimate:
        if "rates" in constraints.fixed:
            raise ValueError("Gamma() can hold its shapes, but not its rates. Leave 'rates' out.")
        growth = quotient(sums.ratios, sums.counts, 1)
        # The log of the mean, less the mean of the logs.
        spread = quotient(sums.spreads, sums.counts) - minus_log1p(growth - 1, jnp.log(growth))
        most = float(jnp.finfo(counts.dtype).eps) ** -1.5
        shapes = gamma_shape(jnp.maximum(spread, 0.25 / most), _LEAST_SHAPE, most)
        shapes = jnp.where(sums.counts > 0, shapes, components.shapes)
        collapsed = (shapes >= most).sum(1, dtype=jnp.int32)
        shapes = constraints.hold("shapes", components.shapes, shapes)
        new = GammaComponents(shapes, shapes / (growth * _means(components)))
        return Estimate(new, constraints.hold("shapes", 0 * collapsed, collapsed))

    def sample(self, key: Array, components: GammaComponents, labels: Array) -> Array:
        shapes, rates = components.shapes[labels], components.rates[labels]
        drawn = jnp.exp(jax.random.loggamma(key, shapes, dtype=shapes.dtype)) / rates
        return jnp.maximum(drawn, jnp.finfo(drawn.dtype).tiny)

    def n_parameters(self, k: int, d: int) -> int:
        return 2 * k * d

    def expected_statistics(self, components: GammaComponents, counts: Array) -> _Sums:
        each = jnp.broadcast_to(counts[:, None], components.shapes.shape)
        return _Sums(each, each, each * log_minus_digamma(components.shapes))

    def unconstrain(self, components: GammaComponents) -> dict[str, Array]:
        means = _means(components)
        return {"log_shapes": jnp.log(components.shapes), "log_means": jnp.log(means)}

    def constrain(self, free: dict[str, Array]) -> GammaComponents:
        shapes = jnp.exp(free["log_shapes"])
        return GammaComponents(shapes, shapes / jnp.exp(free["log_means"]))

    def _block_reader(
        self, weights: Array, components: GammaComponents, n: int, gaps: bool
    ) -> BlockReader:
        shapes, means = components.shapes[:, :, None], _means(components)[:, :, None]
        at_means = _at_means(shapes)

        def read(x: Array) -> BlockDensity:
            seen = observed(x.T)[1][None]
            values = jnp.where(seen > 0, x.T[None], 1)
            # About the mean, no large terms cancel however large the shape is.
            logs, excess = jnp.log(values), (values - means) / means
            spreads = seen * minus_log1p(excess, logs - jnp.log(means))
            far = jnp.minimum(positive_sum(shapes * spreads, 1), jnp.finfo(x.dtype).max / 8)

            def statistics(responsibilities: Array) -> _Sums:
                terms = jnp.broadcast_to(seen, spreads.shape), seen * values / means, spreads
                return _Sums(*(weigh(term, responsibilities) for term in terms))

            return BlockDensity((seen * (at_means - logs)).sum(1) - far, statistics)

        return BlockReader(4 * means.size, read)

    def _native_step(self, components: GammaComponents, gaps: bool) -> NativeStep:
        """Expand the density about one unit for each column, which suits moderate shapes."""
        shapes = components.shapes
        units = jnp.exp(jnp.log(_means(components)).mean(0))
        means = _means(components) / units[None]
        logs = jnp.log(means)
        constants = _at_means(shapes) + shapes * (1 - logs) - jnp.log(units)[None]

        def statistics(sums: Array, counts: Array) -> _Sums:
            seen, ratios = observed_counts(sums, counts, gaps), sums[:, 0] / means
            return _Sums(seen, ratios, ratios - sums[:, 1] + seen * (logs - 1))

        def is_accurate(sums: _Sums | None) -> Array:
            sizes = (1 + jnp.abs(logs)) / _MOST_CANCELLING
            if sums is None:
                return (shapes * sizes <= 1).all()
            # The next shape is about 1 / (2 · spread), where the spread is about the new mean.
            growth = quotient(sums.ratios, sums.counts, 1)
            spreads = sums.spreads - sums.counts * (growth - 1 - jnp.log(growth))
            return is_accurate(None) & (sums.counts * sizes <= 2 * spreads).all()

        densities = Linear.of("positive", [-shapes / means, shapes], constants, gaps, units)
        return NativeStep(densities, statistics, is_accurate)

    def _settled_for(self, rows: Rows) -> "Gamma":
        if not self._is_bare:
            raise ValueError(
                "With a shape or a rate, Gamma is a prior. As a family it learns them: pass "
                "Gamma(), and hold a known shape with fixed='shapes'."
            )
        return self

    def _smallest_scale(self, dtype: DTypeLike) -> float:
        return 1e12 * least_variance(dtype)

    def _start_features(self, rows: Rows) -> Array:
        """Take logarithms, whose spread is the same at every rate."""
        return jnp.log(rows.x / made_positive(column_moments(rows)[0])[None])

    def _step_sizes(self, components: GammaComponents) -> dict[str, Array]:
        return {**unit_steps(self, components), "log_means": components.shapes**-0.5}

    @property
    def _is_bare(self) -> bool:
        return self.shape is None and self.rate is None

    def _is_valid(self) -> Array:
        return ((self.shape >= 1) & (self.rate >= 0)).all()


def _at_means(shapes: Array) -> Array:
    """Return log(x p(x)) where x is the mean."""
    return jnp.log(shapes) / 2 - HALF_LOG_TAU - stirling_error(shapes)


def _means(components: GammaComponents) -> Array:
    return components.shapes / components.rates

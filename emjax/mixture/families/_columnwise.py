"""What the families of independent columns share."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from emjax._base.linalg import matmul
from emjax._base.records import record
from emjax._kernels.centers.missing import observed
from emjax._kernels.linear import Linear, observed_counts
from emjax.mixture._family import Family
from emjax.mixture._readers import NativeStep

# A first model takes this share of its probabilities from outside each cluster.
LOOSENESS = 0.1


@record
class ProbabilityComponents:
    """The parameters of k Bernoulli or categorical components.

    Attributes:
        probabilities: Of a 1 in each column, (k, d); or of each category in each column, (k, d, m).
    """

    probabilities: Array


@record
class RateComponents:
    """The parameters of k Poisson or exponential components.

    Attributes:
        rates: The rate λ in each column, (k, d).
    """

    rates: Array


class ColumnSums(NamedTuple):
    """Σ r x and Σ r over the rows in which each column was observed, (k, d)."""

    totals: Array
    counts: Array


class Columnwise(Family):
    """A family with one parameter a column, which the column's mean decides."""

    marginalizes = True

    def centers(self, components: Any) -> Array:
        return self._column_means(components)

    def statistics(self, components: Any, x: Array, responsibilities: Array) -> ColumnSums:
        return ColumnSums(*(matmul(responsibilities, term) for term in observed(x)))

    def expected_statistics(self, components: Any, counts: Array) -> ColumnSums:
        means = self._column_means(components)
        return ColumnSums(counts[:, None] * means, jnp.broadcast_to(counts[:, None], means.shape))

    def n_parameters(self, k: int, d: int) -> int:
        return k * d

    @abc.abstractmethod
    def _column_means(self, components: Any) -> Array:
        """Return the means, (k, d). A subclass may make `centers` something else."""


def linear_step(kind: str, slopes: Array, constants: Array, gaps: bool) -> NativeStep:
    """Make the native step of columns whose log-density is slope · x + constant, each (k, d)."""

    def statistics(sums: Array, counts: Array) -> ColumnSums:
        return ColumnSums(sums[:, 0], observed_counts(sums, counts, gaps))

    return NativeStep(Linear.of(kind, [slopes], constants, gaps), statistics)


def loosened(probabilities: Array) -> Array:
    """Move each component's probabilities a little towards the mean of all components."""
    return probabilities + LOOSENESS * (probabilities.mean(0, keepdims=True) - probabilities)

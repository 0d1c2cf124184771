"""What EM needs to know about a family whose density depends on data given with each row."""

import abc
import dataclasses
from typing import Any

from jax import Array

from emjax._base.given import Given
from emjax.mixture._family import Family


@dataclasses.dataclass(frozen=True)
class ConditionalFamily(Family):
    """A kind of component, p(x | given, θ), that is conditioned on known data of each row.

    Subclass it as you would `Family`. Three of its methods also get the `Given` of their block of
    rows, which holds the caller's `covariates`, `offset` and `errors`. emjax reads, checks, pads,
    shards and streams those together with the rows. `centers` and `around` describe a component
    at typical covariates.

    Attributes:
        intercept: Whether the family has an intercept. Without one, the first category among the
            covariates gets an indicator for every level.
        sources: For each column of `given.covariates`, its column in the caller's table. A fit
            fills this in.

    Examples:
        >>> from emjax import mixture
        >>> isinstance(mixture.Regression(), mixture.ConditionalFamily)
        True
    """

    intercept: bool = dataclasses.field(default=True, kw_only=True)
    sources: tuple[int, ...] | None = dataclasses.field(default=None, kw_only=True, repr=False)

    @property
    def n_covariates(self) -> int:
        """The width p of `given.covariates`, (b, p), for `around` and `n_parameters`."""
        return len(self.sources or ())

    @abc.abstractmethod
    def log_density(self, components: Any, x: Array, given: Given) -> Array:  # type: ignore[override]
        """log p(xᵢ | givenᵢ, θⱼ), (k, b)."""

    @abc.abstractmethod
    def statistics(  # type: ignore[override]
        self, components: Any, x: Array, responsibilities: Array, given: Given
    ) -> Any:
        """A pytree of sums over the rows, from responsibilities times row weights, (k, b)."""

    @abc.abstractmethod
    def sample(self, key: Array, components: Any, labels: Array, given: Given) -> Array:  # type: ignore[override]
        """One row for each row of `given`, from the component that its label names, (n, d)."""

    def means(self, components: Any, given: Given) -> Array:
        """For `predict_response`: E[x | givenᵢ, θⱼ], (k, b, m). Usually m is d."""
        raise NotImplementedError(f"{self} cannot predict x: its class must define `means`.")

    def residuals(self, components: Any, x: Array, given: Given) -> Array:
        """Return what one component, fitted to all rows, leaves unexplained in each, (b, m).

        A fit starts from clusters of these. The default is x less its `means`, or else x itself.
        """
        has_means = type(self).means is not ConditionalFamily.means
        return x - self.means(components, given)[0] if has_means else x

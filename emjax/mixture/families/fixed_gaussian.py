"""Gaussian components of one known variance."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.records import quotient
from emjax._inputs.arguments import as_setting
from emjax._kernels.gaussians import Scatter
from emjax.mixture._family import Constraints, Estimate
from emjax.mixture._gaussian.elliptical import with_rows_at
from emjax.mixture._priors import NormalInverseWishart
from emjax.mixture.families.gaussian import Gaussian, GaussianComponents


@dataclasses.dataclass(frozen=True)
class FixedGaussian(Gaussian):
    """N(μ, variance · I), in which only μ is learnt. As the variance goes to 0, EM becomes k-means.

    Its parameters are spherical `GaussianComponents`. Of its prior, a `NormalInverseWishart`, only
    `mean` and `mean_precision` act.

    Attributes:
        variance: A positive number. It is static; to vary it under a trace, fit spherical
            Gaussians with `fixed="covariances"`.

    Examples:
        >>> from emjax import mixture
        >>> mixture.FixedGaussian(0.5).n_parameters(k=3, d=2)
        6
    """

    covariance: str = dataclasses.field(default="spherical", init=False, repr=False)
    variance: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "variance", as_setting(self.variance, "variance"))

    def around(self, centers: Array, variances: Array) -> GaussianComponents:
        return FixedGaussian.constrain(self, {"means": centers})

    def maximize(
        self, components: GaussianComponents, sums: Scatter, counts: Array, constraints: Constraints
    ) -> Estimate:
        if (prior := constraints.prior) is not None:
            sums = with_rows_at(prior, components.means, sums, self._structure.form)
            counts += prior.mean_precision
        means = components.means + quotient(sums.first, counts)
        return Estimate(dataclasses.replace(components, means=means))

    def n_parameters(self, k: int, d: int) -> int:
        return k * d

    def log_prior(self, components: GaussianComponents, prior: NormalInverseWishart) -> Array:
        squares = (components.means - prior.mean[None]) ** 2 / components.covariances[:, None]
        return -prior.mean_precision * squares.sum() / 2

    def unconstrain(self, components: GaussianComponents) -> dict[str, Array]:
        return {"means": components.means}

    def constrain(self, free: dict[str, Array]) -> GaussianComponents:
        means, info = free["means"], np.finfo(free["means"].dtype)
        if not float(info.tiny) < self.variance < float(info.max):
            raise ValueError(f"variance={self.variance} is beyond {info.dtype}. Rescale the data.")
        return GaussianComponents(means, jnp.full_like(means[:, 0], self.variance))

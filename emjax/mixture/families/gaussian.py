"""Gaussian components."""

import dataclasses
from typing import TypeGuard

from jax import Array

from emjax._base.records import record
from emjax._base.special import HALF_LOG_TAU
from emjax._kernels.gaussians import Normals, Scatter
from emjax.mixture._family import Constraints, Estimate, Family
from emjax.mixture._gaussian.elliptical import Elliptical
from emjax.mixture._gaussian.missing import completer
from emjax.mixture._overrides import METHODS_OF_EM, built_in_class, overridden
from emjax.mixture._readers import BlockDensity, BlockReader


@record
class GaussianComponents:
    """The parameters of k Gaussians, in scikit-learn's shapes.

    Attributes:
        means: (k, d).
        covariances: (k, d, d) if full, (d, d) if tied, (k, d) if diag, (k,) if spherical.
            mclust's EEE is tied; its others are spherical if they end in II, diag if in I, or full.
    """

    means: Array
    covariances: Array


@dataclasses.dataclass(frozen=True)
class Gaussian(Elliptical):
    """The normal family: log p(x) = -½ ((x - μ)ᵀ Σ⁻¹ (x - μ) + log det 2πΣ).

    Its parameters are `GaussianComponents`, and its prior is a `NormalInverseWishart`.

    Attributes:
        covariance: "full" (a matrix each), "tied" (one matrix for all), "diag" (d variances each)
            or "spherical" (one variance each). Or one of mclust's 14 models, such as "VEV": its
            letters say whether volume, shape and orientation are equal, varying or the identity.

    Examples:
        >>> from emjax import mixture
        >>> mixture.Gaussian("tied")
        Gaussian(covariance='tied')
    """

    def around(self, centers: Array, variances: Array) -> GaussianComponents:
        return GaussianComponents(centers, self._matrices_from(variances, len(centers)))

    def maximize(
        self, components: GaussianComponents, sums: Scatter, counts: Array, constraints: Constraints
    ) -> Estimate:
        return self._estimate(components, sums, counts, counts, constraints)

    def sample(self, key: Array, components: GaussianComponents, labels: Array) -> Array:
        return components.means[labels] + self._noise(key, components, labels)

    def constrain(self, free: dict[str, Array]) -> GaussianComponents:
        return GaussianComponents(free["means"], self._bound(free))

    def _normals_of(self, components: GaussianComponents) -> Normals:
        return Normals.of(components.means, *self._structure.form.factor(self._spreads(components)))

    def _block_reader(
        self, weights: Array, components: GaussianComponents, n: int, gaps: bool
    ) -> BlockReader:
        if not gaps:
            return BlockReader.of(self._normals_of(components))
        form, means, spreads = self._structure.form, components.means, self._spreads(components)
        width, complete = completer(form, means, spreads, gaps)

        def read(x: Array) -> BlockDensity:
            done = complete(x)
            return BlockDensity(
                -(done.distances + done.log_dets) / 2 - HALF_LOG_TAU * done.sizes,
                lambda responsibilities: done.moments(form, responsibilities, responsibilities),
                lambda: means[:, :, None] + done.offsets,
            )

        return BlockReader(width, read)


def is_plain_gaussian(family: Family) -> TypeGuard[Gaussian]:
    """Tell whether the family is a `Gaussian` whose fit, from start to end, has no override."""
    return built_in_class(family) is Gaussian and not overridden(family, *METHODS_OF_EM)


def gaussian_for(covariance: str | None, init: object) -> Gaussian:
    """Return the Gaussian of type `covariance`; if that is None, `init`'s, or else a full one."""
    inherited = getattr(init, "family", None)
    if covariance is None and isinstance(inherited, Gaussian):
        return inherited
    return Gaussian("full" if covariance is None else covariance)


def retyped(components: GaussianComponents, family: Gaussian) -> GaussianComponents:
    """Store as `family` does some full or diagonal components that meet its constraints."""
    return GaussianComponents(components.means, family._structure.pack(components.covariances))

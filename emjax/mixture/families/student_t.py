"""Student's t components, which outliers do not drag."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import fori_loop
from emjax._base.records import quotient, record
from emjax._base.rows import Rows
from emjax._base.special import HALF_LOG_TAU, gamma_shape, log_gamma_ratio, log_minus_digamma
from emjax._inputs.arguments import as_setting
from emjax._kernels.centers.missing import column_moments
from emjax._kernels.gaussians import Normals, TailSums
from emjax.mixture._family import Constraints, Estimate
from emjax.mixture._gaussian.elliptical import Elliptical
from emjax.mixture._gaussian.missing import completer
from emjax.mixture._readers import BlockDensity, BlockReader, NativeStep, StartsFromFeatures

_FIRST_DOF, _LEAST_DOF, _MOST_DOF = 10.0, 0.25, 1000.0
_ROBUST_ROUNDS = 24
_BULK, _KEPT = 2.5, 7.0  # standard deviations


@record
class StudentTComponents:
    """The parameters of k multivariate t distributions.

    Attributes:
        means: The locations, (k, d).
        scales: The matrices Σ, shaped like a Gaussian's covariances. The covariance is
            Σ ν / (ν - 2).
        dof: The degrees of freedom ν, (k,).
    """

    means: Array
    scales: Array
    dof: Array


@dataclasses.dataclass(frozen=True)
class StudentT(Elliptical, StartsFromFeatures):
    """p(x) ∝ (1 + (x - μ)ᵀ Σ⁻¹ (x - μ) / ν)^(-(ν + d) / 2) (Peel and McLachlan, 2000).

    Its parameters are `StudentTComponents`, and its prior is a `NormalInverseWishart`.

    Attributes:
        covariance: The structure of Σ, as in `Gaussian`.
        dof: A fixed ν, which is static. None learns one for each component, from 0.25 to 1000.

    Examples:
        >>> from emjax import mixture
        >>> mixture.StudentT(dof=4)
        StudentT(covariance='full', dof=4.0)
    """

    dof: float | None = None

    _matrix = "scales"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dof is not None:
            object.__setattr__(self, "dof", as_setting(self.dof, "dof"))

    def around(self, centers: Array, variances: Array) -> StudentTComponents:
        dof = jnp.full_like(centers[:, 0], self.dof or _FIRST_DOF)
        return StudentTComponents(centers, self._matrices_from(variances, len(centers)), dof)

    def maximize(
        self,
        components: StudentTComponents,
        sums: TailSums,
        counts: Array,
        constraints: Constraints,
    ) -> Estimate:
        estimate = self._estimate(components, sums.moments, sums.mass, counts, constraints)
        if self.dof is not None:
            return estimate
        half = gamma_shape(quotient(sums.spread, counts, 1), _LEAST_DOF / 2, _MOST_DOF / 2)
        dof = jnp.where(counts > 0, 2 * half, components.dof)
        return estimate._replace(components=dataclasses.replace(estimate.components, dof=dof))

    def sample(self, key: Array, components: StudentTComponents, labels: Array) -> Array:
        noise_key, precision_key = jax.random.split(key)
        means, half = components.means[labels], components.dof[labels] / 2
        log_precisions = jax.random.loggamma(precision_key, half, dtype=half.dtype) - jnp.log(half)
        stretch = jnp.exp(-log_precisions / 2)
        return means + stretch[:, None] * self._noise(noise_key, components, labels)

    def n_parameters(self, k: int, d: int) -> int:
        return super().n_parameters(k, d) + (k if self.dof is None else 0)

    def expected_statistics(self, components: StudentTComponents, counts: Array) -> TailSums:
        spread = counts * log_minus_digamma(components.dof / 2)
        return TailSums(super().expected_statistics(components, counts), counts, spread)

    def unconstrain(self, components: StudentTComponents) -> dict[str, Array]:
        learnt = {"log_dof": jnp.log(components.dof)} if self.dof is None else {}
        return {**super().unconstrain(components), **learnt}

    def constrain(self, free: dict[str, Array]) -> StudentTComponents:
        means = free["means"]
        dof = jnp.exp(free["log_dof"]) if self.dof is None else jnp.full_like(means[:, 0], self.dof)
        return StudentTComponents(means, self._bound(free), dof)

    def _block_reader(
        self, weights: Array, components: StudentTComponents, n: int, gaps: bool
    ) -> BlockReader:
        form, means, dof = self._structure.form, components.means, components.dof[:, None]
        width, complete = completer(form, means, self._spreads(components), gaps)

        def read(x: Array) -> BlockDensity:
            done = complete(x)
            shape = (dof + done.sizes) / 2
            log_norms = log_gamma_ratio(dof / 2, done.sizes / 2) - HALF_LOG_TAU * done.sizes
            log_stretch = jnp.log1p(done.distances / dof)

            def statistics(responsibilities: Array) -> TailSums:
                log_precisions = jnp.log1p(done.sizes / dof) - log_stretch
                weighted = responsibilities * (2 * shape / (dof + done.distances))
                spread = jnp.expm1(log_precisions) - log_precisions + log_minus_digamma(shape)
                moments = done.moments(form, responsibilities, weighted)
                return TailSums(moments, weighted.sum(1), (responsibilities * spread).sum(1))

            log_density = log_norms - done.log_dets / 2 - shape * log_stretch
            return BlockDensity(log_density, statistics, lambda: means[:, :, None] + done.offsets)

        return BlockReader(width, read)

    def _native_step(self, components: StudentTComponents, gaps: bool) -> NativeStep:
        (whiteners, log_dets), dof = (
            self._structure.form.factor(self._spreads(components)),
            components.dof,
        )
        half = jnp.full_like(dof, components.means.shape[1] / 2)
        log_norms = log_gamma_ratio(dof / 2, half) - 2 * half * HALF_LOG_TAU - log_dets / 2

        def statistics(sums: TailSums, counts: Array) -> TailSums:
            return sums._replace(spread=sums.spread + counts * log_minus_digamma(dof / 2 + half))

        return NativeStep(Normals(components.means, whiteners, log_norms, dof=dof), statistics)

    def _extra_first_steps(self) -> int:
        return _ROBUST_ROUNDS  # which shed the outliers from the first means and scales

    def _is_nearly_gaussian(self) -> bool:
        return True

    def _start_features(self, rows: Rows) -> Array:
        """Clip the outliers, on which k-means would spend its centres, to a few robust widths."""

        def clipped(limits: tuple[Array, Array]) -> Rows:
            return rows.replace(x=jnp.clip(rows.x, limits[0][None], limits[1][None]))

        def narrow(_: Array, limits: tuple[Array, Array]) -> tuple[Array, Array]:
            means, variances = column_moments(clipped(limits))
            reach = _BULK * jnp.sqrt(variances)
            return means - reach, means + reach

        far = jnp.full(rows.d, jnp.inf, rows.dtype)
        low, high = lax.stop_gradient(fori_loop(0, _ROBUST_ROUNDS, narrow, (-far, far)))
        margin = (high - low) * (_KEPT / _BULK - 1) / 2
        return clipped((low - margin, high + margin)).x

"""Gaussian components that lie near a plane: probabilistic PCA and factor analysis."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.linalg import from_diagonal, matmul
from emjax._base.records import quotient, record
from emjax._base.rows import Rows
from emjax._inputs.arguments import as_count
from emjax._kernels.cholesky import cholesky_and_inverse
from emjax.mixture._family import Constraints, Estimate
from emjax.mixture._gaussian.covariance import STRUCTURES, Structure, multiply_by_label, times
from emjax.mixture._gaussian.elliptical import Located
from emjax.mixture._gaussian.floors import column_variances, flat_floor, resolution
from emjax.mixture._gaussian.low_rank import FactorSums, factor_reader
from emjax.mixture._readers import BlockReader
from emjax.mixture._shortcuts import PriorLimits, unit_steps
from emjax.mixture.families.gamma import Gamma

_FLOOR = 32  # times ε times a column's variance in the component


@record
class FactorComponents:
    """The parameters of k Gaussians with covariances W Wᵀ + diag(noise).

    Attributes:
        means: (k, d).
        loadings: W, (k, d, q). It is known only up to a rotation of the factors.
        noise: The variances of the noise: (k,) for `PPCA`, (k, d) for `FactorAnalyzer`.
    """

    means: Array
    loadings: Array
    noise: Array


@dataclasses.dataclass(frozen=True)
class _Factored(Located):
    rank: int
    tied_noise: bool = False

    _structure: ClassVar[Structure]  # of the noise

    def __post_init__(self) -> None:
        object.__setattr__(self, "rank", as_count(self.rank, "rank"))

    def around(self, centers: Array, variances: Array) -> FactorComponents:
        (k, d), q = centers.shape, self.rank
        # Fixed directions without structure, which the first steps turn towards the data's.
        directions = np.sin(np.arange(1, d * q + 1) ** 1.5).reshape(d, q) / np.sqrt(q)
        loadings = jnp.sqrt(variances)[:, None] * directions.astype(centers.dtype)
        noise = self._pooled(jnp.broadcast_to(variances / 2, (k, d)), jnp.ones(k, centers.dtype))
        loadings = jnp.broadcast_to(loadings, (k, d, q))
        return FactorComponents(centers, loadings, self._structure.pack(noise))

    def maximize(
        self,
        components: FactorComponents,
        sums: FactorSums,
        counts: Array,
        constraints: Constraints,
    ) -> Estimate:
        hold, old_noise = constraints.hold, self._noise(components)
        z, zz, e, ee, ez, unseen = jax.tree.map(lambda total: quotient(total, counts), sums)
        zz = jnp.where((counts > 0)[:, None, None], zz, jnp.eye(self.rank, dtype=zz.dtype)[None])

        # Regress the residual on the factors, and on a constant unless the means are held.
        center = hold("means", jnp.zeros_like(z), z)
        guard = from_diagonal(4 * self.rank * jnp.finfo(z.dtype).eps * center**2)  # for rounding
        root, inverse = cholesky_and_inverse(zz - center[:, :, None] * center[:, None] + guard)
        white = matmul(ez - e[:, :, None] * center[:, None], inverse.mT)
        white = hold("loadings", jnp.zeros_like(white), white)
        turn, intercept = matmul(white, inverse), hold("means", jnp.zeros_like(e), e)
        unexplained = old_noise * (ee - intercept**2 - (white**2).sum(2))
        deviations = jnp.sqrt(old_noise)
        loadings = components.loadings + deviations[:, :, None] * turn
        shift = deviations * (intercept - (turn * center[:, None]).sum(2))

        # Letting z have its own mean and covariance, and folding those back in, spares EM hundreds
        # of steps when the noise is small (parameter expansion: Liu, Rubin and Wu, 1998).
        shift += hold("loadings", jnp.zeros_like(e), (loadings * center[:, None]).sum(2))
        means, loadings = components.means + shift, matmul(loadings, root)
        # Missing values bring their share of the noise from the model, reg_covar included.
        reg = constraints.reg_covar * self._pooled(1 - unseen, counts)
        lighter = dataclasses.replace(constraints, reg_covar=reg)
        raw = FactorComponents(means, loadings, unexplained)
        return self._floored(raw, old_noise, counts, lighter)

    def sample(self, key: Array, components: FactorComponents, labels: Array) -> Array:
        (_, d, q), dtype = components.loadings.shape, components.means.dtype
        z, e = jnp.split(jax.random.normal(key, (len(labels), q + d), dtype), [q], axis=1)
        noise = jnp.sqrt(self._noise(components))[labels] * e
        return components.means[labels] + multiply_by_label(components.loadings, labels, z) + noise

    def n_parameters(self, k: int, d: int) -> int:
        q, noises = self.rank, 1 if self.tied_noise else k
        return k * (d + d * q - q * (q - 1) // 2) + self._structure.n_parameters(noises, d)

    def default_prior(self, k: int, means: Array, variances: Array) -> Gamma:
        return Gamma(jnp.full_like(means, 2), variances / (8 * k ** (2 / len(means))))

    def log_prior(self, components: FactorComponents, prior: Gamma) -> Array:
        return prior.log_density(1 / self._noise(components))

    def expected_statistics(self, components: FactorComponents, counts: Array) -> FactorSums:
        zeros, identity = jnp.zeros_like(components.loadings), np.eye(self.rank, dtype=counts.dtype)
        ones = jnp.ones_like(components.means)
        squares = times(counts, jnp.asarray(identity[None])), times(counts, ones)
        return FactorSums(zeros[:, 0], squares[0], 0 * ones, squares[1], zeros, 0 * ones)

    def unconstrain(self, components: FactorComponents) -> dict[str, Array]:
        noise = components.noise[:1] if self.tied_noise else components.noise
        located = {"means": components.means, "loadings": components.loadings}
        return {**located, "log_deviations": jnp.log(noise) / 2}

    def constrain(self, free: dict[str, Array]) -> FactorComponents:
        noise = jnp.exp(2 * free["log_deviations"])
        noise = jnp.broadcast_to(noise, (len(free["means"]), *noise.shape[1:]))
        return FactorComponents(free["means"], free["loadings"], noise)

    def _block_reader(
        self, weights: Array, components: FactorComponents, n: int, gaps: bool
    ) -> BlockReader:
        noise = self._noise(components)
        return factor_reader(weights, components.means, components.loadings, noise, n, gaps)

    def _settled_for(self, rows: Rows) -> "_Factored":
        if self.rank >= rows.d:
            raise ValueError(
                f"rank={self.rank} must be below the {rows.d} columns of x. Lower it, or use "
                "mixture.Gaussian()."
            )
        return self

    def _step_sizes(self, components: FactorComponents) -> dict[str, Array]:
        widths = jnp.sqrt(self._noise(components) + (components.loadings**2).sum(2))
        across = jnp.broadcast_to(widths[:, :, None], components.loadings.shape)
        return {**unit_steps(self, components), "means": widths, "loadings": across}

    def _is_nearly_gaussian(self) -> bool:
        return True

    def _ignores_units(self) -> bool:
        return True  # even under isotropic noise, the loadings take up a few wide columns

    def _weakened_prior(self, k: int, means: Array, variances: Array, limits: PriorLimits) -> Gamma:
        prior = self.default_prior(k, means, variances)
        return dataclasses.replace(prior, rate=jnp.minimum(prior.rate, limits.squares / 16))

    def _aligned(
        self, components: FactorComponents, reference: FactorComponents
    ) -> FactorComponents:
        """Turn the loadings until their coordinates in those of the reference are triangular."""
        deviations = jnp.sqrt(self._noise(reference))[:, :, None]
        basis, loadings = reference.loadings / deviations, components.loadings
        _, inverse = cholesky_and_inverse(matmul(basis.mT, basis))
        coordinates = matmul(matmul(inverse.mT, inverse), matmul(basis.mT, loadings / deviations))
        _, inverse = cholesky_and_inverse(matmul(coordinates, coordinates.mT))
        turned = matmul(loadings, matmul(inverse, coordinates).mT)
        return dataclasses.replace(components, loadings=turned)

    def _coupled_names(self) -> tuple[str, ...]:
        return ("noise",) if self.tied_noise else ()

    def _floored(
        self, raw: FactorComponents, before: Array, counts: Array, constraints: Constraints
    ) -> Estimate:
        """Pool and floor the `raw` noise, (k, d), and count where it is not the data's own."""
        means, loadings, noise = raw.means, raw.loadings, raw.noise
        variances, sizes = jnp.abs(noise) + (loadings**2).sum(2), counts[:, None] + 0 * noise
        floor = _FLOOR * jnp.finfo(noise.dtype).eps * variances
        shares, pool = counts / counts.sum(), lambda values: self._pooled(values, counts)
        columns = column_variances(means, variances, shares)
        floor = pool(floor + resolution(means, columns))
        flat = flat_floor(means, columns, variances, before, shares, pool)
        floor = jnp.maximum(floor, jnp.where(constraints.reg_covar > 0, 0, flat))
        totals = sizes * noise
        if (prior := constraints.prior) is not None:
            totals, sizes = totals + 2 * prior.rate[None], sizes + 2 * (prior.shape[None] - 1)
        ones = jnp.ones_like(counts)
        noise = quotient(self._pooled(totals, ones), self._pooled(sizes, ones))
        noise, collapsed, _ = self._structure.form.regularize(noise, floor, constraints.reg_covar)
        new = FactorComponents(means, loadings, self._structure.pack(noise))
        return Estimate(new, constraints.hold("noise", 0 * collapsed, collapsed))

    def _noise(self, components: FactorComponents) -> Array:
        return self._structure.unpack(components.noise, components.means.shape[1])

    def _pooled(self, values: Array, counts: Array) -> Array:
        """Average `values`, (k, d), over the columns and components that share their noise."""
        shares = counts / counts.sum()
        if self.tied_noise:
            values = jnp.broadcast_to(STRUCTURES["tied"].pool(values, shares), values.shape)
        return self._structure.pool(values, shares)


@dataclasses.dataclass(frozen=True)
class PPCA(_Factored):
    """Probabilistic PCA: N(μ, W Wᵀ + σ² I) (Tipping and Bishop, 1999). A row costs O(d·q).

    Its parameters are `FactorComponents`. Its prior is a `Gamma` on 1 / σ² in each column.

    Attributes:
        rank: q, the number of columns of W; below d.
        tied_noise: Whether all components have the same noise.

    Examples:
        >>> from emjax import mixture
        >>> mixture.PPCA(2).n_parameters(k=1, d=10)
        30
    """

    _structure = STRUCTURES["spherical"]


@dataclasses.dataclass(frozen=True)
class FactorAnalyzer(_Factored):
    """Factor analysis: N(μ, W Wᵀ + diag ψ). A row costs O(d·q).

    Its parameters are `FactorComponents`. Its prior is a `Gamma` on each 1 / ψ.

    Attributes:
        rank: q, the number of columns of W; below d.
        tied_noise: Whether all components have the same ψ, as in Ghahramani and Hinton (1996).

    Examples:
        >>> from emjax import mixture
        >>> mixture.FactorAnalyzer(2).n_parameters(k=1, d=10)
        39
    """

    _structure = STRUCTURES["diag"]

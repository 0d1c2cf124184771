"""Components for directions, such as embeddings that are compared by their cosine."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.bessel import bessel_terms
from emjax._base.control import fori_loop, while_loop
from emjax._base.linalg import safe_sqrt, squared_norms, unit_length
from emjax._base.records import choose, quotient, record
from emjax._base.rows import Rows
from emjax._base.sparse import Sparse
from emjax._kernels.gaussians import Normals, Scatter
from emjax._kernels.sparse.centers import distances
from emjax._kernels.sparse.products import unit_rows, weighted_sums
from emjax.mixture._family import Constraints, Estimate
from emjax.mixture._readers import (
    BlockDensity,
    BlockReader,
    NativeStep,
    ReadsBlocks,
    ReadsSparse,
    StartsFromFeatures,
)
from emjax.mixture._shortcuts import unit_steps

_LEAST_LENGTH = 1e-6  # of a mean of unit vectors
_LEAST_ANGLE = 100  # ulps


@record
class DirectionComponents:
    """The parameters of k von Mises-Fisher distributions.

    Attributes:
        means: The mean directions μ, of length 1, (k, d).
        concentrations: κ, (k,). When it is large, 1 / κ is the variance across μ.
    """

    means: Array
    concentrations: Array


class _Sums(NamedTuple):
    """Sums over the unit rows: Σ r (x - μ), (k, d), and Σ r ‖x - μ‖², (k,)."""

    offsets: Array
    squares: Array


@dataclasses.dataclass(frozen=True)
class VonMisesFisher(ReadsBlocks, ReadsSparse, StartsFromFeatures):
    """p(x) = κ^(d/2 - 1) exp(κ μᵀx) / ((2π)^(d/2) I_(d/2 - 1)(κ)), on the unit sphere.

    Only the direction of a row counts, and so it may not be all zeros. Its parameters are
    `DirectionComponents`, and it takes no prior. A component that shrinks onto one direction is
    flagged as collapsed.

    Examples:
        >>> import jax
        >>> from emjax import mixture
        >>> x = [[9, 1], [9, -1], [1, 9], [-1, 9]]
        >>> fit = mixture.fit(jax.random.key(0), x, 2, family=mixture.VonMisesFisher())
        >>> fit.model.components.concentrations.round().tolist()
        [82.0, 82.0]
    """

    marginalizes = False

    def supports(self, x: Array) -> Array:
        return jnp.broadcast_to((x != 0).any(1, keepdims=True), x.shape)

    def describe_support(self, column: int) -> str:
        return "rows that are not all zeros, and so have a direction"

    def around(self, centers: Array, variances: Array) -> DirectionComponents:
        means = unit_length(jnp.where(VonMisesFisher.supports(self, centers), centers, 1))
        return DirectionComponents(means, jnp.ones_like(centers[:, 0]))

    def centers(self, components: DirectionComponents) -> Array:
        return components.means

    def maximize(
        self, components: DirectionComponents, sums: _Sums, counts: Array, constraints: Constraints
    ) -> Estimate:
        old, shift = components.means, quotient(sums.offsets, counts)
        squares, lengths = quotient(sums.squares, counts), safe_sqrt(squared_norms(old + shift))
        means = choose(lengths > _LEAST_LENGTH, quotient(old + shift, lengths), old)
        # A versine is 1 - μᵀx. Its mean is taken from small differences, which do not cancel.
        versines = (squares - squared_norms(shift)) / (1 + lengths)
        versines = constraints.hold("means", squares / 2, versines)
        lengths = constraints.hold("means", 1 - versines, lengths)
        least, d = (_LEAST_ANGLE * float(jnp.finfo(counts.dtype).eps)) ** 2, old.shape[1]
        found = _concentrations(
            jnp.maximum(lengths, _LEAST_LENGTH), jnp.maximum(versines, least), d
        )
        collapsed = jnp.where(versines > least, 0, d - 1).astype(jnp.int32)
        collapsed = constraints.hold("concentrations", 0 * collapsed, collapsed)
        return Estimate(DirectionComponents(means, found), collapsed)

    def sample(self, key: Array, components: DirectionComponents, labels: Array) -> Array:
        angle_key, side_key = jax.random.split(key)
        means = components.means[labels]
        versines = _draw_versines(angle_key, components.concentrations[labels], means.shape[1])[
            :, None
        ]
        sides = jax.random.normal(side_key, means.shape, means.dtype)
        for _ in range(2):  # once leaves a draw that is near the mean too inexact
            sides = unit_length(sides - (sides * means).sum(1, keepdims=True) * means)
        return (1 - versines) * means + jnp.sqrt(versines * (2 - versines)) * sides

    def n_parameters(self, k: int, d: int) -> int:
        return k * d

    def expected_statistics(self, components: DirectionComponents, counts: Array) -> _Sums:
        versines = (
            counts * bessel_terms(components.concentrations, components.means.shape[1]).complement
        )
        return _Sums(-versines[:, None] * components.means, 2 * versines)

    def unconstrain(self, components: DirectionComponents) -> dict[str, Array]:
        return {"means": components.means, "log_concentrations": jnp.log(components.concentrations)}

    def constrain(self, free: dict[str, Array]) -> DirectionComponents:
        return DirectionComponents(unit_length(free["means"]), jnp.exp(free["log_concentrations"]))

    def _block_reader(
        self, weights: Array, components: DirectionComponents, n: int, gaps: bool
    ) -> BlockReader:
        normal = BlockReader.of(_as_normals(components))

        def read(x: Array) -> BlockDensity:
            density = normal.read(unit_length(x))
            return BlockDensity(density.log_density, lambda r: _summed(density.statistics(r)))

        return BlockReader(normal.width, read)

    def _native_step(self, components: DirectionComponents, gaps: bool) -> NativeStep:
        return NativeStep(_as_normals(components), lambda moments, _: _summed(moments))

    def _sparse_reader(self, components: DirectionComponents) -> BlockReader:
        means, peaks = components.means, _peaks(components)

        def read(x: Sparse) -> BlockDensity:
            x = unit_rows(x)
            squares = distances(x, means).T

            def statistics(shares: Array) -> _Sums:
                offsets = weighted_sums(x, shares) - shares.sum(1, keepdims=True) * means
                return _Sums(offsets, (shares * squares).sum(1))

            falls = components.concentrations[:, None] / 2 * squares
            return BlockDensity(peaks[:, None] - falls, statistics)

        return BlockReader(len(means), read)

    def _checks_direction(self) -> bool:
        return True

    def _settled_for(self, rows: Rows) -> "VonMisesFisher":
        if rows.d < 2:
            raise ValueError("A direction needs 2 columns or more. Pass an angle as (cos, sin).")
        return self

    def _start_features(self, rows: Rows) -> Array:
        return unit_rows(rows.x)

    def _extra_first_steps(self) -> int:
        return 1  # rows of unequal length leave the first means too far off for an exact κ

    def _step_sizes(self, components: DirectionComponents) -> dict[str, Array]:
        widths = (components.concentrations[:, None] + components.means.shape[1]) ** -0.5
        return {**unit_steps(self, components), "means": widths * jnp.ones_like(components.means)}


def _as_normals(components: DirectionComponents) -> Normals:
    """Return round normals of the same density: on the sphere, κ μᵀx is κ - κ ‖x - μ‖² / 2."""
    means, roots = components.means, jnp.sqrt(components.concentrations)
    whiteners = jnp.broadcast_to(roots[:, None], means.shape)
    return Normals(means, whiteners, _peaks(components), on_sphere=True)


def _summed(moments: Scatter) -> _Sums:
    return _Sums(moments.first, moments.second.sum(1))


def _peaks(components: DirectionComponents) -> Array:
    """Return the log-density of each component at its mean, (k,)."""
    d = components.means.shape[1]
    return -d / 2 * math.log(2 * math.pi) - bessel_terms(components.concentrations, d).log_scaled


def _concentrations(lengths: Array, versines: Array, d: int) -> Array:
    """Solve for the κ under which the mean of μᵀx is `lengths`, which is 1 - `versines`.

    The formula of Banerjee et al. (2005) is nearly right, so rescaling by its error converges.
    """

    def rough(lengths: Array, versines: Array) -> Array:
        return lengths * (1 + (d - 1) / (versines * (1 + lengths)))

    def improve(_: Array, found: Array) -> Array:
        terms = bessel_terms(found, d)
        return found * (wanted / rough(terms.ratio, terms.complement))

    wanted = rough(lengths, versines)
    return fori_loop(0, jnp.finfo(versines.dtype).bits // 8, improve, wanted)


def _draw_versines(key: Array, concentrations: Array, d: int) -> Array:
    """Draw the versine 1 - μᵀx for each κ, by Wood's (1994) rejection sampler.

    Its terms are rearranged so that they do not cancel when the angle is small.
    """
    b = (d - 1) / (2 * concentrations + jnp.hypot(2 * concentrations, d - 1))
    mode, half = 2 * b / (1 + b), (d - 1) / 2

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, beta_key, coin_key = jax.random.split(state[0], 3)
        z = jax.random.beta(beta_key, half, half, b.shape, b.dtype)
        versines = 2 * b * z / (1 - z + b * z)
        rise = jnp.log1p((1 - mode) * (versines - mode) / (mode * (2 - mode)))
        odds = concentrations * (mode - versines) + (d - 1) * rise
        refused = odds < jnp.log(jax.random.uniform(coin_key, b.shape, b.dtype))
        return key, jnp.where((state[1] < 0) & ~refused, versines, state[1])

    versines = while_loop(lambda state: (state[1] < 0).any(), attempt, (key, 0 * b - 1))[1]
    return jnp.minimum(versines, 2)

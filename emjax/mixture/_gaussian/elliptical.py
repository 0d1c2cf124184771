"""What the families with a mean and a covariance-like matrix share."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from emjax._base.control import cond
from emjax._base.records import choose, quotient
from emjax._inputs.arguments import as_option
from emjax._kernels.gaussians import Scatter, multiply
from emjax.mixture._family import Constraints, Estimate
from emjax.mixture._gaussian.covariance import (
    COLLAPSED_SHARE,
    STRUCTURES,
    Dense,
    Form,
    Structure,
    lifted,
    times,
)
from emjax.mixture._gaussian.floors import column_variances, flat_floor, least_variance, resolution
from emjax.mixture._priors import NormalInverseWishart
from emjax.mixture._readers import BlockDensity, ReadsBlocks
from emjax.mixture._shortcuts import PriorLimits, unit_steps

_MEAN_PRECISION = 0.01
_NEVER_SEEN = 0.999


class Located(ReadsBlocks):
    """A family whose components have `means`, and variances in the square of the data's units."""

    def centers(self, components: Any) -> Array:
        return components.means

    def _smallest_scale(self, dtype: DTypeLike) -> float:
        return 1e3 * least_variance(dtype) ** 0.5


@dataclasses.dataclass(frozen=True)
class Elliptical(Located):
    """A family whose density depends on (x - μ)ᵀ Σ⁻¹ (x - μ); `_matrix` is the name of Σ."""

    covariance: str = "full"

    _matrix = "covariances"

    def __post_init__(self) -> None:
        as_option(self.covariance, "covariance", STRUCTURES)

    def default_prior(self, k: int, means: Array, variances: Array) -> NormalInverseWishart:
        form, d = self._structure.form, len(means)
        scale = form.from_variances(variances[None] / k ** (2 / d))[0]
        precision, dof = jnp.array([_MEAN_PRECISION, form.order(d) + 2], means.dtype)
        return NormalInverseWishart(means, precision, dof, scale)

    def log_prior(self, components: Any, prior: NormalInverseWishart) -> Array:
        form, (k, d) = self._structure.form, components.means.shape
        whiteners, log_dets = form.factor(self._spreads(components))
        each = jnp.broadcast_to(whiteners, (k, *whiteners.shape[1:]))
        white = multiply(each, (components.means - prior.mean[None])[:, :, None])
        on_means = prior.mean_precision * (white**2).sum() + k * log_dets.mean()
        on_spreads = (prior.dof + form.order(d) + 1) * log_dets.sum()
        return -(on_means + on_spreads + (form.precision(whiteners) * prior.scale[None]).sum()) / 2

    def n_parameters(self, k: int, d: int) -> int:
        return k * d + self._structure.n_parameters(k, d)

    def expected_statistics(self, components: Any, counts: Array) -> Any:
        spreads = self._spreads(components)
        return Scatter.whole(jnp.zeros_like(components.means), times(counts, spreads))

    def unconstrain(self, components: Any) -> dict[str, Array]:
        factors = self._structure.form.unconstrain(self._spreads(components))
        return {"means": components.means, "factors": self._structure.pack(factors)}

    @property
    def _structure(self) -> Structure:
        return STRUCTURES[self.covariance]

    def _ignores_units(self) -> bool:
        return not self._structure.isotropic

    def _weakened_prior(
        self, k: int, means: Array, variances: Array, limits: PriorLimits
    ) -> NormalInverseWishart:
        prior, form = self.default_prior(k, means, variances), self._structure.form
        widths = jnp.minimum(form.variances(prior.scale[None]), limits.squares[None])
        precision = jnp.minimum(prior.mean_precision, limits.rows.min())
        scale = form.from_variances(widths)[0]
        return dataclasses.replace(prior, scale=scale, mean_precision=precision)

    def shared_parameter_names(self) -> tuple[str, ...]:
        return (self._matrix,) if self._structure.tied else ()

    def _coupled_names(self) -> tuple[str, ...]:
        return () if self._structure.sharing is None else (self._matrix,)

    def _dense_side(self, d: int) -> int:
        return d if isinstance(self._structure.form, Dense) else 0

    def _read_block(self, components: Any, x: Array, take: Callable[[BlockDensity], Any]) -> Any:
        """Save a block of complete rows the O(d³) that each row costs if values may be missing."""
        if not (self.marginalizes and isinstance(self._structure.form, Dense)):
            return super()._read_block(components, x, take)

        def with_gaps() -> Any:
            return take(self._density_of(components, x, gaps=True))

        def complete() -> Any:
            # Under vmap both branches run, and NaN in this one would spoil a gradient.
            found = take(self._density_of(components, jnp.where(jnp.isnan(x), 0, x), gaps=False))
            shapes = jax.eval_shape(with_gaps)
            return jax.tree.map(lambda a, like: jnp.broadcast_to(a, like.shape), found, shapes)

        return cond(jnp.isnan(x).any(), with_gaps, complete)

    def _spreads(self, components: Any) -> Array:
        """Return the matrices Σ as (m, d, d), or (m, d) if diagonal; m is k, or 1 if tied."""
        return self._structure.unpack(getattr(components, self._matrix), components.means.shape[1])

    def _matrices_from(self, variances: Array, k: int) -> Array:
        """Return k matrices with these variances, (d,), in the shape that the family stores."""
        structure = self._structure
        spreads = structure.form.from_variances(jnp.broadcast_to(variances, (k, len(variances))))
        return structure.pack(structure.pool(spreads, jnp.full(k, 1 / k, variances.dtype)))

    def _estimate(
        self, components: Any, sums: Scatter, mass: Array, counts: Array, constraints: Constraints
    ) -> Estimate:
        """Do the M-step for the means and the matrices, with the prior and the variance floors.

        `sums` are moments about the old means, in which the rows have a total weight of `mass`,
        (k,). For a Gaussian that equals `counts`; Student's t gives outliers less weight.
        """
        structure, form, prior = self._structure, self._structure.form, constraints.prior
        (first, second, doubt), (k, d) = sums, components.means.shape
        if prior is not None:
            # A conjugate prior is more rows: some at its mean, and some with its scale.
            share = 1 / k if structure.tied else 1
            first, second, _ = with_rows_at(prior, components.means, sums, form)
            second += share * prior.scale[None]
            mass += prior.mean_precision
            counts += 1 + share * (prior.dof + form.order(d) + 1)

        shift = constraints.hold("means", jnp.zeros_like(first), quotient(first, mass))
        means, shares = components.means + shift, counts / counts.sum()
        second, moved = quotient(second, counts), times(jnp.sqrt(quotient(mass, counts)), shift)
        scatter = second - form.outer(moved, moved)
        columns = column_variances(means, form.variances(scatter), shares)

        # The scatter is only as exact as the moments that it is the difference of.
        noise = form.noise(second, moved) + resolution(means, columns)

        def pool(values: Array) -> Array:
            return structure.pool(values, shares)

        noise, reg = pool(noise), constraints.reg_covar
        sharing = constraints._sharing or structure.sharing
        alike = pool if sharing is None else functools.partial(sharing.pool, shares=shares)
        squares, before = map(form.variances, (second, self._spreads(components)))
        floor = jnp.where(reg > 0, 0, flat_floor(means, columns, squares, before, shares, alike))
        if doubt.ndim:
            # Missing values bring their share of each variance from the model, reg_covar included.
            doubt = pool(quotient(doubt, counts))
            unseen = form.variances(doubt) / before
            reg, floor = (amount * jnp.maximum(1 - unseen, 0) for amount in (reg, floor))
        # Were an empty component singular, it would have a say in the others' ridge.
        scatter = choose(counts > 0, scatter, form.from_variances(2 * jnp.maximum(noise, reg)))
        scatter = pool(scatter)
        if sharing is not None:
            scatter, noise = (jnp.where(sharing.only_pools, alike(v), v) for v in (scatter, noise))
        raised, flat = lifted(form, scatter, floor)
        spreads, collapsed, penalty = form.regularize(raised, noise, reg, columns)
        collapsed = jnp.minimum(collapsed + flat, d)
        if sharing is not None:
            added, old = form.variances(spreads - scatter), self._spreads(components)
            spreads, made_up = sharing.nearest(spreads + doubt, shares, old, noise, added)
            spreads, *shared_flaws = _after_sharing(form, spreads, made_up, flat, penalty)
            collapsed, penalty = (
                jnp.where(sharing.only_pools, *pair)
                for pair in zip((collapsed, penalty), shared_flaws, strict=True)
            )
        if doubt.ndim:
            spreads += doubt if sharing is None else 0
            # A column that a component never sees has no more collapsed there than elsewhere.
            never = (unseen > _NEVER_SEEN).sum(1, dtype=jnp.int32)
            collapsed = jnp.maximum(collapsed - never, collapsed.min())
        flaws = (jnp.broadcast_to(flaw, (k,)) for flaw in (collapsed, penalty))
        collapsed, penalty = (constraints.hold(self._matrix, jnp.zeros_like(f), f) for f in flaws)
        new = {"means": means, self._matrix: structure.pack(spreads)}
        return Estimate(dataclasses.replace(components, **new), collapsed, penalty)

    def _noise(self, key: Array, components: Any, labels: Array) -> Array:
        """Draw a row from N(0, Σ) of the component that each label names, (n, d)."""
        means = components.means
        white = jax.random.normal(key, (len(labels), means.shape[1]), means.dtype)
        return self._structure.form.color(self._spreads(components), labels, white)

    def _bound(self, free: dict[str, Array]) -> Array:
        """Turn the free factors back into stored matrices that meet the type's constraints."""
        factors = self._structure.unpack(free["factors"], free["means"].shape[1])
        spreads = self._structure.form.constrain(factors)
        if (sharing := self._structure.sharing) is not None:
            shares, none = (
                jnp.full_like(spreads, 1 / len(spreads), shape=len(spreads)),
                0 * free["means"],
            )
            spreads = sharing.nearest(spreads, shares, spreads, none, none)[0]
        return self._structure.pack(spreads)

    def _step_sizes(self, components: Any) -> dict[str, Array]:
        widths = jnp.sqrt(self._structure.form.variances(self._spreads(components)))
        widths = jnp.broadcast_to(widths, components.means.shape)
        return {**unit_steps(self, components), "means": widths}


def _after_sharing(
    form: Form, spreads: Array, made_up: Array, flat: Array, penalty: Array
) -> tuple[Array, Array, Array]:
    """Floor the spreads again, and recount their collapse, after mclust's constraints.

    `made_up`, (k, d), is the share of the variance along each axis that is not from the data, and
    `flat`, (k,), counts constant columns. The results are the spreads, the number of collapsed
    directions and the penalty.
    """
    # A shared shape, along a component's own axes, may be too thin to factor.
    noise = form.noise(spreads, jnp.zeros_like(made_up))
    spreads, thin, _ = form.regularize(spreads, noise, jnp.zeros((), noise.dtype))
    collapsed = jnp.maximum((made_up > COLLAPSED_SHARE).sum(1, dtype=jnp.int32), thin)
    return spreads, jnp.maximum(collapsed, flat), jnp.where(penalty > 0, made_up.sum(1) / 2, 0)


def with_rows_at(prior: NormalInverseWishart, means: Array, sums: Scatter, form: Form) -> Scatter:
    """Add `mean_precision` rows at the prior's mean to moments that are taken about `means`."""
    offsets = prior.mean[None] - means
    pull = prior.mean_precision * offsets
    return Scatter(sums.first + pull, sums.second + form.outer(pull, offsets), sums.doubt)

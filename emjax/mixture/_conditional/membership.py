"""Mixing weights that follow covariates, by a multinomial logistic regression."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.linalg import diagonal, matmul
from emjax._base.rows import Rows
from emjax._kernels.short_axis import posterior
from emjax.mixture._conditional.design import Units, are_vague, damping, inverse_among, mean_gram
from emjax.mixture._distribution.weights import LogMixture
from emjax.mixture._model import Membership, Mixing, Mixture


def units_of(membership: Membership) -> Units:
    return Units(membership.origin, membership.reach)


def to_standard(membership: Membership) -> Membership:
    """Return a copy that holds the coefficients of the design, which suit an optimiser."""
    coefficients = units_of(membership).standardized(membership.coefficients)
    return dataclasses.replace(membership, coefficients=coefficients)


def from_standard(membership: Membership) -> Membership:
    """Undo `to_standard`, and make component 0 the reference."""
    units = lax.stop_gradient(units_of(membership))
    coefficients = units.original(_against_first(membership.coefficients))
    return Membership(coefficients, *units, membership.intercept)


def with_reference(membership: Membership) -> Membership:
    """Express the same weights by odds against component 0."""
    return dataclasses.replace(membership, coefficients=_against_first(membership.coefficients))


def with_membership(model: Mixture, rows: Rows) -> Mixture:
    """Fit a first model's `Membership` to the rows' units. A new one begins with no slopes."""
    if rows.given is None or rows.given.membership is None:
        return model
    intercept = rows.given.membership_intercept
    units = Units.of(rows, rows.given.membership, intercept, centers=intercept)
    if model.membership is not None:
        coefficients = model.membership.coefficients
    else:
        logs = jnp.log(jnp.where(model.weights > 0, model.weights, 1))[:, None]
        coefficients = jnp.pad(
            (logs - logs[:1]) * int(intercept), ((0, 0), (0, len(units.reach) - 1))
        )
    return dataclasses.replace(model, membership=Membership(coefficients, *units, intercept))


def log_weights(model: Mixture, covariates: Array | None) -> Array:
    """Return log π, (k, b), for rows with these covariates; or (k, 1) if it is the same in all."""
    if isinstance(model, LogMixture):
        return model.log_weights[:, None]
    alive = model.weights > 0  # a plain log would give the others a gradient of NaN
    if model.membership is None or covariates is None:
        logs = jnp.log(jnp.where(alive, model.weights, 1))
        return jnp.where(alive, logs, 0 * model.weights - jnp.inf)[:, None]
    design = units_of(model.membership).design(covariates)
    logits = matmul(to_standard(model.membership).coefficients, design)
    logits = jnp.where(alive[:, None], logits, -jnp.inf)
    return logits - posterior(logits)[1][None]


def mixing_sums(model: Mixture, covariates: Array | None, shares: Array, weights: Array) -> Mixing:
    """Add up over b rows or groups, with `weights`, (b,), whose `shares`, (k, b), include those."""
    if model.membership is None or covariates is None:
        return Mixing(shares.sum(1))
    design = units_of(model.membership).design(covariates)
    priors = jnp.exp(log_weights(model, covariates))
    products = (priors[:, None] * design[None]).reshape(-1, len(weights))
    gradient = matmul(shares - priors * weights[None], design.T)
    return Mixing(shares.sum(1), gradient, matmul(products * weights[None], products.T))


def improved_membership(membership: Membership, mixing: Mixing) -> Membership:
    """Take one step of Newton's method, shortened so that it cannot lose."""
    assert mixing.gradient is not None
    inverse = _inverse_information(mixing)[0]
    step = (inverse * mixing.gradient.reshape(1, -1)).sum(1).reshape(mixing.gradient.shape)
    step *= damping(jnp.abs(step[:, None] - step[None]).sum(2).max())
    moved = membership.coefficients + units_of(membership).original(_against_first(step))
    return dataclasses.replace(membership, coefficients=moved)


def membership_gain(old: Membership, new: Membership, mixing: Mixing) -> Array:
    """Return twice what the step from `old` to `new` gains in all, to second order."""
    step = units_of(old).step_between(old.coefficients, new.coefficients).ravel()
    return (_information(mixing) * step[:, None] * step[None]).sum()


def has_vague_weights(model: Mixture, mixing: Mixing, rows: Rows) -> Array:
    """Tell for each component whether the rows fail to determine its odds against the largest."""
    assert model.membership is not None
    assert rows.given is not None
    assert rows.given.membership is not None
    (k, m), (inverse, scales) = model.membership.coefficients.shape, _inverse_information(mixing)
    blocks = jnp.moveaxis(inverse.reshape(k, m, k, m).diagonal(0, 0, 2), 2, 0)
    gram = mean_gram(units_of(model.membership), rows.given.membership, rows)
    scales = scales.reshape(k, m)
    # Where the weights have rounded to 0 and 1, there is no information left to invert.
    is_saturated = ~(diagonal(blocks) > 0).all(1) & _free(mixing)
    return are_vague(blocks, scales, gram) | is_saturated


def _against_first(values: Array) -> Array:
    """Subtract the first row. It is set to 0, since a fused product could leave its rounding."""
    return jnp.pad(values[1:] - values[:1], ((1, 0), (0, 0)))


def _information(mixing: Mixing) -> Array:
    """Return minus the Hessian, (k·m, k·m).

    Its diagonal blocks are sums of the others, since πⱼ(1 - πⱼ) would cancel where πⱼ is near 1.
    """
    assert mixing.gradient is not None
    assert mixing.products is not None
    k, m = mixing.gradient.shape
    is_own = jnp.eye(k, dtype=bool)[:, None, :, None]
    between = jnp.where(is_own, 0, mixing.products.reshape(k, m, k, m))
    return jnp.where(is_own, between.sum(2, keepdims=True), -between).reshape(k * m, k * m)


def _free(mixing: Mixing) -> Array:
    """Flag the components whose odds move. The largest stays, since only differences matter."""
    places = jnp.arange(len(mixing.counts), dtype=jnp.int32)
    return (places != jnp.argmax(mixing.counts).astype(jnp.int32)) & (mixing.counts > 0)


def _inverse_information(mixing: Mixing) -> tuple[Array, Array]:
    information = _information(mixing)
    free = jnp.repeat(_free(mixing), len(information) // len(mixing.counts))
    return inverse_among(information[None], free)[0], diagonal(information)


def refuse_membership(model: Mixture, function: str) -> None:
    if model.membership is not None:
        raise ValueError(
            f"{function} does not take a mixture whose weights follow covariates. For its overall "
            "weights, use dataclasses.replace(model, membership=None)."
        )

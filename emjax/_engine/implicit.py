"""Derivatives of a fit that ends at a fixed point, θ = step(θ, inputs).

Differentiating that equation gives (I - ∂step/∂θ) dθ = (∂step/∂inputs) d inputs. So the iterations
are never differentiated or stored, and a fit that no one differentiates pays nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from emjax._base.control import while_loop
from emjax._base.linalg import matmul
from emjax._base.records import quotient

T = TypeVar("T")

_MEMORY, _MOST_PRODUCTS = 40, 400
_MOST_RESIDUAL = 1e-2


class FixedPoint(NamedTuple):
    """This describes a fit as a function of its inputs, near one result.

    Attributes:
        state: The fixed point θ, in units in which its entries have similar sizes.
        step: A function of θ and the inputs that returns the next θ.
        describe: A function of θ and the inputs that returns the fit.
        coupled: Whether the next θ depends on this one at all.
    """

    state: Any
    step: Callable[..., Any]
    describe: Callable[..., Any]
    coupled: bool = True


def implicitly(solve: Callable[..., T], near: Callable[[T], FixedPoint]) -> Callable[..., T]:
    """Give `solve(*inputs)` the derivatives of `near(fit)`. Neither may close over a tracer."""
    fit_to = jax.custom_jvp(jax.jit(solve))  # so that the rule below reuses the trace

    @functools.partial(fit_to.defjvp, symbolic_zeros=True)
    def _(inputs: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[T, Any]:
        fit = fit_to(*inputs)
        state, step, describe, coupled = near(fit)
        moving, changes, inputs_at = _moving_part(inputs, tangents)
        _, moved = jax.jvp(lambda values: step(state, *inputs_at(values)), (moving,), (changes,))
        if coupled:
            _, pushed = jax.linearize(lambda state: step(state, *inputs), state)
            # One vector, since JAX cannot transpose a solve in which some leaves are constant.
            target, unflatten = ravel_pytree(moved)

            def multiply(change: Array) -> Array:
                return change - ravel_pytree(pushed(unflatten(change)))[0]

            moved = unflatten(lax.custom_linear_solve(multiply, target, _solve, _solve))

        def described(state: Any, values: dict[int, Array]) -> T:
            return describe(state, *inputs_at(values))

        return fit, jax.jvp(described, (state, moving), (moved, changes))[1]

    return fit_to


def _moving_part(inputs: Any, tangents: Any) -> tuple[Any, Any, Callable[[dict[int, Array]], Any]]:
    """Return the leaves that have a tangent, those tangents, and a way to put such leaves back.

    A derivative along an input that stays still would be compiled, and then multiplied by zero.
    """
    leaves, tree = jax.tree.flatten(inputs)
    given = enumerate(jax.tree.leaves(tangents))
    changes = {place: change for place, change in given if not isinstance(change, SymbolicZero)}

    def inputs_at(values: dict[int, Array]) -> Any:
        return jax.tree.unflatten(tree, map(values.get, range(len(leaves)), leaves))

    return {place: leaves[place] for place in changes}, changes, inputs_at


def _solve(multiply: Callable[[Array], Array], target: Array) -> Array:
    """Solve `multiply(solution) = target` by the method of generalised conjugate residuals.

    EM's own iteration would solve this too, but as slowly as EM converges. Where the optimum is
    not isolated there may be no solution, and the result is NaN.
    """
    size = jnp.abs(target).max()
    negligible = (16 * jnp.finfo(target.dtype).eps) ** 2

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, solution, residual, directions, images = carry
        direction, image = residual, multiply(residual)
        for _ in range(2):
            overlaps = matmul(images, image)
            direction = direction - matmul(overlaps, directions)
            image = image - matmul(overlaps, images)
        length = jnp.sqrt((image**2).sum())
        length = jnp.where(length**2 > negligible * (residual**2).sum(), length, 0)
        direction, image = quotient(direction, length), quotient(image, length)
        amount, slot = (image * residual).sum(), count % len(images)
        following = jnp.where(length > 0, count + 1, _MOST_PRODUCTS)
        history = directions.at[slot].set(direction), images.at[slot].set(image)
        return following, solution + amount * direction, residual - amount * image, *history

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < _MOST_PRODUCTS) & ((carry[2] ** 2).sum() > negligible)

    blank = jnp.zeros((min(_MEMORY, len(target)), len(target)), target.dtype)
    start: tuple[Array, ...] = (jnp.int32(0), 0 * target, quotient(target, size), blank, blank)
    _, solution, residual, *_ = while_loop(unfinished, improve, start)
    is_solved = jnp.abs(residual).max() < _MOST_RESIDUAL
    is_solved &= jnp.abs(solution).max() < _MOST_RESIDUAL / jnp.finfo(target.dtype).eps
    return jnp.where(is_solved, size * solution, jnp.nan)

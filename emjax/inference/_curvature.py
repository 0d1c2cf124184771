"""The derivatives of a mixture's objective in its free parameters, and the climb to its maximum."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from emjax._base.control import jit
from emjax._base.rows import Rows
from emjax._engine.compile.launch import launch_padded
from emjax._engine.compile.policy import Work
from emjax.mixture import Mixture
from emjax.mixture.internal import Recipe, chart_around, log_prior, unit_terms, with_overall_weights

# The next two are for a row of weight 1, in natural steps such as a component's own deviation.
WEAK = 1e-5  # the information in a direction, below which the rows say nothing about it
_LEVEL = 1e-7  # the slope at which the climb ends

_DIRECTIONS = 8  # in one pass over the rows
_MOST_HESSIANS, _STEPS_FOR_EACH, _HALVINGS = 40, 4, 12
_LONGEST_STEP = 2
_ROUNDING = 1e-13  # of the objective
_SMALL = 2**22  # rows times parameters squared; below it, optimising would outlast the run


class Point(NamedTuple):
    """The objective at m free numbers, and its gradient, (m,)."""

    moved: np.ndarray
    objective: float
    gradient: np.ndarray


@dataclasses.dataclass(frozen=True)
class Surface:
    """The objective of a fit around its `model`, as a function of `size` free numbers.

    Attributes:
        scale: The information that one row has, in proportion to one of weight 1.
    """

    model: Mixture
    rows: Rows
    recipe: Recipe
    scale: float

    @functools.cached_property
    def size(self) -> int:
        return len(jax.eval_shape(lambda model: jnp.zeros(chart_around(model)[1]), self.model))

    def at(self, moved: np.ndarray) -> Point:
        value, gradient, _ = self._run(_hessian_times, moved, np.zeros((_DIRECTIONS, self.size)))
        return Point(moved, float(value), gradient)

    def information(self, moved: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return minus the Hessian among the r orthonormal columns of `basis`, (r, r)."""
        return -self._matrix(_hessian_times, moved, basis)

    def outer_product(self, moved: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return the sum of the outer products of each row's or group's score, (r, r)."""
        return self._matrix(_outer_product_times, moved, basis)

    def natural(self, moved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the p numbers of the model at `moved`, and their Jacobian, (p, m)."""
        values, jacobian = self._run(_natural, moved)
        return values, jacobian

    def _matrix(self, function: object, moved: np.ndarray, basis: np.ndarray) -> np.ndarray:
        r = basis.shape[1]
        directions = np.pad(basis.T, ((0, -r % _DIRECTIONS), (0, 0)))
        chunks = directions.reshape(-1, _DIRECTIONS, self.size)
        products = [self._run(function, moved, chunk)[-1] for chunk in chunks]
        matrix = np.vstack([np.zeros((0, self.size)), *products])[:r] @ basis
        return np.asarray((matrix + matrix.T) / 2)

    def _run(self, function: object, *arguments: np.ndarray) -> list[np.ndarray]:
        work = Work(is_tiny=function is _natural or self.rows.n * self.size**2 <= _SMALL)
        found = launch_padded(function, work, (self.rows, self.recipe), self.model, *arguments)
        return [np.asarray(part) for part in found]


def climbed(surface: Surface, start: Point, basis: np.ndarray) -> tuple[Point, np.ndarray]:
    """Finish EM's climb by Newton's method, within `basis`. Returns the top and its information.

    EM stops short of the top, and furthest short where a parameter is on its way to a boundary.
    Only at the top does such a direction show itself, by having no information.
    """
    point = start
    for _ in range(_MOST_HESSIANS):
        information, before = surface.information(point.moved, basis), point
        values, vectors = np.linalg.eigh(information)
        is_strong = np.abs(values) > WEAK * surface.scale
        axes, curvatures = basis @ vectors[:, is_strong], np.abs(values[is_strong])
        # A gradient costs a fraction of a Hessian, so each Hessian serves several steps.
        for _ in range(_STEPS_FOR_EACH):
            slopes = point.gradient @ axes
            if np.abs(slopes).max(initial=0) <= _LEVEL * surface.scale:
                break
            if (higher := _uphill(surface, point, axes @ (slopes / curvatures))) is None:
                break
            point = higher
        if point is before:
            return point, information
    return point, surface.information(point.moved, basis)


def _uphill(surface: Surface, point: Point, step: np.ndarray) -> Point | None:
    """Take as much of a step as gains. Within rounding, a lesser slope counts as a gain."""
    step = step / max(1, np.abs(step).max() / _LONGEST_STEP)
    rounding = _ROUNDING * abs(point.objective)
    for _ in range(_HALVINGS):
        tried = surface.at(point.moved + step)
        gain = tried.objective - point.objective
        is_flatter = abs(tried.gradient @ step) < abs(point.gradient @ step) / 2
        if gain > rounding or (gain > -rounding and is_flatter):
            return tried
        if abs(point.gradient @ step) < rounding:
            break
        step = step / 2
    return None


@jit
def _hessian_times(
    table: tuple[Rows, Recipe], model: Mixture, moved: Array, directions: Array
) -> tuple[Array, Array, Array]:
    """Return the objective, the gradient, and the Hessian times directions."""
    (rows, recipe), model_at = table, chart_around(model)[0]

    def objective(moved: Array) -> Array:
        terms, weights = unit_terms(at := model_at(moved), rows, recipe)
        return (weights * terms).sum() + log_prior(at, recipe)

    def along(direction: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        return jax.jvp(jax.value_and_grad(objective), (moved,), (direction,))

    (value, gradient), (_, products) = jax.vmap(along, out_axes=(None, 0))(directions)
    return value, gradient, products


@jit
def _outer_product_times(
    table: tuple[Rows, Recipe], model: Mixture, moved: Array, directions: Array
) -> tuple[Array]:
    (rows, recipe), model_at = table, chart_around(model)[0]
    terms = functools.partial(unit_terms, rows=rows, recipe=recipe)
    _, scores_times, weights = jax.linearize(lambda at: terms(model_at(at)), moved, has_aux=True)
    transposed = jax.linear_transpose(scores_times, moved)
    return jax.vmap(lambda direction: transposed(weights * scores_times(direction)))(directions)


@jit
def _natural(table: tuple[Rows, Recipe], model: Mixture, moved: Array) -> tuple[Array, Array]:
    model_at = chart_around(model)[0]

    def numbers(moved: Array) -> Array:
        return ravel_pytree(with_overall_weights(model_at(moved), table[0]))[0]

    values, linear = jax.linearize(numbers, moved)
    directions = jnp.eye(len(moved), dtype=moved.dtype)
    return values, jax.lax.map(linear, directions, batch_size=_DIRECTIONS).T

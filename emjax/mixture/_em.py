"""Expectation-maximisation for any family, on checked rows."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from emjax._core.folds import posterior
from emjax._core.loop import Run, Stopping, iterate
from emjax._core.nearest import first_minimum
from emjax._core.platform import Tuning, tuned
from emjax._core.pytree import choose, quotient
from emjax._core.rows import Rows, sum_blocks, walk
from emjax.mixture._family import Estimate, Kernel, Reading
from emjax.mixture._model import Mixture, Statistics, shape_of
from emjax.mixture._recipe import Recipe, parameter_name

T = TypeVar("T")

_FLOOR_NOISE = 1e-3  # of the penalty; a floored covariance is known only this well


class Progress(NamedTuple):
    """What one iteration hands to the next; `collapsed` and `penalty` are as in `Estimate`."""

    collapsed: Array
    penalty: Array
    objective: Array


class Totals(NamedTuple):
    """Weighted sums over the rows: of log p(x), of their part of the objective, and of 1."""

    log_likelihood: Array
    objective: Array
    count: Array


def em(
    model: Mixture, progress: Progress, rows: Rows, recipe: Recipe, stopping: Stopping, valid: Array
) -> Run[Mixture, Progress]:
    """Alternate the two steps until the mean objective, or the model, changes by under `tol`."""

    def step(model: Mixture, previous: Progress) -> tuple[Mixture, Progress, Array, Array]:
        return advance(model, previous, expect(model, rows, recipe), recipe, stopping.tol)

    return iterate(step, model, progress, stopping, valid)


def advance(
    model: Mixture, previous: Progress, stats: Statistics, recipe: Recipe, tol: Array
) -> tuple[Mixture, Progress, Array, Array]:
    """The rest of an iteration: the next model, the objective of this one, and whether to stop."""
    objective = stats.log_likelihood + log_prior(model, recipe)
    improved, progress = maximize(model, stats, recipe)
    watched, settled = levels_off(objective, stats.counts, previous, tol)
    if recipe.watches_parameters:
        settled = _relative_change(model, improved) < tol
    return improved, progress._replace(objective=watched), objective, settled


def levels_off(
    objective: Array, counts: Array, previous: Progress, tol: Array
) -> tuple[Array, Array]:
    """The objective less the cost of the floors, and whether that has stopped rising."""
    penalty = (counts * previous.penalty).sum()
    objective -= penalty
    gain, worthwhile = objective - previous.objective, tol * counts.sum()
    # EM cannot lose, so a loss that rounding explains means that rounding has taken over.
    rounding = 16 * jnp.finfo(counts.dtype).eps * jnp.abs(objective) + _FLOOR_NOISE * penalty
    return objective, (gain < worthwhile) & (-gain < worthwhile + rounding) & (tol > 0)


@tuned
def expect(tuning: Tuning, model: Mixture, rows: Rows, recipe: Recipe) -> Statistics:
    kernel, read = _reader(model, rows)

    def visit(part: Rows, known: Array | None) -> Statistics:
        reading = read(part)
        log_joint = _restricted(_log_joint(model, reading), known)
        responsibilities, terms = _share(log_joint, recipe.hard)
        return _statistics(reading, part, responsibilities, part.total(terms))

    known = None if recipe.labels is None else jnp.where(rows.present, recipe.labels, -1)
    return sum_blocks(visit, rows, known, block=tuning.block(kernel.width))


@tuned
def expect_labels(tuning: Tuning, model: Mixture, rows: Rows, labels: Array) -> Statistics:
    """The statistics of a hard assignment; their log-likelihood is left at 0."""
    kernel, read = _reader(model, rows)

    def visit(part: Rows, labels: Array) -> Statistics:
        members = jax.nn.one_hot(labels, len(model.weights), dtype=rows.dtype, axis=0)
        return _statistics(read(part), part, members, jnp.zeros((), rows.dtype))

    return sum_blocks(visit, rows, labels, block=tuning.block(kernel.width))


@jax.jit
def maximize(model: Mixture, stats: Statistics, recipe: Recipe) -> tuple[Mixture, Progress]:
    # The moments of a component with less weight than this have underflowed.
    empty = stats.counts < jnp.finfo(stats.counts.dtype).eps ** 3 * stats.counts.sum()
    counts = jnp.where(empty, 0, stats.counts)
    estimate = model.family.maximize(model.components, stats.sums, counts, recipe.constraints)
    estimate = estimate if isinstance(estimate, Estimate) else Estimate(estimate)

    def settle(path: Any, old: Array, new: Array) -> Array:
        if new.shape[:1] == empty.shape:
            new = choose(empty, jnp.where(jnp.isfinite(new), new, old), new)
        return recipe.constraints.hold(parameter_name(path), old, new)

    components = jax.tree.map_with_path(settle, model.components, estimate.components)
    model = Mixture(_weights(model.weights, counts, recipe), components, model.family)
    collapsed = jnp.where(empty, jnp.int32(shape_of(model).shape[1]), estimate.collapsed)
    penalty = jnp.zeros_like(counts) + estimate.penalty
    return model, fresh_progress(model)._replace(collapsed=collapsed, penalty=penalty)


def fresh_progress(model: Mixture) -> Progress:
    collapsed = (model.weights == 0).astype(jnp.int32)
    lowest = jnp.full((), -jnp.inf, model.weights.dtype)
    return Progress(collapsed, jnp.zeros_like(model.weights), lowest)


def log_prior(model: Mixture, recipe: Recipe) -> Array | float:
    if recipe.prior is None:
        return 0.0
    on_weights = xlogy(recipe.prior.concentration - 1, model.weights).sum()
    return on_weights + model.family.log_prior(model.components, recipe.prior.components)


def survey_rows(
    tuning: Tuning, visit: Callable[..., tuple[Any, T]], model: Mixture, rows: Rows, *extras: Any
) -> tuple[Any, T]:
    """`walk` with `visit(block, log_joint, reading, *extras)`; a bad row's log_joint is NaN."""
    kernel = model.family._kernel(model.weights, model.components, rows.n, rows.gaps)
    stand_in = _stand_in(model, rows)

    def visit_block(part: Rows, *extras: Any) -> tuple[Any, T]:
        # Bad rows stay out of the arithmetic, and so out of its gradients.
        usable = rows.admits(part.x).all(1)
        reading = kernel.read(jnp.where(usable[:, None], part.x, stand_in))
        log_joint = jnp.where(usable[None], _log_joint(model, reading), jnp.nan)
        return visit(part, log_joint, reading, *extras)

    return walk(visit_block, rows, *extras, block=tuning.block(kernel.width))


def query(read: Callable[..., tuple[Any, T]]) -> Callable[..., tuple[Any, T]]:
    """Make a pass, `(model, rows, *extras)`, from `read(block, log_joint, *extras)`."""

    def visit(part: Rows, log_joint: Array, _: Reading, *extras: Any) -> tuple[Any, T]:
        return read(part, log_joint, *extras)

    return tuned(lambda tuning, *arguments: survey_rows(tuning, visit, *arguments))


@tuned
def evaluate(tuning: Tuning, model: Mixture, rows: Rows, recipe: Recipe) -> tuple[Totals, Array]:
    """The totals, and the label of each row."""

    def visit(
        part: Rows, log_joint: Array, _: Reading, known: Array | None
    ) -> tuple[Totals, Array]:
        counted = jnp.where(part.present[None], log_joint, 0)
        objective = log_likelihood = part.total(posterior(counted)[1])
        if recipe.hard or known is not None:
            objective = part.total(_share(_restricted(counted, known), recipe.hard)[1])
        labels = first_minimum(-_restricted(log_joint, known))
        return Totals(log_likelihood, objective, part.weights.sum()), labels

    known = None if recipe.labels is None else jnp.where(rows.present, recipe.labels, -1)
    totals, labels = survey_rows(tuning, visit, model, rows, known)
    return totals._replace(objective=totals.objective + log_prior(model, recipe)), labels


def _weights(old: Array, counts: Array, recipe: Recipe) -> Array:
    sizes = jnp.sign(counts) if recipe.equal_weights else counts
    if recipe.prior is not None:
        sizes += recipe.prior.concentration - 1
    if "weights" not in recipe.fixed:
        return sizes / sizes.sum()
    held = recipe.fixed["weights"]
    sizes, rest = jnp.where(held, 0, sizes), jnp.maximum(1 - jnp.where(held, old, 0).sum(), 0)
    return jnp.where(held, old, quotient(rest * sizes, sizes.sum(), old))


def _relative_change(old: Mixture, new: Mixture) -> Array:
    def change(old: Array, new: Array) -> Array:
        return quotient(jnp.abs(new - old).max(), jnp.abs(old).max())

    return jnp.stack(jax.tree.leaves(jax.tree.map(change, old, new))).max()


def _restricted(log_joint: Array, known: Array | None) -> Array:
    """Rule out the other components for the rows whose own is known."""
    if known is None:
        return log_joint
    own = known[None] == jnp.arange(len(log_joint), dtype=known.dtype)[:, None]
    return jnp.where(own | (known[None] < 0), log_joint, -jnp.inf)


def _share(log_joint: Array, hard: bool) -> tuple[Array, Array]:
    """The responsibilities, (k, b), and each row's part of the objective, (b,)."""
    if not hard:
        return posterior(log_joint)
    labels = first_minimum(-log_joint)
    return jax.nn.one_hot(labels, len(log_joint), dtype=log_joint.dtype, axis=0), log_joint.max(0)


def _reader(model: Mixture, rows: Rows) -> tuple[Kernel, Callable[[Rows], Reading]]:
    """A kernel, and a reader of blocks under which a family sees only rows of the data."""
    kernel = model.family._kernel(model.weights, model.components, rows.n, rows.gaps)
    stand_in = _stand_in(model, rows)
    return kernel, lambda part: kernel.read(jnp.where(part.present[:, None], part.x, stand_in))


def _stand_in(model: Mixture, rows: Rows) -> Array:
    """A row to read in place of one that is absent or bad: the heaviest, or else a centre."""
    heaviest = 0 if rows.weight is None else jnp.argmax(rows.weight)
    row, center = rows.x[None, heaviest], model.family.centers(model.components)[:1]
    sound = rows.admits(row) & rows.present[heaviest]
    return jax.lax.stop_gradient(jnp.where(sound, row, jnp.where(rows.admits(center), center, 0)))


def _log_joint(model: Mixture, reading: Reading) -> Array:
    alive = model.weights > 0  # a plain log would give the others a gradient of NaN
    log_weights = jnp.where(
        alive, jnp.log(jnp.where(alive, model.weights, 1)), 0 * model.weights - jnp.inf
    )
    return log_weights[:, None] + reading.log_density


def _statistics(
    reading: Reading, part: Rows, responsibilities: Array, log_likelihood: Array
) -> Statistics:
    weighted = responsibilities * part.masked(part.weights)[None]
    return Statistics(weighted.sum(1), reading.statistics(weighted), log_likelihood)

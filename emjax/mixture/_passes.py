"""The passes of a mixture over the rows: the E-step, the scores, and queries for each row.

A pass reads the rows in blocks, through the `BlockReader` of the model's family. The passes marked
`with_native` run in C++ on a CPU if the family has a `NativeStep`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from emjax._base.control import cond
from emjax._base.linalg import is_rounded, matmul
from emjax._base.rows import Rows
from emjax._base.sparse import Sparse
from emjax._kernels.blocks import scan_blocks, sum_blocks
from emjax._kernels.dispatch import with_native
from emjax._kernels.gaussians import ALL_KNOWN, Expected
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.linear import Linear
from emjax._kernels.short_axis import first_minimum, posterior
from emjax._kernels.sparse.products import block_size
from emjax._kernels.validity import usable_rows
from emjax.mixture._model import Mixture, Statistics
from emjax.mixture._noise import log_volume, reader_with_noise, without_noise
from emjax.mixture._readers import BlockDensity, BlockReader, NativeStep
from emjax.mixture._recipe import Recipe
from emjax.mixture._shortcuts import (
    block_reader,
    is_discrete,
    native_step,
    normals_of,
    sparse_reader,
)

T = TypeVar("T")


class Totals(NamedTuple):
    """Weighted sums over the rows: of log p(x), of each row's term of the objective, and of 1."""

    log_likelihood: Array
    objective: Array
    mass: Array


def e_step(model: Mixture, rows: Rows, recipe: Recipe) -> Statistics:
    """Add up the statistics of the rows on all shards, under their responsibilities."""
    return rows.shards.sum(_e_step(model, rows.local, recipe))


def evaluate(model: Mixture, rows: Rows, recipe: Recipe) -> tuple[Totals, Array]:
    """Return the totals over all shards, with the prior in the objective, and each row's label."""
    local_totals, labels = _evaluate(model, rows.local, recipe)
    totals = rows.shards.sum(local_totals)
    return totals._replace(objective=totals.objective + log_prior(model, recipe)), labels


@tuned
def _array_e_step(tuning: Tuning, model: Mixture, rows: Rows, recipe: Recipe) -> Statistics:
    def share(part: Rows, density: BlockDensity, known: Array | None) -> tuple[Array, Array]:
        log_joint = _restricted(_log_joint(model, density), known)
        responsibilities, terms = _share(log_joint, recipe.hard)
        return responsibilities, _total(model, part, terms)

    return _sum_statistics(tuning, share, model, rows, _known(rows, recipe))


def _native_e_step(model: Mixture, rows: Rows, recipe: Recipe) -> Statistics:
    if (step := _native_step(model, rows)) is None:
        return NotImplemented
    found = step.densities.expect(_native_weights(model), rows, recipe.labels, recipe.hard, False)
    return _statistics_of(model, step, found, lambda: _array_e_step(model, rows, recipe))


_e_step = with_native(_native_e_step)(_array_e_step)


def labelled_e_step(model: Mixture, rows: Rows, labels: Array) -> Statistics:
    """Add up the statistics of rows that belong wholly to the components that `labels` name.

    The log-likelihood in the result is left at 0.
    """
    return rows.shards.sum(_labelled_e_step(model, rows.local, labels))


@tuned
def _array_labelled_e_step(tuning: Tuning, model: Mixture, rows: Rows, labels: Array) -> Statistics:
    def share(part: Rows, density: BlockDensity, labels: Array) -> tuple[Array, Array]:
        members = jax.nn.one_hot(labels, len(model.weights), dtype=rows.dtype, axis=0)
        return members, jnp.zeros((), rows.dtype)

    return _sum_statistics(tuning, share, model, rows, labels)


def _native_labelled_e_step(model: Mixture, rows: Rows, labels: Array) -> Statistics:
    if (step := _native_step(model, rows)) is None:
        return NotImplemented
    densities = step.densities.for_known_labels(rows)
    found = densities.expect(jnp.zeros_like(model.weights), rows, labels, ALL_KNOWN, False)
    found = found._replace(totals=jnp.zeros_like(found.totals))
    return _statistics_of(model, step, found, lambda: _array_labelled_e_step(model, rows, labels))


_labelled_e_step = with_native(_native_labelled_e_step)(_array_labelled_e_step)


def tempered_e_step(model: Mixture, rows: Rows, sharpness: Array) -> Statistics:
    """Add up the statistics under responsibilities that are equally soft in every row.

    A row's log-densities are scaled so that their deviation over the components is `sharpness`.
    Unlike a temperature, that suits rows of any length. The log-likelihood is left at 0.
    """
    return rows.shards.sum(_tempered_e_step(model, rows.local, sharpness))


@tuned
def _tempered_e_step(tuning: Tuning, model: Mixture, rows: Rows, sharpness: Array) -> Statistics:
    def share(part: Rows, density: BlockDensity, _: None) -> tuple[Array, Array]:
        weights = model.weights[None]
        offsets = density.log_density - matmul(weights, density.log_density)
        deviations = jnp.sqrt(matmul(weights, offsets**2))
        scores = sharpness * offsets / jnp.where(deviations > 0, deviations, 1)
        return posterior(_log_weights(model)[:, None] + scores)[0], jnp.zeros((), rows.dtype)

    return _sum_statistics(tuning, share, model, rows, None)


def log_prior(model: Mixture, recipe: Recipe) -> Array | float:
    """Return the log-density of the weights and components under the prior, or 0 without one."""
    if recipe.prior is None:
        return 0.0
    on_weights = xlogy(recipe.prior.concentration - 1, without_noise(model, model.weights)).sum()
    return on_weights + model.family.log_prior(model.components, recipe.prior.components)


def scan_densities(
    tuning: Tuning, visit: Callable[..., tuple[Any, T]], model: Mixture, rows: Rows, *extras: Any
) -> tuple[Any, T]:
    """Call `visit(block, log_joint, density, *extras)` on each block of the rows.

    `visit` returns a pair: terms that are added up over the blocks, and values for each row.
    `log_joint`, (k, b), is NaN for a row that holds a value that is not allowed.
    """
    reader, cleared = _reader_for(model, rows.exact), _clearing(model, rows)

    def visit_block(part: Rows, *extras: Any) -> tuple[Any, T]:
        # Bad rows stay out of the arithmetic, and so out of its gradients.
        usable = usable_rows(rows, part.x)
        density = reader.read(cleared(part.x, usable))
        log_joint = jnp.where(usable[None], _log_joint(model, density), jnp.nan)
        return visit(part, log_joint, density, *extras)

    return scan_blocks(visit_block, rows, *extras, block=_block(tuning, reader, rows))


def row_query(read: Callable[..., Array]) -> Callable[..., Array]:
    """Make a pass, `(model, rows, *extras)`, that gives a value for each row.

    `read(log_joint, *extras)` takes the log-joint of a block, (k, b), and returns (b, ...).
    """

    def visit(part: Rows, log_joint: Array, _: BlockDensity, *extras: Array) -> tuple[None, Array]:
        return None, read(log_joint, *extras)

    return tuned(lambda tuning, *arguments: scan_densities(tuning, visit, *arguments)[1])


row_log_probs = row_query(lambda log_joint: posterior(log_joint)[1])


@tuned
def _array_evaluate(
    tuning: Tuning, model: Mixture, rows: Rows, recipe: Recipe
) -> tuple[Totals, Array]:
    def visit(
        part: Rows, log_joint: Array, _: BlockDensity, known: Array | None
    ) -> tuple[Totals, Array]:
        counted = jnp.where(part.present[None], log_joint, 0)
        objective = log_likelihood = _total(model, part, posterior(counted)[1])
        if recipe.hard or known is not None:
            objective = part.total(_share(_restricted(counted, known), recipe.hard)[1])
        labels = first_minimum(-_restricted(log_joint, known))
        return Totals(log_likelihood, objective, part.weights.sum()), labels

    return scan_densities(tuning, visit, model, rows, _known(rows, recipe))


def _native_evaluate(model: Mixture, rows: Rows, recipe: Recipe) -> tuple[Totals, Array]:
    if (step := _native_step(model, rows)) is None:
        return NotImplemented
    found = step.densities.expect(_native_weights(model), rows, recipe.labels, recipe.hard, True)
    totals, labels = Totals(*found.totals[:3]), found.labels
    if isinstance(step.densities, Linear):  # that pass does not know which values are allowed
        labels = jnp.where(usable_rows(rows, rows.x), labels, -1)
    flags = found.is_accurate, step.is_accurate and step.is_accurate(None)
    return _if_accurate(flags, (totals, labels), lambda: _array_evaluate(model, rows, recipe))


_evaluate = with_native(_native_evaluate)(_array_evaluate)


def _total(model: Mixture, part: Rows, terms: Array) -> Array:
    """Add up the weighted terms, (b,), of a block.

    Discrete rows repeat, and so do the rounding errors of a running sum, which then outweigh the
    differences between optima. The parts of the terms that lie on a coarse grid add up exactly.
    """
    if not is_discrete(model.family):
        return part.total(terms)
    terms = part.weights * part.masked(terms)
    size = jax.lax.stop_gradient(jnp.abs(terms).sum())
    grid = jnp.ldexp(jnp.finfo(terms.dtype).eps, jnp.frexp(size)[1])
    coarse = jnp.round(jax.lax.stop_gradient(terms) / grid) * grid
    coarse = jnp.where(jnp.isfinite(coarse), coarse, 0)
    return coarse.sum() + (terms - coarse).sum()


def _known(rows: Rows, recipe: Recipe) -> Array | None:
    """Return the known component of each row, with -1 for an absent row; or None."""
    return None if recipe.labels is None else jnp.where(rows.present, recipe.labels, -1)


def _restricted(log_joint: Array, known: Array | None) -> Array:
    """Set the log-joint of each row whose component is known to -inf in all the others."""
    if known is None:
        return log_joint
    is_known = known[None] == jnp.arange(len(log_joint), dtype=known.dtype)[:, None]
    return jnp.where(is_known | (known[None] < 0), log_joint, -jnp.inf)


def _share(log_joint: Array, hard: bool) -> tuple[Array, Array]:
    """Return the responsibilities, (k, b), and each row's term of the objective, (b,)."""
    if not hard:
        return posterior(log_joint)
    labels = first_minimum(-log_joint)
    return jax.nn.one_hot(labels, len(log_joint), dtype=log_joint.dtype, axis=0), log_joint.max(0)


def _sum_statistics(
    tuning: Tuning, share: Callable, model: Mixture, rows: Rows, labels: Array | None
) -> Statistics:
    """Add up the family's statistics over the blocks of the rows.

    `share(block, density, labels)` returns a block's responsibilities and its log-likelihood.
    """
    reader, cleared = _reader_for(model, rows), _clearing(model, rows)

    def visit(part: Rows, labels: Array | None) -> Statistics:
        # A family sees only rows of the data.
        density = reader.read(cleared(part.x, part.present))
        responsibilities, log_likelihood = share(part, density, labels)
        weighted = responsibilities * part.weights[None]
        return Statistics(weighted.sum(1), density.statistics(weighted), log_likelihood)

    return sum_blocks(visit, rows, labels, block=_block(tuning, reader, rows))


def _block(tuning: Tuning, reader: BlockReader, rows: Rows) -> int:
    if isinstance(rows.x, Sparse):
        return block_size(tuning, rows.x, reader.width)
    return tuning.block(reader.width)


def _reader_for(model: Mixture, rows: Rows) -> BlockReader:
    """Prepare the model, with any noise, for a pass over these rows at their precision."""
    if rows.is_sparse:
        return sparse_reader(model.family, model.components)
    weights = without_noise(model, model.weights)
    reader = block_reader(model.family, weights, model.components, rows.n, rows.gaps)
    if is_rounded(rows.precision, rows.dtype) and not rows.gaps:
        normals = normals_of(model.family, model.components)
        reader = reader if normals is None else BlockReader.of(normals.at_precision(rows.precision))
    return reader_with_noise(reader, model.noise)


def _native_step(model: Mixture, rows: Rows) -> NativeStep | None:
    """Return the components in the form of a native pass, if one can serve them and the rows."""
    step = None if rows.is_sparse else native_step(model.family, model.components, rows.gaps)
    return step if step is not None and step.densities.serves(rows, model.weights) else None


def _statistics_of(
    model: Mixture, step: NativeStep, found: Expected, by_arrays: Callable[[], Statistics]
) -> Statistics:
    sums = step.statistics(found.sums, without_noise(model, found.counts))
    flags = found.is_accurate, step.is_accurate and step.is_accurate(sums)
    return _if_accurate(flags, Statistics(found.counts, sums, found.totals[1]), by_arrays)


def _if_accurate(flags: tuple[Any, ...], found: T, by_arrays: Callable[[], T]) -> T:
    """Return what a native pass has `found`, unless a flag says that it has lost too many digits.

    The array bodies avoid cancellation at any size, at several times the cost.
    """
    given = [flag for flag in flags if flag is not None]
    return cond(jnp.stack(given).all(), lambda: found, by_arrays) if given else found


def _native_weights(model: Mixture) -> Array:
    """Return the log-weights for a native pass, with the noise's density added to its entry."""
    logs = _log_weights(model)
    return logs if model.noise is None else logs.at[-1].subtract(log_volume(model.noise))


def _clearing(model: Mixture, rows: Rows) -> Callable[[Any, Array], Any]:
    """Make a function, `(x, kept)`, that replaces the rows of a block that are not kept.

    Such rows may hold anything, which a family must not see. A sparse one becomes zeros. A dense
    one becomes the row of greatest weight or, if that is not valid, the first centre.
    """
    if rows.is_sparse:
        return Sparse.only
    if rows.only_padded:
        # The first row is present. With no model in it, XLA can do this once, outside EM's loop.
        first = jnp.where(rows.admits(rows.x[:1]), jax.lax.stop_gradient(rows.x[:1]), 0)
        return lambda x, kept: jnp.where(kept[:, None], x, first)
    heaviest = 0 if rows.weight is None else jnp.argmax(rows.weight)
    row, center = rows.x[None, heaviest], model.family.centers(model.components)[:1]
    sound = rows.admits(row) & rows.present[heaviest]
    stand_in = jnp.where(sound, row, jnp.where(rows.admits(center), center, 0))
    return lambda x, kept: jnp.where(kept[:, None], x, jax.lax.stop_gradient(stand_in))


def _log_weights(model: Mixture) -> Array:
    alive = model.weights > 0  # a plain log would give the others a gradient of NaN
    logs = jnp.log(jnp.where(alive, model.weights, 1))
    return jnp.where(alive, logs, 0 * model.weights - jnp.inf)


def _log_joint(model: Mixture, density: BlockDensity) -> Array:
    return _log_weights(model)[:, None] + density.log_density

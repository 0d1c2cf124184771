"""What the array bodies of a mixture's passes are made of: reading the rows, block by block."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.linalg import is_rounded
from emjax._base.rows import Rows
from emjax._base.sparse import Sparse
from emjax._kernels.blocks import scan_blocks, sum_blocks
from emjax._kernels.hardware import Tuning
from emjax._kernels.short_axis import first_minimum, posterior
from emjax._kernels.sparse.products import block_size
from emjax._kernels.validity import usable_rows
from emjax.mixture._conditional.family import ConditionalFamily
from emjax.mixture._conditional.membership import log_weights, mixing_sums
from emjax.mixture._gaussian.deconvolution import deconvolved, scratch_width
from emjax.mixture._model import Mixture, Statistics
from emjax.mixture._noise import density_with_noise, without_noise
from emjax.mixture._readers import BlockDensity, BlockReader
from emjax.mixture._recipe import Recipe
from emjax.mixture._shortcuts import block_reader, is_discrete, normals_of, sparse_reader

T = TypeVar("T")


class Totals(NamedTuple):
    """Weighted sums over the rows: of log p(x), of each row's term of the objective, and of 1."""

    log_likelihood: Array
    objective: Array
    mass: Array


def scan_rows(
    tuning: Tuning, visit: Callable[..., tuple[Any, T]], model: Mixture, rows: Rows, *extras: Any
) -> tuple[Any, T]:
    """Call `visit(block, log_joint, density, *extras)` on each block, taking each row by itself.

    `visit` returns a pair: terms that are added up over the blocks, and values for each row.
    `log_joint`, (k, b), is NaN for a row that holds a value that is not allowed.
    """
    reader, cleared = _reader_for(model, rows.exact), _clearing(model, rows)

    def visit_block(part: Rows, *extras: Any) -> tuple[Any, T]:
        # Bad rows stay out of the arithmetic, and so out of its gradients.
        usable = usable_rows(rows, part.x)
        usable &= True if part.given is None else part.given.usable(part.x)
        sound = cleared(part, usable)
        density = reader.read(sound)
        joint = jnp.where(usable[None], log_joint(model, sound, density), jnp.nan)
        return visit(part, joint, density, *extras)

    return scan_blocks(visit_block, rows, *extras, block=_block(tuning, reader, rows))


def sum_statistics(
    tuning: Tuning, share: Callable, model: Mixture, rows: Rows, labels: Array | None
) -> Statistics:
    """Add up the family's statistics over the blocks of the rows.

    `share(block, density, labels)` returns a block's responsibilities and its log-likelihood.
    """
    reader, cleared = _reader_for(model, rows), _clearing(model, rows)

    def visit(part: Rows, labels: Array | None) -> Statistics:
        part = cleared(part, part.present)  # a family sees only rows of the data
        density = reader.read(part)
        responsibilities, log_likelihood = share(part, density, labels)
        weighted, mixing = responsibilities * part.weights[None], None
        if model.membership is not None and not is_grouped(rows):
            mixing = mixing_sums(model, _membership_of(part), weighted, part.weights)
        return Statistics(weighted.sum(1), density.statistics(weighted), log_likelihood, mixing)

    return sum_blocks(visit, rows, labels, block=_block(tuning, reader, rows))


def is_grouped(rows: Rows) -> bool:
    return rows.given is not None and rows.given.groups is not None


def log_joint(model: Mixture, part: Rows, density: BlockDensity) -> Array:
    return log_weights(model, _membership_of(part)) + density.log_density


def total(model: Mixture, part: Rows, terms: Array) -> Array:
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


def known_labels(rows: Rows, recipe: Recipe) -> Array | None:
    """Return the known component of each row, with -1 for an absent row; or None."""
    return None if recipe.labels is None else jnp.where(rows.present, recipe.labels, -1)


def restricted(log_joint: Array, known: Array | None) -> Array:
    """Set the log-joint of each row whose component is known to -inf in all the others."""
    if known is None:
        return log_joint
    is_known = known[None] == jnp.arange(len(log_joint), dtype=known.dtype)[:, None]
    return jnp.where(is_known | (known[None] < 0), log_joint, -jnp.inf)


def shared_out(log_joint: Array, hard: bool) -> tuple[Array, Array]:
    """Return the responsibilities, (k, b), and each row's term of the objective, (b,)."""
    if not hard:
        return posterior(log_joint)
    labels = first_minimum(-log_joint)
    return jax.nn.one_hot(labels, len(log_joint), dtype=log_joint.dtype, axis=0), log_joint.max(0)


def _membership_of(part: Rows) -> Array | None:
    return None if part.given is None else part.given.membership


def _block(tuning: Tuning, reader: BlockReader, rows: Rows) -> int:
    if isinstance(rows.x, Sparse):
        return block_size(tuning, rows.x, reader.width)
    return tuning.block(reader.width)


def _reader_for(model: Mixture, rows: Rows) -> BlockReader:
    """Prepare the model, with any noise, for a pass. This reader takes a block as `Rows`."""
    width, read = _conditioned_reader(model, rows) or _plain_reader(model, rows)
    width += 0 if model.membership is None else 2 * model.membership.coefficients.size
    return BlockReader(width, lambda part: density_with_noise(read(part), part.x, model.noise))


def _plain_reader(model: Mixture, rows: Rows) -> BlockReader:
    """Prepare components whose densities depend on x alone, at the precision of the rows."""
    if rows.is_sparse:
        reader = sparse_reader(model.family, model.components)
    else:
        weights = without_noise(model, model.weights)
        reader = block_reader(model.family, weights, model.components, rows.n, rows.gaps)
    if is_rounded(rows.precision, rows.dtype) and not (rows.gaps or rows.is_sparse):
        normals = normals_of(model.family, model.components)
        reader = reader if normals is None else BlockReader.of(normals.at_precision(rows.precision))
    return BlockReader(reader.width, lambda part: reader.read(part.x))


def _conditioned_reader(model: Mixture, rows: Rows) -> BlockReader | None:
    """Prepare components whose densities depend on what is given too, if they do."""
    family: Any = model.family
    components = model.components
    if isinstance(family, ConditionalFamily):

        def read(part: Any) -> BlockDensity:
            return BlockDensity(
                family.log_density(components, part.x, part.given),
                lambda shares: family.statistics(components, part.x, shares, part.given),
            )

        return BlockReader(4 * sum(leaf.size for leaf in jax.tree.leaves(components)), read)
    if rows.given is None or rows.given.errors is None:
        return None
    normals = components.means, family._spreads(components)
    width = scratch_width(*normals, rows.given.errors)
    return BlockReader(width, lambda part: deconvolved(*normals, part.x, part.given.errors))


def _clearing(model: Mixture, rows: Rows) -> Callable[[Rows, Array], Rows]:
    """Make a function, `(block, kept)`, that replaces the rows of a block that are not kept.

    Such rows may hold anything, which a family must not see. A sparse one becomes zeros, as does
    what is given. A dense one becomes the row of greatest weight or else the first centre.
    """
    stand_in = None if rows.is_sparse else _stand_in(model, rows)

    def cleared(part: Rows, kept: Array) -> Rows:
        x: Any = part.x
        x = x.only(kept) if stand_in is None else jnp.where(kept[:, None], x, stand_in)
        return part.replace(x=x, given=part.given and part.given.only(kept))

    return cleared


def _stand_in(model: Mixture, rows: Rows) -> Array:
    if rows.only_padded:
        # The first row is present. With no model in it, XLA can do this once, outside EM's loop.
        return jnp.where(rows.admits(rows.x[:1]), jax.lax.stop_gradient(rows.x[:1]), 0)
    heaviest = 0 if rows.weight is None else jnp.argmax(rows.weight)
    row, center = rows.x[None, heaviest], model.family.centers(model.components)[:1]
    sound = rows.admits(row) & rows.present[heaviest]
    return jax.lax.stop_gradient(jnp.where(sound, row, jnp.where(rows.admits(center), center, 0)))

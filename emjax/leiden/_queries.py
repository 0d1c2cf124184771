"""Labels for new rows, by the votes of their nearest fitted rows."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._base.records import all_finite, cast, is_concrete, nan_unless, quotient
from emjax._base.rows import Rows, lookup
from emjax._engine.compile.launch import launch
from emjax._engine.compile.policy import Work
from emjax._engine.predict import predicts
from emjax._inputs.arguments import as_amount, check_model
from emjax._inputs.arrays import Data
from emjax._inputs.errors import raise_unless
from emjax._inputs.neighbors import Neighbors
from emjax._inputs.padding import trimmed
from emjax._kernels.pairs.neighbors import neighbors_of
from emjax._kernels.pairs.space import as_new_rows, space_with_new
from emjax.leiden._model import Leiden
from emjax.spectral.internal import exponential_strengths, mean_listed

_USUAL_DEVIATIONS = 2


@predicts(Leiden)
def assign(
    model: Leiden,
    x: Data | Neighbors,
    *,
    min_confidence: ArrayLike = 0.0,
    sample_weight: Data | None = None,
) -> Array:
    """Give rows x, (m, d), the community that their nearest fitted rows vote for: (m,).

    A vote counts as an "exponential" link of `spectral.graph` does, and a fitted row gets its own
    label. A row whose `confidence` is below `min_confidence` gets -1; try 0.5.

    If the model was fitted to distances or neighbours, x holds those of the new rows among the n
    fitted ones: a matrix, (m, n), or the result of `pairwise.nearest_neighbors` with `queries`.

    Examples:
        >>> import jax
        >>> from emjax import leiden
        >>> model = leiden.fit(jax.random.key(0), [0, 1, 2, 10, 11, 12], n_neighbors=2).model
        >>> leiden.assign(model, [1.5, 13, 40], min_confidence=0.5).tolist()
        [0, 1, -1]
    """
    return _answer(model, x, sample_weight, min_confidence)[0]


def confidence(model: Leiden, x: Data | Neighbors, *, sample_weight: Data | None = None) -> Array:
    """How surely each of the rows x, (m, d), belongs where `assign` puts it: (m,), from 0 to 1.

    It is the winner's share of the votes, times exp(-max(z - 2, 0)² / 2). z is the row's mean
    distance to its neighbours, as a standard score among those of the community's own rows. So it
    is low between two communities, and for a row that is like none.

    Examples:
        >>> import jax
        >>> from emjax import leiden
        >>> model = leiden.fit(jax.random.key(0), [0, 1, 2, 10, 11, 12], n_neighbors=2).model
        >>> leiden.confidence(model, [1.5, 40]).tolist()
        [1.0, 0.0]
    """
    return _answer(model, x, sample_weight, 0.0)[1]


def _answer(
    model: Leiden, x: Data | Neighbors, sample_weight: Data | None, least: ArrayLike
) -> tuple[Array, Array]:
    if model is None:
        raise TypeError(
            "A fit of a graph has no model, since it knows no distances. Fit the rows, or their "
            "neighbours."
        )
    check_model(model, Leiden)
    rows = as_new_rows(x, sample_weight, model.rows, model.metric)
    least = as_amount(least, "min_confidence", rows.dtype)
    if is_concrete(least) and least > 1:
        raise ValueError(f"min_confidence runs from 0 to 1, but got {least}.")
    *results, valid = launch(_vote, Work.on_pairs(rows, model.metric), model, rows, least)
    raise_unless(valid, rows, model=model.spacings)
    m = rows.n if rows.count is None else int(rows.count)
    return trimmed(results[0], m), trimmed(results[1], m)


@jit
def _vote(model: Leiden, rows: Rows, least: Array) -> tuple[Array, Array, Array]:
    model, rows = lax.stop_gradient((cast(model, rows.dtype), rows))
    space, usable, valid = space_with_new(rows, model.rows, model.weights, model.metric)
    reduced, index = neighbors_of(space, model.n_neighbors, rows.n)
    distances, index = space.distance(reduced), index - rows.n
    labels = lookup(model.labels, index)
    votes = exponential_strengths(distances) * lookup(model.weights, index)
    support = jnp.where(labels[:, :, None] == labels[:, None], votes[:, None], 0).sum(2)
    place = jnp.where(distances[:, 0] == 0, 0, lax.argmax(support, 1, jnp.int32))[:, None]
    voter, won = (jnp.take_along_axis(table, place, 1)[:, 0] for table in (index, support))
    excess = mean_listed(distances) - lookup(model.spacings, voter)
    z = quotient(excess, lookup(model.deviations, voter), jnp.where(excess > 0, jnp.inf, excess))
    likeness = jnp.exp(-(jnp.maximum(z - _USUAL_DEVIATIONS, 0) ** 2) / 2)
    usable &= distances[:, 0] < jnp.inf
    sureness = jnp.where(usable, jnp.minimum(quotient(won, votes.sum(1)), 1) * likeness, 0)
    answer = jnp.where(usable & (sureness >= least), lookup(model.labels, voter), -1)
    is_sound = all_finite(model.spacings)
    return nan_unless(is_sound, answer), nan_unless(is_sound & valid, sureness), valid & is_sound

"""The three kinds of codebook, and what they do to rows that are already checked."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.control import scan
from emjax._base.fits import HasStatus
from emjax._base.records import per_row, record, static
from emjax._base.rows import Rows
from emjax._inputs.arguments import check_model
from emjax._inputs.arrays import Data, as_rows
from emjax._inputs.columns import Model
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.validity import safely_scaled
from emjax.kmeans import KMeans
from emjax.kmeans.internal import midpoint
from emjax.vq._beam import search


@record
class ProductQuantizer(Model):
    """A codebook for each of m equal parts of a vector (Jégou et al., 2011).

    Attributes:
        centers: (m, k, d / m).
        counts: The weight of the rows that each code has had, (m, k).
    """

    centers: Array
    counts: Array


@record
class ResidualQuantizer(Model):
    """m codebooks whose vectors add up; each quantises what those before it left.

    Attributes:
        centers: (m, k, d).
        counts: The weight of the rows that each code has had, (m, k).
        beam: How many partial codes a search keeps for a row; 1 is greedy. Static.
    """

    centers: Array
    counts: Array
    beam: int = static(default=1)


@record
class QuantizerFit(HasStatus):
    """The result of `fit_product` or `fit_residual`.

    Attributes:
        model: The quantiser.
        labels: The codes of the rows, (n, m), as from `encode`; `codes` is another name.
        inertia: Σᵢ wᵢ ‖xᵢ - decode(codesᵢ)‖². A fit has no derivative; `reconstruction_error` has.
        n_iter: The most updates that a codebook took.
        status: A `Status` value; `converged` is its shorthand.
    """

    model: Any
    labels: Array = per_row()
    inertia: Array
    n_iter: Array
    status: Array

    @property
    def codes(self) -> Array:
        return self.labels

    @property
    def objective(self) -> Array:
        """The `inertia`, which the fit minimised. Lower is better."""
        return self.inertia


Codebook = KMeans | ProductQuantizer | ResidualQuantizer
AnyCodebook = TypeVar("AnyCodebook", bound=Codebook)


def shape_of(model: Codebook) -> tuple[int, int, int]:
    """Check that the model is one quantiser, and return its codebooks m, codes k and features d."""
    check_model(model, KMeans, ProductQuantizer, ResidualQuantizer)
    shape = (1,) * isinstance(model, KMeans) + jnp.shape(model.centers)
    if len(shape) != 3:
        raise ValueError(
            f"model has centres of shape {jnp.shape(model.centers)}, which do not suit one "
            f"{type(model).__name__}. Use jax.vmap for a batch of models."
        )
    m, k, width = shape
    return m, k, m * width if isinstance(model, ProductQuantizer) else width


def compact(model: Codebook, codes: Array, rows: Rows) -> Array:
    """Narrow codes, (n, m), to the smallest type that holds them; k-means keeps int32.

    An unsigned type has no -1, so an absent row that has no code gets 0.
    """
    k = model.centers.shape[-2]
    if isinstance(model, KMeans):
        return codes
    codes = jnp.where(rows.present[:, None], codes, jnp.maximum(codes, 0))
    return codes.astype(np.int32 if k > 2**16 else np.min_scalar_type(k - 1))


def rows_for(
    model: Codebook,
    x: Data,
    sample_weight: Data | None,
    name: str = "x",
    parallel: bool = False,
    pad: bool = False,
    sparse: bool = False,
) -> Rows:
    like, cost = jax.ShapeDtypeStruct(shape_of(model)[1:], model.centers.dtype), model.centers.size
    options: dict[str, Any] = {"parallel": parallel, "pad": pad * cost, "sparse": sparse}
    return as_rows(x, sample_weight, like=like, columns=model.columns, name=name, **options)


def books_of(model: Codebook) -> KMeans:
    """Return the m codebooks as a batch of k-means models, with centres (m, k, width)."""
    m, k, _ = shape_of(model)
    return KMeans(model.centers.reshape(m, k, -1), model.counts.reshape(m, k))


def with_books(model: AnyCodebook, books: KMeans) -> AnyCodebook:
    """Put codebooks that are laid out as by `books_of` back into the model."""
    centers = books.centers.reshape(model.centers.shape)
    return dataclasses.replace(
        model, centers=centers, counts=books.counts.reshape(centers.shape[:-1])
    )


def in_safe_units(
    model: AnyCodebook, rows: Rows, least_rows: int = 0
) -> tuple[AnyCodebook, Rows, Array]:
    """Scale the model and the rows alike so that they can be squared; also return validity."""
    rows, valid = safely_scaled(rows, least_rows, model.centers)
    return dataclasses.replace(model, centers=rows.scaled(model.centers)), rows, valid


def part_of(rows: Rows, place: Array, width: int) -> Rows:
    """Return the `width` columns that codebook `place` of a product quantiser encodes."""
    return rows.replace(x=jax.lax.dynamic_slice_in_dim(rows.x, place * width, width, 1))


def codes_of(model: Codebook, rows: Rows) -> Array:
    """Return the int32 codes of the rows, (n, m), with -1 for a row that is not finite.

    The model must be in the rows' scaled units.
    """
    books, (m, _, d) = books_of(model), shape_of(model)
    places = jnp.arange(m, dtype=jnp.int32)

    def label(_: None, place_and_book: tuple[Array, KMeans]) -> tuple[None, Array]:
        place, book = place_and_book
        part = part_of(rows, place, d // m) if m > 1 else rows
        return None, nearest(part.about(midpoint(book)), book.centers)

    if isinstance(model, ResidualQuantizer):
        codes = search(rows, books.centers, model.beam)[0]
    else:
        codes = scan(label, None, (places, books))[1].T
    return jnp.where((codes >= 0).all(1, keepdims=True), codes, -1)


def terms_of(model: Codebook, codes: Array) -> list[Array]:
    """Return the vector that each codebook gives codes, (..., m), or NaN for one out of range."""
    options: dict[str, Any] = {"mode": "fill", "wrap_negative_indices": False}
    books = jnp.reshape(model.centers, (*shape_of(model)[:2], -1))
    pairs = zip(books, jnp.moveaxis(codes, -1, 0), strict=True)
    return [centers.at[index.astype(jnp.int32)].get(**options) for centers, index in pairs]


def vectors_of(model: Codebook, codes: Array) -> Array:
    """Decode codes, (..., m), to vectors, (..., d), by adding or joining their terms."""
    first, *rest = terms_of(model, codes)
    if isinstance(model, ResidualQuantizer):
        return sum(rest, first)
    return jnp.concatenate([first, *rest], -1)

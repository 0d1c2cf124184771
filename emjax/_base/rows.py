"""Weighted rows, and the blocked pass over them."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.records import per_row, record, static
from emjax._base.shards import ALONE, Shards
from emjax._base.sparse import Sparse


class Domain(Protocol):
    """A hashable rule for the entries of a table."""

    @property
    def gaps(self) -> bool:
        """Whether NaN stands for a value that was not observed."""

    @property
    def restricts(self) -> bool:
        """Whether some finite numbers are not allowed."""

    def admits(self, x: Array) -> Array:
        """Which entries of x, (n, d), are allowed."""

    def advice(self, value: float, column: int) -> str:
        """What to do about an entry that is not."""


@record
class Rows:
    """A data set, or a block of one.

    Attributes:
        x: The rows, (n, d); `Sparse` ones only for the callers that ask `as_rows` for them.
        weight: Their weights, (n,), or None for all ones. A row of weight 0 may hold anything.
        scale: A factor applied to each block as it is read, so that `x` is never copied.
        count: If given, the rows from this one on are padding, of weight 0. Native passes skip it.
        only_padded: Whether the padding is the only reason for the weights, which are else all 1.
        directional: Whether only the direction of a row counts, so that it may not be all zeros.
        domain: The values that an entry may take, if that is not just any finite number.
        precision: That of the matrix products in a fit's iterations, as in `linalg.matmul`.
        shards: The devices that the rows are spread over. On one of them, `n` counts its own.
    """

    x: Array = per_row()
    weight: Array | None = per_row(default=None)
    scale: Array | None = None
    count: Array | np.int32 | None = None
    only_padded: bool = static(default=False)
    directional: bool = static(default=False)
    domain: Domain | None = static(default=None)
    precision: str = static(default="float32")
    shards: Shards = static(default=ALONE)

    @property
    def n(self) -> int:
        return self.x.shape[0]

    @property
    def d(self) -> int:
        return self.x.shape[1]

    @property
    def n_unpadded(self) -> Array | int:
        """The number of rows before any padding, for rules that must not depend on that."""
        return self.n if self.count is None else jnp.asarray(self.count)

    @property
    def dtype(self) -> np.dtype:
        return self.x.dtype

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.x, Sparse)

    @property
    def weights(self) -> Array:
        if self.weight is None:
            return jnp.ones(self.n, self.dtype)
        return jnp.where(self.weight > 0, self.weight, 0)  # an absent row's weight has no gradient

    @property
    def is_weighted(self) -> bool:
        return self.weight is not None and not self.only_padded

    @property
    def present(self) -> Array:
        return jnp.ones(self.n, bool) if self.weight is None else self.weight > 0

    @property
    def n_present(self) -> Array:
        """On all shards."""
        return self.shards.sum(self.present.sum(dtype=jnp.int32))

    @property
    def gaps(self) -> bool:
        return self.domain is not None and self.domain.gaps

    @property
    def local(self) -> Self:
        """This shard's rows, as if there were no others."""
        return self.replace(shards=ALONE)

    @property
    def exact(self) -> Self:
        """For products at full precision."""
        return self.replace(precision="float32")

    def admits(self, x: Array) -> Array:
        """Which entries of x, a block of these rows, are allowed."""
        return jnp.isfinite(x) if self.domain is None else self.domain.admits(x)

    def masked(self, values: Array) -> Array:
        """Zero the entries of `values`, (n, ...), that belong to absent rows."""
        return jnp.where(jnp.expand_dims(self.present, range(1, values.ndim)), values, 0)

    def total(self, values: Array) -> Array:
        """Add up `values`, (n, ...), times the weights, over the present rows on all devices."""
        weights = jnp.expand_dims(self.weights, range(1, values.ndim))
        return self.shards.sum((weights * self.masked(values)).sum(0))

    @property
    def mass(self) -> Array:
        """The total weight of the rows on all devices."""
        return self.shards.sum(self.weights.sum())

    def take(self, index: Array | int) -> Array:
        """Dense rows."""
        if isinstance(self.x, Sparse):
            return self.scaled(self.x.dense(index))
        return self.scaled(self.shards.read(self.x, index))

    def cleared(self) -> Self:
        """With a sound row in place of the absent ones, whose values would spoil a gradient."""
        if self.weight is None:
            return self
        if isinstance(self.x, Sparse):
            return self.replace(x=self.x.only(self.present))
        heaviest = lax.stop_gradient(self.shards.read(self.x, self.shards.argmax(self.weight)))
        return self.replace(x=jnp.where(self.present[:, None], self.x, heaviest[None]))

    def subset(self, index: Array) -> Self:
        """The rows at `index`, as a block. An index beyond the end gives a row of weight 0."""
        part = self.block(lambda values: lookup(values, index), repeats=True)
        return part.replace(weight=jnp.where(index < self.n, part.weights, 0))

    def block(self, cut: Callable[[Array], Array], repeats: bool = False) -> Self:
        x = self.x.part(cut, repeats) if isinstance(self.x, Sparse) else cut(self.x)
        x, weight = self.scaled(x), jax.tree.map(cut, self.weight)
        plain = {"scale": None, "count": None, "directional": False, "domain": None}
        return self.local.replace(x=x, weight=weight, **plain)

    def about(self, origin: Array) -> "Centered":
        """Ready for distances. Any `origin` is correct; one amid the rows is fastest."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(Rows)}
        return Centered(**fields, origin=lax.stop_gradient(origin))

    def scaled(self, points: Array) -> Array:
        return points if self.scale is None else points * self.scale

    def unscaled(self, lengths: Array, power: int = 1) -> Array:
        """Bring lengths, or a power of them, back to the units of `x`."""
        if self.scale is None:
            return lengths
        for _ in range(power):
            # The barrier keeps XLA from squaring the scale, which may overflow.
            lengths = lax.optimization_barrier(lengths / self.scale)
        return lengths

    def replace(self, **fields: Any) -> Self:
        if "weight" in fields:
            fields.setdefault("only_padded", False)
        return dataclasses.replace(self, **fields)


@record
class Centered(Rows):
    """Rows with an `origin`, (d,): a point amid them, in scaled units, that products start from."""

    origin: Array = dataclasses.field(kw_only=True)


AnyRows = TypeVar("AnyRows", bound=Rows)


def lookup(table: Array, index: Array) -> Array:
    """`table[index]`, without the cost of wrapping; an index out of range reads the nearest end."""
    return table.at[index].get(mode="clip", wrap_negative_indices=False)


def put(target: Array, index: Array, values: Array | float) -> Array:
    """`target[index] = values`, ignoring indices beyond the end."""
    return target.at[index].set(values, mode="drop", wrap_negative_indices=False)

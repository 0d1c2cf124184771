"""The weighted rows that every method works on."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.given import Given
from emjax._base.records import carried, per_row, record, static
from emjax._base.shards import ALONE, Shards
from emjax._base.sparse import Sparse


class Domain(Protocol):
    """A domain says which values the entries of a table may take. It must be hashable."""

    @property
    def gaps(self) -> bool:
        """Whether NaN stands for a value that was not observed."""

    @property
    def restricts(self) -> bool:
        """Whether some finite numbers are not allowed."""

    def admits(self, x: Array) -> Array:
        """Flag the entries of x, (n, d), that are allowed."""

    def advice(self, value: float, column: int) -> str:
        """Return a sentence for an error message, on what to do about a refused entry."""


@record
class Rows:
    """A table of weighted rows, which a solver gets as `problem.rows`.

    A solver needs `x`, the table, (n, d), with its `n`, `d` and `dtype`; `weights` and `present`,
    each (n,); `total` and `mass`, which add up over the rows; and `take`, which reads rows by
    number. A row of weight 0 is absent, and must not affect a result. The engine may add such rows
    as padding, so `n` can be more than the caller passed.

    The other fields and methods belong to emjax's own methods, and a solver can ignore them.

    Attributes:
        x: The rows, (n, d). They are `Sparse` only in those of emjax's methods that ask for it.
        weight: Their weights, (n,), or None for all ones. A row of weight 0 may hold anything.
        scale: A factor applied to each block as it is read, so that `x` is never copied.
        count: If given, the rows from this one on are padding, of weight 0. Native passes skip it.
        only_padded: Whether the weights are there only to mark padding, and are otherwise all 1.
        directional: Whether only the direction of a row counts, so that it may not be all zeros.
        domain: The values that an entry may take, if that is not just any finite number.
        precision: The precision of matrix products in a fit's iterations, as in `linalg.matmul`.
        shards: The devices that the rows are spread over. On one of them, `n` counts its own.
        given: What a mixture is conditioned on in each row, such as covariates.
        columns, index: Outside a program: a frame's `Columns`, and a pandas frame's index.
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
    given: Given | None = dataclasses.field(default=None, kw_only=True)
    columns: Any = carried(default=None, kw_only=True)
    index: Any = carried(default=None, kw_only=True)

    @property
    def n(self) -> int:
        """The number of rows in `x`, (n, d), absent ones included; if sharded, on this device."""
        return self.x.shape[0]

    @property
    def d(self) -> int:
        """The number of columns in `x`, (n, d)."""
        return self.x.shape[1]

    @property
    def n_unpadded(self) -> Array | int:
        """The number of rows before any padding, for rules that must not depend on that."""
        return self.n if self.count is None else jnp.asarray(self.count)

    @property
    def dtype(self) -> np.dtype:
        """The floating type of `x`, (n, d), and of `weights`, (n,)."""
        return self.x.dtype

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.x, Sparse)

    @property
    def weights(self) -> Array:
        """The weight of each row, (n,): 0 for an absent row, and 1 if the caller gave none."""
        if self.weight is None:
            return jnp.ones(self.n, self.dtype)
        return jnp.where(self.weight > 0, self.weight, 0)  # an absent row's weight has no gradient

    @property
    def is_weighted(self) -> bool:
        """Whether there are weights other than those that mark padding."""
        return self.weight is not None and not self.only_padded

    @property
    def present(self) -> Array:
        """Whether each row has a positive weight, (n,)."""
        return jnp.ones(self.n, bool) if self.weight is None else self.weight > 0

    @property
    def n_present(self) -> Array:
        """The number of present rows on all devices."""
        return self.shards.sum(self.present.sum(dtype=jnp.int32))

    @property
    def gaps(self) -> bool:
        """Whether NaN in `x` stands for a missing value."""
        return self.domain is not None and self.domain.gaps

    @property
    def local(self) -> Self:
        """This shard's rows, as if there were no others."""
        return self.replace(shards=ALONE)

    @property
    def exact(self) -> Self:
        """The same rows, marked so that matrix products with them use full precision."""
        return self.replace(precision="float32")

    def admits(self, x: Array) -> Array:
        """Flag the entries of x, a block of these rows, that are allowed."""
        return jnp.isfinite(x) if self.domain is None else self.domain.admits(x)

    def masked(self, values: Array) -> Array:
        """Zero the entries of `values`, (n, ...), that belong to absent rows."""
        return jnp.where(jnp.expand_dims(self.present, range(1, values.ndim)), values, 0)

    def total(self, values: Array) -> Array:
        """Add up `values`, (n, ...), times the weights, over the present rows on all devices.

        The result has the shape of one row's values, (...). Those of an absent row may be NaN.
        """
        if values.shape[:1] != (self.n,):
            raise ValueError(
                f"total needs values whose first axis runs along the {self.n} rows, but got the "
                f"shape {values.shape}."
            )
        weights = jnp.expand_dims(self.weights, range(1, values.ndim))
        return self.shards.sum((weights * self.masked(values)).sum(0))

    @property
    def mass(self) -> Array:
        """The total weight of the rows on all devices, as an array of shape ()."""
        return self.shards.sum(self.weights.sum())

    def take(self, index: Array | int) -> Array:
        """Return the row at one index, (d,), or the rows at m indices, (m, d), as a dense array.

        Sharded rows are numbered across all devices, and every device gets the same result.
        """
        if isinstance(self.x, Sparse):
            return self.scaled(self.x.dense(index))
        return self.scaled(self.shards.read(self.x, index))

    def cleared(self) -> Self:
        """Return a copy in which absent rows hold no values that could spoil a gradient.

        A dense absent row becomes a copy of the heaviest row, and a sparse one becomes empty.
        """
        if self.weight is None:
            return self
        if isinstance(self.x, Sparse):
            return self.replace(x=self.x.only(self.present))
        heaviest = lax.stop_gradient(self.shards.read(self.x, self.shards.argmax(self.weight)))
        return self.replace(x=jnp.where(self.present[:, None], self.x, heaviest[None]))

    def subset(self, index: Array) -> Self:
        """Return the rows at `index` as a block. An index beyond the end gives an absent row."""
        part = self.block(lambda values: lookup(values, index), repeats=True)
        return part.replace(weight=jnp.where(index < self.n, part.weights, 0))

    def block(self, cut: Callable[[Array], Array], repeats: bool = False) -> Self:
        """Return the rows that `cut` selects from an array of length n, scaled and on one device.

        `repeats` says whether `cut` may select a row more than once.
        """
        x = self.x.part(cut, repeats) if isinstance(self.x, Sparse) else cut(self.x)
        x, weight = self.scaled(x), jax.tree.map(cut, self.weight)
        plain = {"scale": None, "count": None, "directional": False, "domain": None}
        given = self.given and self.given.map_rows(cut)
        return self.local.replace(x=x, weight=weight, given=given, **plain)

    def about(self, origin: Array) -> "Centered":
        """Return the rows with an `origin`, (d,), from which distances are computed.

        Any origin gives correct distances, but one amid the rows is fastest.
        """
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
    """These rows have an `origin`, (d,): a point amid them, in scaled units.

    It is subtracted before distances are computed by a matrix product, to limit rounding.
    """

    origin: Array = dataclasses.field(kw_only=True)


AnyRows = TypeVar("AnyRows", bound=Rows)


def lookup(table: Array, index: Array) -> Array:
    """Return `table[index]`, where an index out of range reads the nearest end.

    Negative indices do not wrap around, which saves work.
    """
    return table.at[index].get(mode="clip", wrap_negative_indices=False)


def put(target: Array, index: Array, values: Array | float) -> Array:
    """Return a copy of `target` with `values` at `index`, ignoring indices out of range."""
    return target.at[index].set(values, mode="drop", wrap_negative_indices=False)

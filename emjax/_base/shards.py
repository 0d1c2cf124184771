"""Rows that are spread over devices, and the few operations that cross between them.

A sharded call runs under `shard_map`, where each device sees its own rows and the same model. Off a
mesh, every operation here is the plain one. A branch or a loop that holds one of them must be taken
by all devices alike.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from emjax._base.records import axes_of

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Shards:
    """This says how rows are spread over devices. A shard is the part that one device holds.

    Attributes:
        mesh: The devices. It is None for one device, or if `axes` belong to a user's own map.
        axes: The axes of the mesh that split the rows.
        inside: Whether this is one device's view, under `shard_map`.
    """

    mesh: Any = None
    axes: tuple[Any, ...] = ()
    inside: bool = False

    @property
    def count(self) -> int:
        """The number of shards when seen from one device under `shard_map`, and otherwise 1."""
        size = lax.axis_size if self.mesh is None else self.mesh.shape.get
        return math.prod(map(size, self.axes)) if self.inside else 1

    @property
    def place(self) -> Array | int:
        """The index of this device's shard."""
        return lax.axis_index(self.axes) if self.count > 1 else 0

    @property
    def copies(self) -> "Shards":
        """The devices that hold the same rows as this one."""
        names = () if self.mesh is None else self.mesh.axis_names
        return dataclasses.replace(
            self, axes=tuple(name for name in names if name not in self.axes)
        )

    def sum(self, tree: T) -> T:
        return lax.psum(tree, self.axes) if self.count > 1 else tree

    def gather(self, value: Array) -> Array:
        """Stack every shard's `value`, which should be small, along a new first axis."""
        return lax.all_gather(value, self.axes) if self.count > 1 else value[None]

    def max(self, value: Array) -> Array:
        return self.gather(value).max(0) if self.count > 1 else value

    def min(self, value: Array) -> Array:
        return self.gather(value).min(0) if self.count > 1 else value

    def any(self, flags: Array) -> Array:
        return self.max(flags.any())

    def all(self, flags: Array) -> Array:
        return self.min(flags.all())

    def before(self, total: Array) -> Array:
        """Add up `total` over the shards that come before this one."""
        earlier = jnp.arange(self.count, dtype=jnp.int32) < self.place
        return jnp.where(earlier, self.gather(total), 0).sum(dtype=total.dtype)

    def from_shard(self, place: Array, tree: T) -> T:
        """Give every device the value of `tree` that the shard with index `place` has.

        If `place` is an array, its axes match the leading axes of each leaf.
        """

        def fetch(leaf: Array) -> Array:
            is_here = jnp.expand_dims(place == self.place, range(place.ndim, leaf.ndim))
            masked = jnp.where(is_here, leaf, jnp.zeros_like(leaf))
            return self.sum(masked.astype(jnp.int32 if leaf.dtype == bool else leaf.dtype)).astype(
                leaf.dtype
            )

        return jax.tree.map(fetch, tree) if self.count > 1 else tree

    def argmax(self, values: Array) -> Array:
        """Return the index, across all shards, of the first greatest of `values`, (n,)."""
        local_best = lax.argmax(values, 0, jnp.int32)
        if self.count == 1:
            return local_best
        winner = lax.argmax(self.gather(values[local_best]), 0, jnp.int32)
        return winner * len(values) + self.gather(local_best)[winner]

    def read(self, values: Array, index: Array | int) -> Array:
        """Return the entries of `values`, (n, ...), at indices that count across all shards."""
        if self.count == 1:
            return jnp.asarray(values)[index]
        index = jnp.asarray(index, jnp.int32)
        return self.from_shard(index // len(values), values[index % len(values)])

    def numbers(self, n: int) -> Array:
        """Return the indices, across all shards, of this shard's n rows."""
        return jnp.arange(n, dtype=jnp.int32) + self.place * n


ALONE = Shards()


def shards_of(x: Any) -> Shards:
    """Find how an array's rows lie on a mesh; `ALONE` if on none, or not evenly divisible."""
    if not isinstance(x, jax.Array):
        return ALONE
    traced = isinstance(x, jax.core.Tracer)
    sharding = jax.typeof(x).sharding if traced else x.sharding
    if not isinstance(sharding, NamedSharding) or sharding.mesh.size <= 1:
        return ALONE
    mesh, spec = sharding.mesh, (*sharding.spec, None)[0] or ()
    axes = (spec,) if isinstance(spec, str) else tuple(spec)
    if AxisType.Manual in mesh.axis_types or hasattr(x, "batch_dim"):
        return ALONE
    if traced and AxisType.Explicit not in mesh.axis_types:
        # The compiler knows where such rows are, but a trace does not. Any guess is correct.
        return Shards(mesh, mesh.axis_names) if len(x) % mesh.size == 0 else ALONE
    return Shards(mesh, axes)


def is_under_mesh() -> bool:
    """Tell whether this code runs in the context of a mesh, as it does inside a `shard_map`."""
    return not jax.sharding.get_abstract_mesh().empty


def gathered(array: T) -> T:
    """Copy a sharded array whole to every device, for a method that is not data-parallel."""
    if not isinstance(array, jax.Array) or not any(jax.typeof(array).sharding.spec):
        return array
    return _placed(array, jax.typeof(array).sharding.mesh, PartitionSpec())


def across(shards: Shards, function: Callable[..., T], *arguments: Any) -> T:
    """Call `function(*arguments)` on each device's own rows.

    The fields that are declared `per_row`, in the arguments and in the result, are split among the
    devices. Everything else must be the same on all of them.
    """
    if shards.mesh is None or shards.inside:
        return function(*arguments)
    by_row, whole, structure = PartitionSpec(shards.axes or None), PartitionSpec(), []

    def on_one_device(*local: Any) -> tuple[list[Any], list[Any]]:
        result = function(
            *jax.tree.map(_entered, local, is_leaf=lambda node: hasattr(node, "shards"))
        )
        leaves, tree = jax.tree.flatten(result)
        structure.append(tree)
        pairs = list(zip(leaves, _are_per_row(result), strict=True))
        return (
            [leaf if is_per_row else None for leaf, is_per_row in pairs],
            [None if is_per_row else leaf for leaf, is_per_row in pairs],
        )

    specs = jax.tree.unflatten(
        jax.tree.structure(arguments),
        [by_row if is_per_row else whole for is_per_row in _are_per_row(arguments)],
    )
    on_devices = jax.tree.map(functools.partial(_placed_on, shards.mesh), arguments, specs)
    mapped = jax.shard_map(
        on_one_device, mesh=shards.mesh, in_specs=specs, out_specs=(by_row, whole), check_vma=False
    )
    pairs = zip(*mapped(*on_devices), strict=True)
    return jax.tree.unflatten(
        structure[-1], [second if first is None else first for first, second in pairs]
    )


def _entered(node: Any) -> Any:
    """Mark a record that has `shards` as being one device's view of the rows."""
    if not hasattr(node, "shards"):
        return node
    return dataclasses.replace(node, shards=dataclasses.replace(node.shards, inside=True))


def _are_per_row(tree: Any) -> list[bool]:
    fields = zip(jax.tree.leaves(tree), axes_of(tree), strict=True)
    return [letters.startswith("n") and jnp.ndim(leaf) > 0 for leaf, letters in fields]


def _placed_on(mesh: Any, array: Any, spec: PartitionSpec) -> Any:
    return _placed(array, mesh, spec) if AxisType.Explicit in mesh.axis_types else array


def _placed(array: Any, mesh: Any, spec: PartitionSpec) -> Any:
    if (
        isinstance(array, jax.Array)
        and not isinstance(array, jax.core.Tracer)
        and isinstance(array.sharding, NamedSharding)
    ):
        mesh = array.sharding.mesh
    return jax.reshard(array, NamedSharding(mesh, spec))

"""JAX's `jit`, loops and branch, made to pass the type checks on a user's mesh.

In a `shard_map`, a value's type names the devices across which it varies. A carry that starts as a
constant and then meets the rows would change its type, so it is given the final one from the start.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from emjax._base.programs import Jitted
from emjax._base.records import is_concrete

T = TypeVar("T")


def jit(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """Compile a function as `jax.jit` does, but keep its programs in emjax's bounded cache.

    JAX cannot `vmap` a loop along an explicit axis of a mesh, so such an axis is made automatic.
    """
    compiled = Jitted(function, **options)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> T:
        leaves, tree = jax.tree.flatten((arguments, named))
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves if hasattr(leaf, "batch_dim"))
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes and not mesh.manual_axes), None)
        if mesh is None:
            return compiled(*arguments, **named)

        def on_arrays(arrays: dict[int, Any]) -> T:
            arguments, named = jax.tree.unflatten(tree, map(arrays.get, itertools.count(), leaves))
            return compiled(*arguments, **named)

        arrays = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(on_arrays, out_sharding=PartitionSpec())(arrays)

    return call


def while_loop(unfinished: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """Loop as `lax.while_loop` does, with a carry whose type stays the same on a mesh."""
    cast = _caster(lambda: (start, unfinished(start), step(start)))
    return lax.while_loop(unfinished, lambda carry: cast(step(carry)), cast(start))


def fori_loop(first: Any, last: Any, step: Callable[[Any, T], T], start: T) -> T:
    """Loop as `lax.fori_loop` does, with a carry whose type stays the same on a mesh."""
    cast = _caster(lambda: (start, first, last, step(first, start)))
    first, last = cast((first, last)) if not is_concrete((first, last)) else (first, last)
    return lax.fori_loop(first, last, lambda number, carry: cast(step(number, carry)), cast(start))


def scan(
    step: Callable[[T, Any], tuple[T, Any]], start: T, inputs: Any = None, **options: Any
) -> tuple[T, Any]:
    """Scan as `lax.scan` does, with a carry whose type stays the same on a mesh."""

    def one_step() -> Any:
        return start, step(start, jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[0], inputs))

    def cast_step(carry: T, item: Any) -> tuple[T, Any]:
        carry, result = step(carry, item)
        return cast(carry), result

    cast = _caster(one_step)
    return lax.scan(cast_step, cast(start), inputs, **options)


def cond(
    condition: ArrayLike, if_true: Callable[..., T], if_false: Callable[..., T], *given: Any
) -> T:
    """Branch as `lax.cond` does, or where that may fail, run both sides and select a result."""
    if _checks_types() or hasattr(condition, "batch_dim"):
        # On a mesh, JAX cannot always `vmap` a branch. A mapped branch runs both sides anyway.
        pick = functools.partial(jax.numpy.where, condition)
        return jax.tree.map(pick, if_true(*given), if_false(*given))
    return lax.cond(condition, if_true, if_false, *given)


def with_one_type(branch: Callable[..., T]) -> Callable[..., T]:
    """Wrap a branch so that its results vary across every mesh axis that an argument does.

    JAX requires all the branches of a choice to return the same types.
    """
    return lambda *given: _caster(lambda: given)(branch(*given))


def _checks_types() -> bool:
    """Tell whether this code is inside a `shard_map` that checks along which axes values vary."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes) and jax.config.check_vma  # type: ignore[attr-defined]


def _caster(values: Callable[[], Any]) -> Callable[[Any], Any]:
    """Return a function that marks a tree as varying along every axis that `values()` does.

    `values` is traced only for its types, and only where JAX checks them.
    """
    if not _checks_types():
        return lambda tree: tree
    types = jax.make_jaxpr(values)().out_avals

    def cast(tree: Any) -> Any:
        leaves, structure = jax.tree.flatten(tree)
        return jax.tree.unflatten(structure, varying_like(leaves, types))

    return cast


def varying_like(arrays: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """Inside a `shard_map`, type `arrays` as varying along each axis that one of `others` does."""
    wanted = frozenset().union(*map(varying_axes, others))
    lacking = (tuple(wanted - varying_axes(array)) for array in arrays)
    return [
        jax.lax.pcast(array, axes, to="varying") if axes else array
        for array, axes in zip(arrays, lacking, strict=True)
    ]


def varying_axes(array: Any) -> frozenset[Any]:
    """Return the names of the mesh axes along which an array differs from device to device."""
    kind: Any = array if isinstance(array, jax.core.ShapedArray) else jax.typeof(array)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma

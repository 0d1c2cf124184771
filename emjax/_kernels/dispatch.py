"""The one place that chooses between the two bodies of a pass.

The array body is the definition. It serves accelerators, derivatives and `jax.export`, and any CPU
without the native library. The choice is made when a program is lowered, so a fit on CPU never
traces the array body.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from emjax._base.control import varying_like
from emjax._base.programs import Jitted
from emjax._kernels import native

T = TypeVar("T")


def kernels() -> str:
    """Which bodies of the hot passes run on CPU, such as "native (avx2)" or "jax".

    The native ones are C++, for the widest vectors that the processor has. Before the first fit,
    set the environment variable `EMJAX_KERNELS` to "jax" to turn them off, or to "avx2" or
    "baseline" for narrower vectors. The answers agree to rounding.

    Examples:
        >>> import emjax
        >>> emjax.kernels().startswith(("native", "jax"))
        True
    """
    instructions = native.bodies().instructions
    return "jax" if instructions is None else f"native ({instructions})"


def with_native(
    native_body: Callable[..., Any], overwrites: int | None = None
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Give a pass a native body, with the same arguments and result: pytrees of arrays.

    The native body may return `NotImplemented` for arguments that it does not serve. Neither body
    may cross devices. `overwrites` is the index of an argument that the native one writes over.
    """

    def decorate(array_body: Callable[..., T]) -> Callable[..., T]:
        @functools.wraps(array_body)
        def run(*arguments: Any) -> T:
            if native.bodies().instructions is None:
                return array_body(*arguments)
            return by_platform(native_body, array_body, *arguments, overwrites=overwrites)

        return Jitted(run)

    return decorate


def by_platform(
    cpu_body: Callable[..., Any],
    array_body: Callable[..., T],
    *arguments: Any,
    overwrites: int | None = None,
) -> T:
    """Run `cpu_body` on CPU and `array_body` elsewhere, by the rules of `with_native`.

    The array body is traced only when it is needed.
    """
    leaves, tree = jax.tree.flatten(arguments)
    leaves = varying_like(leaves, leaves)  # both bodies must give one type
    layout: list[Any] = []

    def on_leaves(body: Callable[..., Any], *leaves: Array) -> list[Array]:
        result = body(*jax.tree.unflatten(tree, leaves))
        layout.append(None if result is NotImplemented else jax.tree.structure(result))
        return [] if result is NotImplemented else jax.tree.leaves(result)

    program = jax.make_jaxpr(functools.partial(on_leaves, cpu_body))(*leaves)
    if layout[0] is None:
        return array_body(*arguments)
    if program.effects or any(isinstance(constant, jax.core.Tracer) for constant in program.consts):
        return cpu_body(*arguments)  # a user's callback or traced value cannot be put off
    written = [
        place == overwrites
        for place, argument in enumerate(arguments)
        for _ in jax.tree.leaves(argument)
    ]
    both = _Bodies(functools.partial(on_leaves, array_body), program, written)
    return jax.tree.unflatten(layout[0], _pass.bind(*leaves, bodies=both))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Bodies:
    """This holds the two bodies of a pass, which both take and return flat lists of arrays.

    `written` flags the inputs that the native body updates in place.
    """

    array: Callable[..., list[Array]]
    native: ClosedJaxpr
    written: list[bool]


def _run(*leaves: Array, bodies: _Bodies) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_pass.bind, bodies=bodies))(*leaves)


def _lower(on_cpu: bool, context: Any, *leaves: Any, bodies: _Bodies) -> Any:
    # An exported program must run where emjax is not installed.
    is_native = on_cpu and not context.module_context.lowering_parameters.for_export
    body = jaxpr_as_fun(bodies.native) if is_native else bodies.array
    return mlir.lower_fun(body, multiple_results=True)(context, *leaves)


def _batch(
    leaves: Sequence[Array], axes: Sequence[int | None], *, bodies: _Bodies
) -> tuple[list[Array], list[int]]:
    """Apply `vmap` to a pass, by mapping both of its bodies."""
    leaves, axes = list(leaves), list(axes)
    size = next(
        leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None
    )
    for place, written in enumerate(bodies.written):
        if written and axes[place] is None:
            leaves[place], axes[place] = jax.lax.broadcast(leaves[place], (size,)), 0
    program = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(bodies.native), tuple(axes)))(*leaves)
    batched = _Bodies(jax.vmap(bodies.array, tuple(axes)), program, bodies.written)
    results = _pass.bind(*leaves, bodies=batched)
    return results, [0] * len(results)


def _differentiate(
    leaves: Sequence[Array], changes: Sequence[Any], *, bodies: _Bodies
) -> tuple[list[Array], list[Any]]:
    """Return a pass's results, from either body, and their tangents, from the array body."""
    moving = {place: change for place, change in enumerate(changes) if type(change) is not ad.Zero}

    def of_moving(values: dict[int, Array]) -> list[Array | None]:
        results = bodies.array(*(values.get(place, leaf) for place, leaf in enumerate(leaves)))
        return [leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else None for leaf in results]

    results = _pass.bind(*leaves, bodies=bodies)
    _, tangents = jax.jvp(of_moving, ({place: leaves[place] for place in moving},), (moving,))
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if tangent is None else tangent
        for result, tangent in zip(results, tangents, strict=True)
    ]


_pass = Primitive("emjax_pass")
_pass.multiple_results = True
_pass.def_impl(_run)
_pass.def_abstract_eval(lambda *_, bodies: bodies.native.out_avals)
mlir.register_lowering(_pass, functools.partial(_lower, False))
mlir.register_lowering(_pass, functools.partial(_lower, True), platform="cpu")
batching.primitive_batchers[_pass] = _batch
ad.primitive_jvps[_pass] = _differentiate

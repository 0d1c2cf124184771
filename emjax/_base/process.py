"""The state of JAX in this process, and the few shims for what JAX has no public way to do."""

import os

import jax
import numpy as np
from jax._src import core as internals
from jax._src import xla_bridge
from jax._src.interpreters import batching, pxla
from jax.extend import core

# This says whether the program that is being traced is known to run on CPU, and is part of the key
# of JAX's caches. JAX forbids making such a context while other threads use it, so it is made by
# `import emjax`, and not when a method is first used.
ONLY_CPU = jax.make_user_context(False)

# Older releases of JAX have this function in `jax.core`.
_trace_state = getattr(core, "get_opaque_trace_state", None) or jax.core.get_opaque_trace_state

_lost_threads = False


def runs_at_once() -> bool:
    """Tell whether a jitted function would be compiled and run now, and not traced."""
    with jax.core.eval_context():
        outermost = _trace_state()
    return _trace_state() == outermost and not jax.config.jax_disable_jit  # type: ignore[attr-defined]


def is_only_mapped() -> bool:
    """Tell whether a jitted function would be mapped by `vmap`, and then compiled and run now."""
    trace = top = getattr(internals.trace_ctx, "trace", None)
    while isinstance(trace, batching.BatchTrace):
        trace = trace.parent_trace
    is_mapped = trace is not top and isinstance(trace, internals.EvalTrace)
    return is_mapped and not jax.config.jax_disable_jit  # type: ignore[attr-defined]


def put_beside(values: np.ndarray | np.generic, like: jax.Array) -> jax.Array:
    """Put a host array on the one device of `like`, committed only if that is.

    `jax.device_put` does the same, but over a result's arrays it takes longer than a small fit.
    """
    sharding, values = like.sharding, np.asarray(values)
    try:
        kind = jax.core.ShapedArray(values.shape, jax.dtypes.canonicalize_dtype(values.dtype))
        with jax.transfer_guard_host_to_device("allow"):
            return pxla.batched_device_put(
                kind, sharding, [values], list(sharding.device_set), like.committed
            )
    except (AttributeError, TypeError):  # a release of JAX in which that function has changed
        return jax.device_put(values, sharding if like.committed else None)


def refuse_if_forked() -> None:
    """Raise in a child that was forked after JAX had started, where a program would never end."""
    if _lost_threads:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX's threads do not survive a "
            "fork, so the call would hang. Start the workers with "
            "multiprocessing.get_context('spawn'), or with joblib's default backend, loky."
        )


def _note_fork() -> None:
    global _lost_threads
    # JAX has no public way to ask this without starting the backends.
    _lost_threads = bool(getattr(xla_bridge, "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)

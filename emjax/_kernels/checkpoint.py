"""A point in a plain JAX loop at which Ctrl-C can stop the program, as it can in a native pass."""

import jax.numpy as jnp
from jax import Array

from emjax._kernels import native


def checkpoint(done: Array, total: Array | int = 0) -> Array:
    """Return the count `done` as it is. The loop must use the result, or XLA drops the call.

    With a positive `total`, the two counts also move the progress bar. A program that the engine
    does not watch, such as one inside a user's `jit`, gets no call at all.
    """
    if not native.WATCH.value:
        return done
    counts = jnp.asarray(done, jnp.int32), jnp.asarray(total, jnp.int32)
    return native.call("checkpoint", [native.shaped(jnp.int32)], *counts)[0]

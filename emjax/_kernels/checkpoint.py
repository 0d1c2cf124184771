"""A point in a plain JAX loop at which Ctrl-C can stop the program, as it can in a native pass."""

import jax.numpy as jnp
from jax import Array

from emjax._kernels import native

# With fewer rows, a loop that takes a step for each ends at once, and the calls would slow it.
_FEWEST_ROWS = 2048


def checkpoint(done: Array, total: Array | int = 0, rows: int = _FEWEST_ROWS) -> Array:
    """Return the count `done` as it is. The loop must use the result, or XLA drops the call.

    With a positive `total`, the two counts also move the progress bar. A loop whose length follows
    the number of `rows` passes that. A program that the engine does not watch, such as one inside a
    user's `jit`, gets no call at all.
    """
    if not native.WATCH.value or rows < _FEWEST_ROWS:
        return done
    counts = jnp.asarray(done, jnp.int32), jnp.asarray(total, jnp.int32)
    return native.call("checkpoint", [native.shaped(jnp.int32)], *counts)[0]

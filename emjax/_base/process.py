"""The state of JAX in this process: what is being traced, and whether a fork has broken it."""

import os

import jax
from jax._src import xla_bridge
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

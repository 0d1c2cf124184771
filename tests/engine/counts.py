"""Counting what JAX traces and compiles."""

import collections
import contextlib

import jax


@contextlib.contextmanager
def counting():
    """How many programs are compiled, and how often each function is traced."""
    counts = collections.Counter()

    def count(event, _, fun_name="", **__):
        counts["compiled"] += event.endswith("backend_compile_duration")
        counts[fun_name] += event.endswith("jaxpr_trace_duration")

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        yield counts
    finally:
        jax.monitoring.unregister_event_duration_listener(count)

import collections
import contextlib
import dataclasses
import gc
import os
import re
import sys

import jax
import pytest
from hypothesis import settings

import emjax
from emjax._base.process import ONLY_CPU
from emjax._kernels import hardware, native

os.environ["MPLBACKEND"] = "agg"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Every test runs under the strictest settings that a user may have.
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


# Tracing and compiling are nearly all of the suite's time. So unless a test is marked `optimized`,
# XLA's slow optimisations are off, and only the CPU's branch of a tuned kernel is traced.
# EMJAX_TEST_OPTIMIZED=1 compiles everything as users do.
OPTIMIZED = bool(os.environ.get("EMJAX_TEST_OPTIMIZED"))
if not OPTIMIZED:
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]
    if jax.__version_info__ < (0, 11):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join(flags).strip()
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(100_000, 50, 100)

SEPARATE_CACHE = jax.make_user_context(None)

# On a machine with no accelerator, this runs the tests as they would run on one.
if os.environ.get("EMJAX_TEST_AS_ACCELERATOR"):
    os.environ["EMJAX_KERNELS"] = "jax"
    hardware.CPU, jax.default_backend = hardware.ACCELERATOR, lambda: "gpu"

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers share a GPU


def on_cpu():
    """Not at import: a test of several processes must join them before JAX starts."""
    return jax.default_backend() == "cpu"


def pytest_terminal_summary(terminalreporter):
    kernels = emjax.kernels() if on_cpu() else "accelerator"
    terminalreporter.write_line(f"Ran on {jax.devices()[0].device_kind}, with {kernels} kernels")


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    marked = {marker.name for marker in request.node.iter_markers()}
    if "cpu_only" in marked and not on_cpu():
        pytest.skip("this is about CPUs")
    jax.config.update("jax_disable_most_optimizations", not (OPTIMIZED or "optimized" in marked))
    with ONLY_CPU(on_cpu() and not (OPTIMIZED or "all_platforms" in marked)):
        yield


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def as_accelerator(monkeypatch):
    """A context in which any device runs the accelerators' kernels, with changes to the tuning."""

    @contextlib.contextmanager
    def context(**changes):
        tuning = dataclasses.replace(hardware.ACCELERATOR, **changes)
        with monkeypatch.context() as patch, SEPARATE_CACHE(tuning), native.REQUESTED("jax"):
            patch.setattr(hardware, "CPU", tuning)
            patch.setattr(hardware, "ACCELERATOR", tuning)
            yield

    return context


@pytest.fixture(autouse=True, scope="module")
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = collections.Counter()
    for item in items:
        for marker in item.iter_markers("slow_unless"):
            patterns = [rf"[\[-]{re.escape(name)}[\]-]" for name in marker.args]
            if not any(re.search(pattern, item.name) for pattern in patterns):
                item.add_marker(pytest.mark.slow)
        for marker in item.iter_markers("slow_after"):
            seen[item.function] += 1
            if seen[item.function] > marker.args[0]:
                item.add_marker(pytest.mark.slow)

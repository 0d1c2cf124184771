"""Which device JAX finds, and which GPU peers are installed."""

import functools
import subprocess
import sys
from importlib.util import find_spec
from typing import NamedTuple


class Device(NamedTuple):
    platform: str
    name: str
    kernels: str = ""


@functools.cache
def default_device() -> Device:
    # In a process of its own, so that this one holds no device memory.
    script = (
        "import emjax, jax; own = jax.devices()[0]; "
        "print(own.platform); print(own.device_kind); print(emjax.kernels())"
    )
    return Device(*subprocess.check_output([sys.executable, "-c", script], text=True).splitlines())


def has_cuml() -> bool:
    return find_spec("cuml") is not None


def lower_precisions() -> tuple[str, ...]:
    """Those that are worth a row: a CPU's native passes ignore them."""
    return () if default_device().platform == "cpu" else ("tf32", "bfloat16")

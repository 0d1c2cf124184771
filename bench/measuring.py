"""Measure one table of the registry, in a new process, and print its rows as they come."""

import datetime
import multiprocessing
import os
import platform
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from typing import Any

from bench import machine
from bench.devices import default_device
from bench.harness import Workers, Workload, warm_seconds
from bench.registry import TABLES
from bench.results import Result
from bench.run import Row, Run

# The first two force an old OpenBLAS kernel, which slows the peers. The last hides compilation.
_UNSET = "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "JAX_COMPILATION_CACHE_DIR"


def measure(name: str, run: Run) -> Result:
    """The process is new, so that no table finds programs that an earlier one compiled."""
    for variable in _UNSET:
        os.environ.pop(variable, None)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The processes share a GPU.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_measure, name, run).result()


def _measure(name: str, run: Run) -> Result:
    table, started = TABLES[name], datetime.datetime.now(datetime.UTC)
    os.environ.update(table.environment)
    warnings.simplefilter("ignore")
    commit, device = machine.commit(), default_device()
    was_modified = machine.differs_from(commit)
    print(f"\n{name}, on {device.name}: {machine.processor()}, {device.kernels}", flush=True)
    module, function = table.measure.split(":")
    rows = []
    with Workers(run) as workers:
        for item in getattr(import_module(f"bench.{module}"), function)(run):
            if isinstance(item, Workload) and not run.wants(item.name):
                continue
            rows.append(workers.measure(item) if isinstance(item, Workload) else item)
            print(_progress(rows[-1]), flush=True)
    versions = {own: machine.version(own) for own in ("jax", "numpy", *table.packages)}
    return Result(
        command=f"python -m bench.record {name}" + " --data FOLDER" * table.reads_folder,
        commit=commit,
        modified=was_modified or machine.differs_from(commit),
        date=started.date().isoformat(),
        minutes=round((datetime.datetime.now(datetime.UTC) - started).total_seconds() / 60, 1),
        processor=machine.processor(),
        cores=machine.cores(),
        device=device.name,
        kernels=device.kernels,
        versions={"python": platform.python_version(), **versions},
        rows=rows,
    )


def _progress(row: Row) -> str:
    lines = [f"- {row['work']}: {_shown({key: row[key] for key in row if key not in _APART})}"]
    for library, timing in row.get("libraries", {}).items():
        warm = {"warm": warm_seconds(timing)} if "seconds" in timing else {}
        lines.append(f"    {library}: {_shown(warm | timing)}")
    return "\n".join([*lines, *(f"    FAILED: {own}" for own in row.get("failures", ()))])


_APART = "work", "libraries", "failures"


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_shown(own)}" for name, own in value.items())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_shown, value))}]"
    return f"{value:.5g}" if isinstance(value, float) else str(value)

"""Run the benchmarks and print a Markdown table."""

import argparse
import os
import platform
import re
from importlib import metadata
from pathlib import Path

from bench import first_call, shapes, single
from bench.devices import default_device
from bench.harness import Workers, Workload
from bench.suites import (
    codes,
    density,
    factors,
    gmm,
    inputs,
    kmeans,
    others,
    quality,
    stream,
    whole,
)


def describe_machine() -> str:
    device = default_device().name
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", "scikit-learn"))
    return (
        f"Device: {device}; {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"
    )


def print_rows(workload: Workload, repeats: int, limit: float) -> None:
    with Workers(repeats, limit) as workers:
        timings = workers.measure(workload)
    baseline, data = list(timings.values())[:2][-1], workload.data()
    for index, (name, timing) in enumerate(timings.items()):
        if timing.failure:
            figures = [timing.failure, "", "", "", ""]
        else:
            figures = [
                f"{timing.warm:.3g}",
                "" if baseline.failure else f"{baseline.warm / timing.warm:.2f}",
                f"{workload.objective(data, timing.result):.7g}",
                f"{max(0, timing.seconds[0] - timing.warm):.1f}",
                f"{timing.peak_bytes / 2**20:.0f}",
            ]
        work, target = ("", "") if index else (workload.name, workload.target)
        print("|", " | ".join([work, name, *figures, target]), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run the workloads that match")
    parser.add_argument("--repeats", type=int, default=7, help="warm runs of each library")
    parser.add_argument("--seed", type=int, help="of the random shapes; by default a new one")
    parser.add_argument("--limit", type=float, default=60, help="seconds that one run may take")
    parser.add_argument("--libraries", default="", help="run the libraries that match")
    parser.add_argument("--data", type=Path, help="a folder of public data sets, for more rows")
    options = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the processes share a GPU

    workloads = [
        *kmeans.workloads(),
        *gmm.workloads(),
        *factors.workloads(),
        *whole.workloads(options.data),
        *stream.workloads(),
        *others.workloads(options.data),
        *density.workloads(options.data),
        *inputs.workloads(),
        *codes.workloads(),
        *quality.workloads(options.data),
    ]
    chosen = [work for work in workloads if re.search(options.pattern, work.name)]
    sweeps = [name for name in shapes.SWEEPS if re.search(options.pattern, name)]
    alone = re.search(options.pattern, "alone")
    whole_jobs = re.search(options.pattern, first_call.NAME)
    if not (chosen or sweeps or alone or whole_jobs):
        names = [*(work.name for work in workloads), *shapes.SWEEPS, first_call.NAME, "alone"]
        parser.error(f"nothing matches; choose from {names}")
    print(describe_machine(), end="\n\n")
    if chosen:
        print("| Work | Library | Warm, s | Ratio | Objective | Compile, s | Peak, MiB | Target |")
        print("|---|---|--:|--:|--:|--:|--:|---|")
    for work in chosen:
        print_rows(work.with_libraries(options.libraries), options.repeats, options.limit)
    for name in sweeps:
        with Workers(min(options.repeats, 3), options.limit) as workers:
            shapes.sweep(name, options.seed, workers, options.libraries)
    if whole_jobs:
        first_call.print_all()
    if alone:
        single.print_all()


if __name__ == "__main__":
    main()

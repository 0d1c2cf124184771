"""Peaks of memory: a 4 GB file, streamed and in memory, and many centres. The file is kept."""

import os
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench.data import overlapping, shape
from bench.harness import Workload
from bench.run import Run
from bench.suites import kmeans

N, D, K, ITERATIONS = 2**25, 32, 16, 3


def on_disk() -> np.ndarray:
    path = Path(tempfile.gettempdir()) / "emjax-bench-rows.npy"
    if not path.exists():
        draft, part = path.with_suffix(f".{os.getpid()}"), overlapping(N // 32, D, K)
        rows = np.lib.format.open_memmap(draft, "w+", np.float32, (N, D))
        for index, block in enumerate(np.split(rows, 32)):
            block[:] = part + np.float32(index / 320)
        rows.flush()
        draft.rename(path)
    return np.load(path, mmap_mode="r")


def by_emjax(name: str, streamed: bool, x: np.ndarray) -> Callable[[], Any]:
    import jax

    import emjax

    module, start = getattr(emjax, name), np.array(x[:K])
    if name == "gmm":
        start = emjax.gmm.from_parameters([1 / K] * K, start, np.ones((K, D)), covariance="diag")
    fit, rows = (module.fit_stream, x) if streamed else (module.fit, jax.device_put(np.array(x)))
    fit = partial(fit, jax.random.key(0), rows, K, init=start, max_iter=ITERATIONS, tol=0)
    return lambda: float(getattr(fit(), "inertia" if name == "kmeans" else "log_likelihood"))


def for_each_row(x: np.ndarray, total: float) -> float:
    return total / len(x)


def workloads(run: Run) -> Iterator[Workload]:
    options: dict[str, Any] = {"repeats": 1, "is_fresh": True}
    for module, name in (("kmeans", "k-means"), ("gmm", "GMM diag")):
        runners = {
            "emjax, `fit_stream`": partial(by_emjax, module, True),
            "emjax, in memory": partial(by_emjax, module, False),
        }
        title = f"{name}, {ITERATIONS} iterations over a cached 4 GB file {shape(N, D, K)}"
        yield Workload(title, on_disk, runners, for_each_row, "0.7x, 1 GB", **options)
    n, d, k = 2 * 10**6, 32, 1024
    runners = {
        own: partial(kmeans.LIBRARIES[own], k, iterations=2) for own in ("emjax", "scikit-learn")
    }
    title, data = f"k-means, 2 iterations {shape(n, d, k)}", partial(overlapping, n, d, k)
    yield Workload(title, data, runners, kmeans.inertia, "under 2 GB", **options)

"""Twenty Lloyd iterations on noise, at shapes drawn anew: code is fast on the list it knows."""

import secrets
from collections.abc import Iterator
from functools import partial

import numpy as np

from bench.data import noise, shape
from bench.harness import Workload
from bench.run import Run
from bench.suites.kmeans import LIBRARIES, inertia

_COUNT, _LEAST, _MOST = 40, (20_000, 1, 2), (10**6, 1000, 500)
_MOST_BYTES = 2**30  # every library holds the table, and a copy or two


def draw(seed: int, dtype: str) -> list[list[int]]:
    """(n, d, k), each log-uniform."""
    logs = np.random.default_rng(seed).uniform(np.log(_LEAST), np.log(_MOST), (10 * _COUNT, 3))
    shapes = np.exp(logs).round().astype(int)
    fitting = shapes[:, 0] * shapes[:, 1] * np.dtype(dtype).itemsize <= _MOST_BYTES
    return shapes[fitting][:_COUNT].tolist()


def workloads(run: Run, dtype: str, names: list[str]) -> Iterator[Workload]:
    seed = secrets.randbelow(10**6) if run.seed is None else run.seed
    for n, d, k in draw(seed, dtype):
        data, runners = (
            partial(noise, n, d, dtype),
            {own: partial(LIBRARIES[own], k) for own in names},
        )
        yield Workload(
            shape(n, d, k), data, runners, inertia, slowness=2, repeats=3, notes={"seed": seed}
        )


def in_float32(run: Run) -> Iterator[Workload]:
    return workloads(run, "float32", ["emjax", "scikit-learn", "intelex", "faiss"])


def in_float64(run: Run) -> Iterator[Workload]:
    return workloads(run, "float64", ["emjax", "scikit-learn"])

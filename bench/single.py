"""Figures of emjax alone: how it scales with the rows, and what acceleration saves."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from bench.data import overlapping
from bench.run import Row, Run
from emjax import gmm, kmeans


def seconds(call: Callable[[], Any], repeats: int = 1) -> float:
    """The least of the calls' times."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times)


def scaling(run: Run) -> Iterator[Row]:
    def cost(fit: Callable[..., Any], n: int) -> tuple[float, int]:
        key, x = jax.random.key(0), jax.device_put(overlapping(n, 16, 16))
        staged = jax.jit(lambda x: fit(key, x, 16, init=x[:16], max_iter=10, tol=0))
        program = staged.lower(x).compile()
        temporaries = program.memory_analysis().temp_size_in_bytes
        return seconds(partial(program, x), 3), x.nbytes + temporaries

    for name, fit in (("k-means", kmeans.fit), ("GMM", gmm.fit)):
        if run.wants(name):
            times, sizes = zip(cost(fit, 200_000), cost(fit, 2 * 10**6), strict=True)
            yield {"work": name, "seconds": times, "bytes": sizes}


def acceleration(run: Run) -> Iterator[Row]:
    """The passes that plain EM makes, and those that reach its likelihood with acceleration."""
    for seed in (seed for seed in range(10) if run.wants(f"Set {seed}")):
        key = jax.random.key(seed)
        truth = gmm.from_parameters(
            [0.25] * 4, jax.random.normal(key, (4, 3)), [1] * 4, covariance="spherical"
        )
        x, options = gmm.sample(key, truth, 5000)[0], {"n_init": 1, "tol": 1e-6, "max_iter": 2000}
        plain, fast = (
            gmm.fit(key, x, 4, accelerate=a, history=True, **options) for a in (False, True)
        )
        reached = np.asarray(fast.history >= plain.objective)
        passes = int(reached.argmax()) if reached.any() else None
        yield {"work": f"Set {seed}", "plain": int(plain.n_iter), "accelerated": passes}

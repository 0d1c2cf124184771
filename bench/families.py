"""Each family and soft method beside the nearest Gaussian: seeding and 20 iterations.

Run `python -m bench.families`. Without a shape, it draws one. StepMix is a peer if it is installed.
"""

import argparse
import importlib.util
import re
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from bench.data import ITERATIONS, overlapping
from emjax import fuzzy_cmeans, mixture, soft_kmeans

Fit = Callable[[], object]
_CODES, _RUNS = 4, 5
_LIMITS = {"n_init": 1, "max_iter": ITERATIONS, "tol": 0}


def tables(n: int, d: int, k: int) -> dict[str, np.ndarray]:
    """One table for each kind of value, all from the same overlapping clusters."""
    rng, x = np.random.default_rng(1), overlapping(n, d, k)
    counts = rng.poisson(np.exp(x / 2 + 1))
    found = {"real": x, "flags": x > 0, "codes": np.clip(x + 2, 0, _CODES - 1) // 1}
    found |= {"counts": counts, "positive": np.exp(x / 2)}
    return {name: np.float32(table) for name, table in found.items()}


def jobs(n: int, d: int, k: int) -> dict[str, tuple[Fit, str]]:
    """Each job, and the name of the one that it is compared with."""
    key, x = jax.random.key(0), tables(n, d, k)

    def of(family: mixture.Family, table: str) -> Fit:
        return partial(mixture.fit, key, x[table], k, family=family, **_LIMITS)

    fixed, full = "FixedGaussian", "Full Gaussian"
    return {
        fixed: (of(mixture.FixedGaussian(), "real"), fixed),
        full: (of(mixture.Gaussian(), "real"), full),
        "Student's t": (of(mixture.StudentT(), "real"), full),
        "Soft k-means": (partial(soft_kmeans.fit, key, x["real"], k, beta=0.5, **_LIMITS), fixed),
        "Fuzzy c-means": (partial(fuzzy_cmeans.fit, key, x["real"], k, **_LIMITS), fixed),
        "Fuzzy c-means, m = 1.2": (
            partial(fuzzy_cmeans.fit, key, x["real"], k, m=1.2, **_LIMITS),
            fixed,
        ),
        "Bernoulli": (of(mixture.Bernoulli(), "flags"), fixed),
        f"Categorical, {_CODES} codes": (of(mixture.Categorical(), "codes"), fixed),
        "Poisson": (of(mixture.Poisson(), "counts"), fixed),
        "Multinomial": (of(mixture.Multinomial(), "counts"), fixed),
        "Exponential": (of(mixture.Exponential(), "positive"), fixed),
        "Gamma": (of(mixture.Gamma(), "positive"), fixed),
        "von Mises-Fisher": (of(mixture.VonMisesFisher(), "real"), fixed),
    }


def seconds(fit: Fit) -> float:
    start = time.perf_counter()
    jax.block_until_ready(fit())
    return time.perf_counter() - start


def by_stepmix(x: np.ndarray, k: int, measurement: str) -> float:
    from stepmix import StepMix

    options = {"max_iter": ITERATIONS, "abs_tol": 0, "progress_bar": 0, "random_state": 0}
    return seconds(lambda: StepMix(k, measurement=measurement, **options).fit(x).n_iter_)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.families", description=__doc__)
    parser.add_argument("shape", nargs="*", type=int, help="n, d and k")
    parser.add_argument("--only", default="", help="run the Gaussians and the jobs that match")
    options = parser.parse_args()
    drawn = np.exp(np.random.default_rng().uniform(np.log([3e4, 4, 3]), np.log([2e5, 48, 32])))
    n, d, k = options.shape or drawn.round().astype(int).tolist()
    warnings.simplefilter("ignore")
    chosen = {
        name: job
        for name, job in jobs(n, d, k).items()
        if re.search(f"Gaussian|{options.only}", name)
    }
    first = {name: seconds(fit) for name, (fit, _) in chosen.items()}
    runs = [{name: seconds(fit) for name, (fit, _) in chosen.items()} for _ in range(_RUNS)]
    warm = {name: statistics.median(run[name] for run in runs) for name in chosen}
    print(f"| ({n}, {d}), k = {k} | Warm, s | Ratio | First call, s |\n|---|--:|--:|--:|")
    for name, (_, peer) in chosen.items():
        print(f"| {name} | {warm[name]:.3f} | {warm[name] / warm[peer]:.2f} | {first[name]:.1f} |")
    if importlib.util.find_spec("stepmix") and not options.only:
        x = tables(n, d, k)
        for name, table, measurement in (
            ("Bernoulli", "flags", "binary"),
            (f"Categorical, {_CODES} codes", "codes", "categorical"),
        ):
            peer = by_stepmix(x[table].astype(int), k, measurement)
            print(f"StepMix, {name}: {peer:.2f} s, or {peer / warm[name]:.0f} times as long")


if __name__ == "__main__":
    main()

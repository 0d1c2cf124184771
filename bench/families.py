"""Each family and soft method beside the nearest Gaussian: seeding and 20 iterations.

With `--seed`, the shape is drawn. StepMix is a peer if it is installed.
"""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

from bench.data import ITERATIONS, overlapping
from bench.run import Row, Run
from bench.single import seconds
from emjax import fuzzy_cmeans, mixture, soft_kmeans

Fit = Callable[[], object]
_CODES, _RUNS = 4, 5
_LIMITS = {"n_init": 1, "max_iter": ITERATIONS, "tol": 0}
_IN_STEPMIX = {
    "Bernoulli": ("flags", "binary"),
    f"Categorical, {_CODES} codes": ("codes", "categorical"),
}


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


def by_stepmix(x: np.ndarray, k: int, measurement: str) -> float:
    from stepmix import StepMix

    options = {"max_iter": ITERATIONS, "abs_tol": 0, "progress_bar": 0, "random_state": 0}
    return seconds(lambda: StepMix(k, measurement=measurement, **options).fit(x).n_iter_)


def rows(run: Run) -> Iterator[Row]:
    """The Gaussians are always there, since the others are compared with them."""
    n, d, k = 10**5, 16, 16
    if run.seed is not None:
        logs = np.random.default_rng(run.seed).uniform(np.log([3e4, 4, 3]), np.log([2e5, 48, 32]))
        n, d, k = np.exp(logs).round().astype(int).tolist()
    chosen = {name: job for name, job in jobs(n, d, k).items() if name == job[1] or run.wants(name)}
    turns = [{name: seconds(fit) for name, (fit, _) in chosen.items()} for _ in range(1 + _RUNS)]
    for name, (_, gaussian) in chosen.items():
        row = {"work": name, "shape": [n, d, k], "gaussian": gaussian}
        row["seconds"] = [turn[name] for turn in turns]
        if name in _IN_STEPMIX and importlib.util.find_spec("stepmix"):
            table, measurement = _IN_STEPMIX[name]
            row["stepmix"] = by_stepmix(tables(n, d, k)[table].astype(int), k, measurement)
        yield row

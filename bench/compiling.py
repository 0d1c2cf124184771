"""First calls inside larger programs, by stage.

Each job runs in a new process on a table of (600, 3), with k = 3, after the imports.
"""

import os
import subprocess
import sys
from collections.abc import Iterator

from bench.run import Row, Run

_REPEATS, _PATIENCE = 3, 4  # A job is repeated until its first calls have taken so many seconds.
_SCRIPT = """
import collections, time, warnings, jax, numpy as np
from emjax import gmm, kmeans, mixture
import emjax.engine
warnings.simplefilter("ignore")
rng, key = np.random.default_rng(0), jax.random.key(0)
x = np.float32(rng.standard_normal((600, 3)) + 4 * rng.integers(3, size=(600, 1)))
keys, codes, positive = jax.random.split(key, 50), np.round(np.abs(x) / 3), np.abs(x)
mixed = np.c_[x[:, 0], codes[:, 1]]
fit = lambda family, x, k=3: mixture.fit(key, x, k, family=family)
stages = collections.Counter()
note = lambda name, seconds, **_: stages.update({{name.split("/")[-1]: seconds}})
jax.monitoring.register_event_duration_secs_listener(note)
start = time.perf_counter()
jax.block_until_ready({job})
first, compiling = time.perf_counter() - start, stages["backend_compile_duration"]
run = lambda: {job}
seconds = []
for _ in range({warm_runs}):
    start = time.perf_counter()
    jax.block_until_ready(run())
    seconds.append(time.perf_counter() - start)
print(first, compiling, *seconds)
"""

WITHOUT_PASSES = "gmm.fit without the native passes"
JOBS = {
    "gmm.fit": "gmm.fit(key, x, 3)",
    "jit of kmeans.fit": "jax.jit(lambda x: kmeans.fit(key, x, 3))(x)",
    "jit of gmm.fit": "jax.jit(lambda x: gmm.fit(key, x, 3))(x)",
    "jit(grad) through gmm.fit": "jax.jit(jax.grad(lambda x: gmm.fit(key, x, 3).objective))(x)",
    "vmap over 50 keys": "jax.vmap(lambda key: gmm.fit(key, x, 3))(keys)",
    "jit(vmap) over 50 keys": "jax.jit(jax.vmap(lambda key: gmm.fit(key, x, 3)))(keys)",
    "map_fits over 50 keys": "emjax.map_fits(lambda key: gmm.fit(key, x, 3), keys)",
    "A loop over 50 keys": "[gmm.fit(key, x, 3) for key in keys]",
    WITHOUT_PASSES: "gmm.fit(key, x, 3)",
    "Student's t": "fit(mixture.StudentT(), x)",
    "Poisson": "fit(mixture.Poisson(), codes)",
    "Bernoulli": "fit(mixture.Bernoulli(), x > 4)",
    "Exponential": "fit(mixture.Exponential(), positive)",
    "Gamma": "fit(mixture.Gamma(), positive)",
    "von Mises-Fisher": "fit(mixture.VonMisesFisher(), x)",
    "Multinomial": "fit(mixture.Multinomial(), codes)",
    "PPCA": "fit(mixture.PPCA(1), x)",
    "Factor analysers": "fit(mixture.FactorAnalyzer(1), x)",
    "Product": "fit(mixture.Product((mixture.Gaussian(), [0]), (mixture.Poisson(), [1])), mixed)",
    "Regression": "mixture.fit(key, x[:, 0], 3, family=mixture.Regression(), covariates=x[:, 1:])",
    "Categorical, five values of k": "[fit(mixture.Categorical(), codes, k) for k in range(2, 7)]",
}


def measure(name: str) -> Row:
    """The seconds of each first call, of XLA's part of it, and of the warm calls."""
    # A new `jit` of a new function would compile again, so those jobs have no warm call.
    script = _SCRIPT.format(job=JOBS[name], warm_runs=0 if "jit" in name else 5)
    command = [sys.executable, "-c", script]
    settings = os.environ | ({"EMJAX_KERNELS": "jax"} if name == WITHOUT_PASSES else {})
    row: Row = {"work": name, "first": [], "in_xla": [], "warm": []}
    while len(row["first"]) < _REPEATS and sum(row["first"]) < _PATIENCE:
        first, in_xla, *warm = map(float, subprocess.check_output(command, env=settings).split())
        row["first"].append(first)
        row["in_xla"].append(in_xla)
        row["warm"] += warm
    return row


def rows(run: Run) -> Iterator[Row]:
    """The plain fit is always there, since the others are compared with it."""
    return (measure(name) for name in JOBS if name == "gmm.fit" or run.wants(name))

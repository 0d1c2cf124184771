"""Warm times beside flexmix, StepMix and pygmmis. flexmix needs `Rscript` on the path."""

import contextlib
import io
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.special import expit

from bench.data import shape
from bench.harness import Workers, Workload
from bench.run import Row, Run
from emjax import gmm, inference, mixture

KEY = jax.random.key(0)
_REPLICATES, _RESTARTS = 20, 5

_FLEXMIX = """suppressMessages(library(flexmix)); set.seed(1)
rows <- read.table("{path}"); y <- rows[[1]]; x <- as.matrix(rows[-1])
response <- if ("{response}" == "binomial") cbind(y, 20 - y) else y
model <- FLXMRglm(family="{response}")
control <- list(tolerance=1e-8, iter.max=1000)  # by default it often stops at its start
seconds <- system.time(fit <- flexmix(response ~ x, k={k}, model=model, control=control))[[3]]
cat(format(c(seconds, fit@logLik), digits=12))"""


# It forks, which a process that has started JAX must not do.
_PYGMMIS = """import sys, time, numpy as np, pygmmis
(x, errors, *start), steps = np.load(sys.argv[1]).values(), int(sys.argv[2])
model = pygmmis.GMM(K=len(start[0]), D=x.shape[1])
model.amp[:], model.mean[:], model.covar[:] = start
began = time.perf_counter()
pygmmis.fit(model, x, covar=errors, init_method="none", miniter=steps, maxiter=steps)
np.savez(sys.argv[1], time.perf_counter() - began, model.amp, model.mean, model.covar)"""


# The timings of emjax and of its peer, in the form that the harness gives.
Pair = tuple[Row, Row]


def timed(function: Callable[[], Any], repeats: int) -> Row:
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = float(function())
        seconds.append(time.perf_counter() - start)
    return {"seconds": seconds, "objective": result}


def regressions(response: str, p: int, k: int, n: int = 10**5) -> Pair:
    """Each library from its own start, to convergence. The result is the log-likelihood."""
    rng = np.random.default_rng([p, k])
    x, lines = rng.standard_normal((n, p)), rng.standard_normal((k, p)) / np.sqrt(p)
    labels = rng.integers(k, size=n)
    eta = np.linspace(-1, 1, k)[labels] + (x * lines[labels]).sum(1)
    if response == "gaussian":
        y = responses = eta + 0.4 * rng.standard_normal(n)
    elif response == "poisson":
        y = responses = rng.poisson(np.exp(1.5 + 0.7 * eta))
    else:
        y = rng.binomial(20, expit(eta))
        responses = np.column_stack([y, 20 - y])
    options = {"family": mixture.Regression(response), "covariates": x}
    ours = timed(lambda: mixture.fit(KEY, responses, k, **options).log_likelihood, 3)
    with tempfile.NamedTemporaryFile() as file:
        np.savetxt(file.name, np.column_stack([y, x]))
        script = _FLEXMIX.format(path=file.name, response=response, k=k)
        seconds, result = map(float, subprocess.check_output(["Rscript", "-e", script]).split())
    return ours, {"seconds": [seconds], "objective": result}


def answers(n: int, d: int, k: int) -> np.ndarray:
    rng = np.random.default_rng([n, d, k])
    return np.float32(rng.random((n, d)) < rng.uniform(0.1, 0.9, (k, d))[rng.integers(k, size=n)])


def by_stepmix(k: int, x: np.ndarray) -> Callable[[], float]:
    from stepmix import StepMix
    from stepmix.bootstrap import blrt

    def call() -> float:
        settings = {"measurement": "binary", "n_init": _RESTARTS, "verbose": 0, "progress_bar": 0}
        models = [StepMix(n_components=size, random_state=0, **settings) for size in (k, k + 1)]
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            blrt(*models, x, n_repetitions=_REPLICATES)
        return 2 * len(x) * (models[1].score(x) - models[0].score(x))

    return call


def ratio_test(run: Run, n: int, d: int, k: int) -> Pair:
    """Equal replicates and restarts. The result is the observed statistic."""
    data = partial(answers, n, d, k)
    options = {"family": mixture.Bernoulli(), "n_replicates": _REPLICATES, "n_init": _RESTARTS}
    test = partial(inference.likelihood_ratio_test, KEY, data(), k, **options)
    ours = timed(lambda: test().statistic, 3)
    # StepMix takes minutes, so it has a process that can be stopped.
    runners = {"StepMix": partial(by_stepmix, k)}
    work = Workload("Test", data, runners, lambda _, found: found, slowness=2, repeats=0)
    with Workers(Run(limit=run.limit)) as workers:
        row = workers.measure(work)
    if "failures" in row:
        raise RuntimeError(row["failures"][0])
    return ours, row["libraries"]["StepMix"]


def deconvolution(n: int, d: int, k: int, steps: int = 10) -> Pair:
    """The same iterations from one start. The result is the mean log-likelihood."""
    rng = np.random.default_rng([n, d, k])
    means, factors = 3 * rng.standard_normal((k, d)), rng.standard_normal((n, d, d)) / np.sqrt(d)
    errors, noise = factors @ factors.swapaxes(1, 2), rng.standard_normal((2, n, d))
    x = means[rng.integers(k, size=n)] + noise[0] + np.einsum("nab,nb->na", factors, noise[1])
    weights, spreads = np.full(k, 1 / k), np.tile(2 * np.eye(d), (k, 1, 1))
    start = gmm.from_parameters(weights, means + 0.5, spreads)
    options = {"errors": errors, "init": start, "max_iter": steps, "tol": 0}
    ours = timed(lambda: gmm.fit(KEY, x, k, **options).log_likelihood / n, 3)
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:
        np.savez(file.name, x, errors, weights, means + 0.5, spreads)
        subprocess.run([sys.executable, "-c", _PYGMMIS, file.name, str(steps)], check=True)
        seconds, *parameters = np.load(file.name).values()
    theirs = gmm.from_parameters(*parameters)
    result = float(gmm.log_likelihood(theirs, x, errors=errors)) / n
    return ours, {"seconds": [float(seconds)], "objective": result}


def replicates(n: int, d: int, k: int, count: int = 200) -> Pair:
    """The result is the error of the first weight."""
    x, rng = answers(n, d, k), np.random.default_rng(0)
    fit = mixture.fit(KEY, x, k, family=mixture.Bernoulli())

    def loop() -> float:
        options = {"family": mixture.Bernoulli(), "init": fit.model}
        draws = rng.multinomial(n, np.full(n, 1 / n), count)
        fits = [mixture.fit(KEY, x, k, sample_weight=weight, **options) for weight in draws]
        return float(np.std([np.asarray(one.model.weights)[0] for one in fits]))

    batch = partial(inference.bootstrap, KEY, fit, x, n_replicates=count)
    return timed(lambda: batch().errors.weights[0], 2), timed(loop, 2)


def jobs(run: Run) -> Iterator[tuple[str, str, Callable[[], Pair]]]:
    for response, p, k in [
        ("gaussian", 2, 2),
        ("gaussian", 10, 4),
        ("poisson", 4, 3),
        ("binomial", 4, 2),
    ]:
        name = f"{response.capitalize()} regressions, 10⁵ rows, p = {p}, k = {k}"
        yield name, "flexmix", partial(regressions, response, p, k)
    for n, d, k in [(500, 6, 2), (3000, 12, 3)]:
        yield (
            f"Test of {k} latent classes, {shape(n, d)}",
            "StepMix",
            partial(ratio_test, run, n, d, k),
        )
    for n, d, k in [(10**5, 2, 5), (50_000, 5, 8), (10_000, 10, 4)]:
        yield f"Deconvolution, {shape(n, d)}, k = {k}", "pygmmis", partial(deconvolution, n, d, k)
    for n, d, k in [(500, 6, 2), (20_000, 12, 3)]:
        yield (
            f"Bootstrap of {k} latent classes, {shape(n, d)}",
            "A loop",
            partial(replicates, n, d, k),
        )


def rows(run: Run) -> Iterator[Row]:
    for name, peer, measure in (job for job in jobs(run) if run.wants(job[0])):
        jax.clear_caches()  # Each row's first call compiles all that it needs.
        yield {"work": name, "libraries": dict(zip(["emjax", peer], measure(), strict=True))}

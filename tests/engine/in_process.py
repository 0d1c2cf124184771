"""Checks that need a process of their own: `python -m tests.engine.in_process NAME [ARGUMENT]`."""

import os
import signal
import sys
import threading
import time
import warnings

import jax
import numpy as np

from emjax import fuzzy_cmeans, hdbscan, hierarchical, kmeans
from emjax._engine.compile import watch

KEY, RANDOM = jax.random.key(0), np.random.default_rng(0)


def noise(n, d):
    return RANDOM.standard_normal((n, d), np.float32)


JOBS = {
    "ward": lambda: hierarchical.linkage(noise(600_000, 32)),
    "hdbscan": lambda: hdbscan.fit(noise(10**6, 64)),
    "kmeans": lambda: kmeans.fit(KEY, noise(400_000, 64), 4000, n_init=1000, progress=True),
    "centroid": lambda: hierarchical.linkage(noise(400_000, 8), "centroid"),
    "fuzzy": lambda: fuzzy_cmeans.fit(KEY, noise(400_000, 8), 200, n_init=1000, tol=0),
}


def interrupt(job):
    small = noise(3000, 8)
    expected, found, is_over = hierarchical.linkage(small), [], threading.Event()

    def fit_meanwhile():
        while not is_over.is_set() or len(found) < 2:
            found.append(hierarchical.linkage(small))

    def wait_and_signal(result):
        """Sends Ctrl-C once the job is running, however long it took to compile."""
        if threading.current_thread() is threading.main_thread():
            watch._wait = wait
            threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
        wait(result)

    other = threading.Thread(target=fit_meanwhile)
    other.start()
    while not found:
        time.sleep(0.01)
    wait, watch._wait = watch._wait, wait_and_signal
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a test runner may have set it aside
    try:
        JOBS[job]()
    except KeyboardInterrupt:
        print("interrupted")
    print("usable" if np.array_equal(hierarchical.linkage(small), expected) else "broken")
    is_over.set()
    other.join()
    is_same = len(found) > 1 and all(np.array_equal(tree, expected) for tree in found)
    print("unharmed" if is_same else "harmed")


def fork():
    x = noise(100, 2)
    kmeans.fit(KEY, x, 2)
    with warnings.catch_warnings(action="ignore"):  # JAX warns of every fork
        child = os.fork()
    if child:
        os.waitpid(child, 0)
        return
    signal.alarm(60)
    try:
        kmeans.fit(KEY, x, 2)
    except RuntimeError as error:
        print(error, flush=True)
    os._exit(0)


def outlive():
    x = noise(300_000, 16).astype(float)  # which is copied in parts, by several threads

    def fit_late():
        threading.main_thread().join()
        if kmeans.fit(KEY, x, 2, init=x[:2], tol=1).converged:
            print("fitted")

    threading.Thread(target=fit_late).start()


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])

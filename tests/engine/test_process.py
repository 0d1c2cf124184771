"""What every method owes the process: bounded memory, Ctrl-C, progress, and refusals for hangs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

import emjax
from emjax import (
    affinity_propagation,
    dbscan,
    estimators,
    fuzzy_cmeans,
    gmm,
    hdbscan,
    hierarchical,
    kernel_kmeans,
    kmeans,
    kmedoids,
    kprototypes,
    leader,
    mean_shift,
    mixture,
    optics,
    pairwise,
    select,
    soft_kmeans,
    spectral,
    vq,
)
from emjax._base import machine, programs
from emjax._inputs.padding import rounded_up
from tests.engine.counts import counting
from tests.helpers import KEY, assert_close, cloud
from tests.kernels.native.cases import needs_native

pytestmark = [pytest.mark.cpu_only, pytest.mark.filterwarnings("ignore::emjax.ConvergenceWarning")]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="uses /proc, fork or signals")

X = cloud(192, 4, 3, spread=8)


def tree_and_cut(x, **options):
    tree = hierarchical.linkage(x, **options)
    return np.float32(tree) if isinstance(tree, np.ndarray) else tree, hierarchical.cut(tree, 3)


def distances(x):
    return abs(x[:, None] - x[None]).sum(2)


FITS = {
    "hdbscan": lambda x, **more: hdbscan.fit(x, **more),
    "ward": tree_and_cut,
    "kmedoids": lambda x, **more: kmedoids.fit(KEY, x, 5, n_init=1, **more),
    "spectral": lambda x, **more: spectral.fit(KEY, x, 3, n_neighbors=80, **more).labels,
    "fuzzy": lambda x, **more: fuzzy_cmeans.fit(KEY, x, 3, n_init=1, **more).model,
    "quantizer": lambda x, **more: vq.fit_product(KEY, x, 4, parts=2, **more),
    "select": lambda x, **more: select.kmeans(KEY, x, [2, 3], n_init=1, **more).scores,
    "dbscan": lambda x, **more: dbscan.fit(x, 1.5, **more),
    "optics": lambda x, **more: optics.fit(x, **more),
    "given": lambda x, **more: hdbscan.fit(distances(x), metric="precomputed", **more),
    "given-medoids": lambda x, **more: kmedoids.fit(
        KEY, distances(x), 3, metric="precomputed", n_init=1, **more
    ),
    "average": lambda x, **more: tree_and_cut(x, method="average", **more),
    "linked": lambda x, **more: tree_and_cut(x, connectivity=np.eye(len(x), k=1), **more),
    "diana": lambda x, **more: hierarchical.cut(hierarchical.diana(x, **more), 3),
    "mean-shift": lambda x, **more: mean_shift.fit(x, max_clusters=8, **more),
    "neighbors": lambda x, **more: pairwise.nearest_neighbors(x, 3, **more),
    "leader": lambda x, **more: leader.fit(x, 4, **more),
    "messages": lambda x, **more: affinity_propagation.fit(x, **more).labels,
    "kernel": lambda x, **more: kernel_kmeans.fit(KEY, x, 3, n_init=1, **more),
    "soft": lambda x, **more: soft_kmeans.fit(KEY, x, 3, beta=1, n_init=1, **more),
    "hartigan": lambda x, **more: kmeans.fit(KEY, x, 3, algorithm="hartigan", n_init=1, **more),
    "kprototypes": lambda x, **more: kprototypes.fit(KEY, x, 3, n_init=1, **more),
    "poisson": lambda x, **more: mixture.fit(
        KEY,
        abs(x).round(),
        2,
        family=mixture.Poisson(),
        n_init=1,
        tol=1e-4,
        prior="default",
        **more,
    ),
    "select-gmm": lambda x, **more: select.gmm(KEY, x, [2, 3], n_init=1, **more).scores,
}
usual = pytest.mark.slow_unless("hdbscan", "ward", "kmedoids", "fuzzy")


@usual
@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow_after(1)
def test_one_program_serves_several_lengths_and_answers_as_an_unpadded_one(name):
    found = FITS[name](X[:150])
    with counting() as counts:
        FITS[name](X[:141]), FITS[name](X[:192])
    assert counts["compiled"] == 0
    assert_close(found, jax.jit(FITS[name])(X[:150]), 1e-3)


@pytest.mark.slow_unless("hdbscan", "quantizer")
@pytest.mark.parametrize("name", FITS)
def test_progress_shows_a_bar_only_when_it_is_asked_for(name, capfd):
    quiet = FITS[name](X)
    assert capfd.readouterr().err == ""
    assert_close(FITS[name](X, progress=True), quiet)
    jax.effects_barrier()
    assert "emjax" in capfd.readouterr().err


def test_sparse_rows_of_several_lengths_share_a_program():
    x = scipy.sparse.csr_array(X * (abs(X) > 1))
    found = kmeans.fit(KEY, x[:150], 3, n_init=1)
    with counting() as counts:
        kmeans.fit(KEY, x[:170], 3, n_init=1)
    assert counts["compiled"] == 0
    assert_close(found, kmeans.fit(KEY, x[:150].toarray(), 3, n_init=1))


@pytest.mark.slow_unless("HDBSCAN")
@pytest.mark.parametrize("name", [name for name in estimators.__all__ if name[0].isupper()])
def test_an_estimator_compiles_nothing_for_a_new_length(name):
    estimator = getattr(estimators, name)()
    if "random_state" in estimator.get_params():
        estimator.set_params(random_state=0)
    apply = getattr(estimator, "fit_predict", None) or estimator.fit_transform
    apply(X[:150]), estimator.fit(X[:152])
    with counting() as counts:
        assert apply(X[:151]).shape[0] == 151
    assert counts["compiled"] == 0


def test_a_classifier_compiles_nothing_for_a_new_length():
    model = emjax.classify.fit(KEY, X, np.arange(len(X)) % 2).model
    questions = emjax.classify.predict, emjax.classify.predict_proba, emjax.classify.log_prob
    expected = [np.asarray(question(model, X))[:150] for question in questions]
    with counting() as counts:
        found = [question(model, X[:150]) for question in questions]
    assert counts["compiled"] == 0
    assert_close(found, expected)


def test_two_thousand_lengths_need_few_programs():
    assert len({rounded_up(n) for n in range(20, 2020)}) <= 20


@on_linux
@pytest.mark.slow
def test_old_programs_are_freed_and_the_users_own_stay(monkeypatch):
    def mappings():
        return Path("/proc/self/maps").read_text().count("\n")

    def distances_for(lengths):
        for n in lengths:
            assert_close(pairwise.distances(X[:n], X[:2]), cdist(X[:n], X[:2]))

    users = jax.jit(lambda x: x.sum())
    users(X)
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 4)
    distances_for([10])
    first = mappings()
    distances_for(range(11, 15))
    settled = mappings()
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 100)
    distances_for(range(15, 25))
    for_ten = mappings() - settled
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 4)
    distances_for(range(25, 45))
    assert mappings() - max(first, settled) < for_ten / 2
    with counting() as counts:
        users(X), distances_for([44])
    assert counts["compiled"] == 0


@pytest.mark.slow
def test_near_the_systems_limit_on_mappings_the_cache_shrinks(monkeypatch):
    monkeypatch.setattr(programs, "share_of_mappings", lambda: 0.9)
    for n in range(50, 70):
        pairwise.distances(X[:n], X[:1])
    assert len(programs._programs) < 12


LONG = np.zeros((2 * 10**6, 1), np.float32)
CENTERS = kmeans.KMeans(np.zeros((4096, 1), np.float32), np.ones(4096, np.float32))
ONES = np.ones(4096, np.float32)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: kmeans.transform(CENTERS, LONG), "in batches"),
        (
            lambda: gmm.predict_proba(
                gmm.from_parameters(ONES / 4096, ONES, ONES, covariance="spherical"), LONG
            ),
            "in batches",
        ),
        (lambda: pairwise.nearest_neighbors(LONG[:200_000], 10**5), "Lower n_neighbors"),
        (lambda: affinity_propagation.fit(LONG[:100_000]), "Fit a sample"),
    ],
    ids=["transform", "predict_proba", "neighbors", "messages"],
)
def test_what_cannot_fit_in_memory_is_refused_with_the_remedy(call, remedy, monkeypatch):
    monkeypatch.setattr(programs, "free_memory", lambda: min(machine.free_memory(), 2**34))
    with pytest.raises(MemoryError, match=f"GB of memory.*{remedy}"):
        call()


def test_a_containers_limits_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_CGROUP", tmp_path)
    monkeypatch.delenv("PJRT_NPROC", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    cores = machine.usable_cores.__wrapped__
    (tmp_path / "cpu.max").write_text("max 100000\n")
    assert cores() == 64
    (tmp_path / "cpu.max").write_text("250000 100000\n")
    assert cores() == 3
    monkeypatch.setenv("PJRT_NPROC", "2")
    assert cores() == 2
    (tmp_path / "memory.max").write_text("5000\n")
    (tmp_path / "memory.stat").write_text("anon 1200\nfile 3000\n")
    assert machine.free_memory() == 3800


def run(name, *arguments):
    """The words that a function of tests/engine/in_process.py prints, in a process of its own."""
    command = [sys.executable, "-m", "tests.engine.in_process", name, *arguments]
    done = subprocess.run(
        command, cwd=Path(emjax.__file__).parents[1], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    return done.stdout.split()


@on_linux
@needs_native
@pytest.mark.slow_unless("ward")
@pytest.mark.parametrize("job", ["ward", "hdbscan", "kmeans", "centroid", "fuzzy"])
@pytest.mark.slow
def test_ctrl_c_stops_a_fit_and_spares_the_process_and_other_threads(job):
    """Each job would outlast the time limit, so the later fits end only if it has stopped."""
    assert run("interrupt", job) == ["interrupted", "usable", "unharmed"]


@on_linux
def test_a_fit_in_a_forked_child_is_refused():
    assert re.search("spawn.*loky", " ".join(run("fork")))


def test_a_large_fit_works_in_a_thread_that_outlives_the_main_one():
    assert run("outlive") == ["fitted"]

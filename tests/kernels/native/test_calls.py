"""The native passes under JAX's transformations, on any number of threads, and when they fail."""

import json
import os
import platform
import re
import subprocess
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import emjax
from emjax import gmm, kmeans
from emjax._kernels import native
from tests.helpers import KEY, assert_close, cloud, item
from tests.kernels.native import every_pass
from tests.kernels.native.cases import SETS, WIDEST, by, gaussians_at, needs_native

pytestmark = needs_native
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

X = cloud(500, 5, 3, spread=8)
FITS = {
    "kmeans": lambda x: kmeans.fit(KEY, x, 3, n_init=2).model,
    "gmm": lambda x: gmm.fit(KEY, x, 3, n_init=1).model,
}


@pytest.mark.parametrize("bodies", ["jax", *SETS])
def test_kernels_names_the_bodies_that_a_program_calls(bodies):
    with native.REQUESTED(bodies):
        assert emjax.kernels() == ("jax" if bodies == "jax" else f"native ({bodies})")
        program = jax.jit(kmeans.assign).lower(kmeans.KMeans(X[:3], X[0, :3]), X).as_text()
    assert set(re.findall(r"custom_call @emjax_(\w+)", program)) == {bodies} - {"jax"}


@pytest.mark.parametrize(
    ("widest", "built", "requested", "expected"),
    [
        (2, "baseline avx2 avx512", "native", "avx512"),
        (2, "baseline avx2", "native", "avx2"),
        (2, "baseline avx512", "avx2", "baseline"),
        (1, "baseline avx2 avx512", "avx512", "avx2"),
        (1, "avx2", "native", "avx2"),
        (1, "avx512", "native", "wider vectors than this processor has"),
        (1, "avx2", "baseline", "wider vectors than EMJAX_KERNELS allows"),
    ],
)
def test_the_widest_set_that_was_built_and_can_run_is_loaded(
    widest, built, requested, expected, monkeypatch
):
    probe, loaded = types.SimpleNamespace(emjax_widest=lambda: widest), []
    monkeypatch.setattr(native, "ctypes", types.SimpleNamespace(CDLL=lambda path: probe))
    monkeypatch.setattr(native, "_path", {name: name for name in ["probe", *built.split()]}.get)
    monkeypatch.setattr(native, "_register", loaded.append)
    instructions, failure = native._load.__wrapped__(requested)
    assert instructions == expected or failure.endswith(expected)
    assert loaded == ([instructions] if instructions else [])


@pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="x86 flags")
def test_the_probe_finds_the_sets_that_linux_reports():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    avx2 = {"avx2", "fma"}
    avx512 = avx2 | {"avx512f", "avx512bw", "avx512dq", "avx512vl", "avx512_vnni"}
    widest = native.INSTRUCTION_SETS[(avx2 <= flags) + (avx512 <= flags)]
    assert native.runnable_sets()[-1] == widest


@pytest.mark.slow
def test_the_environment_turns_them_off_or_is_refused():
    def run(value):
        command = [sys.executable, "-c", "import emjax; print(emjax.kernels())"]
        environment = {**os.environ, "EMJAX_KERNELS": value}
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    assert run("jax").stdout == "jax\n"
    assert "EMJAX_KERNELS is 'fast'" in run("fast").stderr


@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow_after(1)
def test_an_export_for_cpu_has_no_native_call_and_gives_the_same_fit(name):
    def fit(x):
        return jax.tree.leaves(FITS[name](x))

    exported = jax.export.export(jax.jit(fit), platforms=["cpu"])(X)
    assert "emjax_" not in "".join(re.findall(r"custom_call @\w+", exported.mlir_module()))
    assert_close(exported.call(X), jax.jit(fit)(X))


def test_nested_batches_are_one_call_that_shares_the_rows():
    models = kmeans.KMeans(X[:12].reshape(4, 3, 5), np.zeros((4, 3), np.float32))
    tables = np.stack([X, X[::-1]])
    assign = jax.vmap(jax.vmap(kmeans.assign, (0, None)), (None, 0))
    program = jax.jit(assign).lower(models, tables).as_text()
    assert "tensor<2x1x500x5xf32>" in program
    assert "tensor<2x4x500x5xf32>" not in program
    expected = [[kmeans.assign(item(models, j), x) for j in range(4)] for x in tables]
    np.testing.assert_array_equal(jax.jit(assign)(models, tables), expected)


@pytest.mark.slow
def test_derivatives_are_those_of_the_array_bodies():
    model = gaussians_at(X[:3], "full")

    def loss(x):
        moved = gmm.m_step(model, gmm.e_step(model, x))
        return gmm.log_prob(moved, x).sum() + (FITS["kmeans"](x).centers ** 2).sum()

    assert_close(*(by(bodies, jax.value_and_grad(loss), X) for bodies in (WIDEST, "jax")), 1e-3)


def test_values_and_gradients_inside_a_users_own_shard_map():
    mesh = jax.make_mesh((1,), ("rows",), (jax.sharding.AxisType.Auto,))

    def total(model, x):
        return gmm.log_prob(model, x).sum()

    @jax.shard_map(mesh=mesh, in_specs=(jax.P(), jax.P("rows")), out_specs=jax.P())
    def sharded(model, x):
        return jax.lax.psum(total(model, x), "rows")

    model = gaussians_at(X[:3], "full")
    found = (jax.jit(jax.value_and_grad(f, (0, 1)))(model, X) for f in (sharded, total))
    assert_close(*found)


THREADS = """
import hashlib, pathlib, jax, numpy as np
from emjax import gmm, kmeans
key, rng, digest = jax.random.key(0), np.random.default_rng(0), hashlib.sha256()
x, weight = rng.standard_normal((20_011, 50), np.float32), rng.random(20_011, np.float32)
fits = (
    jax.jit(lambda x: kmeans.fit(key, x, 40, sample_weight=weight, max_iter=9))(x),
    jax.jit(lambda x: gmm.fit(key, x[:, :9], 5, init=x[:5, :9], max_iter=3))(x),
    jax.vmap(lambda x: kmeans.fit(key, x, 9, n_init=1, max_iter=5))(x[:20_000].reshape(10, -1, 50)),
)
for leaf in jax.tree.leaves(fits):
    digest.update(np.asarray(leaf).tobytes())
names = [path.read_text() for path in pathlib.Path("/proc/self/task").glob("*/comm")]
print(sum("XLAEigen" in name for name in names), digest.hexdigest())
"""


def on_one_and_seven_threads(script):
    def run(threads):
        settings = {"PJRT_NPROC": str(threads), "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
        return subprocess.check_output([sys.executable, "-c", script], env=os.environ | settings)

    return run(1), run(7)


@on_linux
@pytest.mark.slow
def test_the_bits_of_whole_fits_do_not_depend_on_the_number_of_threads():
    threads, digests = zip(*map(bytes.split, on_one_and_seven_threads(THREADS)), strict=True)
    assert threads == (b"1", b"7")
    assert digests[0] == digests[1]


@on_linux
@pytest.mark.slow
def test_the_bits_of_every_pass_do_not_depend_on_the_number_of_threads():
    one, seven = map(json.loads, on_one_and_seven_threads(Path(every_pass.__file__).read_text()))
    assert (one["threads"], seven["threads"]) == (1, 7)
    assert one["passes"] == seven["passes"]

    sources = (Path(__file__).parents[3] / "emjax/_kernels/native").rglob("*.cc")
    code = "".join(path.read_text(encoding="utf-8") for path in sources)
    names = set(re.findall(r"EMJAX_PASS\((\w+)\)", code))
    assert set(one["passes"]) == names, "Every pass needs a call in every_pass.py."


NOTHING, ONE = np.zeros(0, np.float32), np.float32(1)
NEAREST = X, NOTHING, ONE, np.int32(0), X[0], X[:3]


@pytest.mark.parametrize(
    ("name", "arrays", "length", "message"),
    [
        ("nearest", (*NEAREST[:5], X[:3, :4]), 500, "input 5.*wrong shape"),
        ("nearest", NEAREST, 499, "output 0.*wrong shape"),
        ("nearest", (*NEAREST[:5], X[:0]), 500, "input 5.*is empty"),
        ("nearest", (*NEAREST[:5], np.int32(X[:3])), 500, "input 5.*wrong type"),
        ("nearest", (*NEAREST[:5], X[None]), 500, "input 5.*number of axes"),
        ("nearest", NEAREST[:5], 500, "input 5.*is missing"),
        ("nearest", (*NEAREST, X), 500, "too many arrays"),
        ("farthest", NEAREST, 500, "no such pass"),
    ],
)
def test_a_malformed_call_is_an_error(name, arrays, length, message):
    call = jax.jit(lambda *arrays: native.call(name, [native.shaped(np.int32, length)], *arrays))
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=message):
        jax.block_until_ready(call(*arrays))


@on_linux
def test_a_failed_allocation_is_an_error_and_the_next_call_works():
    import resource

    k, x = 2**21, X[:, :1]  # a thread would take over 4 GB of scratch
    ones = np.ones(k, np.float32)
    model = gmm.from_parameters(ones / k, ones, ones, covariance="spherical")
    program = jax.jit(gmm.e_step).lower(model, x).compile()
    held = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (held + 2**29, limits[1]))
    if resource.getrlimit(resource.RLIMIT_AS) == limits:
        pytest.skip("an emulator ignores the limit on memory")
    try:
        with pytest.raises(jax.errors.JaxRuntimeError, match="'expect' failed: out of memory"):
            jax.block_until_ready(program(model, x))
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)
    assert gmm.e_step(gaussians_at(x[:2], "diag"), x).counts.sum() == pytest.approx(500)

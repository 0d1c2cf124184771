"""What the exported programs ask of an accelerator. `make gpu-report` has the compiled figures."""

import re
from functools import partial

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

from emjax import dbscan, gmm, hdbscan, hierarchical, kmeans, mean_shift, optics, spectral
from tests.accelerators.programs import float_scatter_adds, lowered_for_accelerators, waits_by_loop
from tests.helpers import KEY, slow

pytestmark = pytest.mark.all_platforms


def rows(*shape, dtype=np.float32):
    return jax.ShapeDtypeStruct(shape, dtype)


def lloyd(k, **options):
    return lambda x: kmeans.fit(KEY, x, k, init=x[:k], **options)


def lloyd_on_entries(x):
    return kmeans.fit(KEY, BCOO.fromdense(x, nse=len(x)), 3, init=x[:3])


def em(k, **options):
    def fit(x):
        unit = np.tile(np.eye(x.shape[1], dtype=np.float32), (k, 1, 1))
        start = gmm.from_parameters(np.full(k, 1 / k, np.float32), x[:k], unit)
        return gmm.fit(KEY, x, k, init=start, **options)

    return fit


def test_the_reader_of_programs_sees_waits_and_scatters():
    def step(x):
        x = jax.lax.cond(x[0] > 0, jax.numpy.sin, jax.numpy.cos, x)
        return jax.lax.fori_loop(0, 3, lambda _, x: x.at[x.astype(np.int32)].add(1), x)

    def run(x):
        return jax.lax.while_loop(lambda x: x.sum() < 9, step, x)

    assert waits_by_loop(run, rows(4)) == [(True, 0), (False, 1)]
    assert float_scatter_adds(lowered_for_accelerators(run, rows(4)))


@pytest.mark.parametrize(
    ("fit", "shape", "inner"),
    [
        (lloyd(1024), (10**6, 128), 2),
        (lloyd(64), (10**5, 32), 0),
        (lloyd(500), (10**7, 3), 0),
        (jax.vmap(lloyd(3)), (1000, 256, 2), 0),
        (em(16), (10**5, 64), 0),
        (jax.vmap(em(3)), (1000, 256, 2), 0),
    ],
    ids=["large", "small", "few features", "vmap", "EM", "EM under vmap"],
)
@pytest.mark.slow_after(1)
def test_an_iteration_makes_the_host_wait_at_most_so_often(fit, shape, inner):
    loops = waits_by_loop(fit, rows(*shape))
    assert any(not is_counted for is_counted, _ in loops)
    assert max(waits for _, waits in loops) == inner


@pytest.mark.parametrize("init", ["k-means++", "farthest", "random"])
def test_seeding_never_makes_the_host_wait(init):
    loops = waits_by_loop(partial(kmeans.init, KEY, k=600, init=init), rows(60_000, 768))
    assert loops
    assert [waits for _, waits in loops] == [0] * len(loops)


def test_restarts_that_a_cpu_takes_in_turn_run_side_by_side():
    program = lowered_for_accelerators(partial(kmeans.fit, KEY, k=16, n_init=10), rows(10**4, 16))
    assert re.search(r"stablehlo\.while.*tensor<10x16x16xf32>", program)


def test_the_gradient_of_k_means_adds_in_a_fixed_order():
    def loss(x):
        fit = lloyd(1024)(x)
        return fit.inertia + (fit.model.centers**2).sum()

    assert not float_scatter_adds(lowered_for_accelerators(jax.grad(loss), rows(10**5, 128)))


@pytest.mark.parametrize(
    "fit",
    [
        partial(kmeans.fit, KEY, k=300),
        slow(partial(gmm.fit, KEY, k=5)),
        slow(partial(dbscan.fit, eps=1.0)),
        slow(hierarchical.linkage),
        slow(partial(spectral.fit, KEY, k=5)),
        lloyd_on_entries,
        partial(mean_shift.fit, bandwidth=1.0, bin_seeding=True),
        slow(lambda x: hdbscan.fit(x, sample_weight=x[:, 0])),
        slow(lambda x: optics.fit(x, sample_weight=x[:, 0])),
    ],
    ids=["kmeans", "gmm", "dbscan", "linkage", "spectral", "sparse", "bins", "hdbscan", "optics"],
)
def test_what_the_estimators_call_lowers_in_float64_without_reading_its_bits(fit, x64):
    program = lowered_for_accelerators(fit, rows(10_000, 100, dtype=np.float64))
    assert "f64" in program
    assert not re.search(r"bitcast_convert.*f64>", program)


@pytest.mark.parametrize(("fit", "shape"), [(lloyd, (10**6, 128)), (em, (10**4, 32))])
def test_only_the_iterations_take_a_lower_precision(fit, shape):
    def products(**options):
        with jax.default_matmul_precision("bfloat16"):  # as a user's own network may have it
            program = lowered_for_accelerators(fit(16, **options), rows(*shape))
        return set(
            re.findall(r"dot_general.*?(?:precision = \[(\w+).*)?: \(tensor<[\dx]+(\w+)", program)
        )

    exact = ("HIGHEST", "f32")
    assert products() == {exact}
    assert products(precision="tf32") == {exact, ("HIGH", "f32")}
    assert products(precision="bfloat16") == {exact, ("", "bf16")}


@pytest.mark.parametrize(("n", "d", "k"), [(20_000, 16, 8), (500_000, 128, 1024)])
def test_a_fit_lowers_inside_a_users_shard_map_whichever_platform_cuts_the_rows(n, d, k):
    mesh, spec = jax.make_mesh((1,), ("own",)), jax.sharding.PartitionSpec("own")
    fit = jax.shard_map(
        lambda x: lloyd(k)(x[0]).inertia[None], mesh=mesh, in_specs=spec, out_specs=spec
    )
    x = jax.ShapeDtypeStruct((1, n, d), np.float32, sharding=jax.NamedSharding(mesh, spec))
    assert "stablehlo.while" in lowered_for_accelerators(fit, x)

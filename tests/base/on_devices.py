"""Checks that need a process of their own: `python -m tests.base.on_devices NAME [ARGUMENTS]`."""

import functools
import re
import sys

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import conftest  # noqa: F401
from emjax._base.process import ONLY_CPU

# A fixed number, since rounding may decide at which one `tol` is met.
STEPS = {"n_init": 1, "max_iter": 15, "tol": 0}


def assert_no_rows_cross(program, most):
    collectives = re.findall(
        r"= (.*) (?:all-gather|all-reduce|all-to-all|collective-permute)", program.as_text()
    )
    sizes = [
        np.prod([int(n) for n in shape.split(",") if n])
        for found in collectives
        for shape in re.findall(r"\[([\d,]*)\]", found)
    ]
    assert 0 < max(sizes) <= most


def solvers():
    """A solver whose statistics add keeps the rows where they are. Any other is still right."""
    from emjax import engine, fuzzy_cmeans, sharding
    from tests.engine.test_solvers import KMedians
    from tests.helpers import KEY, assert_close, cloud

    x = cloud(402, 3, 4, spread=8)
    expected = fuzzy_cmeans.fit(KEY, x, 4, n_init=1)
    medians = engine.fit(KEY, KMedians(), x, 4, n_init=1)

    def fuzzy(rows, weight):
        return fuzzy_cmeans.fit(KEY, rows, 4, sample_weight=weight, n_init=1)

    for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
        rows, weight = sharding.shard_rows(x, jax.make_mesh((4,), ("rows",), (kind,)))
        fit = fuzzy(rows, weight)
        assert_close((fit.model, fit.objective), (expected.model, expected.objective), 1e-3)
        assert_close(np.asarray(fit.labels)[:402], expected.labels)
        assert fit.labels.sharding.num_devices == 4
        assert_close(np.asarray(fuzzy_cmeans.assign(fit.model, rows))[:402], expected.labels)
        assert_no_rows_cross(jax.jit(fuzzy).lower(rows, weight).compile(), 50)
        other = engine.fit(KEY, KMedians(), rows, 4, sample_weight=weight, n_init=1)
        assert_close(other.model, medians.model)


def conditioned():
    """Groups lie across the shards, and only sums over them travel."""
    from emjax import gmm, mixture, sharding
    from tests.helpers import KEY, assert_close
    from tests.mixture.conditioned import panel

    y, time, subject, trait, _ = panel(100, 4)
    subject, trait = (np.roll(values, 50, 0) for values in (subject, trait))
    y, time = np.roll(y, 50), np.roll(time, 50)
    given = {"covariates": time, "groups": subject, "membership": trait}
    options = {"family": mixture.Regression(), "n_init": 1, **given}
    expected = mixture.fit(KEY, y, 2, **options)
    noisy = gmm.fit(KEY, y, 2, errors=time / 9, n_init=1)
    for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
        rows, _ = sharding.shard_rows(y[:, None], jax.make_mesh((4,), ("rows",), (kind,)))
        fit = mixture.fit(KEY, rows, 2, **options)
        assert_close(fit.log_likelihood, expected.log_likelihood)
        assert fit.labels.sharding.num_devices == 4
        assert_close(mixture.predict(expected.model, rows, **given), expected.labels)
        assert_close(gmm.fit(KEY, rows, 2, errors=time / 9, n_init=1).model, noisy.model, 1e-2)


def codebook():
    from emjax import kmeans, vq
    from tests.helpers import KEY, assert_close, cloud

    z = cloud(8 * 12, 4, 3).reshape(8, 12, 4)
    model = kmeans.KMeans(np.vstack([z[0, :5], 99 + z[1, :3]]), np.zeros(8, np.float32))

    def step(z, **axis):
        slopes = jax.grad(lambda z: vq.quantize(model, z)[2])(z)
        return vq.update(KEY, model, z, **axis), vq.quantize(model, z), slopes

    expected, whole = step(z), PartitionSpec()
    assert np.abs(expected[0].centers).max() < 50  # three were revived
    explicit = jax.make_mesh((4,), ("a",), (jax.sharding.AxisType.Explicit,))
    for mesh in (explicit, Mesh(np.array(jax.devices()), ("a",))):
        with jax.set_mesh(mesh):
            for spec in (PartitionSpec("a"), PartitionSpec(None, "a")):
                assert_close(jax.jit(step)(jax.device_put(z, spec)), expected)
    learn = functools.partial(vq.update, KEY, model)
    split = jax.device_put(z, NamedSharding(mesh, PartitionSpec("a")))
    assert_no_rows_cross(jax.jit(learn).lower(split).compile(), 8 * 5)
    mapped = jax.shard_map(learn, mesh=mesh, in_specs=PartitionSpec("a"), out_specs=whole)
    assert_close(jax.jit(mapped)(split), expected[0])
    mask = np.float32(np.arange(96).reshape(8, 12) < 60)

    def loss(z, mask):
        return vq.quantize(model, z, sample_weight=mask)[2]

    mapped = jax.shard_map(loss, mesh=mesh, in_specs=PartitionSpec("a"), out_specs=whole)
    assert_close(
        jax.jit(jax.value_and_grad(mapped))(split, mask), jax.value_and_grad(loss)(z, mask)
    )
    copies = jax.pmap(functools.partial(learn, axis_name="a"), "a")(z.reshape(4, -1, 4))
    assert_close(jax.tree.map(lambda leaf: np.asarray(leaf)[3], copies), expected[0])


def data_parallel():
    from emjax import dbscan, gmm, kmeans, sharding
    from tests.helpers import KEY, assert_close, cloud

    x, mesh = cloud(4001, 3, 4, spread=8), jax.make_mesh((4,), ("rows",))
    rows, weight = sharding.shard_rows(x, mesh)
    for module, query in ((kmeans, kmeans.assign), (gmm, gmm.predict)):
        fit = jax.jit(lambda x, w, fit=module.fit: fit(KEY, x, 4, sample_weight=w, **STEPS))
        program, alone = fit.lower(rows, weight).compile(), module.fit(KEY, x, 4, **STEPS)
        together = program(rows, weight)
        assert_no_rows_cross(program, 16 * 3 * 3)  # the moments of the cells of a start
        assert_close(
            (together.model, np.asarray(together.labels)[:4001]), (alone.model, alone.labels)
        )
        labels = query(together.model, rows)
        assert labels.sharding.spec == together.labels.sharding.spec == PartitionSpec("rows")
        np.testing.assert_array_equal(labels, together.labels)

    grid = jax.make_mesh((2, 2), ("rows", "restarts"))
    rows, weight = sharding.shard_rows(x[:99], grid, axis="rows")
    options = {"init": "random", "n_init": 5}
    assert_close(
        kmeans.fit(KEY, rows, 9, sample_weight=weight, **options).model,
        kmeans.fit(KEY, x[:99], 9, **options).model,
    )
    x[77] = np.nan
    with pytest.raises(ValueError, match="row 77"):
        kmeans.fit(
            KEY,
            sharding.shard_rows(x[:99], grid, axis="rows")[0],
            9,
            sample_weight=weight,
            **options,
        )
    assert dbscan.fit(rows, 99, sample_weight=weight).n_clusters == 1


def every_path():
    from emjax import gmm, kmeans, mixture
    from tests.helpers import KEY, assert_close, cloud

    layout = NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows"))
    x, wide = cloud(400, 3, 4, spread=8), cloud(70_000, 10, 5, spread=6)
    gapped = np.where(np.random.default_rng(0).random(x.shape) < 0.1, np.nan, np.abs(x))
    known, weight = np.where(np.arange(400) % 9, -1, x[:, 0] > 0), np.float32(np.arange(400) >= 100)
    product = mixture.Product((mixture.StudentT(), [0, 1]), (mixture.Exponential(), 2))
    seedings = "farthest", "pca", "random-partition", "perturbed-mean", np.full((4, 3), 99)
    cases = [
        *(
            (x, lambda x, s=s: kmeans.fit(KEY, x, 4, init=s, n_init=1, sample_weight=weight))
            for s in seedings
        ),
        (wide, lambda x: kmeans.fit(KEY, x, 5)),
        (x, lambda x: gmm.fit(KEY, x, 3, labels=known, prior="default", n_init=2)),
        (
            gapped,
            lambda x: mixture.fit(
                KEY, x, 2, family=product, missing="marginalize", n_init=1, tol=1e-3
            ),
        ),
        (x, jax.grad(lambda x: gmm.fit(KEY, x, 2, n_init=1).model.components.means[0, 0])),
        (x, jax.grad(lambda x: kmeans.fit(KEY, x, 2, n_init=1).model.centers[0, 0])),
    ]
    for rows, fit in cases:
        assert_close(jax.jit(fit)(jax.device_put(rows, layout)), fit(rows), 1e-3)
    assert_no_rows_cross(jax.jit(cases[5][1]).lower(jax.device_put(wide, layout)).compile(), 200)


def batches(*names):
    """A batch on an explicit mesh, under the user's own `shard_map` or `vmap`."""
    from tests.helpers import KEY, assert_close, cloud, item
    from tests.test_contract import ALGORITHMS, K

    mesh, spec = jax.make_mesh((2,), ("sets",)), PartitionSpec("sets")
    for name in names or ALGORITHMS:
        algorithm = ALGORITHMS[name]
        sets = [algorithm.padded(cloud(50 + seed, 3, K, spread=6, seed=seed)) for seed in range(2)]
        batch = jax.device_put([*map(np.stack, zip(*sets, strict=True))], NamedSharding(mesh, spec))
        fits = jax.vmap(functools.partial(algorithm, KEY))
        ways = jax.jit(jax.shard_map(fits, mesh=mesh, in_specs=spec, out_specs=spec)), jax.jit(fits)
        for way in ways:
            if names:
                assert_close(item(way(*batch), 1), algorithm(KEY, *sets[1]))
            else:
                assert way.eval_shape(*batch).labels.sharding.spec[0] == "sets"


def queries():
    from emjax import gmm, kmeans, metrics, vq
    from tests.helpers import KEY, assert_close, cloud

    x, mesh, spec = cloud(20_000, 3, 4), jax.make_mesh((2,), ("rows",)), PartitionSpec("rows")
    fit, model = kmeans.fit(KEY, x, 4), gmm.fit(KEY, x[:99], 2, n_init=1).model
    plain = x, np.asarray(fit.labels), np.float32(np.arange(len(x)) % 3)
    spread = jax.device_put(plain, NamedSharding(mesh, spec))
    calls = [
        lambda x, labels, w: metrics.adjusted_rand(labels, x[:, 0] > 0, sample_weight=w),
        lambda x, labels, w: metrics.davies_bouldin(x, labels, sample_weight=w, k=4),
        lambda x, labels, w: (vq.decode(fit.model, labels), vq.bits_per_vector(fit.model, labels)),
    ]
    for call in calls:
        assert_close([call(*spread), jax.jit(call)(*spread)], [call(*plain)] * 2)
    assert vq.decode(fit.model, spread[1]).sharding.spec[0] == "rows"

    def own_rows(x):
        slopes = jax.grad(lambda x: gmm.log_prob(model, x).sum())(x)
        return kmeans.assign(fit.model, x), slopes

    mapped = jax.shard_map(own_rows, mesh=mesh, in_specs=spec, out_specs=spec)
    assert_close(jax.jit(mapped)(spread[0]), own_rows(x))

    def slopes(x):
        return jax.grad(lambda x: gmm.fit(KEY, x, 2, n_init=1).model.components.means.sum())(x)

    mapped = jax.shard_map(slopes, mesh=mesh, in_specs=spec, out_specs=spec)
    apart = cloud(200, 3, 2, spread=20)
    found = jax.jit(mapped)(jax.device_put(apart, NamedSharding(mesh, spec)))
    assert_close(np.asarray(found)[:100], slopes(apart[:100]), 1e-3)


def one_of_two(port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    from emjax import gmm, kmeans, sharding
    from tests.helpers import KEY, assert_close, cloud

    x = cloud(401, 3, 4, spread=8)
    rows, weight = sharding.shard_rows(
        np.split(x, [190])[int(rank)], jax.make_mesh((2,), ("rows",))
    )
    assert not rows.is_fully_addressable
    for module in (kmeans, gmm):
        together = module.fit(KEY, rows, 4, sample_weight=weight, **STEPS)
        assert_close(together.model, module.fit(KEY, x, 4, **STEPS).model)


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    with ONLY_CPU(True):
        globals()[sys.argv[1]](*sys.argv[2:])

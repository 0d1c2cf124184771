import itertools

import faiss
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.cluster.vq
from scipy.stats import entropy
from sklearn.datasets import load_digits, load_sample_image

from emjax import kmeans, vq
from tests.helpers import KEY, assert_close, cloud, item, squared_distances

X = cloud(200, 3, 5)
MODEL = kmeans.KMeans(X[:5], np.ones(5, np.float32))


def test_codes_error_and_rate_match_scipy():
    codes, gaps = scipy.cluster.vq.vq(X, X[:5])
    np.testing.assert_array_equal(vq.encode(MODEL, X), codes)
    np.testing.assert_array_equal(
        vq.decode(MODEL, codes.reshape(2, 100)), X[codes].reshape(2, 100, 3)
    )
    weight = np.arange(200)
    error = vq.reconstruction_error(MODEL, X, sample_weight=weight)
    assert_close(error, np.average(gaps**2, weights=weight))
    assert_close(vq.bits_per_vector(MODEL), np.log2(5))
    assert_close(vq.bits_per_vector(MODEL, codes), entropy(np.bincount(codes), base=2))


@pytest.mark.parametrize("code", [-1, 5])
def test_a_code_out_of_range_is_never_decoded(code):
    with pytest.raises(ValueError, match=f"codes is {code} at 1"):
        vq.decode(MODEL, [0, code])
    assert np.isnan(jax.jit(vq.decode)(MODEL, np.array([0, code]))[1]).all()


def test_a_photograph_is_redrawn_in_k_colours():
    photo = load_sample_image("flower.jpg")[::4, ::4]
    result = vq.quantize_image(KEY, photo, 8, n_init=1)
    image = np.asarray(result.image)
    assert (image.shape, image.dtype) == (photo.shape, np.uint8)
    assert len(np.unique(image.reshape(-1, 3), axis=0)) == 8
    np.testing.assert_array_equal(image, np.asarray(result.palette)[result.codes])
    assert_close(result.error, ((np.float64(image) - photo) ** 2).sum(2).mean())
    assert_close(result.bits_per_pixel, 3 + 8 * 24 / photo[..., 0].size)
    with pytest.raises(ValueError, match="height, width"):
        vq.quantize_image(KEY, photo[None], 8)


def patches(n):
    photo = load_sample_image("flower.jpg")[:424].reshape(106, 4, 160, 4, 3).swapaxes(1, 2)
    return np.float32(np.random.default_rng(0).permutation(photo.reshape(-1, 48))[:n]) / 255


@pytest.mark.parametrize("kind", ["product", "greedy", "beam"])
@pytest.mark.slow_after(1)
def test_quantisers_are_as_good_as_those_of_faiss_and_describe_their_codes(kind):
    x = patches(16_500 if kind == "product" else 3000)  # of which the first is sampled
    if kind == "product":
        fit, theirs = vq.fit_product(KEY, x, 16, parts=3), faiss.ProductQuantizer(48, 3, 4)
        vectors = np.hstack(np.asarray(fit.model.centers)[np.arange(3)[:, None], fit.codes.T])
    else:
        beam, theirs = 1 + 4 * (kind == "beam"), faiss.ResidualQuantizer(48, 3, 4)
        fit, theirs.max_beam_size = vq.fit_residual(KEY, x, 16, stages=3, beam=beam), beam
        vectors = np.asarray(fit.model.centers)[np.arange(3), fit.codes].sum(1)
    theirs.train(x)
    error = ((np.float64(x) - vectors) ** 2).sum(1).mean()
    assert error <= ((theirs.decode(theirs.compute_codes(x)) - x) ** 2).sum(1).mean()
    assert (fit.codes.dtype, bool(fit.converged)) == (np.uint8, True)
    assert_close(vq.encode(fit.model, x), fit.codes)
    assert_close(vq.decode(fit.model, fit.codes), vectors)
    assert_close((fit.inertia / len(x), vq.reconstruction_error(fit.model, x)), (error, error))
    counts = np.float32([np.bincount(own, minlength=16) for own in np.asarray(fit.codes).T])
    assert_close(fit.model.counts, counts)
    rates = vq.bits_per_vector(fit.model), vq.bits_per_vector(fit.model, fit.codes)
    assert_close(rates, (12.0, entropy(counts.T, base=2).sum()))
    found = vq.squared_distances(fit.model, x[:9], fit.codes)
    np.testing.assert_allclose(found, squared_distances(x[:9], vectors), rtol=2e-4)
    with pytest.raises(ValueError, match="a vector has 3 codes"):
        vq.decode(fit.model, fit.codes[:, :2])


@pytest.mark.parametrize("outlier", [0, 1e9])
def test_a_beam_is_no_worse_than_greedy_and_the_inertia_is_that_of_the_decoded_rows(outlier):
    x = np.float32(load_digits().data[:600])
    x[0] += outlier
    fits = [vq.fit_residual(KEY, x, 16, beam=beam) for beam in (1, 16)]
    errors = [((np.float64(vq.decode(fit.model, fit.codes)) - x) ** 2).sum() for fit in fits]
    assert errors[1] <= errors[0]
    np.testing.assert_allclose([fit.inertia for fit in fits], errors, rtol=1e-4)


def test_a_beam_that_holds_every_partial_code_finds_the_best():
    books = cloud(9, 3, 2).reshape(3, 3, 3)
    model = vq.ResidualQuantizer(books, np.ones((3, 3), np.float32), beam=9)
    codes = np.array(list(itertools.product(range(3), repeat=3)))
    best = squared_distances(X, books[np.arange(3), codes].sum(1)).argmin(1)
    assert_close(vq.encode(model, X), codes[best])


def test_codes_beyond_a_byte_and_parts_that_do_not_fit():
    model = vq.ProductQuantizer(np.arange(600.0).reshape(2, 300, 1), np.ones((2, 300)))
    codes = vq.encode(model, [[299, 301]])
    assert (codes.dtype, codes.tolist()) == (np.uint16, [[299, 1]])
    assert vq.encode(model, [[np.nan, 1], [2, 301]], sample_weight=[0, 1]).tolist() == [
        [0, 0],
        [2, 1],
    ]
    with pytest.raises(ValueError, match="parts=8 does not divide the 3 columns"):
        vq.fit_product(KEY, X, 4)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_the_layer_passes_gradients_straight_through(dtype):
    z, pull = jnp.asarray(X.reshape(5, 4, 10, 3), dtype), jnp.ones((5, 4, 10, 3), dtype) / 2
    wide, mask = np.float32(z), np.float32(np.arange(200).reshape(5, 4, 10) % 3 > 0)
    expected = squared_distances(wide.reshape(-1, 3), X[:5]).argmin(1).reshape(5, 4, 10)
    codes, quantized, loss = vq.quantize(MODEL, z)
    assert (quantized.dtype, loss.dtype) == (dtype, jnp.float32)
    np.testing.assert_equal(
        jax.device_get((codes, quantized)), (expected, X[expected].astype(dtype))
    )
    assert_close(loss, ((wide - X[expected]) ** 2).mean())

    def both(model, z):
        return vq.quantize(model, z, sample_weight=mask)[1:]

    for_model, for_z = jax.vjp(both, MODEL, z)[1]((pull, jnp.float32(3 * mask.sum())))
    assert not for_model.centers.any()
    assert_close(np.float32(for_z), 0.5 + 2 * (wide - X[expected]) * mask[..., None], 1e-2)
    assert vq.quantize(MODEL, z[0, 0, 0])[0].shape == ()


@pytest.mark.parametrize("kind", ["plain", "product", "residual"])
def test_an_update_is_the_moving_average_of_each_codebook(kind):
    model = {
        "plain": MODEL,
        "product": vq.ProductQuantizer(X[:5].T[..., None], np.ones((3, 5), np.float32)),
        "residual": vq.ResidualQuantizer(np.stack([X[:5], X[5:10] / 3]), np.ones((2, 5), "f4")),
    }[kind]
    new, rest = vq.update(KEY, model, X.reshape(2, 100, 3), decay=0.9), X
    shape = -1, *model.centers.shape[-2:]
    for place, old in enumerate(model.centers.reshape(shape)):
        x = X[:, place, None] if kind == "product" else rest
        members = np.eye(5)[squared_distances(x, old).argmin(1)]
        counts, rest = 0.9 + 0.1 * members.sum(0), x - members @ old
        expected = (0.9 * old + 0.1 * members.T @ x) / counts[:, None], counts
        assert_close(
            (new.centers.reshape(shape)[place], new.counts.reshape(-1, 5)[place]), expected
        )


def test_dead_codes_take_different_rows_that_are_present():
    model = kmeans.KMeans(np.vstack([X[:1], 99 + X[:4]]), np.float32([1, 0, 0, 0, 0]))
    weight = np.float32(np.arange(200) < 4)  # of which the first lies on its code
    learn = jax.vmap(lambda low: vq.update(KEY, model, X, sample_weight=weight, revive_below=low))
    found = learn(np.float32([0.05, 0, 2]))
    assert sorted(item(found, 0).centers[1:4].tolist()) == sorted(X[1:4].tolist())
    assert_close((found.centers[0, 4], found.centers[1, 1:]), (model.centers[4], model.centers[1:]))
    assert np.isnan(found.centers[2]).all()
    for z, options, message in [
        (X.T, {}, "last axis must be the codebook's 3"),
        (X, {"decay": 1}, "decay must be below 1"),
        (np.where(X > 3, np.nan, X), {}, "holds NaN at row"),
    ]:
        with pytest.raises(ValueError, match=message):
            vq.update(KEY, MODEL, z, **options)

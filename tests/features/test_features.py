import numpy as np
import pytest
from scipy.linalg import sqrtm
from scipy.special import softmax
from sklearn.datasets import load_digits
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.linear_model import RidgeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from emjax import features, gmm, kmeans
from tests.helpers import KEY, assert_close, cloud, squared_distances

IMAGES = np.float32(np.random.default_rng(0).uniform(0, 255, (3, 7, 9, 2)))


def test_codes_follow_their_formulas():
    x = cloud(50, 3, 4)
    squares, model = squared_distances(x, x[:4]), kmeans.KMeans(x[:4], np.ones(4, np.float32))
    mixture = gmm.from_parameters([0.25] * 4, x[:4], [1] * 4, covariance="spherical")
    for source, options in [(model, {"beta": 0.5}), (mixture, {})]:
        assert_close(features.one_hot(source, x), np.eye(4)[squares.argmin(1)])
        assert_close(features.soft(source, x, **options), softmax(-squares / 2, axis=1))
    lengths = np.sqrt(squares)
    assert_close(
        features.triangle(model, x), np.maximum(lengths.mean(1, keepdims=True) - lengths, 0)
    )


def test_patches_are_scikit_learns():
    expected = np.array([extract_patches_2d(image, (3, 3)) for image in IMAGES]).reshape(
        3, 5, 7, 18
    )
    np.testing.assert_array_equal(
        features.extract_patches(IMAGES, 3, stride=2), expected[:, ::2, ::2]
    )
    sampled = np.unique(features.sample_patches(KEY, IMAGES, 3, 3000), axis=0)
    np.testing.assert_array_equal(sampled, np.unique(expected.reshape(-1, 18), axis=0))


def test_whitening_is_zca():
    x = cloud(500, 4, 3) @ cloud(4, 4, 1) + np.float32(1e3)
    covariance = np.cov(x.T, bias=True)
    matrix = np.linalg.inv(sqrtm(covariance + 0.1 * np.trace(covariance) / 4 * np.eye(4)))
    assert_close(
        features.whiten(features.fit_whitening(x), x), (x - np.float64(x).mean(0)) @ matrix
    )


@pytest.mark.parametrize("reduction", ["sum", "mean", "max"])
def test_pooling_covers_uneven_quadrants(reduction):
    quadrants = [IMAGES[:, :4, :5], IMAGES[:, :4, 5:], IMAGES[:, 4:, :5], IMAGES[:, 4:, 5:]]
    expected = np.hstack([getattr(np, reduction)(part, axis=(1, 2)) for part in quadrants])
    assert_close(features.pool(IMAGES, reduction=reduction), expected)


def test_learned_features_equal_the_pieces_and_beat_raw_pixels():
    digits = load_digits()
    images = digits.images * 16
    patches = features.normalize_contrast(features.sample_patches(KEY, images[:1000], 4, 5000))
    whitening = features.fit_whitening(patches)
    model = kmeans.fit(KEY, features.whiten(whitening, patches), 50).model
    learned = np.asarray(features.encode_images(model, images, 4, whitening=whitening))

    last = np.float64(features.extract_patches(images[-1:], 4)).reshape(25, 16)
    last = (last - last.mean(1, keepdims=True)) / np.sqrt(last.var(1, keepdims=True) + 10)
    codes = features.triangle(model, features.whiten(whitening, last))
    assert_close(learned[-1:], features.pool(codes.reshape(1, 5, 5, 50)))

    def accuracy(x):
        classifier = make_pipeline(StandardScaler(), RidgeClassifier())
        return classifier.fit(x[:1000], digits.target[:1000]).score(x[1000:], digits.target[1000:])

    assert accuracy(learned) > accuracy(digits.data) + 0.05


def test_slips():
    with pytest.raises(ValueError, match="size=8 does not fit"):
        features.extract_patches(IMAGES, 8)
    with pytest.raises(ValueError, match=r"images\[None\]"):
        features.extract_patches(IMAGES[0, :, :, 0], 2)
    with pytest.raises(ValueError, match=r"images\[0\] holds NaN"):
        features.extract_patches(IMAGES * np.nan, 2)
    with pytest.raises(ValueError, match="NaN at row 1"):
        features.fit_whitening([0, np.nan, 1])

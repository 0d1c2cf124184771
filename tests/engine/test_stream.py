import jax
import numpy as np
import pytest

from emjax import ConvergenceWarning, gmm, kmeans, mixture
from tests.helpers import KEY, assert_close, cloud

X = cloud(700, 3, 4, spread=4) + 100
WEIGHT = np.float32(np.arange(700) % 3)
modules = pytest.mark.parametrize("module", [kmeans, gmm], ids=["kmeans", "gmm"])


def pieces(*cuts, x=X):
    return list(zip(np.split(x, cuts), np.split(WEIGHT, cuts), strict=True))


@modules
def test_every_source_gives_the_fit_in_memory_without_recompiling(module, tmp_path, caplog):
    np.save(tmp_path / "x.npy", X)
    expected = module.fit(KEY, X, 4, sample_weight=WEIGHT, n_init=1)
    source = np.load(tmp_path / "x.npy", mmap_mode="r")
    assert_close(module.fit_stream(KEY, source, 4, sample_weight=WEIGHT, batch_size=256), expected)

    def refilled():
        buffer = np.empty_like(X[:100])
        for x, weight in pieces(*range(100, 700, 100)):
            buffer[:] = x
            yield buffer, weight

    with jax.log_compiles():
        for source in (pieces(1, 1, 300, 333), refilled):
            assert_close(module.fit_stream(KEY, source, 4, batch_size=256), expected)
    assert "Compiling" not in caplog.text


def test_empty_clusters_are_repaired_and_tol_0_stops_as_in_memory():
    options = {
        "init": [[100] * 3, [101] * 3, [999] * 3, [999] * 3],
        "sample_weight": WEIGHT,
        "tol": 0,
    }
    assert_close(
        kmeans.fit_stream(KEY, X, 4, batch_size=256, **options), kmeans.fit(KEY, X, 4, **options)
    )
    with pytest.warns(ConvergenceWarning, match="only 2"):
        assert (
            kmeans.fit_stream(KEY, X[np.arange(700) % 2], 4, batch_size=256, **options).inertia == 0
        )


@pytest.mark.slow
def test_another_family_with_gaps_and_a_prior():
    x = np.where(X % 1 < 0.1, np.nan, np.round(np.abs(X - 100)))
    options = {"family": mixture.Poisson(), "missing": "marginalize", "prior": "default"}
    assert_close(
        mixture.fit_stream(KEY, x, 2, batch_size=256, **options),
        mixture.fit(KEY, x, 2, n_init=1, tol=1e-5, **options),
    )
    x[600, 1] = -1
    with pytest.raises(ValueError, match="-1 at row 600"):
        mixture.fit_stream(KEY, x, 2, batch_size=256, **options)


@modules
def test_an_interrupted_fit_resumes_to_the_same_bits(module, tmp_path):
    passes, options = [], {"batch_size": 256, "checkpoint": tmp_path / "fit"}

    def source(most=np.inf):
        passes.append(None)
        if len(passes) > most:
            raise KeyboardInterrupt
        return pieces(300)

    expected, whole = module.fit_stream(KEY, source, 4, batch_size=256), len(passes)
    with pytest.raises(KeyboardInterrupt):
        module.fit_stream(KEY, lambda: source(whole + 6), 4, **options)
    passes.clear()
    assert_close(module.fit_stream(KEY, source, 4, **options), expected, 0)
    assert len(passes) < whole

    saved = options["checkpoint"].read_bytes()
    with pytest.raises(ValueError, match="not a checkpoint of this fit"):
        module.fit_stream(KEY, pieces(300, x=X + 1), 4, **options)
    assert options["checkpoint"].read_bytes() == saved


def test_progress_is_shown_when_asked_for_and_is_otherwise_not_compiled(capfd):
    kmeans.fit_stream(KEY, pieces(300), 4, batch_size=256)
    assert not capfd.readouterr().err
    kmeans.fit_stream(KEY, pieces(300), 4, batch_size=256, progress=True)
    assert "update 2" in capfd.readouterr().err
    kmeans.fit(KEY, X, 4, init="random", n_init=2, progress=True)
    jax.effects_barrier()
    assert "/300" in capfd.readouterr().err
    for progress in (False, True):
        program = jax.make_jaxpr(lambda x, p=progress: gmm.fit(KEY, x, 4, n_init=1, progress=p))(X)
        assert ("callback" in str(program)) == progress


def test_slips():
    bad, shared, sizes = X.copy(), iter(pieces(300)), iter(range(300, 400))
    bad[601, 2] = np.nan
    for source, message in [
        ((batch for batch in pieces(300)), "only once.*`update`"),
        (lambda: shared, "only once.*`update`|must not change"),
        (lambda: [X[: next(sizes)]], "must not change"),
        (pieces(300, x=bad), "NaN at row 601, column 2"),
        ([X, X[:, :2]], "2 columns"),
        ("rows.npy", "mmap_mode"),
        (X.tolist(), "list of rows"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            kmeans.fit_stream(KEY, source, 4, batch_size=256)

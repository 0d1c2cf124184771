import dataclasses
import json
import os
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from safetensors import safe_open
from safetensors.numpy import save_file

import emjax
from emjax import gmm, io, kmeans, mixture
from emjax._engine import storage
from tests.helpers import assert_close

FILES = Path(__file__).parent / "files"
MODEL = gmm.from_parameters([0.25, 0.75], [[0, 1], [4, 5]], [[2, 1], [1, 2]], covariance="tied")


def kinds_in(value):
    if dataclasses.is_dataclass(value):
        return {type(value).__name__} | kinds_in(list(vars(value).values()))
    items = (
        value.values()
        if isinstance(value, dict)
        else value
        if isinstance(value, tuple | list)
        else []
    )
    return set().union(*map(kinds_in, items))


@dataclasses.dataclass(frozen=True)
class Tempered(mixture.Gaussian):
    heat: float = 1.0

    def __post_init__(self):
        object.__setattr__(self, "steps", np.arange(3) / self.heat)


def test_a_version_2_file_opens_whole():
    model, family = emjax.load(FILES / "v2-gmm.safetensors", custom=[Tempered])
    assert_close(model, MODEL, 0)
    assert (family, family.steps.tolist()) == (Tempered("diag", 2.0), [0, 0.5, 1])


def test_a_version_3_file_opens_whole():
    saved = emjax.load(FILES / "v3-mixtures.safetensors")
    for fit in saved["fits"]:
        assert_close(mixture.predict(fit.model, saved["x"]), fit.labels)
        assert_close(mixture.log_likelihood(fit.model, saved["x"]), fit.log_likelihood)
    assert saved["fits"][0].labels.min() == -1


def test_a_version_4_file_opens_whole():
    saved = emjax.load(FILES / "v4-tables.safetensors")
    table = pd.DataFrame(saved["table"])
    for name in ("kprototypes", "kmedoids"):
        assert_close(getattr(emjax, name).assign(saved[name].model, table), saved[name].labels)
    assert sorted(saved["kprototypes"].prototypes.kind) == ["cat", "dog"]
    for fit in saved["quantisers"]:
        assert_close(emjax.vq.encode(fit.model, saved["x"]), fit.codes)


def test_a_version_5_file_opens_whole():
    saved = emjax.load(FILES / "v5-frames.safetensors")
    table = pd.DataFrame(saved["table"]).iloc[:, ::-1]
    for fit in saved["fits"]:
        assert_close(emjax.predict(fit.model, table), fit.labels)
        assert fit.restarts.total_weight == len(table)
    centers, latent, prototypes, medoids = (fit.model for fit in saved["fits"])
    assert (centers.columns.names, medoids.columns.ordered) == (("kg",), (2,))
    assert (latent.family.unused, latent.columns.levels[0]) == (((), (0,)), ("cat", "dog"))
    assert_close(prototypes.scales[0], np.std(table.kg))
    assert (saved["limit"], saved["names"].tolist()) == (np.inf, ["Tom", "Rex"])


def test_a_version_5_file_of_communities_opens_whole():
    saved = emjax.load(FILES / "v5-graphs.safetensors")
    scores, levels = emjax.features.project(saved["pca"], saved["x"]), saved["levels"]
    assert_close(emjax.predict(levels.best.model, scores), levels.labels[levels.index])
    assert_close(saved["stability"].jaccard, np.ones(2))


def test_a_version_6_file_of_a_regression_opens_whole():
    saved = emjax.load(FILES / "v6-models.safetensors")
    fit, frame = saved["fit"], pd.DataFrame({name: saved[name] for name in ("arm", "dose", "age")})
    given = {"covariates": frame, "membership": frame}
    assert_close(mixture.log_likelihood(fit.model, saved["y"], **given), fit.log_likelihood)
    assert fit.model.covariate_columns.levels == (None, ("drug", "placebo"))
    assert fit.undetermined.tolist() == [False, False]


def test_the_files_open_whole_and_hold_every_kind_of_record():
    assert_close(emjax.load(FILES / "v1-gmm.safetensors"), MODEL, 0)
    everything = emjax.load(FILES / "v1-all.safetensors")
    density = emjax.load(FILES / "v2-density.safetensors")
    names = "v3-mixtures", "v4-tables", "v5-frames", "v5-graphs", "v6-models", "v4-solvers"
    later = [emjax.load(FILES / f"{name}.safetensors") for name in names]
    for name in ("fuzzy_cmeans", "affinity_propagation"):
        assert_close(emjax.predict(later[-1][name].model, later[-1]["x"]), later[-1][name].labels)
    assert kinds_in([everything, density, later]) == set(io._TYPES)
    for name in ("hdbscan", "mean_shift"):
        labels = getattr(emjax, name).assign(density[name].model, density["x"])
        assert_close(labels, density[name].labels, 0)
    assert_close(emjax.optics.cut(density["optics"]).labels, density["optics"].labels, 0)
    _, arrays = storage.read(FILES / "v1-all.safetensors")
    assert len(jax.tree.leaves(everything)) == len(arrays)
    assert_close(
        kmeans.assign(everything["lloyd"].model, everything["x"]), everything["lloyd"].labels
    )
    assert_close(
        gmm.log_likelihood(everything["gmm-full"].model, everything["x"]),
        everything["gmm-full"].log_likelihood,
    )


def test_containers_trees_text_and_transposed_arrays(tmp_path):
    tree, table = np.float64([[0, 1, 0.1, 2]]), np.arange(6, dtype="f4").reshape(2, 3).T
    emjax.save(
        tmp_path / "file", {"a.b": [tree, 3], "a": {"b": (np.array(["x"]), table)}, "m": MODEL}
    )
    found = emjax.load(tmp_path / "file")
    np.testing.assert_equal((found["a.b"], found["a"]["b"]), ([tree, 3], (["x"], table)))
    assert found["m"].family == MODEL.family


def test_float64_is_never_narrowed_in_silence(tmp_path):
    with jax.enable_x64():
        emjax.save(tmp_path / "file", kmeans.KMeans(jnp.array([[0.1]]), jnp.ones(1)))
        assert emjax.load(tmp_path / "file").centers.item() == 0.1
    with pytest.raises(ValueError, match=r"float64.*jax_enable_x64.*narrow=True"):
        emjax.load(tmp_path / "file")
    assert emjax.load(tmp_path / "file", narrow=True).centers.dtype == np.float32


def test_a_family_of_ones_own_must_be_named(tmp_path):
    @dataclasses.dataclass(frozen=True)
    class Own(mixture.Gaussian):
        pass

    emjax.save(tmp_path / "file", dataclasses.replace(MODEL, family=Own("tied")))
    with pytest.raises(ValueError, match=r"custom=\[Own\]"):
        emjax.load(tmp_path / "file")
    assert emjax.load(tmp_path / "file", custom=[Own]).family == Own("tied")


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    emjax.save(tmp_path / "file", MODEL)
    with pytest.raises(TypeError, match=r"value\.1, which is a set"):
        emjax.save(tmp_path / "file", (MODEL, {1}))
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        emjax.save(tmp_path / "file", [MODEL])
    assert os.listdir(tmp_path) == ["file"]
    assert_close(emjax.load(tmp_path / "file"), MODEL, 0)


def test_bad_files_are_refused(tmp_path):
    path, whole = tmp_path / "file", (FILES / "v1-gmm.safetensors").read_bytes()
    for content, message in [
        *((whole[:size], "truncated") for size in range(0, len(whole), 7)),
        (b"x,y\n1,2\n" * 9, "not a safetensors"),
        (whole[:-1] + b"!", "checksum"),
        (whole.replace(b'"version":"1"', b'"version":"9"'), "version 9.*Upgrade"),
        (whole.replace(b'"value.weights":', b'"value.weightz":'), "lacks the array value.weights"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            emjax.load(path)
    save_file({"weights": np.ones(2)}, path)
    with pytest.raises(ValueError, match=r"not one from emjax\.save"):
        emjax.load(path)
    with pytest.raises(FileNotFoundError):
        emjax.load(tmp_path / "none")


def test_any_changed_dropped_or_added_byte_is_refused_or_harmless(tmp_path):
    path, rng = tmp_path / "file", np.random.default_rng(0)
    emjax.save(path, {"model": MODEL, "labels": np.arange(6).reshape(2, 3)})
    whole, expected = path.read_bytes(), emjax.load(path)
    damaged = [whole.replace(b"F32", b"I32", 1), whole.replace(b"[2,3]", b"[3,2]")]
    for at, byte in enumerate(whole):
        new = [bytes([value]) for value in (byte ^ 1, rng.integers(256), rng.choice(list(b"019I")))]
        damaged += [whole[:at] + own + whole[at + 1 :] for own in (b"", *new)]
        damaged += [whole[:at] + own + whole[at:] for own in new[1:]]
    refused = 0
    for content in damaged:
        path.write_bytes(content)
        try:
            found = emjax.load(path)
        except ValueError:
            refused += 1
        else:
            assert jax.tree.structure(found) == jax.tree.structure(expected)
            assert_close(found, expected, 0)
    assert refused > 0.9 * len(damaged)


def test_huge_claims_and_deep_nesting_are_refused_before_anything_is_allocated(tmp_path):
    def claiming(shape, end, dtype="F32", tree="0"):
        metadata = {"format": "emjax", "version": "2", "tree": tree}
        metadata["crc32"] = storage._checksum(2, tree, {})
        tensor = {"a": {"dtype": dtype, "shape": shape, "data_offsets": [0, end]}} if shape else {}
        header = json.dumps({"__metadata__": metadata, **tensor}).encode()
        return len(header).to_bytes(8, "little") + header + bytes(min(end, 4))

    for content in [
        claiming([2**20, 2**20], 2**42),
        claiming([2**20, 2**20], 4),
        claiming([4], 4, "F8_E4M3"),
        claiming(None, 0, tree='{"list":[' * 50_000 + "]}" * 50_000),
        claiming(None, 0, tree=json.dumps({"text": ["a" * 10**5] + [""] * 10**5})),
        claiming(None, 0, tree='{"tuple": 3}'),
        (2**60).to_bytes(8, "little") + b"{}",
    ]:
        (tmp_path / "file").write_bytes(content)
        tracemalloc.start()
        try:
            with pytest.raises(ValueError, match="file"):
                emjax.load(tmp_path / "file")
            assert tracemalloc.get_traced_memory()[1] < 2**24
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize("dtype", [*storage._TYPES.split(), ">f4", ">i8"])
def test_each_type_that_is_accepted_comes_back(tmp_path, dtype):
    array = np.arange(6).reshape(2, 3).astype(dtype)
    emjax.save(tmp_path / "file", array)
    found = emjax.load(tmp_path / "file")
    assert (found.dtype.name, found.tolist()) == (array.dtype.name, array.tolist())


def test_what_could_not_come_back_is_refused(tmp_path):
    hooked = Tempered()
    object.__setattr__(hooked, "hook", lambda x: x)
    for value, message in [
        (np.ones(2, jnp.float8_e4m3fn), "holds float8_e4m3fn"),
        (np.ones(2, "datetime64[D]"), "holds datetime64"),
        (np.ma.masked_equal([0, 1], 1), "MaskedArray"),
        (np.array(["a\0"], object), "holds objects"),
        ([lambda a, b: 0, lambda a, b: 1], "Two different .* <lambda>"),
        (hooked, r"value\.hook, a function"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            emjax.save(tmp_path / "file", value)
    assert not os.listdir(tmp_path)


def test_names_that_look_alike_keep_their_own_arrays(tmp_path):
    value = {"a.b": np.ones(1), "a": {"b": np.ones(2)}, "a.b'": np.ones(3)}
    emjax.save(tmp_path / "file", value)
    assert_close(emjax.load(tmp_path / "file"), value, 0)


@pytest.mark.parametrize(
    ("means", "covariance", "is_kept"),
    [
        ([1, 1e-60], [[1, 1e-60], [1e-60, 1]], True),
        ([1, 1], [[1, 0], [0, 1e-60]], False),
        ([1, 1], [[1, 0], [0, 1e60]], False),
        ([1e-60, 1e-60], [[1, 0], [0, 1]], False),
    ],
)
def test_narrowing_may_lose_only_what_is_negligible(tmp_path, means, covariance, is_kept):
    components = mixture.GaussianComponents(np.float64([means]), np.float64([covariance]))
    emjax.save(tmp_path / "file", components)
    if is_kept:
        assert_close(emjax.load(tmp_path / "file", narrow=True), components, 1e-7)
    else:
        with pytest.raises(ValueError, match="beyond the range of float32"):
            emjax.load(tmp_path / "file", narrow=True)


def test_the_tree_is_valid_json_and_may_hold_any_float(tmp_path):
    emjax.save(tmp_path / "file", [np.inf, -np.inf, np.nan, 1.5])
    with safe_open(tmp_path / "file", "numpy") as file:
        json.loads(file.metadata()["tree"], parse_constant=pytest.fail)
    np.testing.assert_equal(emjax.load(tmp_path / "file"), [np.inf, -np.inf, np.nan, 1.5])


def test_text_is_not_held_to_the_limit_on_metadata(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_MOST_METADATA", 1000)
    labels = [f'"größe" {number}' for number in range(999)]
    emjax.save(tmp_path / "file", {"list": labels, "array": np.array(labels)})
    with safe_open(tmp_path / "file", "numpy") as file:
        assert len(str(file.metadata())) < 1000
    np.testing.assert_equal(emjax.load(tmp_path / "file"), {"list": labels, "array": labels})


def test_a_save_clears_the_drafts_that_killed_saves_of_its_file_left(tmp_path, monkeypatch):
    def save_meanwhile(_):
        monkeypatch.undo()
        emjax.save(tmp_path / "file", [1])  # which must leave the live draft alone

    with monkeypatch.context() as killed:
        killed.setattr(os, "replace", lambda *_: None)
        killed.setattr(Path, "unlink", lambda *_, **__: None)
        for name in ("file", "other"):
            emjax.save(tmp_path / name, MODEL)
    assert len(list(tmp_path.glob(".*"))) == 2
    monkeypatch.setattr(os, "fsync", save_meanwhile)
    emjax.save(tmp_path / "file", MODEL)
    assert len(list(tmp_path.glob(".*"))) == 1
    assert_close(emjax.load(tmp_path / "file"), MODEL, 0)

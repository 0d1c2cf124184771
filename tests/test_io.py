import dataclasses
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from safetensors.numpy import save_file

import emjax
from emjax import gmm, io, kmeans, mixture
from emjax._core import storage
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


def test_version_1_files_open_whole_and_hold_every_kind_of_record():
    assert_close(emjax.load(FILES / "v1-gmm.safetensors"), MODEL, 0)
    everything = emjax.load(FILES / "v1-all.safetensors")
    assert kinds_in(everything) == set(io._TYPES)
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
        (whole.replace(b'"version":"1"', b'"version":"2"'), "version 2.*Upgrade"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            emjax.load(path)
    save_file({"weights": np.ones(2)}, path)
    with pytest.raises(ValueError, match=r"not one from emjax\.save"):
        emjax.load(path)
    with pytest.raises(FileNotFoundError):
        emjax.load(tmp_path / "none")

"""Arrays and a description in one safetensors file, written whole or not at all."""

import json
import os
import stat
import uuid
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

VERSION = 4

# The types that safetensors both writes and reads.
_TYPES = """bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 bfloat16 float16 float32 float64
complex64"""


def holds(dtype: np.dtype) -> bool:
    """Tell whether a file can hold arrays of this type."""
    return dtype.name in _TYPES.split()


def write(path: str | os.PathLike[str], description: Any, arrays: dict[str, np.ndarray]) -> None:
    """Write a JSON description and arrays to a temporary file, and then move it into place."""
    target, text = Path(path).resolve(), json.dumps(description)
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist."
        )
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}, which is a folder. Name a file.")
    arrays = {
        name: np.require(array, array.dtype.newbyteorder("="), "C")
        for name, array in arrays.items()
    }
    header = {"format": "emjax", "version": str(VERSION), "tree": text}
    content = save(arrays, {**header, "crc32": _checksum(VERSION, text, arrays)})
    draft = target.with_name(f".emjax-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> tuple[Any, dict[str, np.ndarray]]:
    """Return a file's description and arrays, after checking its version and its checksum."""
    Path(path).open("rb").close()  # for Python's own errors about the path
    try:
        with safe_open(path, "numpy") as file:
            header = file.metadata() or {}
            version = _version(path, header)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, AttributeError, TypeError) as error:  # the last two: unknown dtypes
        raise ValueError(
            f"{path} is truncated, or is not a safetensors file ({error}). Pass a whole file from "
            "emjax.save."
        ) from None
    if header.get("crc32") != _checksum(version, header.get("tree", ""), arrays):
        raise ValueError(f"{path} is damaged: its checksum does not match. Restore it from a copy.")
    try:
        return json.loads(header.get("tree", "")), arrays
    except (json.JSONDecodeError, RecursionError):
        raise ValueError(f"{path} is damaged: its tree is not JSON, or is too deep.") from None


def _version(path: str | os.PathLike[str], header: dict[str, str]) -> int:
    if header.get("format") != "emjax" or not header.get("version", "").isdecimal():
        raise ValueError(f"{path} is a safetensors file, but not one from emjax.save.")
    if int(header["version"]) > VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, which is newer than this emjax's "
            f"{VERSION}. Upgrade emjax."
        )
    return int(header["version"])


def _checksum(version: int, text: str, arrays: dict[str, np.ndarray]) -> str:
    value = zlib.crc32(text.encode())
    for name, array in sorted(arrays.items()):
        if version > 1:
            label = f"{name} {array.dtype.name} {'x'.join(map(str, array.shape))}\n"
            value = zlib.crc32(label.encode(), value)
        value = zlib.crc32(array.tobytes(), value)
    return str(value)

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

VERSION = 1


def write(path: str | os.PathLike[str], description: Any, arrays: dict[str, np.ndarray]) -> None:
    target, text = Path(path).resolve(), json.dumps(description)
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist."
        )
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}, which is a folder. Name a file.")
    arrays = {name: np.require(array, requirements="C") for name, array in arrays.items()}
    header = {"format": "emjax", "version": str(VERSION), "tree": text}
    content = save(arrays, {**header, "crc32": _checksum(text, arrays)})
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
    Path(path).open("rb").close()  # for Python's own errors about the path
    try:
        with safe_open(path, "numpy") as file:
            header = file.metadata() or {}
            _check_header(path, header)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(
            f"{path} is truncated, or is not a safetensors file ({error}). Pass a whole file from "
            "emjax.save."
        ) from None
    if header.get("crc32") != _checksum(header.get("tree", ""), arrays):
        raise ValueError(f"{path} is damaged: its checksum does not match. Restore it from a copy.")
    return json.loads(header["tree"]), arrays


def _check_header(path: Any, header: dict[str, str]) -> None:
    if header.get("format") != "emjax" or not header.get("version", "").isdecimal():
        raise ValueError(f"{path} is a safetensors file, but not one from emjax.save.")
    if int(header["version"]) > VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, which is newer than this emjax's "
            f"{VERSION}. Upgrade emjax."
        )


def _checksum(text: str, arrays: dict[str, np.ndarray]) -> str:
    value = zlib.crc32(text.encode())
    for name in sorted(arrays):
        value = zlib.crc32(arrays[name].tobytes(), value)
    return str(value)

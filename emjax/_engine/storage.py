"""Arrays and a description in one safetensors file, written whole or not at all."""

import contextlib
import json
import os
import stat
import sys
import time
import uuid
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

VERSION = 6
_MOST_METADATA = 50_000_000  # bytes; safetensors refuses a header of 100 MB
_TREE = "tree"  # no array of a value has this name
_GRACE = 60  # seconds for which an empty draft may be one that is about to be locked

# The types that safetensors both writes and reads.
_TYPES = """bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 bfloat16 float16 float32 float64
complex64"""


def holds(dtype: np.dtype) -> bool:
    """Tell whether a file can hold arrays of this type."""
    return dtype.name in _TYPES.split()


def write(path: str | os.PathLike[str], description: Any, arrays: dict[str, np.ndarray]) -> None:
    """Write a JSON description and arrays to a temporary file, and then move it into place."""
    target, text = Path(path).resolve(), json.dumps(description, allow_nan=False)
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist."
        )
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}, which is a folder. Name a file.")
    if len(json.dumps(text)) > _MOST_METADATA:
        # The description then takes the place of a tensor, whose size has no limit.
        arrays = arrays | {_TREE: np.frombuffer(text.encode(), np.uint8)}
        text = ""
    arrays = {
        name: np.require(array, array.dtype.newbyteorder("="), "C")
        for name, array in arrays.items()
    }
    header = {"format": "emjax", "version": str(VERSION), "tree": text}
    content = save(arrays, {**header, "crc32": _checksum(VERSION, text, arrays)})
    prefix = f".emjax-{zlib.crc32(os.fsencode(target.name)):08x}-"
    _clear_drafts(target.parent, prefix)
    draft = target.with_name(f"{prefix}{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            _lock(file)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            if sys.platform == "win32":  # which cannot move a file that is open
                file.close()
            os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _clear_drafts(folder: Path, prefix: str) -> None:
    """Delete the drafts of one target that killed processes have left.

    A save that is under way holds a lock on its draft, from before it writes anything.
    """
    for draft in folder.glob(f"{prefix}*.tmp"):
        with contextlib.suppress(OSError):
            found = draft.stat()
            with draft.open("r+b") as file:
                is_dead = (found.st_size or time.time() - found.st_mtime > _GRACE) and _lock(file)
            if is_dead:
                draft.unlink()


def _lock(file: IO[bytes]) -> bool:
    """Lock a file until it is closed or its process ends, and say whether that was possible."""
    if sys.platform == "win32":  # there a file that is open cannot be deleted anyway
        return True
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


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
        text = arrays.pop(_TREE).tobytes() if _TREE in arrays else header.get("tree", "")
        return json.loads(text), arrays
    except (ValueError, RecursionError):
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

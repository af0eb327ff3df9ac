"""Versioned .npz archives: arrays and a JSON header, written atomically and read without pickle."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .types import Array, PathLike


def check_writable(name: str, path: Any) -> Path:
    """Refuse a path before the work that would be lost on it."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, but got {path!r}")
    target = Path(path)
    if target.is_dir() or not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
        raise ValueError(f"{name} must be a file in an existing, writable folder, but got {str(target)!r}")
    return target


def write_archive(path: PathLike, kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    target = Path(os.path.realpath(path))
    text = json.dumps({"format": f"ndtorch {kind}", "version": version, **header})
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(temporary, "xb") as file:
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read_archive(path: PathLike, kind: str, version: int) -> tuple[dict[str, Any], dict[str, Array]]:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            header = json.loads(arrays.pop("header").tobytes())
            found, written = header["format"], int(header["version"])
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, OSError) as error:
            raise ValueError(f"{path} is truncated, damaged or not an ndtorch {kind} ({error})") from None
    if found != f"ndtorch {kind}":
        raise ValueError(f"{path} is not an ndtorch {kind}: its format is {found!r}")
    if written > version:
        raise ValueError(
            f"{path} has format version {written}, newer than the {version} that this ndtorch reads; upgrade ndtorch"
        )
    return header, arrays

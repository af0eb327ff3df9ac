"""Versioned .npz archives: arrays and a JSON header, written atomically and read without pickle."""

import contextlib
import glob
import json
import lzma
import os
import stat
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .checks import shown
from .types import Array, PathLike


def read_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, but got {shown(path)}")
    return Path(path)


def check_writable(name: str, path: Any) -> Path:
    """Refuse a path before the work that would be lost on it. Links are followed."""
    given = read_path(name, path)
    target = Path(os.path.realpath(given))
    if target.is_dir() or not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
        raise ValueError(f"{name} must be a file in an existing, writable folder, but got {str(given)!r}")
    if os.path.lexists(target) and not (target.is_file() and os.access(target, os.W_OK)):
        raise ValueError(f"{name} must be a regular, writable file, but {str(given)!r} is not")
    return given


def sibling(path: PathLike, suffix: str) -> Path:
    """A hidden file beside the one that `path` leads to. Its name is short, however long that one's is."""
    target = Path(os.path.realpath(path))
    return target.with_name(f".{target.name[:40]}.{zlib.crc32(os.fsencode(target.name)):08x}.{suffix}")


@contextlib.contextmanager
def _partial_file(path: PathLike) -> Iterator[tuple[BinaryIO, Path]]:
    """Open for writing, with the permissions of the file that it is to replace. It is gone afterwards."""
    temporary = sibling(path, f"{uuid.uuid4().hex}.partial")
    try:
        with open(temporary, "xb") as file:
            with contextlib.suppress(OSError):
                os.chmod(temporary, stat.S_IMODE(os.stat(path).st_mode))
            yield file, temporary
    finally:
        temporary.unlink(missing_ok=True)


def remove_partial_files(path: PathLike) -> None:
    """Those left by a process that was killed while it wrote `path`."""
    prefix = sibling(path, "")
    for stray in prefix.parent.glob(f"{glob.escape(prefix.name)}*.partial"):
        stray.unlink(missing_ok=True)


def check_room(name: str, path: PathLike, nbytes: int) -> None:
    """Refuse a path where a file of this size cannot be written now."""
    try:
        with _partial_file(path) as (file, _):
            for done in range(0, nbytes, 1 << 20):
                file.write(bytes(min(nbytes - done, 1 << 20)))
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise ValueError(f"{name} {str(path)!r} cannot take {nbytes:,} bytes: {error.strerror}") from None


def write_archive(path: PathLike, kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    text = json.dumps({"format": f"ndtorch {kind}", "version": version, **header})
    with _partial_file(path) as (file, temporary):
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)
        file.flush()
        os.fsync(file.fileno())
        file.close()
        os.replace(temporary, os.path.realpath(path))


# What reading a damaged archive can raise.
DAMAGE: tuple[type[Exception], ...] = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError, tokenize.TokenError, SyntaxError, EOFError, OSError),
    *(LookupError, ValueError, TypeError, OverflowError, RuntimeError, MemoryError),
)


def read_archive(path: PathLike, kind: str, version: int) -> tuple[dict[str, Any], dict[str, Array]]:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = {name: np.asarray(archive[name]) for name in archive.files}
            header = json.loads(arrays.pop("header").tobytes())
            found, written = header["format"], int(header["version"])
        except DAMAGE as error:
            raise ValueError(f"{path} is truncated, damaged or not an ndtorch {kind} ({str(error)[:200]})") from None
    if found != f"ndtorch {kind}":
        raise ValueError(f"{path} is not an ndtorch {kind}: its format is {shown(found)}")
    if written > version:
        raise ValueError(
            f"{path} has format version {written}, newer than the {version} that this ndtorch reads; upgrade ndtorch"
        )
    return header, arrays

"""The one file format: a NumPy `.npz` archive with a JSON manifest, and no pickle."""

import contextlib
import errno
import glob
import hashlib
import json
import os
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from makla_jax.base.types import PathLike
from makla_jax.base.version import __version__

FORMAT_NAME = "makla-jax"
FORMAT_VERSION = 3
_MANIFEST = "manifest.json"
_REMEDIES: dict[int | None, str] = {
    errno.ENOSPC: "Free some space, or choose another path",
    errno.ENOENT: "Create its folder, or choose another path",
    errno.EISDIR: "Name a file within that folder",
}


def check_path(path: Any) -> str:
    """A user's `path`, with `~` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"`path` must be a file's name or a Path, not a {type(path).__name__}.")
    return os.path.expanduser(path)


def write_archive(
    path: PathLike, kind: str, content: Any, arrays: Mapping[str, np.ndarray]
) -> None:
    """Write JSON `content` and named arrays. `path` holds the old file or the new, never a part."""
    path = Path(path).resolve()
    manifest = {
        "format": FORMAT_NAME,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "kind": kind,
        "content": content,
        "digests": {name: digest(array) for name, array in arrays.items()},
    }
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_MANIFEST, json.dumps(manifest))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not write {path}: {error.strerror}. Any earlier file there is unchanged. "
            + _REMEDIES.get(error.errno, "Choose another path"),
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def remove_leftovers(path: PathLike) -> None:
    """Delete the temporary files that a killed `write_archive` left beside `path`."""
    path = Path(path).resolve()
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.tmp"):
        leftover.unlink(missing_ok=True)


def read_archive(path: PathLike, kind: str) -> tuple[Any, dict[str, np.ndarray], int]:
    """The content, the arrays, each checked against its digest, and the format's version."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = json.loads(archive.read(_MANIFEST))
                _check_manifest(manifest, path, kind)
                arrays = {
                    name: _read_array(archive, name, expected)
                    for name, expected in manifest["digests"].items()
                }
        except _UnsuitableFileError:
            raise
        # A damaged byte can make zipfile, json or NumPy raise almost anything.
        except Exception as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a makla-jax file ({error}). "
                "Restore it from a copy, or run again with a new path."
            ) from error
    return manifest["content"], arrays, manifest["format_version"]


def digest(array: Any) -> str:
    """SHA-256 of an array's dtype, shape and bytes."""
    array = np.asarray(array)
    hasher = hashlib.sha256(f"{array.dtype.str}{array.shape}".encode())
    hasher.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return hasher.hexdigest()


class _UnsuitableFileError(ValueError):
    """The file is whole, but not one that this call can use."""


def _check_manifest(manifest: dict[str, Any], path: PathLike, kind: str) -> None:
    if manifest["format"] != FORMAT_NAME:
        raise ValueError(f"its format is {manifest['format']!r}")
    if manifest["format_version"] > FORMAT_VERSION:
        raise _UnsuitableFileError(
            f"{path} has format version {manifest['format_version']}, which is newer than the "
            f"version {FORMAT_VERSION} that makla-jax {__version__} reads. Upgrade makla-jax."
        )
    if manifest["kind"] != kind:
        raise _UnsuitableFileError(
            f"{path} holds a {manifest['kind']}, not a {kind}. Open a result with `load`, and "
            "resume a checkpoint by repeating the call that wrote it."
        )


def _read_array(archive: zipfile.ZipFile, name: str, expected_digest: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
    if digest(array) != expected_digest:
        raise ValueError(f"array {name} does not match its digest")
    return array
